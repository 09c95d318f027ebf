//! A flush, merge, compaction or update of a key directory that the block sequence has started, and that some later
//! seal will need.
//!
//! A job lives as long as some layout refers to it. So when a rewind or a dropped proposal drops the last such layout,
//! the job is cancelled and its files are deleted.

use std::sync::Arc;
use std::time::Duration;

use colestore_runtime::Queue;
use parking_lot::Mutex;

use super::work::{Product, Source, Started, Step};
use crate::context::StoreContext;
use crate::run::{Run, RunKey};
use crate::telemetry::{self, Counter, Timer};
use crate::{Error, Result};

/// A failed job starts again after this long, or as soon as a commit needs it.
const RETRY_AFTER: Duration = Duration::from_secs(10);

/// A job is behind if it has not started when this share of its time has passed, or will not end by `END_BY`.
const START_BY: f64 = 0.25;
const END_BY: f64 = 0.9;
/// While blocks arrive, a job is spread evenly over this share of its time.
const SPREAD_OVER: f64 = 0.75;

/// One flush or merge. Its times are on the seal clock, which `mod.rs` defines.
pub(crate) struct Job {
    pub(crate) key: RunKey,
    /// The identity of its source, unless its run existed from the start.
    pub(super) origin: Option<u128>,
    /// For an update of a key directory: the time of the seal that started it.
    directory_seal: Option<f64>,
    pace: Mutex<Pace>,
    /// Held for a whole slice. `None` when the run is made.
    work: Mutex<Option<Work>>,
    outcome: Mutex<Outcome>,
}

#[derive(Clone, Copy, Default)]
struct Pace {
    /// The time over which the job is spread.
    start: f64,
    due: f64,
    /// From 0 to 1.
    progress: f64,
}

struct Work {
    source: Source,
    task: Option<Started>,
    busy: Duration,
}

#[derive(Clone)]
pub(super) enum Outcome {
    Pending,
    Failed { error: Error, retry_at: Duration },
    Done(Product),
}

impl Job {
    pub(super) fn new(key: RunKey, source: Source, start: f64, due: f64) -> Self {
        let origin = Some(source.identity());
        let directory_seal = matches!(source, Source::Directory(_)).then_some(start);
        let pace = Mutex::new(Pace { start, due, progress: 0.0 });
        let work = Mutex::new(Some(Work { source, task: None, busy: Duration::ZERO }));
        Self { key, origin, directory_seal, pace, work, outcome: Mutex::new(Outcome::Pending) }
    }

    /// A job whose run exists already.
    pub(crate) fn done(run: Arc<Run>) -> Arc<Self> {
        let key = run.spec().key;
        let outcome = Mutex::new(Outcome::Done(Product::Run(run)));
        Arc::new(Self {
            key,
            origin: None,
            directory_seal: None,
            pace: Mutex::default(),
            work: Mutex::new(None),
            outcome,
        })
    }

    pub(super) fn outcome(&self) -> Outcome {
        self.outcome.lock().clone()
    }

    /// The run, if it is made. It stays the same when a prune makes another copy.
    pub(crate) fn run(&self) -> Option<Arc<Run>> {
        self.product()?.run()
    }

    pub(crate) fn product(&self) -> Option<Product> {
        if let Outcome::Done(product) = self.outcome() { Some(product) } else { None }
    }

    pub(crate) fn failure(&self) -> Option<Error> {
        if let Outcome::Failed { error, .. } = self.outcome() { Some(error) } else { None }
    }

    /// The share of its work that is done, from 0 to 1.
    pub(crate) fn progress(&self) -> f64 {
        self.pace.lock().progress
    }

    pub(super) fn is_pending(&self) -> bool {
        matches!(*self.outcome.lock(), Outcome::Pending)
    }

    pub(crate) fn is_done(&self) -> bool {
        matches!(*self.outcome.lock(), Outcome::Done(_))
    }

