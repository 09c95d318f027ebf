//! The merge threads. Between the slices of flushes and merges they also do maintenance: they write the manifest,
//! delete files, and zero the next log segment.

pub(crate) mod auto_prune;
pub(crate) mod check;
mod floor;
mod live_check;
pub(crate) mod prune;
pub(crate) mod retire;
pub(crate) mod watch;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::thread::JoinHandle;
use std::time::Duration;

use colestore_runtime::{Queue, cores};
use crossbeam_channel::{Receiver, Sender};
use parking_lot::Mutex;

use super::write::Writer;
use super::{Shared, Store};
use crate::merge::{Due, Pacer, Turn};
use crate::reorg::SealInterval;
use crate::telemetry::{self, Counter};
use crate::{Error, Result};

/// An idle thread looks for failed work to retry this often. Maintenance that has failed also waits this long.
const RETRY: Duration = Duration::from_secs(1);

/// With more runs than this to delete, deletions no longer wait for their turn.
const MAX_DISCARDED: usize = 100;

/// The reorg window of a tip that has been replaced.
type Garbage = Arc<Vec<SealInterval>>;

pub(super) struct Maintenance {
    stop: AtomicBool,
    /// Freeing a group or a key directory takes too long for a commit.
    garbage: (Sender<Garbage>, Receiver<Garbage>),
    freeing: Mutex<()>,
    /// The last failure, and when to try again.
    failure: Mutex<Option<(Error, Duration)>>,
}

impl Maintenance {
    pub(super) fn new() -> Self {
        Self {
            stop: AtomicBool::new(false),
            garbage: crossbeam_channel::bounded(1),
            freeing: Mutex::default(),
            failure: Mutex::default(),
        }
    }

    pub(super) fn free_later(&self, garbage: Garbage) {
        // With the queue full, they are freed here after all.
        let _ = self.garbage.0.try_send(garbage);
    }

    /// Returns whether there was any.
    fn free_garbage(&self) -> bool {
        // Whoever finds nothing to free must know that the runs in it have been let go of.
        let _freeing = self.freeing.lock();
        self.garbage.1.try_recv().is_ok()
    }

    pub(super) fn failure(&self) -> Option<Error> {
        self.failure.lock().as_ref().map(|(error, _)| error.clone())
    }
}

impl Shared {
    /// One slice of everything that is waiting and has its turn. Returns whether there was any.
    fn step(&self, queue: &mut Queue, turn: Turn) -> bool {
        // Until the value cache has applied a group, gets have more runs to ask. So that comes before all else.
        if self.cache_slice() {
            return true;
        }
        let freed = self.maintenance.free_garbage();
        if self.read_only || self.context.check_running().is_err() {
            return freed;
        }
        let now = self.context.disk.now();
        let paused = self.maintenance.failure.lock().as_ref().is_some_and(|&(_, until)| now < until);
        let did_maintenance = !paused && {
            let result = self.watch_files(now, queue).and_then(|()| self.maintenance_slice(queue, turn.maintains));
            let result = self.context.noting_damage(result);
            let failure = result.as_ref().err().inspect(|error| {
                tracing::warn!(%error, "background work failed and will be tried again");
                telemetry::add(Counter::BackgroundErrors, 1);
            });
            *self.maintenance.failure.lock() = failure.map(|error| (error.clone(), now + RETRY));
            result.unwrap_or(false)
        };
        let warmed = turn.jobs != Due::Late && self.warm_slice(queue);
        self.scheduler.step(queue, turn.jobs) | did_maintenance | warmed | freed
    }

    /// Does one slice of maintenance. A stale manifest is written at once. Deleting, archiving and zeroing wait for
    /// their turn.
    fn maintenance_slice(&self, queue: &mut Queue, has_turn: bool) -> Result<bool> {
        let deleted = (has_turn || self.context.discarded_runs() > MAX_DISCARDED) && self.context.delete_slices()?;
        // If eras cannot be archived, the other chores must still go on, since they free the disk.
        let retired = if has_turn { self.retire_slice(queue) } else { Ok(false) };
        let pruned = has_turn && self.auto_prune_slice();
        let stale = self.scheduler.manifest_is_stale.load(Relaxed);
        if stale {
            self.update_manifest(queue)?;
        }
        Ok((has_turn && self.segments.prepare_spare(queue)?) | deleted | retired? | pruned | stale)
    }

    fn has_work_left(&self) -> bool {
        let has_chores = self.context.discarded_runs() > 0 || self.segments.owes_spare();
        has_chores || self.caches.warmer.is_running() || !self.scheduler.unfinished().is_empty()
    }

    /// Brings the manifest up to the tip.
    fn update_manifest(&self, queue: &mut Queue) -> Result<()> {
        let mut durable = self.durable.lock();
        // Cleared before the tip is read, so that a change after that is not missed.
        self.scheduler.manifest_is_stale.swap(false, SeqCst);
        let recorded = durable.record(&self.tip.load_full(), queue);
        recorded.inspect_err(|_| self.scheduler.manifest_is_stale.store(true, Relaxed))?;
        durable.release_log(&self.segments)
    }

    pub(super) fn finish_background_work(&self, queue: &mut Queue) -> Result<()> {
        let layout = self.tip.load().state.layout.clone();
        layout.jobs().try_for_each(|job| self.scheduler.wait(job))?;
        drop(layout);
        self.finish_retiring(queue)?;
        self.finish_auto_pruning()?;
        self.tidy(queue)
    }

