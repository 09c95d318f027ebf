//! Threads that share a computation with the thread that needs its result.
//!
//! The caller works too, and each thread takes the next part that nobody has started. So the caller never waits for a
//! worker to wake up: on a busy machine it simply does all the parts itself.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};

use crossbeam_channel::Sender;

use crate::cores;

type Task = dyn Fn() + Send + Sync;

/// A set of worker threads. They start with the first computation, and end when this is dropped.
pub struct Workers {
    threads: usize,
    /// The process's CPUs when this was made. By the time the threads start, the main thread may have been pinned.
    cpus: Vec<usize>,
    tasks: OnceLock<Sender<Weak<Task>>>,
}

impl Workers {
    /// With 0 threads, the caller does everything.
    pub fn new(threads: usize) -> Self {
        Self { threads, cpus: cores::allowed(), tasks: OnceLock::new() }
    }

    /// How many threads there are besides the caller.
    pub fn threads(&self) -> usize {
        self.threads
    }

    /// The results of `work` for the parts from 0 up to `parts`, in that order. A panic in any part reaches the caller.
    pub fn map<T: Send + 'static>(&self, parts: usize, work: impl Fn(usize) -> T + Send + Sync + 'static) -> Vec<T> {
        let next = AtomicUsize::new(0);
        let (sender, results) = crossbeam_channel::bounded(parts);
        let task: Arc<Task> = Arc::new(move || {
            while let Some(part) = Some(next.fetch_add(1, Relaxed)).filter(|&part| part < parts) {
                let _ = sender.send((part, catch_unwind(AssertUnwindSafe(|| work(part)))));
            }
        });
        for _ in 0..self.threads.min(parts.saturating_sub(1)) {
            // A full queue means that the workers are busy.
            let _ = self.tasks.get_or_init(|| self.start()).try_send(Arc::downgrade(&task));
        }
        task();
        let mut results: Vec<_> = results.iter().take(parts).collect();
        results.sort_unstable_by_key(|&(part, _)| part);
        results.into_iter().map(|(_, result)| result.unwrap_or_else(|panic| resume_unwind(panic))).collect()
    }

    fn start(&self) -> Sender<Weak<Task>> {
        let (sender, tasks) = crossbeam_channel::bounded::<Weak<Task>>(self.threads);
        for _ in 0..self.threads {
            let tasks = tasks.clone();
            let work = move || tasks.iter().filter_map(|task| task.upgrade()).for_each(|task| task());
            if let Err(error) = cores::spawn_on("colestore-hash", Some(self.cpus.clone()), work) {
                tracing::warn!(%error, "cannot start a hashing thread; large blocks will take longer");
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
        let squares = Workers::new(2).map(3, move |part| {
            all_started.wait();
            part * part
        });
        assert_eq!(squares, [0, 1, 4]);
        assert_eq!(Workers::new(0).map(4, |part| part), [0, 1, 2, 3]);
    }

    #[test]
    fn a_panic_reaches_the_caller_and_the_workers_go_on() {
        let workers = Workers::new(1);
        assert!(catch_unwind(AssertUnwindSafe(|| workers.map(8, |part| assert_ne!(part, 5)))).is_err());
        assert_eq!(workers.map(2, |part| part), [0, 1]);
    }
}
