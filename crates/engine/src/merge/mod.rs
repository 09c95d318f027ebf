//! Schedules flushes and merges: which slice of which job runs next, and when a writer must pause to let them keep up.
//!
//! While blocks arrive, each job advances in step with them, so that every commit overlaps the same small share of its
//! I/O. The job that is nearest to falling behind runs first.
//!
//! Times here are on the *seal clock*: the number of seals so far, plus the filled share of the dynamic group.
//!
//! Invariant: nothing here affects the digest. A job's result takes effect at a seal that the blocks fix, however early
//! the job ends.

mod compaction;
mod job;
mod merger;
mod pace;
mod pacer;
mod task;
mod work;

use std::any::Any;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};
use std::time::Duration;

use colestore_runtime::Queue;
use parking_lot::{Condvar, Mutex};

use self::job::Job;
pub(crate) use self::job::{AnyJob, DirectoryJob, RunJob};
pub(crate) use self::merger::{Keyed, Merger, Order};
pub(crate) use self::pacer::{Due, Pacer, Turn};
pub(crate) use self::task::Task;
pub use self::work::JobKind;
pub(crate) use self::work::RunSource;
use self::work::Work;
use crate::Result;
use crate::context::StoreContext;
use crate::run::{RunKey, UnfinishedRun};
use crate::telemetry::{self, Counter, Timer};

/// A waiting thread looks again after this long, in case another thread took its wake-up.
const POLL: Duration = Duration::from_millis(20);

pub(crate) struct Scheduler {
    context: Arc<StoreContext>,
    /// The seal clock at the newest block, as the bits of an `f64`.
    clock: AtomicU64,
    /// Likewise, the clock expected at the next block.
    horizon: AtomicU64,
    /// Threads that wait for a job to end.
    waiters: AtomicUsize,
    /// While this is set, jobs run only for a thread that waits.
    are_jobs_held: AtomicBool,
    jobs: Mutex<Vec<Weak<dyn AnyJob>>>,
    /// What the last process has left unfinished, while the store is being opened.
    unclaimed: Mutex<Vec<UnfinishedRun>>,
    /// Set when a run is made, so that the manifest records it.
    pub(crate) manifest_is_stale: AtomicBool,
    slices: Mutex<u64>,
    slice_done: Condvar,
}

impl Scheduler {
    pub(crate) fn new(context: &Arc<StoreContext>, unfinished: Vec<UnfinishedRun>) -> Self {
        Self {
            context: context.clone(),
            clock: AtomicU64::new(0),
            horizon: AtomicU64::new(0),
            waiters: AtomicUsize::new(0),
            are_jobs_held: AtomicBool::new(false),
            jobs: Mutex::default(),
            unclaimed: Mutex::new(unfinished),
            manifest_is_stale: AtomicBool::new(false),
            slices: Mutex::new(0),
            slice_done: Condvar::new(),
        }
    }

