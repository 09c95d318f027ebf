//! Reads sealed groups back from their runs, and keeps the latest few.
//!
//! Reading a group back means hashing all of it. Followers and provers ask for block after block, so groups are cached
//! within a memory budget, and a walk through the blocks reads each group once. A group is dropped when its seal
//! interval leaves the reorg window.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::split::group_of;
use super::{SealInterval, Tip};
use crate::Result;
use crate::group::Group;
use crate::state::{State, chain_over, is_oversized};

/// Groups that were read back stay in memory up to this many bytes.
const BUDGET: u64 = 64 << 20;
/// The state at a height needs two groups, so that many stay whatever the budget, unless they are oversized.
const ALWAYS_KEPT: usize = 2;

/// One interval's place for its waiting group, once that has been read back.
#[derive(Default)]
pub(crate) struct ReadBack {
    /// Locked while the group is read, so that threads which ask at once share the work.
    group: Mutex<Option<Arc<Group>>>,
    /// Higher for a more recent use.
    last_use: AtomicU64,
}

impl SealInterval {
    /// Its waiting group, for one pass over it. A group that has to be read back is not kept.
    pub(crate) fn waiting_group(&self, state: &State) -> Result<Option<Arc<Group>>> {
        let kept = self.waiting.clone().or_else(|| self.read_back.group.try_lock()?.clone());
        kept.map_or_else(|| self.read_from_run(state), |group| Ok(Some(group)))
    }

    fn read_from_run(&self, state: &State) -> Result<Option<Arc<Group>>> {
        let Some((_, flush)) = &self.layout.sealed else { return Ok(None) };
        let run =
            flush.product().ok_or_else(|| state.context.inconsistent("a group of the reorg window has no run"))?;
        let loaded = state.flushed.as_ref().filter(|flushed| flushed.run.id() == run.id());
        match loaded.and_then(|flushed| flushed.loaded.lock().clone()) {
            Some(group) => Ok(Some(group)),
            None => Ok(Some(Arc::new(group_of(&state.context, &run)?))),
        }
    }
}

impl Tip {
    /// The waiting group of one of its intervals. A group that has to be read back is kept for the next call.
    pub(super) fn kept_waiting_group(&self, interval: &SealInterval) -> Result<Option<Arc<Group>>> {
        static USES: AtomicU64 = AtomicU64::new(0);
        if interval.waiting.is_some() {
            return Ok(interval.waiting.clone());
        }
        interval.read_back.last_use.store(USES.fetch_add(1, Relaxed), Relaxed);
        let mut kept = interval.read_back.group.lock();
        if kept.is_some() {
            return Ok(kept.clone());
        }
        let group = interval.read_from_run(&self.state)?;
        kept.clone_from(&group);
        drop(kept);
        self.evict_read_back();
        Ok(group)
    }

    fn evict_read_back(&self) {
        let mut places: Vec<&ReadBack> = self.intervals.iter().map(|interval| &*interval.read_back).collect();
        places.sort_by_cached_key(|place| std::cmp::Reverse(place.last_use.load(Relaxed)));
        let mut bytes = 0;
        let mut count = 0;
        // A place that is locked is being filled, and its thread will evict in turn.
        for mut kept in places.iter().filter_map(|place| place.group.try_lock()) {
            let Some(group) = &*kept else { continue };
            let is_exempt = count < ALWAYS_KEPT && !is_oversized(group.fill(), &self.state.context);
            if is_exempt || bytes + group.memory() <= BUDGET {
                bytes += group.memory();
                count += 1;
            } else {
                *kept = None;
            }
        }
    }
}

impl State {
    /// This state with its waiting group in memory, as a proof needs it. An oversized group is read back the first time.
    pub(crate) fn with_waiting_group(self: &Arc<Self>) -> Result<Arc<Self>> {
        let Some(flushed) = &self.flushed else { return Ok(self.clone()) };
        let mut loaded = flushed.loaded.lock();
        if loaded.is_none() {
            let group = group_of(&self.context, &flushed.run)?;
            if chain_over(&self.context, Some(&group), self.layout.chain()) != self.sealed_chain {
                return Err(self.context.inconsistent("the groups and runs do not hash to their block's digest"));
            }
            *loaded = Some(Arc::new(group));
        }
        Ok(Arc::new(Self { waiting: loaded.clone(), flushed: None, ..Self::clone(self) }))
    }
}
