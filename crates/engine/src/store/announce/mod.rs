//! Tells subscribers of the store's commits and rewinds.
//!
//! No event is queued. A [`Subscription`] has only a position, and reads its next block from the store when it is ready
//! for it. So a slow subscriber costs no memory, and never holds up a commit.
//!
//! Invariant: a new tip and the rewind that led to it appear together, under one lock. So a subscriber never gets blocks
//! of two forks without the rewind between them.

mod subscription;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::task::Waker;

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};

pub use self::subscription::{ChainEvent, Subscription};
use crate::Height;
use crate::reorg::Tip;
use crate::store::{BlockInfo, Snapshot};

/// How much is remembered of recent rewinds, for subscribers that come back with a block that one of them removed.
const MAX_REWINDS: usize = 1024;
const MAX_REMOVED_BLOCKS: usize = 16_384;

/// The store's end. Dropping it ends the subscriptions.
#[derive(Default)]
pub(crate) struct Announcer(Arc<Channel>);

/// What the store shares with its subscriptions.
#[derive(Default)]
struct Channel {
    news: Mutex<News>,
    /// Wakes the subscribers that block their threads.
    changed: Condvar,
}

#[derive(Default)]
struct News {
    listeners: HashMap<u64, Listener>,
    next_id: u64,
    /// The rewind that the next tip comes from.
    planned: Option<Rewind>,
    /// Oldest first.
    recent: VecDeque<Rewind>,
    /// Counts the new tips, and the closing of the store.
    updates: u64,
}

/// What the store keeps for one subscription.
#[derive(Default)]
struct Listener {
    /// The lowest height that the chain has gone back to since the subscription last looked.
    rewound_to: Option<Height>,
    /// Set while a task waits for it.
    waker: Option<Waker>,
}

struct Rewind {
    to: Height,
    /// The newest of the blocks that it removed, as many as the reorg window.
    removed: Vec<BlockInfo>,
}

/// Takes the plan of a rewind back when it is dropped, unless the rewind was announced.
pub(crate) struct PlannedRewind<'a>(&'a Channel);

impl Announcer {
    /// Says that the next tip will lack the blocks of `tip` above `to`. The caller is the store's one writer.
    pub(crate) fn plan_rewind(&self, tip: &Tip, to: Height) -> PlannedRewind<'_> {
        let before = Snapshot::new(tip.state.clone());
        let heights = (to..before.height().unwrap_or(to)).rev().map(|parent| parent + 1);
        let blocks = heights.map_while(|height| before.block(height).ok());
        // The metadata is copied, since the original may keep a cached page from being evicted.
        let removed = blocks.map(|info| BlockInfo { metadata: Bytes::copy_from_slice(&info.metadata), ..info });
        let removed = removed.take(tip.settings.window.min(MAX_REMOVED_BLOCKS as u64) as usize).collect();
        self.0.news.lock().planned = (Some(to) < before.height()).then_some(Rewind { to, removed });
        PlannedRewind(&self.0)
    }

    /// Runs `swap_tip`, which makes a new tip visible, and wakes the subscribers.
    pub(crate) fn announce<T>(&self, swap_tip: impl FnOnce() -> T) -> T {
        self.0.update(|news| {
            if let Some(rewind) = news.planned.take() {
                news.note(rewind);
            }
            swap_tip()
        })
    }
}

impl Drop for Announcer {
    fn drop(&mut self) {
        self.0.update(|_| ());
    }
}

impl Drop for PlannedRewind<'_> {
    fn drop(&mut self) {
        self.0.news.lock().planned = None;
    }
}

impl Channel {
    fn update<T>(&self, change: impl FnOnce(&mut News) -> T) -> T {
        let mut news = self.news.lock();
        let result = change(&mut news);
        news.updates += 1;
        let wakers: Vec<_> = news.listeners.values_mut().filter_map(|listener| listener.waker.take()).collect();
        drop(news);
        self.changed.notify_all();
        wakers.into_iter().for_each(Waker::wake);
        result
    }
}

impl News {
    fn note(&mut self, rewind: Rewind) {
        for listener in self.listeners.values_mut() {
            listener.rewound_to = Some(listener.rewound_to.map_or(rewind.to, |lowest| lowest.min(rewind.to)));
        }
        self.recent.push_back(rewind);
        let mut removed: usize = self.recent.iter().map(|rewind| rewind.removed.len()).sum();
        while self.recent.len() > MAX_REWINDS || removed > MAX_REMOVED_BLOCKS {
            removed -= self.recent.pop_front().map_or(0, |oldest| oldest.removed.len());
        }
    }

    /// If a recent rewind removed this block, the height up to which its chain is still the store's.
    fn fork_point(&self, block: &BlockInfo) -> Option<Height> {
        let at = self.recent.iter().rposition(|rewind| rewind.removed.iter().any(|ours| is_same(block, ours)))?;
        self.recent.range(at..).map(|rewind| rewind.to).min()
    }
}

/// Equal digests mean equal writes in this block and all before it. An empty block keeps its parent's digest, so two
/// forks of empty blocks differ only in their metadata.
fn is_same(theirs: &BlockInfo, ours: &BlockInfo) -> bool {
    (theirs.height, theirs.digest) == (ours.height, ours.digest)
        && (theirs.metadata.is_empty() || theirs.metadata == ours.metadata)
}
