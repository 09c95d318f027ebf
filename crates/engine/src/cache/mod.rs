//! What a store remembers of its latest state, so that reads need not go to the runs. It never changes an answer.
//!
//! | File | Job |
//! |---|---|
//! | `values/` | The latest values of single keys, for gets |
//! | `ranges.rs`, `known_range.rs` | What earlier scans have found, for scans |
//! | `ancestry.rs` | Which of that holds for a given state |
//! | `budget.rs` | Shares `cache_bytes` between the values and the buffer pool |
//! | `ghosts.rs` | Decides which values a full cache takes |
//!
//! `state/get.rs` reads and fills the values, and `store/cache/` keeps them up to date as blocks are committed.

mod ancestry;
mod budget;
mod counts;
mod ghosts;
mod known_range;
#[cfg(test)]
mod races;
mod ranges;
mod sync;
#[cfg(test)]
mod tests;
mod values;

use colestore_runtime::{Disk, Pool};

pub(crate) use self::ancestry::{Ancestry, SealId};
use self::budget::{Budget, Shares};
use self::counts::{Count, Counts};
use self::ghosts::Ghosts;
pub(crate) use self::known_range::{KnownRange, RangeBuilder};
pub(crate) use self::ranges::Ranges;
pub(crate) use self::values::{Fill, Values};
use crate::CacheStatus;
use crate::block::key::HashedKey;

/// A thread asks for `tend` after this many misses of its own.
const MISSES_PER_TENDING: u64 = 64;

pub(crate) struct Cache {
    /// `None` if the value cache is turned off.
    pub(crate) values: Option<Values>,
    pub(crate) ranges: Ranges,
    ghosts: Ghosts,
    counts: Counts,
    budget: Budget,
}

/// When a full cache takes a key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Admission {
    /// If it was missed not long ago, too. So keys that are read once displace nothing.
    IfRepeated,
    /// For hints, whose thread can also afford to wait for a lock.
    Always,
}

impl Cache {
    /// The caches and the buffer pool of a store, which together take `bytes`.
    pub(crate) fn with_pool(disk: &Disk, bytes: u64, caches_values: bool, seed: u64) -> (Self, Pool) {
        let wanted = Shares::new(bytes, caches_values);
        let values = caches_values.then(|| Values::new(wanted.most_values, seed)).flatten();
        if caches_values && values.is_none() {
            tracing::warn!("cannot reserve address space for the value cache; reads will be slower");
        }
        let shares = Shares::new(bytes, values.is_some());
        let pool = Pool::flexible(disk, shares.shared - shares.most_values, shares.shared);
        let ranges = Ranges::new(shares.ranges);
        let budget = Budget::new(shares, &pool);
        let cache = Self { values, ranges, ghosts: Ghosts::new(shares.ghosts), counts: Counts::default(), budget };
        cache.tend();
        (cache, pool)
    }

    #[inline]
    pub(crate) fn count_hit(&self) {
        self.counts.add(Count::Hits);
    }

    /// How many gets have asked the value cache, and how many of them in vain.
    pub(crate) fn lookups_and_misses(&self) -> (u64, u64) {
        let misses = self.counts.total(Count::Misses);
        (self.counts.total(Count::Hits) + misses, misses)
    }

    /// Offers the value cache what a get has found in the runs. Returns whether it is time to call `tend`.
    pub(crate) fn offer(
        &self,
        key: HashedKey<'_>,
        value: Option<&[u8]>,
        known_for: (&Ancestry, u64),
        admission: Admission,
    ) -> bool {
        let may_evict = || {
            self.counts.add(Count::MissesWhenFull);
            let is_repeated = self.ghosts.note(key.hash);
            if is_repeated {
                self.counts.add(Count::NearMisses);
            }
            is_repeated || admission == Admission::Always
        };
        if let Some(values) = &self.values {
            values.fill(key, value, known_for, admission == Admission::Always, may_evict);
        }
        self.counts.add(Count::Misses).is_multiple_of(MISSES_PER_TENDING)
    }

    /// Does one slice of moving memory to where it is needed. Returns whether there was any.
    pub(crate) fn tend(&self) -> bool {
        self.values.as_ref().is_some_and(|values| self.budget.tend(values, &self.counts, &self.ghosts))
    }

    /// The most memory that the value cache may take for now.
    pub(crate) fn value_ceiling(&self) -> u64 {
        self.budget.ceiling()
    }

    pub(crate) fn status(&self) -> CacheStatus {
        let pool = self.budget.pool.stats();
        let values = self.values.as_ref().map(Values::usage).unwrap_or_default();
        let value_bytes = values.memory_bytes + self.ghosts.memory_bytes();
        let budget_bytes = self.budget.shares.total;
        CacheStatus {
            budget_bytes,
            resident_bytes: (pool.resident_bytes + value_bytes + self.ranges.memory_bytes()).min(budget_bytes),
            hits: pool.hits,
            misses: pool.misses,
            evictions: pool.evictions,
            page_reads: pool.page_reads,
            value_keys: values.entries,
            value_bytes,
            value_hits: self.counts.total(Count::Hits),
            value_misses: self.counts.total(Count::Misses),
            warming: false,
        }
    }
}
