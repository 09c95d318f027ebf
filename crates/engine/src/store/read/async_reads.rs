//! Reads for any async executor. A cached read is ready at once, and a miss is read by one of the store's own threads.

use bytes::Bytes;
use colestore_runtime::Fetcher;

use super::nonblocking::{get_many, read};
use crate::context::StoreContext;
use crate::store::{History, Scan, Snapshot};
use crate::{Height, Query, Result, Version};

fn fetcher(context: &StoreContext) -> &Fetcher {
    context.async_fetcher.get_or_init(|| Fetcher::with_threads(&context.pool))
}

impl Snapshot {
    /// Like [`get`](Self::get), but a page that is not cached suspends the task and not its thread.
    ///
    /// This and the other `_async` reads work on any executor, and their futures can be dropped at any point. The first
    /// of them starts four threads, which make the disk reads for all.
    ///
    /// Under `compact`, a read in a retired era that has moved to the store's `retired/` directory does block.
    pub async fn get_async(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        let key = key.as_ref();
        read(&self.state.context, fetcher(&self.state.context), |pages| self.get_in(pages, key)).await
    }

    /// Like [`get_many`](Self::get_many), without blocking the thread.
    pub async fn get_many_async<K: AsRef<[u8]>>(&self, keys: &[K]) -> Result<Vec<Option<Bytes>>> {
        get_many(fetcher(&self.state.context), self, keys).await
    }

    /// Like [`at`](Self::at), without blocking the thread.
    pub async fn at_async(&self, height: Height) -> Result<Self> {
        read(&self.state.context, fetcher(&self.state.context), |pages| self.at_in(pages, height)).await
    }

    /// Like [`prove`](Self::prove), without blocking the thread.
    pub async fn prove_async(&self, key: impl AsRef<[u8]>, query: Query) -> Result<Vec<u8>> {
        let key = key.as_ref();
        read(&self.state.context, fetcher(&self.state.context), |pages| self.prove_in(pages, key, query)).await
    }

    /// Like [`prove_many`](Self::prove_many), without blocking the thread.
    pub async fn prove_many_async<K: AsRef<[u8]>>(&self, keys: &[K], query: Query) -> Result<Vec<u8>> {
        read(&self.state.context, fetcher(&self.state.context), |pages| self.prove_many_in(pages, keys, query)).await
    }
}

impl Scan {
    /// Like [`next`](Iterator::next), without blocking the thread. Dropping the future skips no key.
    pub async fn next_async(&mut self) -> Option<Result<(Bytes, Bytes)>> {
        let context = self.state.context.clone();
        read(&context, fetcher(&context), |pages| self.next_in(pages, false))
            .await
            .inspect_err(|_| self.end())
            .transpose()
    }

    /// Like [`next_async`](Self::next_async), from the upper end of the range.
    pub async fn next_back_async(&mut self) -> Option<Result<(Bytes, Bytes)>> {
        let context = self.state.context.clone();
        read(&context, fetcher(&context), |pages| self.next_in(pages, true))
            .await
            .inspect_err(|_| self.end())
            .transpose()
    }
}

impl History {
    /// Like [`next`](Iterator::next), without blocking the thread. Dropping the future skips no version.
    pub async fn next_async(&mut self) -> Option<Result<Version<Bytes>>> {
        let context = self.state.context.clone();
        read(&context, fetcher(&context), |pages| self.next_in(pages)).await.inspect_err(|_| self.end()).transpose()
    }
}
