//! Measures gets: uncached, over all keys, cached, and in an open loop. Every key asked for must be found.

use std::hint::black_box;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, Scope, ScopedJoinHandle};
use std::time::{Duration, Instant};

use colestore_runtime::cores;

use super::latency::{HdrLog, Latencies, Summary};
use super::schedule::{Pace, Schedule};
use crate::cli::target::{Keys, Start};
use crate::cli::{Failure, Result, Target};
use colestore_text::Hex;
use colestore_workload::{Generator, Key, Random};

const UNCACHED_GETS: u64 = 2_000;
const HOT_KEYS: u64 = 20_000;
const SAMPLED_KEYS: u64 = 100_000;

/// The keys to choose from, by index.
pub(super) enum KeySet {
    /// The workload's keys with these indexes.
    Generated(Box<Generator>, Range<u64>),
    /// The store's first keys, where a contract has chosen them.
    Listed(Vec<Vec<u8>>),
}

impl KeySet {
    pub(super) fn listed(target: &dyn Target) -> Result<Self> {
        let mut keys = Vec::new();
        target.scan(Keys::new(Start::Prefix(&[]), Some(SAMPLED_KEYS)), None, &mut |key, _| {
            keys.push(key.to_vec());
            Ok(())
        })?;
        Ok(Self::Listed(keys))
    }

    fn len(&self) -> u64 {
        match self {
            Self::Generated(_, live) => live.end - live.start,
            Self::Listed(keys) => keys.len() as u64,
        }
    }

    #[inline]
    fn key<'a>(&'a self, index: u64, space: &'a mut Key) -> &'a [u8] {
        match self {
            Self::Generated(generator, live) => {
                *space = generator.key(live.start + index);
                space
            }
            Self::Listed(keys) => &keys[index as usize],
        }
    }
}

pub(super) struct Reads<'a> {
    pub(super) target: &'a dyn Target,
    pub(super) keys: KeySet,
    pub(super) threads: usize,
    pub(super) duration: Duration,
}

/// Uniform gets, back to back.
pub(super) struct Rate {
    pub(super) keys_per_s: f64,
    pub(super) page_reads_per_key: f64,
}

/// The gets that read at least one page.
pub(super) struct Uncached {
    pub(super) gets: u64,
    pub(super) page_reads_per_get: f64,
    pub(super) latency: Summary,
}

/// Gets on a schedule.
pub(super) struct OpenLoop {
    pub(super) latency: Summary,
    pub(super) pace: Pace,
}

