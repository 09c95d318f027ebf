//! The commits and rewinds that subscribers are told of.
//!
//! No event is queued for a subscriber. Each has a [`Cursor`], and its next events are read from the store's own blocks
//! when it is ready for them. So a slow subscriber costs no memory.
//!
//! The store keeps no record of a rewind, so the recent ones are kept here, behind a lock. A rewind is made and recorded
//! under the write lock, and a cursor moves under the read lock. So a subscriber never gets blocks of two forks without
//! the rewind between them.

use std::collections::VecDeque;

use colestore_engine::internal::replies;
use colestore_engine::{Block, BlockInfo, Committed, Error, ErrorKind, Height, Snapshot, Store};
use parking_lot::RwLock;
use prost::Message;
use tokio::sync::watch;
use tonic::Status;

use crate::wire::pb::{SubscribeResponse, subscribe_response::Event};
use crate::wire::{OrStatus, encode_block, encode_info, status_of};

const MAX_REWINDS: usize = 1024;
const MAX_REMOVED_BLOCKS: usize = 16_384;

/// One step of a cursor ends after this many events, or once they have this many bytes.
const STEP_BLOCKS: usize = 64;
const STEP_BYTES: usize = 64 << 10;

pub(crate) struct EventSource {
    store: Store,
    /// How many of the blocks that one rewind removes are remembered.
    window: usize,
    rewinds: RwLock<Rewinds>,
    changed: watch::Sender<()>,
}

#[derive(Default)]
struct Rewinds {
    /// The number of rewinds since the store was opened.
    count: u64,
    /// Oldest first.
    recent: VecDeque<Rewind>,
}

struct Rewind {
    to: Height,
    /// The newest of the blocks that it removed, as many as the reorg window.
    removed: Vec<BlockInfo>,
}

/// How far one subscriber has got.
#[derive(Clone, Copy)]
pub(crate) struct Cursor {
    /// The height of the subscriber's next block. It is wider than a `Height`, since the newest may be `Height::MAX`.
    next: u128,
    rewinds_seen: u64,
    /// The subscriber holds blocks from `next` up, which it must be told to remove.
    owes_rewind: bool,
    /// The subscriber holds nothing, so the chain may start above `next`.
    fresh: bool,
}

impl EventSource {
    pub fn new(store: Store) -> Self {
        let window = store.status().reorg_window.min(MAX_REMOVED_BLOCKS as u64) as usize;
        Self { store, window, rewinds: RwLock::default(), changed: watch::Sender::new(()) }
    }

    pub fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    pub fn wake(&self) {
        self.changed.send_replace(());
    }

    /// Runs `change`, which removes the blocks above `to` if it succeeds, and records that.
    pub fn rewinding(
        &self,
        to: Height,
        change: impl FnOnce() -> colestore_engine::Result<Committed>,
    ) -> colestore_engine::Result<Committed> {
        let before = self.store.snapshot();
        let heights = (to.saturating_add(1)..=before.height().unwrap_or_default()).rev().take(self.window);
        let removed = heights.map_while(|height| before.block(height).ok());
        // A copy, since the original may keep a cached page from being evicted.
        let removed =
            removed.map(|info| replies::block_info(info.height, info.digest, info.metadata.to_vec().into())).collect();
        drop(before);

        let mut rewinds = self.rewinds.write();
        let committed = change()?;
        rewinds.count += 1;
        let recent = &mut rewinds.recent;
        recent.push_back(Rewind { to, removed });
        while recent.len() > MAX_REWINDS || recent.iter().map(|r| r.removed.len()).sum::<usize>() > MAX_REMOVED_BLOCKS {
            recent.pop_front();
        }
        Ok(committed)
    }

    /// A cursor at block `from`, or after the newest.
    pub fn start(&self, from: Option<Height>) -> Result<Cursor, Status> {
        let rewinds = self.rewinds.read();
        let snapshot = self.store.snapshot();
        let after_tip = snapshot.height().map(|tip| u128::from(tip) + 1);
        if let (Some(height), Some(after_tip)) = (from, after_tip)
            && u128::from(height) != after_tip
            && let Err(error) = snapshot.block(height)
            && !matches!(error, Error::BeforeFirstBlock { .. })
        {
            return Err(status_of(error));
        }
        let next = from.map(u128::from).or(after_tip).unwrap_or(0);
        Ok(Cursor { next, rewinds_seen: rewinds.count, owes_rewind: false, fresh: true })
    }

