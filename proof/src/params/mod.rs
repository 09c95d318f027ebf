//! The consensus parameters: fixed when a store is created, and hashed into every digest.

mod eras;
mod preset;

use alloc::vec::Vec;
use core::fmt;

pub use self::eras::{EraParams, bucket_capacity, era_buckets, era_length};
pub use self::preset::Preset;
use crate::HashFunction;
use crate::wire::Reader;

/// The settings that all nodes of a chain must share. Start from [`Params::default`], which is the `classic` preset,
/// or from [`Params::compact`], and change fields.
///
/// The defaults are the same in every release, so nodes that rely on them agree whichever release created their stores.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Params {
    /// The hash function behind digests and proofs.
    pub hash: HashFunction,
    /// A group is sealed after the block that brings it to this many entries: 1 to 2^24.
    pub group_size: u32,
    /// A group is also sealed once its keys and values add up to this many bytes: 1 to 2^30.
    pub group_bytes: u32,
    /// How many runs of a level merge into one run of the next (T): 2 to 64. See [`Params::with_size_ratio`].
    pub size_ratio: u32,
    /// How many more runs a level receives before a merged run replaces its inputs (D): 0 to T.
    pub merge_delay: u32,
    /// Children per node in the Merkle tree over a run: 2 to 32.
    pub fanout: u32,
    /// Expected children per node in RS-trees and version trees: 2, 4, 8 or 16.
    pub chunk_fanout: u32,
    /// Most children per node in those trees: above `chunk_fanout`, at most 64.
    pub max_chunk_fanout: u32,
    /// The parameters of eras under the `compact` preset, and `None` under `classic`.
    pub eras: Option<EraParams>,
}

impl Default for Params {
    fn default() -> Self {
        Self {
            hash: HashFunction::Blake3,
            group_size: 32_768,
            group_bytes: 16 << 20,
            size_ratio: 10,
            merge_delay: 5,
            fanout: 2,
            chunk_fanout: 4,
            max_chunk_fanout: 16,
            eras: None,
        }
    }
}

impl Params {
    /// The `compact` preset: a pruned store's disk follows its live state, and proofs are small.
    ///
    /// ```
    /// use colestore_proof::{Params, Preset};
    ///
    /// assert_eq!(Params::compact().preset(), Preset::Compact);
    /// assert_eq!(Params::default().preset(), Preset::Classic);
    /// ```
    pub fn compact() -> Self {
        Self { eras: Some(EraParams::default()), ..Self::default() }
    }

    /// `Compact` if there are eras, whatever the other fields are.
    pub fn preset(&self) -> Preset {
        if self.eras.is_some() { Preset::Compact } else { Preset::Classic }
    }

    /// Sets the size ratio, and lowers the merge delay to it if that is higher, as the command line's `--size-ratio` does.
    ///
    /// ```
    /// use colestore_proof::Params;
    ///
    /// assert_eq!(Params::default().with_size_ratio(2).merge_delay, 2);
    /// assert_eq!(Params::default().with_size_ratio(20).merge_delay, Params::default().merge_delay);
    /// ```
    #[must_use]
    pub fn with_size_ratio(self, size_ratio: u32) -> Self {
        Self { size_ratio, merge_delay: self.merge_delay.min(size_ratio), ..self }
    }

    /// Checks every field against its stated range.
    pub fn validate(&self) -> Result<(), InvalidParams> {
        check_ranges(&[
            ("group size", self.group_size, 1, 1 << 24),
            ("group bytes", self.group_bytes, 1, 1 << 30),
            ("size ratio", self.size_ratio, 2, 64),
            ("fanout", self.fanout, 2, 32),
            ("chunk fanout", self.chunk_fanout, 2, 16),
            ("maximum chunk fanout", self.max_chunk_fanout, self.chunk_fanout.saturating_add(1), 64),
        ])?;
        if self.merge_delay > self.size_ratio {
            let rule = Rule::AtMostSizeRatio(self.size_ratio);
            return Err(InvalidParams { name: "merge delay", value: self.merge_delay, rule });
        }
        if !self.chunk_fanout.is_power_of_two() {
            return Err(InvalidParams { name: "chunk fanout", value: self.chunk_fanout, rule: Rule::PowerOfTwo });
        }
        self.eras.map_or(Ok(()), |eras| eras.validate(self.group_size))
    }
}

/// Checks named values against their lowest and highest allowed value.
fn check_ranges(ranges: &[(&'static str, u32, u32, u32)]) -> Result<(), InvalidParams> {
    match ranges.iter().find(|&&(_, value, min, max)| !(min..=max).contains(&value)) {
        Some(&(name, value, min, max)) => Err(InvalidParams { name, value, rule: Rule::Within(min, max) }),
        None => Ok(()),
    }
}

/// Appends the encoding of valid parameters.
pub fn encode_params(params: &Params, out: &mut Vec<u8>) {
    out.push(match params.hash {
        HashFunction::Blake3 => 1,
        HashFunction::Sha256 => 2,
    });
    out.extend_from_slice(&params.group_size.to_le_bytes());
    out.extend_from_slice(&params.group_bytes.to_le_bytes());
    let small = [params.size_ratio, params.merge_delay, params.fanout, params.chunk_fanout, params.max_chunk_fanout];
    out.extend(small.map(|value| value as u8));
    if let Some(eras) = &params.eras {
        eras.encode(out);
    }
}

/// Reads the parameters of a preset, or gives `None` if they are cut short or not valid.
pub fn decode_params(input: &mut Reader<'_>, preset: Preset) -> Option<Params> {
    let bytes: [u8; 14] = input.array()?;
    let word = |at: usize| u32::from_le_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]]);
    let params = Params {
        hash: match bytes[0] {
            1 => HashFunction::Blake3,
            2 => HashFunction::Sha256,
            _ => return None,
        },
        group_size: word(1),
        group_bytes: word(5),
        size_ratio: bytes[9].into(),
        merge_delay: bytes[10].into(),
        fanout: bytes[11].into(),
        chunk_fanout: bytes[12].into(),
        max_chunk_fanout: bytes[13].into(),
        eras: match preset {
            Preset::Classic => None,
            Preset::Compact => Some(EraParams::decode(input)?),
        },
    };
    params.validate().is_ok().then_some(params)
}

/// A consensus parameter is outside its range.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InvalidParams {
    name: &'static str,
    value: u32,
    rule: Rule,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Rule {
    Within(u32, u32),
    AtMostSizeRatio(u32),
    PowerOfTwo,
}

impl fmt::Display for InvalidParams {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the {} is {}, but must be ", self.name, self.value)?;
        match self.rule {
            Rule::Within(min, max) => write!(f, "from {min} to {max}"),
            Rule::AtMostSizeRatio(ratio) => write!(f, "at most the size ratio; set the merge delay to {ratio} or less"),
            Rule::PowerOfTwo => f.write_str("a power of two"),
        }
    }
}

impl core::error::Error for InvalidParams {}
