//! One request's access to the pool.
//!
//! A *blocking* request reads a missing page at once. A *deferred* one, for an event loop, only notes the miss and
//! fails. Its caller then fetches all the noted pages together, and runs the request again.
//!
//! Invariant: a deferred request holds the pages that it has fetched, whatever the cache evicts. So each round gets
//! further than the last.

use std::fmt;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::batch::Reads;
use super::key::{Key, KeyMap};
use super::load::{Load, MissOutcome, MissedRead, PendingRead};
use super::{Fetcher, PagedFile, Pool};
use crate::{Error, PAGE, PAYLOAD, Result};

/// Longer spans are checked against the file's length before memory is set aside for them.
const TRUSTED_SPAN: usize = 32 << 20;
/// A higher page number would overflow a file offset.
const MAX_PAGE: u64 = 1 << 50;

/// One request's access to the pool. Making one allocates nothing.
pub struct Pages<'a> {
    pool: &'a Pool,
    deferred: bool,
    missed: Vec<MissedRead>,
    held: KeyMap<Bytes>,
}

impl<'a> Pages<'a> {
    /// Access where a miss reads at once.
    #[inline]
    pub fn blocking(pool: &'a Pool) -> Self {
        Pages { pool, deferred: false, missed: Vec::new(), held: KeyMap::default() }
    }

    /// Access where a miss is noted and returns [`Error::Miss`]. The caller then fetches and tries again.
    #[inline]
    pub fn deferred(pool: &'a Pool) -> Self {
        Pages { pool, deferred: true, missed: Vec::new(), held: KeyMap::default() }
    }

    /// The verified payload of a page, not copied.
    #[inline]
    pub fn page(&mut self, file: &PagedFile, number: u64) -> Result<Bytes> {
        self.get(file, file.page_key(number), number, 1, true)
    }

    /// Like [`Pages::page`], for scans: a miss reads up to `count` pages, and a hit does not make the page hot.
    pub fn page_ahead(&mut self, file: &PagedFile, number: u64, count: u64) -> Result<Bytes> {
        let count = count.clamp(1, self.pool.0.read_ahead.load(Relaxed)) as usize;
        self.get(file, file.page_key(number), number, count, false)
    }

    /// A range of the file's payloads, taken as joined end to end. A span over several pages is read and cached whole.
    pub fn span(&mut self, file: &PagedFile, offset: u64, len: usize) -> Result<Bytes> {
        let first = offset / PAYLOAD as u64;
        let skip = (offset % PAYLOAD as u64) as usize;
        if len == 0 {
            return Ok(Bytes::new());
        }
        if len <= PAYLOAD - skip {
            let mut page = self.page(file, first)?;
            bytes::Buf::advance(&mut page, skip);
            page.truncate(len);
            return Ok(page);
        }
        let count = skip.saturating_add(len).div_ceil(PAYLOAD);
        if len > TRUSTED_SPAN && first + count as u64 > file.file().len()? / PAGE as u64 {
            return Err(beyond_the_end(file, first));
        }
        self.get(file, file.span_key(offset, len), first, count, true)
    }