    /// A cursor for a subscriber that holds `known`, which is not empty.
    pub fn resume(&self, known: &[BlockInfo]) -> Result<Cursor, Status> {
        let rewinds = self.rewinds.read();
        let snapshot = self.store.snapshot();
        let newest = known.iter().max_by_key(|info| info.height).ok_or_else(crate::resources::workers::crashed)?;
        let mut shared = rewinds.fork_point(newest);
        let mut errors = Vec::new();
        for info in known {
            match snapshot.block(info.height) {
                Ok(ours) if is_same(info, &ours) => shared = shared.max(Some(info.height)),
                Ok(_) => {}
                Err(error) if matches!(error.kind(), ErrorKind::Pruned | ErrorKind::NotCommitted) => errors.push(error),
                Err(error) => return Err(status_of(error)),
            }
        }
        let Some(shared) = shared else {
            let all_unknown = errors.len() == known.len();
            return Err(errors.pop().filter(|_| all_unknown).map(status_of).unwrap_or_else(|| {
                Status::aborted(format!(
                    "the subscriber's block {} is not on this chain, nor is any other that it names; \
                     name older blocks in `known` too",
                    newest.height
                ))
            }));
        };
        let next = u128::from(shared) + 1;
        let owes_rewind = shared < newest.height;
        Ok(Cursor { next, rewinds_seen: rewinds.count, owes_rewind, fresh: false })
    }

    /// The subscriber's next events, and whether they bring it up to date.
    pub fn step(&self, cursor: &mut Cursor, with_writes: bool) -> Result<(Vec<SubscribeResponse>, bool), Status> {
        let rewinds = self.rewinds.read();
        let snapshot = self.store.snapshot();
        let mut events = Vec::new();
        if let Some(lowest) = rewinds.lowest_since(cursor.rewinds_seen)?
            && u128::from(lowest) + 1 < cursor.next
        {
            cursor.next = u128::from(lowest) + 1;
            cursor.owes_rewind = true;
        }
        cursor.rewinds_seen = rewinds.count;
        if std::mem::take(&mut cursor.owes_rewind) {
            let ancestor = snapshot.block((cursor.next - 1) as Height).or_status()?;
            events.push(SubscribeResponse { event: Some(Event::Rewound(encode_info(ancestor))), block: None });
        }

        let mut bytes = 0;
        while snapshot.height().is_some_and(|tip| cursor.next <= tip.into()) {
            if events.len() >= STEP_BLOCKS || bytes >= STEP_BYTES {
                return Ok((events, false));
            }
            match self.committed(&snapshot, cursor.next as Height, with_writes) {
                Ok(event) => {
                    bytes += event.encoded_len();
                    events.push(event);
                    cursor.next += 1;
                    cursor.fresh = false;
                }
                Err(Error::BeforeFirstBlock { lowest, .. }) if cursor.fresh => {
                    cursor.next = lowest.into();
                    cursor.fresh = false;
                }
                Err(error) => return Err(status_of(error)),
            }
        }
        Ok((events, true))
    }

    fn committed(
        &self,
        snapshot: &Snapshot,
        height: Height,
        with_writes: bool,
    ) -> colestore_engine::Result<SubscribeResponse> {
        let event = Some(Event::Committed(encode_info(snapshot.block(height)?)));
        let block = with_writes.then(|| self.store.read_block(height)).transpose()?;
        Ok(SubscribeResponse { event, block: block.as_ref().map(encode_block) })
    }

    /// A block's digest and writes, both of one fork.
    pub fn whole_block(&self, height: Height) -> colestore_engine::Result<(BlockInfo, Block)> {
        let _no_rewind = self.rewinds.read();
        Ok((self.store.snapshot().block(height)?, self.store.read_block(height)?))
    }
}

impl Rewinds {
    /// The lowest height that the chain went back to after the first `seen` rewinds.
    fn lowest_since(&self, seen: u64) -> Result<Option<Height>, Status> {
        debug_assert!(seen <= self.count);
        let unseen = (self.count - seen) as usize;
        if unseen > self.recent.len() {
            return Err(Status::aborted("the subscriber fell too many rewinds behind; subscribe again with `known`"));
        }
        Ok(self.recent.iter().rev().take(unseen).map(|rewind| rewind.to).min())
    }

    /// If a recent rewind removed this block, the height up to which its chain is still ours.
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
