//! Reads for a serving core: a page miss parks only its own request.
//!
//! Each read runs against the cache alone. If it misses, the pages are fetched through the core's ring and the read is
//! repeated, holding them so that it gets further each time.

use std::os::fd::BorrowedFd;
use std::sync::Arc;

use bytes::Bytes;
use colestore_runtime::{Fetcher, Pages};

use super::snapshot::BATCH;
use super::{BlockInfo, History, Scan, Snapshot, Store};
use crate::context::StoreContext;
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

#[allow(missing_docs, reason = "each method does what its namesake on `Snapshot` does")]
impl NonblockingReader {
    /// Whenever this is readable, call `complete` on the same core.
    pub fn event_fd(&self) -> Option<BorrowedFd<'_>> {
        self.fetcher.event_fd()
    }

    pub fn complete(&self) {
        self.fetcher.complete();
    }

    async fn read<T>(&self, mut attempt: impl FnMut(&mut Pages<'_>) -> Result<T>) -> Result<T> {
        let mut pages = Pages::deferred(&self.context.pool);
        loop {
            match attempt(&mut pages) {
                Err(Error::Miss) => pages.fetch_async(&self.fetcher).await?,
                result => return result,
            }
        }
    }

    pub async fn at(&self, snapshot: &Snapshot, height: Height) -> Result<Snapshot> {
        self.read(|pages| snapshot.at_in(pages, height)).await
    }

    pub async fn block(&self, snapshot: &Snapshot, height: Height) -> Result<BlockInfo> {
        self.read(|pages| snapshot.block_in(pages, height)).await
    }

    pub async fn get(&self, snapshot: &Snapshot, key: &[u8]) -> Result<Option<Bytes>> {
        self.read(|pages| snapshot.get_in(pages, key)).await
    }

    pub async fn get_many<K: AsRef<[u8]>>(&self, snapshot: &Snapshot, keys: &[K]) -> Result<Vec<Option<Bytes>>> {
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
            self.read(attempt).await?;
        }
        Ok(values)
    }

    pub async fn prove(&self, snapshot: &Snapshot, key: &[u8], query: Query) -> Result<Vec<u8>> {
        self.read(|pages| snapshot.prove_in(pages, key, query)).await
    }

    pub async fn prove_many<K: AsRef<[u8]>>(&self, snapshot: &Snapshot, keys: &[K], query: Query) -> Result<Vec<u8>> {
        self.read(|pages| snapshot.prove_many_in(pages, keys, query)).await
    }

    pub async fn next_key(&self, scan: &mut Scan) -> Result<Option<(Bytes, Option<Bytes>)>> {
        self.read(|pages| scan.next_key(pages)).await
    }

    pub async fn next_version(&self, history: &mut History) -> Result<Option<Version<Bytes>>> {
        self.read(|pages| history.next_in(pages)).await
    }
}
