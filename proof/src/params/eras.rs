//! The consensus parameters of eras, and the sizes that follow from them.

use alloc::vec::Vec;

use super::{InvalidParams, Params, check_ranges};
use crate::wire::Reader;

/// An era has at most this many groups, so that a directory can number them in two bytes.
const MAX_LENGTH: u32 = u16::MAX as u32;
const MAX_BUCKETS: u64 = 1 << 26;
/// The limit on the entries of an era of the minimum length. It bounds the directory of an empty store.
const MAX_MINIMUM_ENTRIES: u32 = 1 << 28;

/// The parameters that the `compact` preset adds. Start from [`EraParams::default`] and change fields.
///
/// The defaults are the same in every release.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct EraParams {
    /// How many leaves a compaction may read for each entry written (R): 2 to 64. A higher ratio makes eras shorter.
    pub ratio: u32,
    /// The fewest groups that an era is planned to have: 1 to 65,535, and at most 2^28 divided by the group size.
    pub min_length: u32,
    /// How many keys a bucket of the key directory is sized for (B): 1 to 64.
    pub bucket_size: u32,
    /// The bits of a key's fingerprint in the key directory: 1 to 16.
    pub fingerprint_bits: u32,
}

impl Default for EraParams {
    fn default() -> Self {
        Self { ratio: 3, min_length: 8, bucket_size: 32, fingerprint_bits: 16 }
    }
}

impl EraParams {
    /// `group_size` is within its own range.
    pub(super) fn validate(&self, group_size: u32) -> Result<(), InvalidParams> {
        check_ranges(&[
            ("era ratio", self.ratio, 2, 64),
            ("minimum era length", self.min_length, 1, MAX_LENGTH.min(MAX_MINIMUM_ENTRIES / group_size)),
            ("bucket size", self.bucket_size, 1, 64),
            ("number of fingerprint bits", self.fingerprint_bits, 1, 16),
        ])
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.push(self.ratio as u8);
        out.extend_from_slice(&(self.min_length as u16).to_le_bytes());
        out.extend([self.bucket_size as u8, self.fingerprint_bits as u8]);
    }

    pub(super) fn decode(input: &mut Reader<'_>) -> Option<Self> {
        Some(Self {
            ratio: input.byte()?.into(),
            min_length: u16::from_le_bytes(input.array()?).into(),
            bucket_size: input.byte()?.into(),
            fingerprint_bits: input.byte()?.into(),
        })
    }
}

/// The length of an era, in groups, whose compaction reads this many leaves and bytes.
pub fn era_length(params: &Params, eras: &EraParams, leaves: u64, bytes: u64) -> u64 {
    let ratio = u64::from(eras.ratio);
    let for_leaves = leaves.div_ceil(ratio * u64::from(params.group_size));
    let for_bytes = bytes.div_ceil(ratio * u64::from(params.group_bytes));
    for_leaves.max(for_bytes).clamp(eras.min_length.into(), MAX_LENGTH.into())
}

/// The number of buckets in the directory of an era whose compaction reads this many leaves.
pub fn era_buckets(params: &Params, eras: &EraParams, leaves: u64) -> u64 {
    let fewest_keys = u64::from(eras.min_length) * u64::from(params.group_size);
    let keys = leaves.div_ceil(eras.ratio.into()).max(fewest_keys);
    keys.div_ceil(eras.bucket_size.into()).min(MAX_BUCKETS)
}

/// A bucket with more fingerprints than this is full.
pub fn bucket_capacity(eras: &EraParams) -> usize {
    3 * eras.bucket_size as usize
}
