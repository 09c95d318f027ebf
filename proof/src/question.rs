//! The rules that prover and verifier share: which parts of a store a proof opens, and which entries it shows.
//!
//! Together they leave exactly one valid proof for each digest and question.

use alloc::vec::Vec;

use crate::era::EraHeader;
use crate::hash::Link;
use crate::{Height, Query};

/// A prover gives up on a proof about a list or a range of keys once it is longer than this.
pub const MAX_LIST_PROOF_LEN: usize = 256 << 20;

/// A query about some keys. A group or run is often opened for only some of the keys that the caller asked about.
#[derive(Clone, Copy, Debug)]
pub struct Question<'a> {
    /// Sorted, and each once. A question about a key range has none: `Pending` has its page.
    pub keys: &'a [&'a [u8]],
    pub query: Query,
}

/// Puts a caller's keys into the order of a question.
pub fn sorted_keys<K: AsRef<[u8]>>(keys: &[K]) -> Vec<&[u8]> {
    let mut sorted: Vec<&[u8]> = keys.iter().map(AsRef::as_ref).collect();
    sorted.sort_unstable();
    sorted.dedup();
    sorted
}

impl Question<'_> {
    /// The same query about other keys.
    pub fn about<'k>(&self, keys: &'k [&'k [u8]]) -> Question<'k> {
        Question { keys, query: self.query }
    }

    /// The highest height asked about.
    pub fn to(&self) -> Height {
        match self.query {
            Query::Latest => Height::MAX,
            Query::At(to) | Query::Range { to, .. } => to,
        }
    }

    /// The lowest height of a range, or `None` for a point query.
    pub fn from(&self) -> Option<Height> {
        match self.query {
            Query::Range { from, .. } => Some(from),
            Query::Latest | Query::At(_) => None,
        }
    }

    /// Places an entry among the asked keys, as a number that rises in the tree's order.
    ///
    /// With the keys `b` and `d` and the range 5 to 7, cell 0 has all before `b5`, cell 1 `b5` to `b7`, cell 2 all from
    /// there to before `d5`, cell 3 `d5` to `d7`, and cell 4 the rest. A point query has no odd cells: its answer is
    /// the last entry of the cell before the key's boundary.
    pub fn cell(&self, key: &[u8], height: Height) -> usize {
        match self.keys.binary_search(&key) {
            Ok(position) if height > self.to() => 2 * position + 2,
            Ok(position) if self.from().is_some_and(|from| height >= from) => 2 * position + 1,
            Ok(position) | Err(position) => 2 * position,
        }
    }

    pub fn has_key(&self, key: &[u8]) -> bool {
        self.keys.binary_search(&key).is_ok()
    }

    /// Whether a shown entry counts towards the answer.
    pub fn is_answered_by(&self, key: &[u8], height: Height) -> bool {
        height <= self.to() && self.from().is_none_or(|from| height >= from) && self.has_key(key)
    }

    /// The position of the key that an item's key is written relative to.
    pub fn reference_for(&self, key: &[u8]) -> usize {
        self.keys.partition_point(|&asked| asked <= key).saturating_sub(1)
    }

    /// Whether the proof must look inside this group or run.
    pub fn opens(&self, link: &Link) -> bool {
        link.first <= self.to() && self.from().is_none_or(|from| link.last >= from)
    }

    /// Whether the proof must show the version tree of a key whose latest version in a run has this height.
    pub fn opens_history(&self, latest: Height) -> bool {
        latest > self.from().unwrap_or(self.to())
    }

    /// Whether the proof must look inside this era.
    pub fn opens_era(&self, era: &EraHeader) -> bool {
        era.runs > 0 && era.start <= self.to() && self.from().is_none_or(|from| from < era.end)
    }

    /// Whether the proof shows buckets of this era's key directory. It does not if the era has one run, or if a range
    /// covers only part of the era, since the buckets would cost more bytes than they save. A key range has no
    /// keys to look up.
    pub fn uses_directory(&self, era: &EraHeader) -> bool {
        let covers_era = self.from().is_none_or(|from| from <= era.start);
        !self.keys.is_empty() && self.opens_era(era) && era.runs > 1 && covers_era
    }

    /// Whether nothing older than this closed or retired era, with its bottom run, matters.
    pub fn ends_at_era(&self, era: &EraHeader) -> bool {
        era.start <= self.from().unwrap_or(self.to())
    }
}
