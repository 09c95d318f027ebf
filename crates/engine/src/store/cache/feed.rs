//! Applies committed groups to the value cache, in order. A merge thread does that, unless it falls behind.

use std::collections::VecDeque;
use std::sync::Arc;

use colestore_runtime::cores::give_way;
use parking_lot::Mutex;

use crate::cache::{SealId, Values};
use crate::context::StoreContext;
use crate::group::Group;
use crate::reorg::Tip;
use crate::state::State;

/// With more groups than this waiting, the commit applies the oldest itself, since they take memory.
const MAX_WAITING_GROUPS: usize = 3;
const ENTRIES_PER_SLICE: usize = 2048;

pub(super) struct Feed(Mutex<Chores>);

struct Chores {
    /// Oldest first.
    waiting: VecDeque<Chore>,
    /// How many groups the cache will have applied after them.
    groups: u64,
    /// The cache's lookups, when a group was last added.
    lookups: u64,
}

struct Chore {
    work: Work,
    /// How many groups the cache has applied after it, and the seal of the last.
    groups: u64,
    seal: SealId,
    /// The next block of the group or the next shard, and the next entry of that block.
    part: usize,
    entry: usize,
}

enum Work {
    /// With `adds`, keys that the cache lacks are added while there is room.
    Apply {
        group: Arc<Group>,
        adds: bool,
    },
    /// Stands in for groups that are no longer in memory.
    Clear,
    ForgetUndone,
}

impl Feed {
    pub(super) fn new(state: &State) -> Self {
        if let Some(values) = &state.context.cache.values {
            values.begin(state.layout.seals, state.layout.seal);
            values.end();
        }
        Self(Mutex::new(Chores { waiting: VecDeque::new(), groups: state.layout.seals, lookups: 0 }))
    }

    /// Starts a fork that shares `groups` groups with the one before.
    pub(super) fn rewind(&self, context: &StoreContext, fork: u64, groups: u64) {
        let Some(values) = &context.cache.values else { return };
        let chores = &mut *self.0.lock();
        if values.rewind(fork, groups) {
            chores.waiting = [Chore::new(Work::ForgetUndone, values.applied(), SealId::NONE)].into();
        }
        chores.waiting.retain(|chore| chore.groups <= groups);
        chores.groups = chores.waiting.back().map_or(values.applied(), |last| last.groups);
    }

    /// Takes the sealed groups that a tip has and the cache has not been given.
    pub(super) fn add_groups_of(&self, tip: &Tip, is_warming: bool) {
        let cache = &tip.state.context.cache;
        let Some(values) = &cache.values else { return };
        let chores = &mut *self.0.lock();
        // Keys that are written and never read would only take the pool's memory.
        let lookups = cache.lookups_and_misses().0;
        let adds = std::mem::replace(&mut chores.lookups, lookups) != lookups || is_warming;
        for interval in tip.intervals.iter() {
            let (groups, seal) = (interval.layout.seals, interval.layout.seal);
            let work = match &interval.waiting {
                _ if groups <= chores.groups => continue,
                Some(group) if groups == chores.groups + 1 => Work::Apply { group: group.clone(), adds },
                _ => Work::Clear,
            };
            chores.groups = groups;
            if chores.waiting.is_empty() && !adds {
                values.begin(groups, seal);
                if values.is_empty() {
                    values.end();
                    continue;
                }
            }
            chores.waiting.push_back(Chore::new(work, groups, seal));
        }
        while chores.waiting.len() > MAX_WAITING_GROUPS {
            chores.slice(values);
        }
    }

    /// Returns whether there was anything to do.
    pub(super) fn slice(&self, context: &StoreContext) -> bool {
        let Some((values, mut chores)) = context.cache.values.as_ref().zip(self.0.try_lock()) else { return false };
        let worked = chores.slice(values);
        // A commit may be waiting for the lock, so the CPU is not given up while that is held.
        drop(chores);
        give_way(if worked { ENTRIES_PER_SLICE as u32 } else { 0 });
        worked
    }
}

impl Chores {
    fn slice(&mut self, values: &Values) -> bool {
        let Some(chore) = self.waiting.front_mut() else { return false };
        values.begin(chore.groups, chore.seal);
        if !chore.slice(values) {
            values.end();
            self.waiting.pop_front();
        }
        true
    }
}

impl Chore {
    fn new(work: Work, groups: u64, seal: SealId) -> Self {
        Self { work, groups, seal, part: 0, entry: 0 }
    }

    /// Returns whether work remains.
    fn slice(&mut self, values: &Values) -> bool {
        match &self.work {
            Work::Apply { group, adds } => {
                let mut entries = Vec::with_capacity(ENTRIES_PER_SLICE);
                while entries.len() < ENTRIES_PER_SLICE
                    && let Some(block) = group.entries_of_block(self.part, self.entry)
                {
                    let (before, room) = (entries.len(), ENTRIES_PER_SLICE - entries.len());
                    entries.extend(block.take(room));
                    self.entry += entries.len() - before;
                    if entries.len() < ENTRIES_PER_SLICE {
                        (self.part, self.entry) = (self.part + 1, 0);
                    }
                }
                values.for_each_prefetched(
                    &entries,
                    |entry| entry.hashed_key().hash,
                    |_, entry| {
                        values.apply(entry.hashed_key(), entry.value(), *adds);
                    },
                );
                return entries.len() == ENTRIES_PER_SLICE;
            }
            Work::Clear => values.clear(self.part),
            Work::ForgetUndone => values.forget_undone(self.part),
        }
        self.part += 1;
        self.part < values.shard_count()
    }
}