    /// Leaves the files as the next process should find them.
    fn close(&self, writer: &mut Writer) -> Result<()> {
        self.scheduler.unfinished().iter().filter(|job| !job.can_resume()).for_each(|job| job.abandon());
        self.mend_lost_files(&mut writer.queue)?;
        self.rewrite_lost_log(writer)?;
        // A final manifest counts every log record, so that damage to the last one cannot pass for a torn write. The
        // store opens without it too.
        self.tidy(&mut writer.queue)
    }

    /// Brings the manifest up to the tip, and deletes all that this frees.
    pub(super) fn tidy(&self, queue: &mut Queue) -> Result<()> {
        self.maintenance.free_garbage();
        self.caches.warmer.let_go_of_runs();
        while self.context.delete_slice()? {}
        self.update_manifest(queue)?;
        while self.context.delete_slice()? || self.sweep_slice()? {}
        *self.maintenance.failure.lock() = None;
        Ok(())
    }
}

impl Store {
    /// Waits for the flushes and merges that are owed now, records them, and deletes the files that nothing needs.
    pub fn wait_for_merges(&self) -> Result<()> {
        let shared = &*self.shared;
        if shared.read_only {
            return Ok(());
        }
        shared.context.noting_damage(shared.finish_background_work(&mut shared.context.disk.queue(&[])))
    }

    /// Does one slice of background work on this thread, and returns whether there was any. Not part of the stable API.
    #[doc(hidden)]
    pub fn step_background(&self) -> bool {
        self.shared.step(&mut self.shared.context.disk.queue(&[]), Turn::FULL_SPEED)
    }
}

/// Dropping this closes the store.
pub(super) struct Threads {
    shared: Arc<Shared>,
    handles: Vec<JoinHandle<()>>,
}

impl Threads {
    pub(super) fn start(shared: &Arc<Shared>, cpus: &[Option<usize>]) -> Result<Self> {
        let mut threads = Self { shared: shared.clone(), handles: Vec::new() };
        for &cpu in cpus {
            let own = shared.clone();
            let handle = cores::spawn("colestore-merge", cpu, move || work(&own, cpu));
            threads
                .handles
                .push(handle.map_err(|error| Error::io("start a merge thread for", &shared.context.dir, error))?);
            shared.context.has_merge_threads.store(true, Relaxed);
        }
        Ok(threads)
    }
}

fn work(shared: &Shared, cpu: Option<usize>) {
    /// Writers must not wait for a thread that has died.
    struct HaltOnPanic<'a>(&'a Shared);
    impl Drop for HaltOnPanic<'_> {
        fn drop(&mut self) {
            if std::thread::panicking() {
                self.0.context.halt(&"a merge thread panicked");
            }
        }
    }
    let _guard = HaltOnPanic(shared);
    let mut queue = shared.context.disk.queue(cpu.as_slice());
    cores::enable_give_way();
    let context = &*shared.context;
    let mut pacer = Pacer::default();
    while !shared.maintenance.stop.load(Relaxed) {
        let now = context.disk.now();
        let turn = pacer.turn(context.activity.records(), context.pool.page_reads(), now);
        context.activity.set_gentle(turn.is_gentle && !shared.scheduler.is_pressed(turn.jobs));
        if shared.step(&mut queue, turn) {
            pacer.worked(now, context.disk.now());
        } else {
            // Small, synced pieces are for this thread's own slices. A rewind or a prune writes on its caller's thread and
            // reads the same flag. Somebody waits for those, so they must not be slowed while this thread rests.
            context.activity.set_gentle(false);
            let poll = turn.poll.filter(|_| shared.has_work_left());
            let _ = context.work_signal.receiver.recv_timeout(poll.unwrap_or(RETRY));
        }
    }
    shared.context.work_signal.notify();
}

impl Drop for Threads {
    fn drop(&mut self) {
        let shared = &*self.shared;
        shared.maintenance.stop.store(true, Relaxed);
        shared.context.work_signal.notify();
        // A thread that panicked has halted the store, which is all that matters here.
        self.handles.drain(..).for_each(|handle| drop(handle.join()));
        shared.context.has_merge_threads.store(false, Relaxed);
        shared.context.prefetcher.close();
        if shared.read_only || shared.context.check_running().is_err() {
            return;
        }
        if let Err(error) = shared.close(&mut shared.writer.lock()) {
            tracing::warn!(%error, "could not write the manifest on closing");
        }
    }
}

#[cfg(test)]
mod tests {
    use colestore_runtime::SimDisk;

    use crate::merge::Due;
    use crate::{Block, Options, Params};

    #[test]
    fn a_flush_keeps_in_step_with_arriving_blocks_and_ends_before_its_seal() {
        let mut params = Params::default();
        params.group_size = 10_000;
        let store = Options::new().params(params).simulated(&SimDisk::new(1)).create("/store").unwrap();
        let shared = &store.shared;
        let mut busy_blocks = 0;
        let mut queue = shared.context.disk.queue(&[]);
        for height in 1..20u64 {
            let mut block = Block::new(height);
            (0..1_000).fold(&mut block, |block, key| block.put((height * 1_000 + key).to_le_bytes(), "value"));
            store.commit(&block).unwrap();
            let slices = std::iter::repeat_with(|| shared.scheduler.step(&mut queue, Due::InStep(1.0)))
                .take_while(|&did| did)
                .count();
            assert!(slices <= 4, "block {height} met {slices} slices");
            busy_blocks += u32::from(slices > 0);
        }
        assert!(busy_blocks >= 5 && shared.scheduler.unfinished().is_empty(), "{busy_blocks}");
    }
}
