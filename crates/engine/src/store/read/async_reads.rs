//! Reads for any async executor. A page that is not cached suspends only the task that needs it.
//!
//! Each read first runs against the cache alone. If it misses, the pages are fetched and the read is repeated. It holds
//! the pages that it has fetched, so it gets further each time.

use std::ops::ControlFlow::{Break, Continue};

use bytes::Bytes;
use colestore_runtime::{Fetcher, Pages, ThreadFetcher};

use super::gets::{BATCH, start_gets, try_to_finish};
use super::{BlockInfo, History, Scan, Snapshot};
use crate::block::validate_key;
use crate::cache::Admission;
use crate::context::StoreContext;
use crate::store::Store;
use crate::{Error, Height, Query, Result, Version};

/// Repeats `attempt`, with the pages that it missed, until it misses none.
async fn read<T>(context: &StoreContext, mut attempt: impl FnMut(&mut Pages<'_>) -> Result<T>) -> Result<T> {
    let shared = || context.async_fetcher.get_or_init(|| Fetcher::with_threads(&context.pool));
    // The threads start with the first read, hit or miss, so that a program can choose where they are started.
    if context.async_fetcher.get().is_none() && ThreadFetcher::current(&context.pool).is_none() {
        shared();
    }
    let mut pages = Pages::deferred(&context.pool);
    loop {
        match attempt(&mut pages) {
            Err(Error::Miss) => {}
            result => return result,
        }
        let own = ThreadFetcher::current(&context.pool);
        let fetched = pages.fetch_async(own.as_deref().unwrap_or_else(|| shared())).await;
        context.noting_damage(fetched.map_err(Error::from))?;
    }
}

impl Store {
    /// Has this thread's async reads go through a ring of its own, and not through the store's threads, for as long as the
    /// result is held. Not part of the stable API.
    #[doc(hidden)]
    pub fn fetch_on_this_thread(&self) -> ThreadFetcher {
        ThreadFetcher::install(&self.shared.context.pool)
    }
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
        validate_key(key)?;
        let state = &*self.state;
        let mut started = state.start_get(state.hashed(key), self.height().unwrap_or(0));
        let attempt = |pages: &mut Pages<'_>| match &mut started {
            Break(value) => Ok(value.clone()),
            Continue(get) => state.context.noting_damage(state.finish_get(pages, get, Admission::IfRepeated)),
        };
        read(&state.context, attempt).await
    }

    /// Like [`get_many`](Self::get_many), without blocking the thread.
    pub async fn get_many_async<K: AsRef<[u8]>>(&self, keys: &[K]) -> Result<Vec<Option<Bytes>>> {
        let mut values = vec![None; keys.len()];
        for (keys, values) in keys.chunks(BATCH).zip(values.chunks_mut(BATCH)) {
            let mut open = start_gets(&self.state, self.height().unwrap_or(0), keys, values)?;
            let attempt = |pages: &mut Pages<'_>| {
                for (place, mut get) in std::mem::take(&mut open) {
                    let is_done =
                        try_to_finish(&self.state, pages, &mut get, Admission::IfRepeated, &mut values[place]);
                    if !self.state.context.noting_damage(is_done)? {
                        open.push((place, get));
                    }
                }
                if open.is_empty() { Ok(()) } else { Err(Error::Miss) }
            };
            read(&self.state.context, attempt).await?;
        }
        Ok(values)
    }

    /// Like [`block`](Self::block), without blocking the thread.
    pub async fn block_async(&self, height: Height) -> Result<BlockInfo> {
        read(&self.state.context, |pages| self.block_in(pages, height)).await
    }

    /// Like [`at`](Self::at), without blocking the thread.
    pub async fn at_async(&self, height: Height) -> Result<Self> {
        read(&self.state.context, |pages| self.at_in(pages, height)).await
    }

    /// Like [`prove`](Self::prove), without blocking the thread.
    pub async fn prove_async(&self, key: impl AsRef<[u8]>, query: Query) -> Result<Vec<u8>> {
        let key = key.as_ref();
        read(&self.state.context, |pages| self.prove_in(pages, key, query)).await
    }

    /// Like [`prove_many`](Self::prove_many), without blocking the thread.
    pub async fn prove_many_async<K: AsRef<[u8]>>(&self, keys: &[K], query: Query) -> Result<Vec<u8>> {
        read(&self.state.context, |pages| self.prove_many_in(pages, keys, query)).await
    }

    /// Whether a read at `height`, or else at the snapshot's own, needs an archived era. Such a read may open the era's
    /// files, and blocks even if it is async. Not part of the stable API.
    #[doc(hidden)]
    pub fn reads_archive(&self, height: Option<Height>) -> bool {
        height.or(self.height()).is_some_and(|height| self.state.is_archived(height))
    }

    /// Whether a proof would first have to load an oversized group, which blocks too. Not part of the stable API.
    #[doc(hidden)]
    pub fn must_load_to_prove(&self) -> bool {
        self.state.flushed.as_ref().is_some_and(|flushed| flushed.loaded.try_lock().is_none_or(|group| group.is_none()))
    }
}

impl Scan {
    /// The next key, even if it has no value, so that each call does bounded work. Not part of the stable API.
    #[doc(hidden)]
    pub async fn next_key_async(&mut self, reverse: bool) -> Result<Option<(Bytes, Option<Bytes>)>> {
        read(&self.state.context, |pages| self.rest.next_key(&self.state, pages, reverse)).await
    }

    /// Like [`next`](Iterator::next), without blocking the thread. Dropping the future skips no key.
    pub async fn next_async(&mut self) -> Option<Result<(Bytes, Bytes)>> {
        self.next_pair_async(false).await
    }

    /// Like [`next_async`](Self::next_async), from the upper end of the range.
    pub async fn next_back_async(&mut self) -> Option<Result<(Bytes, Bytes)>> {
        self.next_pair_async(true).await
    }

    async fn next_pair_async(&mut self, reverse: bool) -> Option<Result<(Bytes, Bytes)>> {
        let next = read(&self.state.context, |pages| self.rest.next_pair(&self.state, pages, reverse)).await;
        next.inspect_err(|_| self.rest.end()).transpose()
    }
}

impl History {
    /// Like [`next`](Iterator::next), without blocking the thread. Dropping the future skips no version.
    pub async fn next_async(&mut self) -> Option<Result<Version<Bytes>>> {
        let context = self.state.context.clone();
        read(&context, |pages| self.next_in(pages)).await.inspect_err(|_| self.end()).transpose()
    }
}