    /// Follows the committed chain to a block with this time, which needs these jobs.
    pub(crate) fn follow<'a>(&self, clock: f64, needed: impl Iterator<Item = &'a dyn AnyJob> + Clone) {
        for job in self.unfinished().iter().filter(|job| job.is_exclusive) {
            let is_needed = needed.clone().any(|other| std::ptr::addr_eq(other, &**job));
            if job.is_committed.swap(is_needed, Relaxed) && job.stands_back() {
                job.abandon();
            }
        }
        let before = f64::from_bits(self.clock.swap(clock.to_bits(), Relaxed));
        self.horizon.store((clock + (clock - before).clamp(0.0, 1.0)).to_bits(), Relaxed);
    }

    /// After a restart or a deep rewind, jobs begin later than their seals, and have only the time that remains.
    pub(crate) fn restart_jobs(&self) {
        let clock = self.clock();
        self.unfinished().iter().for_each(|job| job.start_at(clock));
        self.unclaimed.lock().clear();
    }

    fn clock(&self) -> f64 {
        f64::from_bits(self.clock.load(Relaxed))
    }

    /// Starts a job at seal number `seal`, whose run is needed `seals` seals later. If a proposal or another fork has
    /// already started the same job, this returns that one.
    pub(crate) fn start<W: Work>(&self, key: RunKey, work: W, seal: u64, seals: u64) -> Arc<Job<W>> {
        let left = self.unclaimed.lock().extract_if(.., |left| left.key == key).max_by_key(UnfinishedRun::leaves);
        let job = Arc::new(Job::new(key, work, left, seal as f64, seal.saturating_add(seals) as f64));
        let equal = self
            .unfinished()
            .into_iter()
            .find(|other| (other.key, other.kind, other.identity) == (key, job.kind, job.identity));
        if let Some(Ok(equal)) = equal.map(|equal| (equal as Arc<dyn Any + Send + Sync>).downcast()) {
            return equal;
        }
        self.jobs.lock().push(Arc::downgrade(&job) as Weak<dyn AnyJob>);
        self.context.work_signal.notify();
        job
    }

    pub(crate) fn unfinished(&self) -> Vec<Arc<dyn AnyJob>> {
        let mut jobs = self.jobs.lock();
        let live: Vec<_> = jobs.iter().filter_map(Weak::upgrade).filter(|job| !job.is_done()).collect();
        if live.len() < jobs.len() {
            *jobs = live.iter().map(Arc::downgrade).collect();
        }
        live
    }

    /// Drops the work done on unfinished jobs, with its files, and keeps them from starting until the result is dropped.
    pub(crate) fn hold_jobs(&self) -> impl Drop {
        struct Hold<'a>(&'a AtomicBool);
        impl Drop for Hold<'_> {
            fn drop(&mut self) {
                self.0.store(false, Relaxed);
            }
        }
        self.are_jobs_held.store(true, Relaxed);
        self.unfinished().iter().for_each(|job| job.abandon());
        Hold(&self.are_jobs_held)
    }

    /// Call this after a run has got a pruned copy.
    pub(crate) fn use_newest_copies(&self) {
        self.unfinished().iter().for_each(|job| job.use_newest_copies());
    }

    /// The seal clock as it will be when `due` has passed.
    fn clock_at(&self, due: Due) -> f64 {
        let clock = self.clock();
        match due {
            Due::InStep(share) => clock + share * (f64::from_bits(self.horizon.load(Relaxed)) - clock),
            Due::All | Due::Late => clock,
        }
    }

    /// Whether somebody waits for a job, or a job is behind.
    pub(crate) fn is_pressed(&self, due: Due) -> bool {
        let clock = self.clock_at(due);
        self.waiters.load(Relaxed) > 0 || self.unfinished().iter().any(|job| job.is_behind(clock))
    }

    /// Does one slice of the most urgent job that is `due`, and that no other thread is working on. Returns whether there
    /// was one. While somebody waits for a job, all are due.
    pub(crate) fn step(&self, queue: &mut Queue, due: Due) -> bool {
        let now = self.context.disk.now();
        let clock = self.clock_at(due);
        let mut jobs = self.unfinished();
        jobs.retain(|job| !job.stands_back());
        if self.waiters.load(Relaxed) == 0 {
            jobs.retain(|_| !self.are_jobs_held.load(Relaxed));
            match due {
                Due::All => {}
                Due::InStep(_) => jobs.retain(|job| job.pace.lock().turn() <= clock),
                Due::Late => jobs.retain(|job| job.deadline() < clock),
            }
        }
        let mut jobs: Vec<_> = jobs.into_iter().map(|job| (job.deadline(), job)).collect();
        jobs.iter().for_each(|(_, job)| job.retry(now));
        jobs.sort_by(|a, b| a.0.total_cmp(&b.0));
        if jobs.len() > 1 {
            self.context.work_signal.notify();
        }
        jobs.iter().any(|(_, job)| self.step_job(&**job, queue))
    }

    fn step_job(&self, job: &dyn AnyJob, queue: &mut Queue) -> bool {
        let stepped = job.step(&self.context, queue);
        if stepped {
            if job.stored_run().is_some_and(|run| run.spec().key == job.key) {
                self.manifest_is_stale.store(true, Relaxed);
            }
            *self.slices.lock() += 1;
            self.slice_done.notify_all();
        }
        stepped
    }

    /// Returns once the job is done. If it has failed, it is tried once more.
    pub(crate) fn wait(&self, job: &dyn AnyJob) -> Result<()> {
        job.retry(Duration::MAX);
        let counts = [&self.waiters, &job.waiters];
        counts.iter().for_each(|count| _ = count.fetch_add(1, Relaxed));
        let outcome = self.wait_for_outcome(job);
        counts.iter().for_each(|count| _ = count.fetch_sub(1, Relaxed));
        outcome
    }

    fn wait_for_outcome(&self, job: &dyn AnyJob) -> Result<()> {
        let mut queue = None;
        loop {
            let seen = *self.slices.lock();
            if job.is_done() {
                return Ok(());
            }
            job.failure().map_or_else(|| self.context.check_running(), Err)?;
            if !self.context.has_merge_threads.load(Relaxed) {
                // The files of a failed attempt may be what fills the disk.
                while self.context.delete_slice().unwrap_or(false) {}
                if self.step_job(job, queue.get_or_insert_with(|| self.context.disk.queue(&[]))) {
                    continue;
                }
            }
            self.context.work_signal.notify();
            self.wait_for_slice(seen, POLL);
        }
    }

    /// The product of a job that a seal needs now.
    pub(crate) fn product_at_seal<W: Work>(&self, job: &Job<W>) -> Result<Arc<W::Product>> {
        loop {
            if let Some(product) = job.product() {
                return Ok(product);
            }
            let started = self.context.disk.now();
            let outcome = self.wait(job);
            let waited = self.context.disk.now() - started;
            tracing::debug!(kind = ?job.kind, ?waited, "a seal waited for a job");
            telemetry::add(Counter::MergeStalls, 1);
            telemetry::record(Timer::CommitWait, waited);
            outcome?;
        }
    }

    /// Pauses a writer, for `limit` at most, while one of `jobs` is behind. Many short pauses here spare it one long
    /// wait at the seal.
    ///
    /// Its CPU would be idle meanwhile, so the writer works on the other jobs and leaves the merge threads the most urgent.
    pub(crate) fn pace<'a>(
        &self,
        jobs: impl Iterator<Item = &'a dyn AnyJob> + Clone,
        limit: Duration,
        queue: &mut Queue,
    ) {
        let clock = self.clock();
        let behind = || jobs.clone().any(|job| job.is_behind(clock));
        if !self.context.has_merge_threads.load(Relaxed) || !behind() {
            return;
        }
        let started = self.context.disk.now();
        loop {
            let seen = *self.slices.lock();
            let waited = self.context.disk.now() - started;
            if waited >= limit || !behind() {
                return telemetry::record(Timer::CommitThrottle, waited);
            }
            let mut pending: Vec<_> =
                jobs.clone().filter(|job| job.is_pending()).map(|job| (job.deadline(), job)).collect();
            pending.sort_by(|a, b| a.0.total_cmp(&b.0));
            if !pending.iter().skip(1).any(|&(_, job)| self.step_job(job, queue)) {
                self.wait_for_slice(seen, limit - waited);
            }
        }
    }

    fn wait_for_slice(&self, seen: u64, limit: Duration) {
        let mut slices = self.slices.lock();
        if *slices == seen {
            self.slice_done.wait_for(&mut slices, limit);
        }
    }
}
