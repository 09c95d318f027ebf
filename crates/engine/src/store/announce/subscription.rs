//! One subscriber's position in the chain, and the events that move it.

use std::fmt;
use std::future::poll_fn;
use std::iter::FusedIterator;
use std::sync::{Arc, Weak};
use std::task::Poll;
use std::time::Duration;

use super::{Channel, Listener, News, is_same};
use crate::reorg::Tip;
use crate::store::read::block_in_window;
use crate::store::{BlockInfo, Shared, Snapshot, Store};
use crate::{Block, Error, ErrorKind, Height, Result};

/// One change to the chain.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum ChainEvent {
    /// A block was committed, and is durable.
    #[non_exhaustive]
    Committed {
        /// Its height, digest and metadata.
        info: BlockInfo,
        /// The whole block, after [`Subscription::with_writes`].
        block: Option<Block>,
    },
    /// The newest blocks were removed.
    #[non_exhaustive]
    Rewound {
        /// The block that is now the newest.
        info: BlockInfo,
    },
}

/// A store's commits and rewinds. Applying them in order gives its chain.
///
/// As an iterator it waits for each event, and ends after an error or when the store is closed. It does not keep the store
/// open, and never holds up a commit. A subscriber that lags does not see blocks that were rewound meanwhile, and gets
/// [`Error::Pruned`] if its next block is pruned.
pub struct Subscription {
    store: Weak<Shared>,
    channel: Arc<Channel>,
    id: u64,
    /// The height of the subscriber's next block. It is wider than a `Height`, since the newest may be `Height::MAX`.
    next: u128,
    /// The subscriber holds blocks from `next` up, which it must be told to remove.
    owes_rewind: bool,
    /// The subscriber holds nothing, so the chain may start above `next`.
    is_fresh: bool,
    with_writes: bool,
    has_ended: bool,
}

impl Store {
    /// The commits and rewinds from now on.
    pub fn subscribe(&self) -> Subscription {
        Subscription::new(self, &mut self.shared.announcer.0.news.lock()).0
    }

