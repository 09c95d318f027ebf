//! Keeps the caches in step with the committed chain, and warms them.

mod feed;
mod warm;

use std::sync::Arc;

use colestore_runtime::Queue;

use self::feed::Feed;
use self::warm::Warmer;
use super::Shared;
use crate::cache::{Ancestry, KnownRange};
use crate::reorg::Tip;
use crate::state::State;
use crate::{Height, Options};

pub(super) struct CacheUpkeep {
    feed: Feed,
    pub(super) warmer: Warmer,
}

impl CacheUpkeep {
    /// Starts the first fork, at the tip of a store that has just opened.
    pub(super) fn new(options: &Options, tip: &mut Tip) -> Self {
        mark_committed(tip, 0);
        Self { feed: Feed::new(&tip.state), warmer: Warmer::new(options.warms_cache, &tip.state.context) }
    }

    /// Tells the caches of a tip that is about to replace `old`. A rewind shows in the ancestry that its state has.
    pub(super) fn follow(&self, old: &State, tip: &mut Tip) {
        let shared = tip.state.ancestry;
        let is_rewind = shared.fork != old.ancestry.fork || shared.height < old.height();
        let fork = old.ancestry.fork + u64::from(is_rewind);
        if is_rewind {
            self.feed.rewind(&old.context, fork, shared.groups);
            rewind_ranges(old, fork, shared.height);
        }
        if is_rewind || tip.state.layout.seals > old.layout.seals {
            self.feed.add_groups_of(tip, self.warmer.is_running());
        }
        mark_committed(tip, fork);
    }
}

impl Shared {
    /// One slice of the caches' upkeep. Returns whether there was any.
    pub(super) fn cache_slice(&self) -> bool {
        self.caches.feed.slice(&self.context) | self.context.cache.tend()
    }

    /// One slice of warming the value cache. Returns whether there was any.
    pub(super) fn warm_slice(&self, queue: &mut Queue) -> bool {
        self.caches.warmer.slice(|| self.tip.load().state.clone(), &self.context, queue)
    }
}

fn mark_committed(tip: &mut Tip, fork: u64) {
    let ancestry = Ancestry::committed(fork, tip.state.layout.seals, tip.state.height());
    if tip.state.ancestry != ancestry {
        Arc::make_mut(&mut tip.state).ancestry = ancestry;
    }
}

/// Drops the known ranges of the blocks after `ancestor`. Those that would be slow to find again are made to describe the
/// ancestor instead, if the groups of the `old` state tell what has changed since.
fn rewind_ranges(old: &State, fork: u64, ancestor: Option<Height>) {
    let ranges = &old.context.cache.ranges;
    let undone = ranges.rewind(fork, ancestor);
    let Some(ancestor) = ancestor.filter(|&height| old.groups_have_changes_after(height)) else { return };
    for range in undone.iter().filter(|range| range.has_many_deleted_keys()) {
        ranges.add(range.before(ancestor, keys_written(old, range, ancestor).into_iter()), fork);
    }
}

/// The keys of a range that the groups have written after a block, in rising order.
fn keys_written<'a>(state: &'a State, range: &KnownRange, after: Height) -> Vec<&'a [u8]> {
    let mut keys = Vec::new();
    for group in state.groups() {
        let Some(old_blocks) = group.blocks_to_skip(Some(after)) else { continue };
        let mut cursor = group.seek(&range.low, 0);
        loop {
            cursor.skip_blocks(group, old_blocks, false);
            let Some(key) = cursor.entry(group).map(|entry| entry.key()).filter(|&key| key < range.high) else { break };
            keys.push(key);
            cursor.advance(group);
        }
    }
    keys.sort_unstable();
    keys.dedup();
    keys
}
