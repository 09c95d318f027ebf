//! The ranges of keys that scans have gone through. A later scan of one reads only what has been written since.
//!
//! That matters most for deleted keys. A queue or an order book leaves millions of them just where its next scan begins.
//!
//! When there are too many ranges, those that save the least work for their size go first. Each new range is ranked above
//! the last that went, so one that is never scanned again does go in the end. This is the GreedyDual algorithm.
//!
//! Invariant: no two ranges overlap, and all describe blocks of the committed chain.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::RwLock;

use super::{Ancestry, KnownRange};
use crate::Height;

/// A range that spares a scan this many deleted keys is worth some trouble.
const MANY_DELETED_KEYS: u64 = 32;

pub(crate) struct Ranges {
    budget: u64,
    known: RwLock<Known>,
}

#[derive(Default)]
struct Known {
    fork: u64,
    /// Each range under its low gap, with its rank.
    by_low: BTreeMap<Bytes, (Arc<KnownRange>, u64)>,
    by_rank: BTreeSet<(u64, Bytes)>,
    last_evicted_rank: u64,
    bytes: u64,
}

impl KnownRange {
    pub(crate) fn has_many_deleted_keys(&self) -> bool {
        self.deleted_keys >= MANY_DELETED_KEYS
    }
}

impl Ranges {
    pub(super) fn new(budget: u64) -> Self {
        Self { budget, known: RwLock::default() }
    }

    pub(super) fn memory_bytes(&self) -> u64 {
        self.known.read().bytes
    }

    /// The range that goes on from a gap, upwards or with `reverse` downwards, if a state with this ancestry has its block.
    pub(crate) fn find(&self, gap: &[u8], reverse: bool, ancestry: &Ancestry) -> Option<Arc<KnownRange>> {
        let known = self.known.read();
        let below = (Unbounded, if reverse { Excluded(gap) } else { Included(gap) });
        let (_, (range, _)) = known.by_low.range::<[u8], _>(below).next_back()?;
        let goes_on = if reverse { gap <= &range.high[..] } else { gap < &range.high[..] };
        (goes_on && known.fork == ancestry.fork && Some(range.height) <= ancestry.height).then(|| range.clone())
    }

    /// Adds what a scan of a state in this fork has found, unless newer findings overlap it.
    pub(crate) fn add(&self, range: KnownRange, fork: u64) {
        let known = if range.has_many_deleted_keys() { Some(self.known.write()) } else { self.known.try_write() };
        let Some(mut known) = known.filter(|known| known.fork == fork && range.low < range.high) else { return };
        let up_to_high = known.by_low.range::<Bytes, _>(..&range.high).rev().map(|(_, (other, _))| other);
        let overlapped: Vec<_> = up_to_high.take_while(|other| other.high > range.low).cloned().collect();
        if overlapped.iter().any(|other| other.height > range.height) || range.memory_bytes() > self.budget / 2 {
            return;
        }
        for other in overlapped {
            known.remove(&other.low);
            for (low, high) in [(&other.low, &range.low), (&range.high, &other.high)] {
                if low < high {
                    known.insert(other.part(low, high));
                }
            }
        }
        known.insert(range);
        while known.bytes > self.budget
            && let Some((rank, low)) = known.by_rank.first().cloned()
        {
            known.last_evicted_rank = rank;
            known.remove(&low);
        }
    }

    /// Starts a fork that has the blocks up to `height`. Takes out the ranges that describe later ones, and returns them.
    pub(crate) fn rewind(&self, fork: u64, height: Option<Height>) -> Vec<Arc<KnownRange>> {
        let mut known = self.known.write();
        known.fork = fork;
        let ranges = known.by_low.values().map(|(range, _)| range);
        let undone: Vec<_> = ranges.filter(|range| Some(range.height) > height).cloned().collect();
        undone.iter().for_each(|range| known.remove(&range.low));
        undone
    }
}

impl Known {
    fn insert(&mut self, range: KnownRange) {
        let keys_per_kib = ((range.deleted_keys + range.len() as u64) << 10) / range.memory_bytes();
        let rank = self.last_evicted_rank + 1 + keys_per_kib;
        self.bytes += range.memory_bytes();
        self.by_rank.insert((rank, range.low.clone()));
        self.by_low.insert(range.low.clone(), (Arc::new(range), rank));
    }

    fn remove(&mut self, low: &Bytes) {
        if let Some((range, rank)) = self.by_low.remove(low) {
            self.bytes -= range.memory_bytes();
            self.by_rank.remove(&(rank, low.clone()));
        }
    }
}
