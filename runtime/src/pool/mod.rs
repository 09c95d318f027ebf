//! The buffer pool: a cache of verified pages, in a budget of memory. It also caches *spans*, which are values
//! that cross from one page to the next.
//!
//! Invariants:
//!
//! - Only bytes that have passed their checksum enter the cache.
//! - The cached files never change, so an entry is never stale.
//! - A reader gets a page as `Bytes` that share ownership of its memory. Eviction only drops the cache's own reference,
//!   so it never waits for a reader.

mod batch;
mod cache;
mod fetcher;
mod frames;
mod key;
mod load;
mod pages;
mod reader;
mod registry;
mod thread_fetcher;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use parking_lot::Mutex;

use self::cache::Cache;
pub use self::fetcher::Fetcher;
use self::frames::Frames;
pub use self::key::PagedFile;
use self::key::{Key, KeyMap};
use self::load::PendingRead;
pub use self::pages::Pages;
use self::reader::Reader;
pub use self::thread_fetcher::ThreadFetcher;
use crate::disk::descriptors;
use crate::{Backend, Disk, PAGE};

/// What the tables and queues spend on one entry, counted against the budget.
const ENTRY_OVERHEAD: usize = 320;
/// Spans get the whole budget divided by this, but never more than half of the present limit.
const SPAN_SHARE: usize = 8;
const MAX_SHARDS: usize = 64;
/// A shard has at least this many pages at the whole budget, and this many at the lowest limit.
const MIN_SHARD_PAGES: usize = 256;
const LEAST_SHARD_PAGES: usize = 24;
/// The most rings that reading threads borrow. Each is made only when all the others are in use.
const MAX_RINGS: usize = 256;
const MAX_READ_AHEAD: usize = 256;

/// A cache of pages, shared by all threads. Clones are handles to the same one.
#[derive(Clone)]
pub struct Pool(Arc<Inner>);

struct Inner {
    disk: Disk,
    budget: usize,
    frames: Arc<Frames>,
    /// The shards that hold pages. Their number is a power of two.
    pages: Box<[Shard]>,
    spans: Shard,
    read_ahead: AtomicU64,
    readers: Mutex<Readers>,
    page_reads: AtomicU64,
}

/// Aligned so that two shards' locks never share a cache line.
#[derive(Default)]
#[repr(align(128))]
struct Shard(Mutex<ShardState>);

#[derive(Default)]
struct ShardState {
    cache: Cache,
    /// The reads that are under way, which later requests for the same key wait for.
    pending: KeyMap<Arc<PendingRead>>,
    hits: u64,
    misses: u64,
    near_misses: u64,
}

/// The rings that reading threads borrow on a miss.
struct Readers {
    idle: Vec<Reader>,
    may_create: usize,
}

/// Counters since the pool was made, and its present size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PoolStats {
    /// Requests answered from the cache.
    pub hits: u64,
    /// Requests that had to wait for a read.
    pub misses: u64,
    /// Entries dropped to make room.
    pub evictions: u64,
    /// Misses that a pool of twice the size would have spared, except those of long scans.
    pub near_misses: u64,
    /// Pages read from the disk.
    pub page_reads: u64,
    /// The part of the budget in use.
    pub resident_bytes: u64,
}

/// The bytes for spans and the number of frames, when a pool with this budget may use `limit` bytes.
fn shares(budget: usize, limit: usize) -> (usize, usize) {
    let spans = (budget / SPAN_SHARE).min(limit / 2);
    (spans, (limit - spans) / (PAGE + ENTRY_OVERHEAD))
}

impl Pool {
    /// A pool that grows to `budget_bytes` as pages are read. Any budget works.
    pub fn new(disk: &Disk, budget_bytes: u64) -> Pool {
        Pool::flexible(disk, budget_bytes, budget_bytes)
    }

    /// The same, but [`Pool::set_limit`] can keep it as small as `least_bytes`.
    pub fn flexible(disk: &Disk, least_bytes: u64, budget_bytes: u64) -> Pool {
        let [least, budget] = [least_bytes, budget_bytes].map(|bytes| usize::try_from(bytes).unwrap_or(usize::MAX));
        let least_frames = shares(budget, least).1;
        let shards = (shares(budget, budget).1 / MIN_SHARD_PAGES).min(least_frames / LEAST_SHARD_PAGES);
        let shards = 1 << shards.clamp(1, MAX_SHARDS).ilog2();
        let rings = if disk.backend() == Backend::Uring { (descriptors::budget() / 8).clamp(1, MAX_RINGS) } else { 0 };
        let pool = Pool(Arc::new(Inner {
            disk: disk.clone(),
            budget,
            frames: Frames::new(least_frames),
            pages: (0..shards).map(|_| Shard::default()).collect(),
            spans: Shard::default(),
            read_ahead: AtomicU64::new(1),
            readers: Mutex::new(Readers { idle: Vec::new(), may_create: rings }),
            page_reads: AtomicU64::new(0),
        }));
        pool.set_limit(budget_bytes);
        pool
    }

