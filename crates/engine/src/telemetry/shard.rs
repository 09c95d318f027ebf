//! Each thread's own counters and histograms, which together are its *shard*.
//!
//! Only its thread writes a shard. A collector holds a shard's lock just long enough to swap a vector out, so a
//! recording thread never waits for a scrape. When a thread exits, its numbers move to the registry, so none is lost or
//! counted twice.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use hdrhistogram::Histogram;
use parking_lot::Mutex;

use super::series::{COUNTERS, Counter, Series};

/// Longer timings count as a day, which bounds a histogram at 40 KiB.
const LONGEST: Duration = Duration::from_secs(24 * 3600);

static ENABLED: AtomicBool = AtomicBool::new(true);
static REGISTRY: Mutex<Registry> = Mutex::new(Registry { live: Vec::new(), exited: Drained::EMPTY });

thread_local! {
    static LOCAL: Local = Local::register();
}

/// Timings of one series.
#[derive(Clone)]
pub struct Samples {
    /// Nanoseconds, to within 1%.
    pub nanos: Histogram<u64>,
    pub total: Duration,
    pub bytes: u64,
}

impl Default for Samples {
    fn default() -> Self {
        Self { nanos: Histogram::new(2).expect("two digits is a valid precision"), total: Duration::ZERO, bytes: 0 }
    }
}

impl Samples {
    pub fn record(&mut self, elapsed: Duration, bytes: u64) {
        let elapsed = elapsed.min(LONGEST);
        // The histogram resizes itself, so no value is out of range.
        let _ = self.nanos.record(elapsed.as_nanos() as u64);
        self.total += elapsed;
        self.bytes += bytes;
    }

    pub fn merge(&mut self, other: &Self) {
        let _ = self.nanos.add(&other.nanos);
        self.total += other.total;
        self.bytes += other.bytes;
    }
}

/// The value for `series`, made if missing. A thread meets few series, so a scan beats hashing.
pub fn entry<T: Default>(list: &mut Vec<(Series, T)>, series: Series) -> &mut T {
    let index = list.iter().position(|(known, _)| *known == series).unwrap_or_else(|| {
        list.push((series, T::default()));
        list.len() - 1
    });
    &mut list[index].1
}

/// Counters since the process began, and timings since the shards were last drained.
pub struct Drained {
    pub counters: [u64; COUNTERS.len()],
    pub timings: Vec<(Series, Samples)>,
}

impl Drained {
    const EMPTY: Self = Self { counters: [0; COUNTERS.len()], timings: Vec::new() };

    fn drain(&mut self, shard: &Shard) {
        for (total, counter) in self.counters.iter_mut().zip(&shard.counters) {
            *total += counter.load(Relaxed);
        }
        let timings = std::mem::take(&mut *shard.timings.lock());
        for (series, samples) in timings {
            entry(&mut self.timings, series).merge(&samples);
        }
    }
}

#[derive(Default)]
#[repr(align(128))]
struct Shard {
    counters: [AtomicU64; COUNTERS.len()],
    timings: Mutex<Vec<(Series, Samples)>>,
}

struct Registry {
    live: Vec<Arc<Shard>>,
    exited: Drained,
}

struct Local(Arc<Shard>);

impl Local {
    fn register() -> Self {
        let shard = Arc::<Shard>::default();
        REGISTRY.lock().live.push(Arc::clone(&shard));
        Self(shard)
    }
}

impl Drop for Local {
    fn drop(&mut self) {
        let mut registry = REGISTRY.lock();
        registry.live.retain(|shard| !Arc::ptr_eq(shard, &self.0));
        registry.exited.drain(&self.0);
    }
}

/// Turns recording on or off for the whole process, so that its cost can be measured.
pub fn set_enabled(enabled: bool) {
    ENABLED.store(enabled, Relaxed);
}

#[inline]
fn with_shard(update: impl FnOnce(&Shard)) {
    if ENABLED.load(Relaxed) {
        // This fails only in the destructor of another thread-local, after the shard has moved to the registry.
        let _ = LOCAL.try_with(|local| update(&local.0));
    }
}

#[inline]
pub fn add(counter: Counter, amount: u64) {
    with_shard(|shard| {
        // With one writer, a load and a store do the work of a locked add.
        let cell = &shard.counters[counter as usize];
        cell.store(cell.load(Relaxed).wrapping_add(amount), Relaxed);
    });
}

pub fn observe(series: Series, elapsed: Duration, bytes: u64) {
    with_shard(|shard| entry(&mut shard.timings.lock(), series).record(elapsed, bytes));
}

/// Takes every thread's timings, and reads its counters.
pub fn drain_all() -> Drained {
    let mut registry = REGISTRY.lock();
    let mut all = Drained { counters: registry.exited.counters, timings: std::mem::take(&mut registry.exited.timings) };
    registry.live.iter().for_each(|shard| all.drain(shard));
    all
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_counter_table_is_in_the_enums_order() {
        for (index, (counter, ..)) in COUNTERS.iter().enumerate() {
            assert_eq!(*counter as usize, index);
        }
    }

    #[test]
    fn any_duration_is_recorded_in_bounded_space() {
        let mut samples = Samples::default();
        for elapsed in [Duration::ZERO, Duration::from_micros(7), Duration::MAX] {
            samples.record(elapsed, 1);
        }
        assert_eq!((samples.nanos.len(), samples.bytes), (3, 3));
        assert!(samples.nanos.distinct_values() * 8 <= 42 << 10);
    }
}