    /// The blocks from `height` up, or from the first if that is higher, and then all later commits and rewinds.
    /// `height` may be that of the next block.
    pub fn subscribe_from(&self, height: Height) -> Result<Subscription> {
        let (mut subscription, newest) = Subscription::new(self, &mut self.shared.announcer.0.news.lock());
        if newest.height().is_some() && u128::from(height) != subscription.next {
            match newest.state.check_readable(height, newest.height()) {
                Ok(()) | Err(Error::BeforeFirstBlock { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        subscription.next = height.into();
        Ok(subscription)
    }

    /// The events for a subscriber that holds the blocks in `known`, starting with a rewind if its newest is not on this
    /// chain. `None` if the two chains share none of them. Not part of the stable API.
    #[doc(hidden)]
    pub fn subscribe_after(&self, known: &[BlockInfo]) -> Result<Option<Subscription>> {
        let Some(theirs) = known.iter().max_by_key(|info| info.height) else { return Ok(None) };
        let mut news = self.shared.announcer.0.news.lock();
        let mut shared = news.fork_point(theirs);
        let (mut subscription, newest) = Subscription::new(self, &mut news);
        drop(news);

        let mut unreadable = Vec::new();
        for info in known {
            match newest.block(info.height) {
                Ok(ours) if is_same(info, &ours) => shared = shared.max(Some(info.height)),
                Ok(_) => {}
                Err(error) if matches!(error.kind(), ErrorKind::Pruned | ErrorKind::NotCommitted) => {
                    unreadable.push(error)
                }
                Err(error) => return Err(error),
            }
        }
        let Some(shared) = shared else {
            let is_all_unreadable = unreadable.len() == known.len();
            return unreadable.pop().filter(|_| is_all_unreadable).map_or(Ok(None), Err);
        };
        subscription.next = u128::from(shared) + 1;
        subscription.owes_rewind = shared < theirs.height;
        subscription.is_fresh = false;
        Ok(Some(subscription))
    }
}

impl Subscription {
    /// A subscription that starts after the newest block, and that block's state.
    fn new(store: &Store, news: &mut News) -> (Self, Snapshot) {
        let newest = store.snapshot();
        news.next_id += 1;
        news.listeners.insert(news.next_id, Listener::default());
        let subscription = Self {
            store: Arc::downgrade(&store.shared),
            channel: store.shared.announcer.0.clone(),
            id: news.next_id,
            next: newest.height().map_or(0, |height| u128::from(height) + 1),
            owes_rewind: false,
            is_fresh: true,
            with_writes: false,
            has_ended: false,
        };
        (subscription, newest)
    }

    /// Has each commit come with its whole block. A subscriber that then falls behind the reorg window gets
    /// [`Error::OutsideWindow`].
    #[must_use]
    pub fn with_writes(mut self) -> Self {
        self.with_writes = true;
        self
    }

    /// The next event, or `None` if none comes within `timeout`, which may be zero. Once the store is closed, this fails
    /// with [`Error::Halted`].
    pub fn next_timeout(&mut self, mut timeout: Duration) -> Result<Option<ChainEvent>> {
        loop {
            let store =
                self.store.upgrade().ok_or_else(|| Error::Halted { cause: "the store was closed".to_owned() })?;
            let event = self.next_of(&store)?;
            if event.is_some() || timeout.is_zero() {
                return Ok(event);
            }
            let disk = store.context.disk.clone();
            drop(store);
            let started = disk.now();
            timeout = if self.wait(timeout) { timeout.saturating_sub(disk.now() - started) } else { Duration::ZERO };
        }
    }

    /// Like [`next`](Iterator::next), but it waits without blocking the thread, on any executor. Dropping the future
    /// skips no event. Reading a block that has left memory does block.
    pub async fn next_async(&mut self) -> Option<Result<ChainEvent>> {
        while !self.has_ended {
            self.changed().await;
            if let Some(item) = self.next_item(Duration::ZERO) {
                return Some(item);
            }
        }
        None
    }

    /// Completes when there may be a next event, or the store is closed. Not part of the stable API.
    #[doc(hidden)]
    pub async fn changed(&self) {
        poll_fn(|context| {
            let waker = context.waker().clone();
            let _earlier = self.channel.news.lock().listeners.entry(self.id).or_default().waker.replace(waker);
            if self.is_behind() { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    /// Waits for the same. Returns false if `timeout` has passed first.
    fn wait(&self, timeout: Duration) -> bool {
        let seen = self.channel.news.lock().updates;
        if self.is_behind() {
            return true;
        }
        let mut news = self.channel.news.lock();
        !self.channel.changed.wait_while_for(&mut news, |news| news.updates == seen, timeout).timed_out()
    }

    fn is_behind(&self) -> bool {
        let Some(store) = self.store.upgrade() else { return true };
        let has_block = store.tip.load().state.height().is_some_and(|newest| self.next <= newest.into());
        let is_rewound = self.channel.news.lock().listeners[&self.id].rewound_to.is_some();
        has_block || is_rewound || self.owes_rewind
    }

    /// What the iterator gives, or `None` if it has to wait longer or has ended.
    fn next_item(&mut self, timeout: Duration) -> Option<Result<ChainEvent>> {
        let item = self.next_timeout(timeout).transpose()?;
        self.has_ended = item.is_err();
        Some(item).filter(|item| !matches!(item, Err(Error::Halted { .. })))
    }

    fn next_of(&mut self, store: &Shared) -> Result<Option<ChainEvent>> {
        let tip = self.follow_rewinds(store);
        let newest = Snapshot::new(tip.state.clone());
        if self.owes_rewind {
            let ancestor = newest.block((self.next - 1) as Height)?;
            self.owes_rewind = false;
            return Ok(Some(ChainEvent::Rewound { info: ancestor }));
        }
        if newest.height().is_none_or(|height| self.next > height.into()) {
            return Ok(None);
        }
        let info = match newest.block(self.next as Height) {
            Err(Error::BeforeFirstBlock { lowest, .. }) if self.is_fresh => newest.block(lowest)?,
            info => info?,
        };
        let block = self.with_writes.then(|| block_in_window(&tip, &info)).transpose()?;
        self.next = u128::from(info.height) + 1;
        self.is_fresh = false;
        Ok(Some(ChainEvent::Committed { info, block }))
    }

    /// Goes back to where the subscriber's blocks are still on the chain, and returns that chain's tip.
    fn follow_rewinds(&mut self, store: &Shared) -> Arc<Tip> {
        let mut news = self.channel.news.lock();
        let rewound_to = news.listeners.get_mut(&self.id).and_then(|listener| listener.rewound_to.take());
        if let Some(next) = rewound_to.map(|height| u128::from(height) + 1).filter(|&next| next < self.next) {
            self.next = next;
            self.owes_rewind = true;
        }
        store.tip.load_full()
    }
}

impl Iterator for Subscription {
    type Item = Result<ChainEvent>;

    fn next(&mut self) -> Option<Self::Item> {
        while !self.has_ended {
            if let Some(item) = self.next_item(Duration::MAX) {
                return Some(item);
            }
        }
        None
    }
}

impl FusedIterator for Subscription {}

impl Drop for Subscription {
    fn drop(&mut self) {
        let listener = self.channel.news.lock().listeners.remove(&self.id);
        // Its waker is dropped without the lock, since that may drop a task with another subscription.
        drop(listener);
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscription").field("next", &self.next).finish_non_exhaustive()
    }
}
