//! A flush or merge that the block sequence has started, and that some later seal will need.
//!
//! A job lives as long as some layout refers to it. So when a rewind or a dropped proposal drops the last such layout,
//! the job is cancelled and its files are deleted.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use colestore_runtime::Queue;
use parking_lot::Mutex;
use xxhash_rust::xxh3::Xxh3Default;

use super::task::{Progress, Task};
use crate::context::StoreContext;
use crate::group::Group;
use crate::run::{Run, RunKey, RunSpec};
use crate::telemetry::{self, Counter, Timer};
use crate::{Error, Result};

/// A failed job starts again after this long, or as soon as a commit needs it.
const RETRY_AFTER: Duration = Duration::from_secs(10);

/// A job is behind if it has not started when this share of its time has passed, or will not end by `END_BY`.
const START_BY: f64 = 0.25;
const END_BY: f64 = 0.9;
/// While blocks arrive, a job is spread evenly over this share of its time.
const SPREAD_OVER: f64 = 0.75;

/// What a job reads.
pub(crate) enum Source {
    Group(Arc<Group>),
    Runs(Vec<Arc<Run>>),
}

impl Source {
    /// Tells apart the sources of one key. The digest does not, since it leaves out the blocks' metadata.
    fn identity(&self) -> u128 {
        let mut hasher = Xxh3Default::new();
        match self {
            Self::Group(group) => group.records().for_each(|record| {
                hasher.update([record.height, record.metadata.len() as u64].map(u64::to_le_bytes).as_flattened());
                hasher.update(&record.metadata);
            }),
            Self::Runs(runs) => runs.iter().for_each(|run| hasher.update(&run.id().0.to_le_bytes())),
        }
        hasher.digest128()
    }
}

/// Times are on the chain's clock, which counts seals and the filled share of the dynamic group.
pub(crate) struct Job {
    pub(crate) key: RunKey,
    /// The identity of its source, unless its run existed from the start.
    pub(super) origin: Option<u128>,
    due: f64,
    /// When the job got its time, and how far it is, from 0 to 1.
    pace: Mutex<(f64, f64)>,
    /// Held for a whole slice. `None` when the run is made.
    work: Mutex<Option<Work>>,
    outcome: Mutex<Outcome>,
}

struct Work {
    spec: RunSpec,
    source: Source,
    task: Option<Box<Task>>,
    busy: Duration,
}

#[derive(Clone)]
pub(super) enum Outcome {
    Pending,
    Failed { error: Error, retry_at: Duration },
    Done(Arc<Run>),
}

impl Job {
    pub(super) fn new(spec: RunSpec, source: Source, start: f64, due: f64) -> Self {
        let (key, origin) = (spec.key, Some(source.identity()));
        let work = Mutex::new(Some(Work { spec, source, task: None, busy: Duration::ZERO }));
        Self { key, origin, due, pace: Mutex::new((start, 0.0)), work, outcome: Mutex::new(Outcome::Pending) }
    }

    /// A job whose run exists already.
    pub(crate) fn done(run: Arc<Run>) -> Arc<Self> {
        let (key, outcome) = (run.spec().key, Mutex::new(Outcome::Done(run)));
        Arc::new(Self { key, origin: None, due: 0.0, pace: Mutex::default(), work: Mutex::new(None), outcome })
    }

    pub(super) fn outcome(&self) -> Outcome {
        self.outcome.lock().clone()
    }

    /// The run, if it is made. It stays the same when a prune makes another copy.
    pub(crate) fn run(&self) -> Option<Arc<Run>> {
        if let Outcome::Done(run) = self.outcome() { Some(run) } else { None }
    }

    pub(crate) fn failure(&self) -> Option<Error> {
        if let Outcome::Failed { error, .. } = self.outcome() { Some(error) } else { None }
    }

    /// The share of its work that is done, from 0 to 1.
    pub(crate) fn progress(&self) -> f64 {
        self.pace.lock().1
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

    /// The time at which the job falls behind unless it gets on.
    pub(super) fn deadline(&self) -> f64 {
        let (start, progress) = *self.pace.lock();
        start + (self.due - start) * (START_BY + (END_BY - START_BY) * progress)
    }

    /// The time at which the job, spread evenly, does its next slice.
    pub(super) fn turn(&self) -> f64 {
        let (start, progress) = *self.pace.lock();
        start + (self.due - start) * SPREAD_OVER * progress
    }

    /// Spreads the job over the time that remains after `now`.
    pub(super) fn start_at(&self, now: f64) {
        let start = &mut self.pace.lock().0;
        *start = now.max(*start).min(self.due);
    }

    /// Drops the work done so far, with its files.
    pub(crate) fn abandon(&self) {
        self.work.lock().iter_mut().for_each(|work| work.task = None);
    }

    /// Does one slice. Returns false if another thread is at it, or there is nothing to do.
    pub(super) fn step(&self, context: &Arc<StoreContext>, queue: &mut Queue) -> bool {
        let Some(mut guard) = self.work.try_lock() else { return false };
        let Some(work) = guard.as_mut().filter(|_| self.is_pending()) else { return false };
        let started = context.disk.now();
        let progress = context.check_running().and_then(|()| work.step(context, queue));
        work.busy += context.disk.now() - started;
        match progress {
            Ok(Progress::Working(task)) => {
                self.pace.lock().1 = task.progress();
                work.task = Some(task);
            }
            Ok(Progress::Done(run)) => {
                telemetry::record(if self.key.position.level == 1 { Timer::Flush } else { Timer::Merge }, work.busy);
                tracing::debug!(level = self.key.position.level, bytes = run.disk_bytes(), busy = ?work.busy, "made a run");
                *guard = None;
                *self.outcome.lock() = Outcome::Done(run);
            }
            Err(error) => {
                tracing::warn!(level = self.key.position.level, %error, "a flush or merge failed and will be tried again");
                telemetry::add(Counter::BackgroundErrors, 1);
                self.pace.lock().1 = 0.0;
                *self.outcome.lock() = Outcome::Failed { error, retry_at: started + RETRY_AFTER };
            }
        }
        true
    }
}

impl Work {
    fn step(&mut self, context: &Arc<StoreContext>, queue: &mut Queue) -> Result<Progress> {
        let task = match (self.task.take(), &self.source) {
            (Some(task), _) => task,
            (None, Source::Group(group)) => Task::flush(context, self.spec.clone(), group)?,
            (None, Source::Runs(runs)) => {
                let bodies: Vec<_> = runs.iter().map(|run| &run.body).collect();
                Task::merge(context, self.spec.clone(), &bodies, context.floor.load(Relaxed), queue)?
            }
        };
        task.step(queue)
    }
}
