//! Counts the value cache's hits and misses. Each thread has a cache line of its own, so that readers share no write.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

/// With more threads than this, some share a line, and may then lose a count.
const LINES: usize = 128;

#[derive(Clone, Copy)]
pub(super) enum Count {
    Hits,
    Misses,
    /// The misses that found no free room.
    MissesWhenFull,
    /// Those of them that a somewhat larger cache would have spared.
    NearMisses,
}

#[derive(Default)]
#[repr(align(64))]
struct Line([AtomicU64; 4]);

pub(super) struct Counts(Box<[Line; LINES]>);

impl Default for Counts {
    fn default() -> Self {
        Self(Box::new(std::array::from_fn(|_| Line::default())))
    }
}

impl Counts {
    /// Adds one, and returns this thread's count.
    #[inline]
    pub(super) fn add(&self, count: Count) -> u64 {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local! {
            static LINE: usize = THREADS.fetch_add(1, Relaxed);
        }
        let cell = &self.0[LINE.with(|line| line % LINES)].0[count as usize];
        let sum = cell.load(Relaxed) + 1;
        cell.store(sum, Relaxed);
        sum
    }

    pub(super) fn total(&self, count: Count) -> u64 {
        self.0.iter().map(|line| line.0[count as usize].load(Relaxed)).sum()
    }
}
