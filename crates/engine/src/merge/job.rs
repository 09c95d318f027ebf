//! Background work that the block sequence has started, and whose product some later seal will need.
//!
//! A job lives as long as some layout refers to it. So when a rewind or a dropped proposal drops the last such layout,
//! the job is cancelled and its files are deleted.

use std::any::Any;
use std::ops::Deref;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use colestore_runtime::Queue;
use parking_lot::Mutex;

use super::pace::Pace;
use super::task::Progress;
use super::work::{JobKind, RunSource, Work};
use crate::context::StoreContext;
use crate::directory::Update;
use crate::run::{Run, RunKey, UnfinishedRun};
use crate::telemetry::{self, Counter, Timer};
use crate::{Error, Result};

/// A failed job starts again after this long, or as soon as a commit needs it.
const RETRY_AFTER: Duration = Duration::from_secs(10);

/// A flush, a merge, a compaction or a prune.
pub(crate) type RunJob = Job<RunSource>;
pub(crate) type DirectoryJob = Job<Update>;

pub(crate) struct Job<W: Work> {
    state: JobState,
    /// Held for a whole slice. `None` once the product is made.
    remaining: Mutex<Option<Remaining<W>>>,
    product: OnceLock<Arc<W::Product>>,
}

struct Remaining<W: Work> {
    work: W,
    /// What an earlier process has left of it, until the task starts.
    unfinished: Option<UnfinishedRun>,
    task: Option<W::Task>,
    busy: Duration,
}

/// What is known of any job, whatever it makes.
pub(crate) struct JobState {
    pub(crate) key: RunKey,
    /// `None` if the product existed from the start.
    pub(crate) kind: Option<JobKind>,
    pub(super) identity: u128,
    pub(super) is_exclusive: bool,
    /// Whether the committed chain needs it, and how many threads wait for it.
    pub(super) is_committed: AtomicBool,
    pub(super) waiters: AtomicUsize,
    pub(super) pace: Mutex<Pace>,
    outcome: Mutex<Outcome>,
}

#[derive(Clone)]
enum Outcome {
    Pending,
    Failed { error: Error, retry_at: Duration },
    Done,
}

/// A job as the scheduler sees it.
pub(crate) trait AnyJob: Deref<Target = JobState> + Any + Send + Sync {
    /// Does one slice. Returns false if another thread is working on the job, or there is nothing to do.
    fn step(&self, context: &Arc<StoreContext>, queue: &mut Queue) -> bool;
    /// Drops the work done so far, with its files.
    fn abandon(&self);
    /// Whether the next process could go on from its files.
    fn can_resume(&self) -> bool;
    /// Has a job that is not under way read the pruned copies of its inputs, so that the others can be deleted.
    fn use_newest_copies(&self);
    /// About the size of its inputs, or 0 once it is done.
    fn input_bytes(&self) -> u64;
    /// The run that the manifest should name for it. It stays the same when a prune makes another copy.
    fn stored_run(&self) -> Option<Arc<Run>>;
}

impl<W: Work> Job<W> {
    pub(super) fn new(key: RunKey, work: W, unfinished: Option<UnfinishedRun>, start: f64, due: f64) -> Self {
        let state = JobState {
            kind: Some(work.kind()),
            identity: work.identity(),
            is_exclusive: W::IS_EXCLUSIVE,
            pace: Mutex::new(Pace { start, due, ..Pace::default() }),
            ..JobState::new(key, Outcome::Pending)
        };
        let remaining = Mutex::new(Some(Remaining { work, unfinished, task: None, busy: Duration::ZERO }));
        Self { state, remaining, product: OnceLock::new() }
    }

    pub(crate) fn product(&self) -> Option<Arc<W::Product>> {
        self.product.get().cloned()
    }
}

impl RunJob {
    /// A job whose run exists already.
    pub(crate) fn done(run: Arc<Run>) -> Arc<Self> {
        let state = JobState::new(run.spec().key, Outcome::Done);
        Arc::new(Self { state, remaining: Mutex::new(None), product: run.into() })
    }
}

impl<W: Work> Deref for Job<W> {
    type Target = JobState;

    fn deref(&self) -> &JobState {
        &self.state
    }
}