    /// Changes how much of its budget the pool may use. Memory above that goes back to the kernel.
    pub fn set_limit(&self, bytes: u64) {
        let (spans, frames) = shares(self.0.budget, bytes.min(self.0.budget as u64) as usize);
        let (frames, emptied) = self.0.frames.set_limit(frames);
        // A read takes its frame before anything is evicted, so some frames stay out of the cache.
        let pages = frames - (frames / 8).min(2 * Reader::DEPTH);
        // Pages read ahead must not push one another out of the probationary queue.
        self.0.read_ahead.store((pages / 32).clamp(1, MAX_READ_AHEAD) as u64, Relaxed);
        let must_go = |page: &Bytes| {
            let address = page.as_ptr().addr();
            emptied.get(emptied.partition_point(|slab| slab.end <= address)).is_some_and(|slab| slab.start <= address)
        };
        let capacity = pages / self.0.pages.len() * (PAGE + ENTRY_OVERHEAD);
        for shard in &self.0.pages {
            shard.0.lock().cache.resize(capacity, (!emptied.is_empty()).then_some(&must_go));
        }
        self.0.spans.0.lock().cache.resize(spans, None);
        self.0.frames.release_surplus();
    }

    /// The counters.
    pub fn stats(&self) -> PoolStats {
        let mut stats = PoolStats { page_reads: self.page_reads(), ..PoolStats::default() };
        for shard in self.0.pages.iter().chain([&self.0.spans]) {
            let shard = shard.0.lock();
            stats.hits += shard.hits;
            stats.misses += shard.misses;
            stats.evictions += shard.cache.evictions();
            stats.near_misses += shard.near_misses;
            stats.resident_bytes += shard.cache.weight() as u64;
        }
        stats
    }

    /// How many pages have been read from the disk. Unlike [`Pool::stats`], this takes no lock.
    pub fn page_reads(&self) -> u64 {
        self.0.page_reads.load(Relaxed)
    }

    /// Drops what is cached of a file that will not be read again.
    pub fn forget(&self, file: &PagedFile) {
        let (pages, has_spans) = file.cached_extent();
        // Whichever is less work: looking up each of the file's pages, or going through the cache.
        if pages <= (self.0.pages[0].0.lock().cache.len() * self.0.pages.len() / 4) as u64 {
            for key in (0..pages).map(|number| file.page_key(number)) {
                self.shard(&key).lock().cache.remove(&key);
            }
        } else {
            self.0.pages.iter().for_each(|shard| shard.0.lock().cache.remove_file(file.id()));
        }
        if has_spans {
            self.0.spans.0.lock().cache.remove_file(file.id());
        }
    }

    #[inline]
    fn shard(&self, key: &Key) -> &Mutex<ShardState> {
        // The tables use a hash's lowest and highest bits, so shards use the middle.
        let index = (key.hash >> 32) as usize & (self.0.pages.len() - 1);
        if key.is_span() { &self.0.spans.0 } else { &self.0.pages[index].0 }
    }

    #[inline]
    fn lookup(&self, key: &Key, counts_as_reuse: bool) -> Option<Bytes> {
        let mut shard = self.shard(key).lock();
        let bytes = shard.cache.get(key, counts_as_reuse);
        *if bytes.is_some() { &mut shard.hits } else { &mut shard.misses } += 1;
        shard.near_misses += u64::from(bytes.is_none() && counts_as_reuse && shard.cache.was_evicted_lately(key));
        bytes
    }

    /// A ring for one batch. When all are busy the caller uses `pread`, rather than wait.
    fn borrow_reader(&self) -> Option<Reader> {
        let mut readers = self.0.readers.lock();
        if let Some(reader) = readers.idle.pop() {
            return Some(reader);
        }
        readers.may_create = readers.may_create.checked_sub(1)?;
        drop(readers);
        Reader::new(self, true)
    }

    fn return_reader(&self, reader: Reader) {
        self.0.readers.lock().idle.push(reader);
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pool").field(&self.stats()).finish()
    }
}
