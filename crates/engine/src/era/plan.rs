//! What is fixed about an era when it opens, and when it ends.

use colestore_proof::internal::{Reader, era_buckets, era_length, put_varint};

use crate::context::era_params;
use crate::run::GroupSize;
use crate::{Height, Params};

/// A directory gets about this many checkpoints in its era, which bounds the groups that opening a store replays.
const CHECKPOINTS_PER_ERA: u64 = 16;
/// Fewer groups than this are quicker to replay than to checkpoint.
const MIN_CHECKPOINT_GROUPS: u64 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct EraPlan {
    pub(crate) index: u64,
    /// The number of groups in all earlier eras.
    pub(crate) first_group: u64,
    /// The most groups that it can have.
    pub(crate) length: u64,
    pub(crate) buckets: u64,
    /// The lowest height that it covers.
    pub(crate) start: Height,
}

impl EraPlan {
    /// The plan of era 0.
    pub(crate) fn first(params: &Params) -> Self {
        let eras = &era_params(params);
        let length = era_length(params, eras, 0, 0);
        Self { index: 0, first_group: 0, length, buckets: era_buckets(params, eras, 0), start: 0 }
    }

    /// Whether an era with groups of these sizes ends. This decides digests, so it uses integers alone.
    pub(crate) fn is_full(&self, params: &Params, sizes: impl Iterator<Item = GroupSize>) -> bool {
        self.totals(params, sizes).into_iter().any(|(total, limit)| total >= limit)
    }

    /// The number of groups that the era will end with, if the rest are like these. Only scheduling relies on it.
    pub(crate) fn expected_groups(&self, params: &Params, sizes: impl Iterator<Item = GroupSize>) -> u64 {
        let totals = self.totals(params, sizes);
        let groups = u128::from(totals[0].0);
        let estimate = |(total, limit): (u64, u64)| (groups * u128::from(limit)).div_ceil(total.into());
        totals
            .into_iter()
            .filter(|&(total, _)| total > 0)
            .map(estimate)
            .min()
            .map_or(self.length, |groups| groups as u64)
    }

    /// The groups, the entries and the bytes, each with the limit at which the era ends.
    fn totals(&self, params: &Params, sizes: impl Iterator<Item = GroupSize>) -> [(u64, u64); 3] {
        let add = |[groups, entries, bytes]: [u64; 3], size: GroupSize| {
            [groups + 1, entries.saturating_add(size.entries), bytes.saturating_add(size.bytes)]
        };
        let [groups, entries, bytes] = sizes.fold([0; 3], add);
        [
            (groups, self.length),
            (entries, self.length * u64::from(params.group_size)),
            (bytes, self.length * u64::from(params.group_bytes)),
        ]
    }

    /// After how many more groups the directory gets another checkpoint.
    pub(crate) fn checkpoint_interval(&self) -> u64 {
        (self.length / CHECKPOINTS_PER_ERA).max(MIN_CHECKPOINT_GROUPS)
    }

    /// Over how many seals a checkpoint is written. That grows with its size, so each seal's share stays the same.
    ///
    /// The last one takes twice as long. The era's filters are loaded once it is done, and by then those of the era that has
    /// retired have usually left memory.
    pub(crate) fn checkpoint_seals(&self, is_last: bool) -> u64 {
        self.length.div_ceil(if is_last { 2 } else { 4 } * CHECKPOINTS_PER_ERA)
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        for number in [self.index, self.first_group, self.length, self.buckets, self.start] {
            put_varint(out, number);
        }
    }

    /// Gives `None` unless the numbers are ones that these parameters can lead to.
    pub(crate) fn decode(input: &mut Reader<'_>, params: &Params) -> Option<Self> {
        let eras = era_params(params);
        let index = input.varint()?;
        let first_group = input.varint().filter(|groups| (index..1 << 62).contains(groups))?;
        let smallest = Self::first(params);
        let length = input.varint().filter(|length| (smallest.length..=u16::MAX.into()).contains(length))?;
        // The same number of leaves sets the length and the buckets, until the length reaches its limit.
        let most_leaves = if length == u16::MAX.into() {
            u64::MAX
        } else {
            length * u64::from(eras.ratio) * u64::from(params.group_size)
        };
        let buckets = input
            .varint()
            .filter(|buckets| (smallest.buckets..=era_buckets(params, &eras, most_leaves)).contains(buckets))?;
        Some(Self { index, first_group, length, buckets, start: input.varint()? })
    }
}
