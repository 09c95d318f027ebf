//! One request's access to the pool.
//!
//! A deferred request runs, notes its misses, fetches them together and runs again. What it fetched is held here,
//! whatever the cache evicts, so every round gets further.

use std::fmt;
use std::future::poll_fn;
use std::sync::Arc;

use bytes::Bytes;

use super::batch::Reads;
use super::key::{Key, KeyMap};
use super::load::{Claim, Flight, Load, Want};
use super::{Fetcher, PagedFile, Pool};
use crate::{Error, PAGE, PAYLOAD, Result};

/// Longer spans are checked against the file's length before memory is set aside for them.
const TRUSTED_SPAN: usize = 32 << 20;
/// Beyond this page no file offset exists.
const MAX_PAGE: u64 = 1 << 50;

/// One request's access to the pool. Making one allocates nothing.
pub struct Pages<'a> {
    pool: &'a Pool,
    deferred: bool,
    missed: Vec<Want>,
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
        let count = count.clamp(1, self.pool.0.read_ahead) as usize;
        self.get(file, file.page_key(number), number, count, false)
    }

    /// Bytes of the file seen as its payloads end to end. A span over several pages is read and cached whole.
    pub fn span(&mut self, file: &PagedFile, offset: u64, len: usize) -> Result<Bytes> {
        let (first, skip) = (offset / PAYLOAD as u64, (offset % PAYLOAD as u64) as usize);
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

    #[inline]
    fn get(&mut self, file: &PagedFile, key: Key, first: u64, count: usize, counts_as_reuse: bool) -> Result<Bytes> {
        if let Some(bytes) = self.held.get(&key) {
            return Ok(bytes.clone());
        }
        match self.pool.lookup(&key, counts_as_reuse) {
            Some(bytes) => Ok(bytes),
            None => self.miss(Want { file: file.clone(), key, first, count }),
        }
    }

    #[inline(never)]
    fn miss(&mut self, want: Want) -> Result<Bytes> {
        if want.first > MAX_PAGE {
            return Err(beyond_the_end(&want.file, want.first));
        }
        if self.deferred {
            self.missed.push(want);
            return Err(Error::Miss);
        }
        match self.pool.claim(want, false) {
            Claim::Cached(bytes) => Ok(bytes),
            Claim::Flying(flight, load) => {
                load.into_iter().for_each(|load| Reads::new(self.pool).add(load));
                flight.wait()
            }
        }
    }

    pub(super) fn take_miss(&mut self) -> Option<Want> {
        self.missed.pop()
    }

    pub(super) fn hold(&mut self, key: Key, bytes: Bytes) {
        self.held.insert(key, bytes);
    }

    /// Reads all noted misses without blocking the thread, and holds them. `fetcher` must belong to the same pool.
    ///
    /// If the future is dropped, the reads that it started still reach the cache.
    pub async fn fetch_async(&mut self, fetcher: &Fetcher) -> Result<()> {
        assert!(Arc::ptr_eq(&self.pool.0, &fetcher.pool().0), "the fetcher belongs to another pool");
        let mut flights = Vec::with_capacity(self.missed.len());
        while !self.missed.is_empty() {
            poll_fn(|context| fetcher.poll_room(context)).await;
            let wants = std::iter::from_fn(|| self.missed.pop());
            fetcher.start(wants.filter_map(|want| claim(self.pool, want, &mut self.held, &mut flights)));
        }
        for (key, flight) in flights {
            self.held.insert(key, poll_fn(|context| flight.poll(context)).await?);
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

/// Files `want` under what is held or awaited, and returns the read to make for it, if any.
fn claim(pool: &Pool, want: Want, held: &mut KeyMap<Bytes>, flights: &mut Vec<(Key, Arc<Flight>)>) -> Option<Load> {
    let key = want.key;
    match pool.claim(want, true) {
        Claim::Cached(bytes) => {
            held.insert(key, bytes);
            None
        }
        Claim::Flying(flight, load) => {
            flights.push((key, flight));
            load
        }
    }
}

impl fmt::Debug for Pages<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pages").field("missed", &self.missed.len()).field("held", &self.held.len()).finish()
    }
}
