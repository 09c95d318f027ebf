//! Reads for a thread that serves many requests. A page that is not cached suspends only the request that needs it.
//!
//! Each read first runs against the cache alone. If it misses, the pages are fetched through the thread's ring, and the
//! read is repeated. It holds the pages that it has fetched, so it gets further each time.

use std::os::fd::BorrowedFd;
use std::sync::Arc;

use bytes::Bytes;
use colestore_runtime::{Fetcher, Pages};

use super::snapshot::BATCH;
use crate::context::StoreContext;
use crate::store::{BlockInfo, History, Scan, Snapshot, Store};
use crate::{Error, Height, Query, Result, Version};

/// One for each serving core. Its futures can be dropped at any point.
pub struct NonblockingReader {
    context: Arc<StoreContext>,
    fetcher: Fetcher,
}

impl Store {
    #[doc(hidden)]
    pub fn nonblocking_reader(&self) -> NonblockingReader {
        NonblockingReader { context: self.shared.context.clone(), fetcher: Fetcher::new(&self.shared.context.pool) }
    }
}

impl Snapshot {
    /// Whether a read at `height`, or else at the snapshot's own, needs an archived era. Such a read may open the era's
    /// files, and blocks even in a `NonblockingReader`, so a serving core must give it to another thread.
    #[doc(hidden)]
    pub fn reads_archive(&self, height: Option<Height>) -> bool {
        height.or(self.height()).is_some_and(|height| self.state.is_archived(height))
    }
}

#[allow(missing_docs, reason = "each method does what its namesake on `Snapshot` does")]
impl NonblockingReader {
    /// Whenever this is readable, call `complete` on the same core.
    pub fn event_fd(&self) -> Option<BorrowedFd<'_>> {
        self.fetcher.event_fd()
    }

    pub fn complete(&self) {
        self.fetcher.complete();
    }

    pub async fn at(&self, snapshot: &Snapshot, height: Height) -> Result<Snapshot> {
        read(&self.context, &self.fetcher, |pages| snapshot.at_in(pages, height)).await
    }

    pub async fn block(&self, snapshot: &Snapshot, height: Height) -> Result<BlockInfo> {
        read(&self.context, &self.fetcher, |pages| snapshot.block_in(pages, height)).await
    }

    pub async fn get(&self, snapshot: &Snapshot, key: &[u8]) -> Result<Option<Bytes>> {
        read(&self.context, &self.fetcher, |pages| snapshot.get_in(pages, key)).await
    }

    pub async fn get_many<K: AsRef<[u8]>>(&self, snapshot: &Snapshot, keys: &[K]) -> Result<Vec<Option<Bytes>>> {
        get_many(&self.fetcher, snapshot, keys).await
    }

    /// Whether a proof would first have to load an oversized group, which is too slow for a serving core.
    pub fn must_load_to_prove(&self, snapshot: &Snapshot) -> bool {
        snapshot
            .state
            .flushed
            .as_ref()
            .is_some_and(|flushed| flushed.loaded.try_lock().is_none_or(|group| group.is_none()))
    }

    pub async fn prove(&self, snapshot: &Snapshot, key: &[u8], query: Query) -> Result<Vec<u8>> {
        read(&self.context, &self.fetcher, |pages| snapshot.prove_in(pages, key, query)).await
    }

    pub async fn prove_many<K: AsRef<[u8]>>(&self, snapshot: &Snapshot, keys: &[K], query: Query) -> Result<Vec<u8>> {
        read(&self.context, &self.fetcher, |pages| snapshot.prove_many_in(pages, keys, query)).await
    }

    pub async fn next_key(&self, scan: &mut Scan, reverse: bool) -> Result<Option<(Bytes, Option<Bytes>)>> {
        read(&self.context, &self.fetcher, |pages| scan.next_key(pages, reverse)).await
    }

    pub async fn next_version(&self, history: &mut History) -> Result<Option<Version<Bytes>>> {
        read(&self.context, &self.fetcher, |pages| history.next_in(pages)).await
    }
}

/// Repeats `attempt`, with the pages that it missed, until it misses none.
pub(crate) async fn read<T>(
    context: &StoreContext,
    fetcher: &Fetcher,
    mut attempt: impl FnMut(&mut Pages<'_>) -> Result<T>,
) -> Result<T> {
    let mut pages = Pages::deferred(fetcher.pool());
    loop {
        match attempt(&mut pages) {
            Err(Error::Miss) => context.noting_damage(pages.fetch_async(fetcher).await.map_err(Error::from))?,
            result => return result,
        }
    }
}

pub(crate) async fn get_many<K: AsRef<[u8]>>(
    fetcher: &Fetcher,
    snapshot: &Snapshot,
    keys: &[K],
) -> Result<Vec<Option<Bytes>>> {
    let mut values = vec![None; keys.len()];
    for (keys, values) in keys.chunks(BATCH).zip(values.chunks_mut(BATCH)) {
        let mut open: Vec<usize> = (0..keys.len()).collect();
        let attempt = |pages: &mut Pages<'_>| {
            for at in std::mem::take(&mut open) {
                if !snapshot.try_get(pages, keys[at].as_ref(), &mut values[at])? {
                    open.push(at);
                }
            }
            if open.is_empty() { Ok(()) } else { Err(Error::Miss) }
        };
        read(&snapshot.state.context, fetcher, attempt).await?;
    }
    Ok(values)
}
