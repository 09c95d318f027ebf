//! Works out how long shared computations would take on a machine with more CPUs than this one. Only benchmarks use it.
//!
//! While a [`Forecast`] lives, the process sizes its sets of [`Workers`](crate::Workers) for that machine. Each caller then
//! does all parts itself, and takes the CPU time of each. Parts that ran side by side would take as long as the longest of
//! them, or as an even share of their sum if that is more.
//!
//! It leaves out the waking of threads, the disk, and the threads' contention for memory.

use std::cell::Cell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};

/// The CPUs of the machine that is being forecast, or 0.
static CPUS: AtomicUsize = AtomicUsize::new(0);
static TOTAL: Mutex<Sharing> = Mutex::new(Sharing { shared: Duration::ZERO, saved: Duration::ZERO });

thread_local! {
    /// Set inside a part: the time that the computations within it have saved so far.
    static SAVED_IN_PART: Cell<Option<Duration>> = const { Cell::new(None) };
}

/// What came of the shared computations of all threads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sharing {
    /// Their CPU time. All other work is serial.
    pub shared: Duration,
    /// How much of that lies off the critical path.
    pub saved: Duration,
}

/// It applies to the whole process, until it is dropped.
pub struct Forecast(());

impl Forecast {
    /// Only the stores that are opened from now on are sized for so many CPUs.
    pub fn start(cpus: usize) -> Self {
        CPUS.store(cpus, Relaxed);
        Self(())
    }

    /// The sharing since the last call.
    pub fn take(&self) -> Sharing {
        std::mem::take(&mut TOTAL.lock())
    }
}

impl Drop for Forecast {
    fn drop(&mut self) {
        CPUS.store(0, Relaxed);
    }
}

/// The CPUs of the machine that is being forecast, if any.
pub(crate) fn cpus() -> Option<usize> {
    Some(CPUS.load(Relaxed)).filter(|&cpus| cpus > 0)
}

/// The CPU time that this thread has used.
pub fn thread_cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

/// The parts of one computation.
#[derive(Default)]
pub(crate) struct TimedParts {
    cpu_time: Duration,
    longest_path: Duration,
}

impl TimedParts {
    pub(crate) fn run<T>(&mut self, part: impl FnOnce() -> T) -> T {
        let outer = SAVED_IN_PART.replace(Some(Duration::ZERO));
        let started = thread_cpu_time();
        let result = part();
        self.add(thread_cpu_time() - started, SAVED_IN_PART.replace(outer).unwrap_or_default());
        result
    }

    fn add(&mut self, cpu_time: Duration, saved_within: Duration) {
        self.cpu_time += cpu_time;
        self.longest_path = self.longest_path.max(cpu_time.saturating_sub(saved_within));
    }

    fn saved_by(&self, threads: usize) -> Duration {
        self.cpu_time - self.longest_path.max(self.cpu_time / threads as u32)
    }

    /// Ends the computation, which so many threads would have shared.
    pub(crate) fn finish(self, threads: usize) {
        let saved = self.saved_by(threads);
        match SAVED_IN_PART.get() {
            Some(earlier) => SAVED_IN_PART.set(Some(earlier + saved)),
            None => {
                let mut total = TOTAL.lock();
                *total = Sharing { shared: total.shared + self.cpu_time, saved: total.saved + saved };
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_take_as_long_as_the_longest_or_as_an_even_share() {
        let mut parts = TimedParts::default();
        for (cpu_time, saved_within) in [(10, 0), (20, 0), (50, 45)] {
            parts.add(Duration::from_secs(cpu_time), Duration::from_secs(saved_within));
        }
        assert_eq!([1, 2, 16].map(|threads| parts.saved_by(threads).as_secs()), [0, 40, 60]);
    }
}