impl Reads<'_> {
    /// `None` if every get was answered from memory.
    pub(super) fn uncached(&self) -> Result<Option<Uncached>> {
        let mut random = Random::new(0);
        let mut latencies = Latencies::new();
        let started = Instant::now();
        let first = self.page_reads()?;
        let mut gets = 0;
        let mut last = first;
        while gets < UNCACHED_GETS && started.elapsed() < self.duration {
            let start = Instant::now();
            self.get(random.below(self.keys.len()))?;
            let latency = start.elapsed();
            let now = self.page_reads()?;
            if now > std::mem::replace(&mut last, now) {
                gets += 1;
                latencies.record(latency);
            }
        }
        let page_reads_per_get = (last - first) as f64 / gets as f64;
        Ok((gets > 0).then(|| Uncached { gets, page_reads_per_get, latency: latencies.finish() }))
    }

    pub(super) fn all_keys(&self, batch: usize) -> Result<Rate> {
        self.rate(self.keys.len(), batch)
    }

    /// The rate of gets over as many keys as surely fit the cache, after reading them all.
    pub(super) fn cached(&self, batch: usize) -> Result<Rate> {
        let fitting = self.target.status()?.cache.budget_bytes / (16 << 10);
        let hot = self.keys.len().min(HOT_KEYS).min(fitting).max(1);
        // Twice, since a cache that resists scans keeps only what is asked for again.
        let indexes: Vec<u64> = (0..hot).chain(0..hot).collect();
        indexes.chunks(256).try_for_each(|indexes| self.get_many(indexes))?;
        self.rate(hot, batch)
    }

    /// Gets `rate` keys a second on a thread of its own, timed from when each was due, until `work` is done.
    pub(super) fn open_loop_during<T>(
        &self,
        rate: f64,
        log: Option<&HdrLog>,
        tag: &'static str,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<(T, OpenLoop)> {
        let done = AtomicBool::new(false);
        let read = || {
            let mut latencies = Latencies::logged(log, tag);
            let mut random = Random::new(1);
            let mut schedule = Schedule::new(rate);
            loop {
                let due = schedule.wait();
                self.get(random.below(self.keys.len()))?;
                latencies.record_since(due);
                if done.load(Ordering::Relaxed) {
                    return Ok(OpenLoop { latency: latencies.finish(), pace: schedule.finish() });
                }
            }
        };
        thread::scope(|scope| {
            let reader = self.spawn(scope, 1, read)?;
            let worked = work();
            done.store(true, Ordering::Relaxed);
            Ok((worked?, join(reader)?))
        })
    }

    /// The rate of uniform gets over the first `keys` keys. They are single gets if `batch` is 1.
    fn rate(&self, keys: u64, batch: usize) -> Result<Rate> {
        let before = self.page_reads()?;
        let started = Instant::now();
        let read = |thread: usize| {
            let mut random = Random::new(keys ^ ((batch as u64) << 40) ^ ((thread as u64) << 24));
            // Single gets go in rounds, since reading the clock costs as much as a cached one.
            let mut indexes = vec![0; if batch == 1 { 64 } else { batch }];
            let mut count = 0;
            while count == 0 || started.elapsed() < self.duration {
                indexes.fill_with(|| random.below(keys));
                if batch == 1 {
                    indexes.iter().try_for_each(|index| self.get(*index))
                } else {
                    self.get_many(&indexes)
                }?;
                count += indexes.len() as u64;
            }
            Ok(count)
        };
        let count = thread::scope(|scope| {
            let readers = (0..self.threads).map(|thread| self.spawn(scope, thread, move || read(thread)));
            readers.collect::<Result<Vec<_>>>()?.into_iter().map(join).sum::<Result<u64>>()
        })? as f64;
        let keys_per_s = count / started.elapsed().as_secs_f64();
        Ok(Rate { keys_per_s, page_reads_per_key: (self.page_reads()? - before) as f64 / count })
    }

    /// Readers of a local store take the CPUs in turn; otherwise they would all inherit the committing thread's.
    fn spawn<'scope, T: Send + 'scope>(
        &self,
        scope: &'scope Scope<'scope, '_>,
        turn: usize,
        read: impl FnOnce() -> Result<T> + Send + 'scope,
    ) -> Result<ScopedJoinHandle<'scope, Result<T>>> {
        let cpu = self
            .target
            .local()
            .filter(|_| cores::is_pinned())
            .and_then(|_| cores::allowed().into_iter().cycle().nth(turn));
        let pinned = move || {
            // The committing thread has already said so if pins are refused.
            let _ = cpu.map(cores::pin);
            read()
        };
        thread::Builder::new().spawn_scoped(scope, pinned).map_err(Failure::failed)
    }

    #[inline]
    fn get(&self, index: u64) -> Result<()> {
        get_present(self.target, self.keys.key(index, &mut Key::default()))
    }

    fn get_many(&self, indexes: &[u64]) -> Result<()> {
        let mut space = vec![Key::default(); indexes.len()];
        let keys: Vec<&[u8]> = indexes.iter().zip(&mut space).map(|(at, space)| self.keys.key(*at, space)).collect();
        let values = self.target.get_many(&keys, None)?;
        values.iter().position(Option::is_none).map_or(Ok(()), |at| Err(missing(keys[at])))
    }

    fn page_reads(&self) -> Result<u64> {
        Ok(self.target.status()?.cache.page_reads)
    }
}

fn join<T>(thread: ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

#[inline]
pub(super) fn get_present(target: &dyn Target, key: &[u8]) -> Result<()> {
    black_box(target.get(key, None)?).map(drop).ok_or_else(|| missing(key))
}

pub(super) fn missing(key: &[u8]) -> Failure {
    Failure::failed(format_args!("the store has no value for {}, which the benchmark wrote", Hex(key)))
}