    /// Holds all these pages. Those that are not cached are read side by side, or are all noted as misses.
    pub fn read_together<'f>(&mut self, wanted: impl Iterator<Item = (&'f PagedFile, u64)>) -> Result<()> {
        for (file, number) in wanted.filter(|&(_, number)| number <= MAX_PAGE) {
            let key = file.page_key(number);
            match self.held.get(&key).cloned().or_else(|| self.pool.lookup(&key, true)) {
                Some(bytes) => self.hold(key, bytes),
                None => self.missed.push(MissedRead { file: file.clone(), key, first: number, count: 1 }),
            }
        }
        if self.deferred {
            return if self.missed.is_empty() { Ok(()) } else { Err(Error::Miss) };
        }
        let mut awaited = Vec::new();
        let mut reads = Reads::new(self.pool);
        let misses = self.missed.drain(..);
        let loads = misses.filter_map(|missed| hold_or_await(self.pool, missed, false, &mut self.held, &mut awaited));
        loads.for_each(|load| reads.add(load));
        drop(reads);
        awaited.into_iter().try_for_each(|(key, pending)| pending.wait().map(|bytes| self.hold(key, bytes)))
    }

    #[inline]
    fn get(&mut self, file: &PagedFile, key: Key, first: u64, count: usize, counts_as_reuse: bool) -> Result<Bytes> {
        if let Some(bytes) = self.held.get(&key) {
            return Ok(bytes.clone());
        }
        match self.pool.lookup(&key, counts_as_reuse) {
            Some(bytes) => Ok(bytes),
            None => self.miss(MissedRead { file: file.clone(), key, first, count }),
        }
    }

    #[inline(never)]
    fn miss(&mut self, missed: MissedRead) -> Result<Bytes> {
        if missed.first > MAX_PAGE {
            return Err(beyond_the_end(&missed.file, missed.first));
        }
        if self.deferred {
            self.missed.push(missed);
            return Err(Error::Miss);
        }
        match self.pool.start_or_join(missed, false) {
            MissOutcome::Cached(bytes) => Ok(bytes),
            MissOutcome::Pending(pending, load) => {
                load.into_iter().for_each(|load| Reads::new(self.pool).add(load));
                pending.wait()
            }
        }
    }

    pub(super) fn take_miss(&mut self) -> Option<MissedRead> {
        self.missed.pop()
    }

    pub(super) fn hold(&mut self, key: Key, bytes: Bytes) {
        self.held.insert(key, bytes);
    }

    /// Makes `held` the pages that this request holds, and returns those that it held.
    pub(super) fn swap_held(&mut self, held: KeyMap<Bytes>) -> KeyMap<Bytes> {
        std::mem::replace(&mut self.held, held)
    }

    /// Reads all noted misses without blocking the thread, and holds them. `fetcher` must belong to the same pool.
    ///
    /// If the future is dropped, the reads that it started still reach the cache.
    pub async fn fetch_async(&mut self, fetcher: &Fetcher) -> Result<()> {
        assert!(Arc::ptr_eq(&self.pool.0, &fetcher.pool().0), "the fetcher belongs to another pool");
        let mut awaited = Vec::with_capacity(self.missed.len());
        while !self.missed.is_empty() {
            poll_fn(|context| fetcher.poll_room(context)).await;
            let misses = std::iter::from_fn(|| self.missed.pop());
            fetcher.start(
                misses.filter_map(|missed| hold_or_await(self.pool, missed, true, &mut self.held, &mut awaited)),
            );
        }
        for (key, pending) in awaited {
            self.held.insert(key, poll_fn(|context| pending.poll(context)).await?);
        }
        Ok(())
    }

    /// Lets go of the pages that were fetched, and of misses that were not.
    pub fn release(&mut self) {
        self.held.clear();
        self.missed.clear();
    }
}

fn beyond_the_end(file: &PagedFile, page: u64) -> Error {
    Error::Damaged { path: file.file().path().into(), offset: page.saturating_mul(PAGE as u64) }
}

/// Adds a missed page to `held` if it is cached by now, or else to `awaited`. Returns the read to make for it, if
/// nobody has started one.
fn hold_or_await(
    pool: &Pool,
    missed: MissedRead,
    by_fetcher: bool,
    held: &mut KeyMap<Bytes>,
    awaited: &mut Vec<(Key, Arc<PendingRead>)>,
) -> Option<Load> {
    let key = missed.key;
    match pool.start_or_join(missed, by_fetcher) {
        MissOutcome::Cached(bytes) => {
            held.insert(key, bytes);
            None
        }
        MissOutcome::Pending(pending, load) => {
            awaited.push((key, pending));
            load
        }
    }
}

impl fmt::Debug for Pages<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pages").field("missed", &self.missed.len()).field("held", &self.held.len()).finish()
    }
}
