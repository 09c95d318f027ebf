//! Threads that share a computation with the thread that needs its result.
//!
//! The caller works too, and each thread takes the next part that nobody has started. So the caller never waits for a
//! worker to wake up: on a busy machine it simply does all the parts itself.

#![allow(unsafe_code)]

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, OnceLock};
use std::thread::Thread;
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;
use parking_lot::Mutex;

use crate::cores;
use crate::forecast::{self, TimedParts};

/// A thread with nothing to do looks for more for this long before it sleeps. The steps of one commit follow each other
/// closely, and waking a thread takes longer than that.
const SPIN: Duration = Duration::from_micros(40);

/// A set of worker threads. They start with the first computation, and end when this is dropped.
pub struct Workers {
    name: &'static str,
    threads: usize,
    /// The process's CPUs when this was made. By the time the threads start, the main thread may have been pinned.
    cpus: Vec<usize>,
    computations: OnceLock<Sender<Arc<Computation>>>,
}

/// What the threads share of one call. It can outlive the call, but `work` cannot.
struct Computation {
    parts: usize,
    next: AtomicUsize,
    ended: AtomicUsize,
    /// It lies on the caller's stack, and never panics.
    work: *const (dyn Fn(usize) + Sync),
    caller: Thread,
}

// SAFETY: the pointer is the only field that is not `Send` already, and what it points to is `Sync`.
unsafe impl Send for Computation {}
// SAFETY: likewise.
unsafe impl Sync for Computation {}

impl Computation {
    /// Does parts until all have been started.
    fn take_parts(&self) {
        while let Some(part) = Some(self.next.fetch_add(1, Relaxed)).filter(|&part| part < self.parts) {
            // SAFETY: the caller does not return until every part has ended, and this one has not.
            unsafe { (*self.work)(part) };
            if self.ended.fetch_add(1, Release) + 1 == self.parts {
                self.caller.unpark();
            }
        }
    }

    fn wait(&self) {
        let has_ended = || self.ended.load(Acquire) == self.parts;
        spin_until(has_ended);
        while !has_ended() {
            std::thread::park();
        }
    }
}

fn spin_until(condition: impl Fn() -> bool) {
    let started = Instant::now();
    while !condition() && started.elapsed() < SPIN {
        std::hint::spin_loop();
    }
}

impl Workers {
    /// With 0 threads, the caller does everything.
    pub fn new(name: &'static str, threads: usize) -> Self {
        Self { name, threads, cpus: cores::allowed(), computations: OnceLock::new() }
    }

    /// How many threads there are besides the caller.
    pub fn threads(&self) -> usize {
        self.threads
    }

    /// The results of `work` for each of `parts`, in their order. A panic in any part reaches the caller.
    pub fn map<P: Send, T: Send>(&self, parts: impl IntoIterator<Item = P>, work: impl Fn(P) -> T + Sync) -> Vec<T> {
        self.share(parts, work, 1, || ()).0
    }

    /// Like `map`, but the caller first does `own` work, while the workers begin with the parts.
    pub fn map_beside<P: Send, T: Send, R>(
        &self,
        parts: impl IntoIterator<Item = P>,
        work: impl Fn(P) -> T + Sync,
        own: impl FnOnce() -> R,
    ) -> (Vec<T>, R) {
        self.share(parts, work, 0, own)
    }

    /// No worker is woken for the `own_parts` that the caller will have started by then.
    fn share<P: Send, T: Send, R>(
        &self,
        parts: impl IntoIterator<Item = P>,
        work: impl Fn(P) -> T + Sync,
        own_parts: usize,
        own: impl FnOnce() -> R,
    ) -> (Vec<T>, R) {
        if forecast::cpus().is_some() {
            let mut timed = TimedParts::default();
            let own = timed.run(own);
            let results = parts.into_iter().map(|part| timed.run(|| work(part))).collect();
            timed.finish(self.threads + 1);
            return (results, own);
        }
        type Outcome<T> = Result<T, Box<dyn Any + Send>>;
        let slots: Vec<_> = parts.into_iter().map(|part| Mutex::new((Some(part), None::<Outcome<T>>))).collect();
        let do_part = |index: usize| {
            let (part, outcome) = &mut *slots[index].lock();
            *outcome = part.take().map(|part| catch_unwind(AssertUnwindSafe(|| work(part))));
        };
        let borrowed: *const (dyn Fn(usize) + Sync + '_) = &do_part;
        let computation = Arc::new(Computation {
            parts: slots.len(),
            next: AtomicUsize::new(0),
            ended: AtomicUsize::new(0),
            // SAFETY: this only forgets a lifetime. Nothing from here to `wait` can unwind, so `take_parts` may rely on it.
            work: unsafe {
                std::mem::transmute::<*const (dyn Fn(usize) + Sync + '_), *const (dyn Fn(usize) + Sync)>(borrowed)
            },
            caller: std::thread::current(),
        });
        let own = catch_unwind(AssertUnwindSafe(|| {
            for _ in 0..self.threads.min(slots.len().saturating_sub(own_parts)) {
                // A full queue means that the workers are busy.
                let _ = self.computations.get_or_init(|| self.start()).try_send(computation.clone());
            }
            own()
        }));
        computation.take_parts();
        computation.wait();
        let outcomes = slots.into_iter().filter_map(|slot| slot.into_inner().1);
        let results = outcomes.map(|outcome| outcome.unwrap_or_else(|panic| resume_unwind(panic))).collect();
        (results, own.unwrap_or_else(|panic| resume_unwind(panic)))
    }

    fn start(&self) -> Sender<Arc<Computation>> {
        let (sender, computations) = crossbeam_channel::bounded::<Arc<Computation>>(2 * self.threads);
        for _ in 0..self.threads {
            let computations = computations.clone();
            let work = move || {
                for computation in &computations {
                    computation.take_parts();
                    spin_until(|| !computations.is_empty());
                }
            };
            if let Err(error) = cores::spawn_on(self.name, Some(self.cpus.clone()), work) {
                tracing::warn!(%error, self.name, "cannot start a helping thread; its work will take longer");
                break;
            }
        }
        sender
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn parts_run_side_by_side_and_come_back_in_order() {
        let all_started = Barrier::new(3);
        let squares = Workers::new("test", 2).map(0..3, |part| {
            all_started.wait();
            part * part
        });
        assert_eq!(squares, [0, 1, 4]);
        assert_eq!(Workers::new("test", 0).map(0..4, |part| part), [0, 1, 2, 3]);
    }

    #[test]
    fn parts_may_borrow_and_nest_while_the_caller_does_work_of_its_own() {
        let workers = Workers::new("test", 5);
        for _ in 0..200 {
            let mut numbers = [[1; 4]; 6];
            let double = |row: &mut [i32; 4]| workers.map(row, |number| *number *= 2).len();
            assert_eq!(workers.map_beside(&mut numbers, double, || "own"), (vec![4; 6], "own"));
            assert_eq!(numbers, [[2; 4]; 6]);
        }
    }

    #[test]
    fn a_panic_reaches_the_caller_and_the_workers_go_on() {
        let workers = Workers::new("test", 1);
        assert!(catch_unwind(AssertUnwindSafe(|| workers.map(0..8, |part| assert_ne!(part, 5)))).is_err());
        assert!(catch_unwind(AssertUnwindSafe(|| workers.map_beside(0..8, |part| part, || panic!()))).is_err());
        assert_eq!(workers.map(0..2, |part| part), [0, 1]);
    }
}