impl<W: Work> AnyJob for Job<W> {
    fn step(&self, context: &Arc<StoreContext>, queue: &mut Queue) -> bool {
        let Some(mut guard) = self.remaining.try_lock() else { return false };
        let Some(remaining) = guard.as_mut().filter(|_| self.is_pending()) else { return false };
        let started = context.disk.now();
        let progress = context.noting_damage(remaining.step(context, &self.pace, queue));
        remaining.busy += context.disk.now() - started;
        match progress {
            Ok(Progress::Working(task)) => {
                self.pace.lock().progress = W::progress(&task);
                remaining.task = Some(task);
            }
            Ok(Progress::Done(product)) => {
                record_time(remaining.work.kind(), remaining.busy);
                *guard = None;
                self.product.get_or_init(|| product);
                *self.outcome.lock() = Outcome::Done;
            }
            Err(error) => {
                tracing::warn!(kind = ?remaining.work.kind(), %error, "a flush or merge failed and will be tried again");
                telemetry::add(Counter::BackgroundErrors, 1);
                self.pace.lock().start_from(0.0);
                *self.outcome.lock() = Outcome::Failed { error, retry_at: started + RETRY_AFTER };
            }
        }
        true
    }

    fn abandon(&self) {
        self.remaining.lock().iter_mut().for_each(|remaining| (remaining.task, remaining.unfinished) = (None, None));
        self.pace.lock().start_from(0.0);
    }

    fn can_resume(&self) -> bool {
        let can = |remaining: &Remaining<W>| {
            remaining.unfinished.is_some() || remaining.task.as_ref().is_some_and(W::can_resume)
        };
        self.remaining.lock().as_ref().is_some_and(can)
    }

    fn use_newest_copies(&self) {
        if let Some(mut guard) = self.remaining.try_lock()
            && let Some(Remaining { work, task: None, .. }) = &mut *guard
        {
            work.use_newest_copies();
        }
    }

    fn input_bytes(&self) -> u64 {
        self.remaining.lock().as_ref().map_or(0, |remaining| remaining.work.input_bytes())
    }

    fn stored_run(&self) -> Option<Arc<Run>> {
        W::stored_run(self.product.get()?).cloned()
    }
}

impl<W: Work> Remaining<W> {
    fn step(
        &mut self,
        context: &Arc<StoreContext>,
        pace: &Mutex<Pace>,
        queue: &mut Queue,
    ) -> Result<Progress<W::Task, W::Product>> {
        context.check_running()?;
        if let Some(unfinished) = self.unfinished.take() {
            self.task = self.work.resume(unfinished, context, queue);
            pace.lock().start_from(self.task.as_ref().map_or(0.0, W::progress));
        }
        W::step(self.task.take().map_or_else(|| self.work.start(context, queue), Ok)?, queue)
    }
}

fn record_time(kind: JobKind, busy: Duration) {
    tracing::debug!(?kind, ?busy, "finished a job");
    match kind {
        JobKind::Flush => telemetry::record(Timer::Flush, busy),
        JobKind::Merge(_) | JobKind::Compaction => telemetry::record(Timer::Merge, busy),
        JobKind::Directory => {}
    }
}

impl JobState {
    fn new(key: RunKey, outcome: Outcome) -> Self {
        Self {
            key,
            kind: None,
            identity: 0,
            is_exclusive: false,
            is_committed: AtomicBool::new(false),
            waiters: AtomicUsize::new(0),
            pace: Mutex::default(),
            outcome: Mutex::new(outcome),
        }
    }

    pub(crate) fn failure(&self) -> Option<Error> {
        if let Outcome::Failed { error, .. } = &*self.outcome.lock() { Some(error.clone()) } else { None }
    }

    /// The share of its work that is done, from 0 to 1.
    pub(crate) fn progress(&self) -> f64 {
        self.pace.lock().progress
    }

    pub(super) fn is_pending(&self) -> bool {
        matches!(*self.outcome.lock(), Outcome::Pending)
    }

    pub(crate) fn is_done(&self) -> bool {
        matches!(*self.outcome.lock(), Outcome::Done)
    }

    pub(super) fn deadline(&self) -> f64 {
        self.pace.lock().deadline()
    }

    pub(super) fn is_behind(&self, clock: f64) -> bool {
        self.deadline() < clock && self.is_pending() && !self.stands_back()
    }

    /// Makes a failed job pending again, if its pause is over at time `now`.
    pub(super) fn retry(&self, now: Duration) {
        let mut outcome = self.outcome.lock();
        if matches!(*outcome, Outcome::Failed { retry_at, .. } if retry_at <= now) {
            *outcome = Outcome::Pending;
        }
    }

    /// Whether it must rest, so that it does not get in the way of the committed chain. That is so for an exclusive job of
    /// a proposal or of an abandoned fork, until somebody waits for it.
    pub(super) fn stands_back(&self) -> bool {
        self.is_exclusive && !self.is_committed.load(Relaxed) && self.waiters.load(Relaxed) == 0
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
}