    /// Makes a failed job pending again, if its pause is over at time `now`.
    pub(super) fn retry(&self, now: Duration) {
        let mut outcome = self.outcome.lock();
        if matches!(*outcome, Outcome::Failed { retry_at, .. } if retry_at <= now) {
            *outcome = Outcome::Pending;
        }
    }

    /// Whether it should wait, because its seal is only proposed. The first update of a directory takes over its parent's
    /// table. If that proposal then lost, the winner would have to copy and hash the whole directory.
    pub(super) fn awaits_commit(&self, clock: f64) -> bool {
        self.directory_seal.is_some_and(|seal| clock < seal)
    }

    /// The time at which the job will be behind, if it makes no more progress.
    pub(super) fn deadline(&self) -> f64 {
        let Pace { start, due, progress } = *self.pace.lock();
        start + (due - start) * (START_BY + (END_BY - START_BY) * progress)
    }

    /// The time at which the job's next slice is due, if its work is spread evenly.
    pub(super) fn turn(&self) -> f64 {
        let Pace { start, due, progress } = *self.pace.lock();
        start + (due - start) * SPREAD_OVER * progress
    }

    /// Spreads the job over the time that remains after `now`.
    pub(super) fn start_at(&self, now: f64) {
        let mut pace = self.pace.lock();
        pace.start = now.max(pace.start).min(pace.due);
    }

    /// Moves the time at which the job is needed. A compaction's is only an estimate until its era ends.
    pub(crate) fn set_due(&self, seal: u64) {
        let mut pace = self.pace.lock();
        pace.due = pace.start.max(seal as f64);
    }

    /// Drops the work done so far, with its files.
    pub(crate) fn abandon(&self) {
        self.work.lock().iter_mut().for_each(|work| work.task = None);
        self.pace.lock().progress = 0.0;
    }

    /// Has a job that is not under way read the pruned copies of its inputs, so that the others can be deleted.
    pub(super) fn use_newest_copies(&self) {
        if let Some(mut work) = self.work.try_lock() {
            work.iter_mut().filter(|work| work.task.is_none()).for_each(|work| work.source.use_newest_copies());
        }
    }

    /// About the size of its inputs, or 0 once it is done.
    pub(crate) fn input_bytes(&self) -> u64 {
        self.work.lock().as_ref().map_or(0, |work| work.source.bytes())
    }

    /// Does one slice. Returns false if another thread is working on the job, or there is nothing to do.
    pub(super) fn step(&self, context: &Arc<StoreContext>, queue: &mut Queue) -> bool {
        let Some(mut guard) = self.work.try_lock() else { return false };
        let Some(work) = guard.as_mut().filter(|_| self.is_pending()) else { return false };
        let started = context.disk.now();
        let progress = context.check_running().and_then(|()| work.step(context, queue));
        let progress = context.noting_damage(progress);
        work.busy += context.disk.now() - started;
        match progress {
            Ok(Step::Working(task)) => {
                self.pace.lock().progress = task.progress();
                work.task = Some(task);
            }
            Ok(Step::Done(product)) => {
                if let Product::Run(run) = &product {
                    let level = self.key.position.level;
                    telemetry::record(if level == 1 { Timer::Flush } else { Timer::Merge }, work.busy);
                    tracing::debug!(level, bytes = run.disk_bytes(), busy = ?work.busy, "made a run");
                }
                *guard = None;
                *self.outcome.lock() = Outcome::Done(product);
            }
            Err(error) => {
                tracing::warn!(level = self.key.position.level, %error, "a flush or merge failed and will be tried again");
                telemetry::add(Counter::BackgroundErrors, 1);
                self.pace.lock().progress = 0.0;
                *self.outcome.lock() = Outcome::Failed { error, retry_at: started + RETRY_AFTER };
            }
        }
        true
    }
}

impl Work {
    fn step(&mut self, context: &Arc<StoreContext>, queue: &mut Queue) -> Result<Step> {
        self.task.take().map_or_else(|| self.source.start(context, queue), Ok)?.step(queue)
    }
}
