//! Changes the retention, and rewrites runs to free their history at once.
//!
//! A pruned copy has the same root as its run, and takes its place only in new states. A snapshot or an export that
//! began earlier goes on reading the copy that it has.

use std::io;
use std::sync::Arc;

use colestore_runtime::{PAGE, Queue};

use crate::merge::Task;
use crate::reorg::Tip;
use crate::run::Run;
use crate::settings::{Settings, validate_retention};
use crate::state::State;
use crate::store::{Shared, Store};
use crate::telemetry::{self, Counter, Timer};
use crate::{Error, Height, Result, Retention};

/// Every step of a prune ends with a second manifest, and perhaps with the record of an era.
const MANIFEST_ROOM: u64 = 4 * PAGE as u64;

/// What [`Store::prune`] did.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct PruneReport {
    /// The bytes of runs given up. Those that an open snapshot reads go when it is dropped.
    pub bytes_freed: u64,
    /// The lowest readable height.
    pub lowest_read: Option<Height>,
}

impl Store {
    /// Changes the retention, durably. Merges prune from now on; [`prune`](Self::prune) frees the space at once.
    ///
    /// Returns the lowest readable height. That never falls, so a longer retention takes effect from there.
    pub fn set_retention(&self, retention: Retention) -> Result<Option<Height>> {
        validate_retention(retention)?;
        self.shared.change_settings(|settings| Settings { retention, ..settings })?;
        Ok(self.snapshot().lowest_read())
    }

    /// Keeps only what the last `keep` blocks need, from now on, and returns when the space is free. The runs are
    /// rewritten one by one on the calling thread, while commits and reads go on.
    ///
    /// On a full disk it first gives up unfinished merges and the log's spare room. If that is not enough, the error
    /// says how many bytes it needs.
    pub fn prune(&self, keep: u64) -> Result<PruneReport> {
        let shared = &*self.shared;
        validate_retention(Retention::Blocks(keep))?;
        let _one_at_a_time = shared.pruning.lock();
        let started = shared.context.disk.now();
        let mut prune = Prune { shared, keep, queue: shared.context.disk.queue(&[]), bytes_freed: 0, bytes_needed: 0 };
        let pruned = match prune.has_ample_room().then(|| prune.beside_merges()) {
            Some(result) if !result.as_ref().is_err_and(Error::is_full_disk) => result,
            _ => prune.on_full_disk(),
        };
        shared.context.noting_damage(pruned)?;
        telemetry::add(Counter::PrunedBytes, prune.bytes_freed);
        telemetry::record(Timer::Prune, shared.context.disk.now() - started);
        Ok(PruneReport { bytes_freed: prune.bytes_freed, lowest_read: self.snapshot().lowest_read() })
    }
}

/// One call of `Store::prune`.
struct Prune<'a> {
    shared: &'a Shared,
    keep: u64,
    queue: Queue,
    bytes_freed: u64,
    /// The most room that the step under way can need.
    bytes_needed: u64,
}

impl Prune<'_> {
    /// Whether the disk has room for the unfinished merges and a copy of any run.
    fn has_ample_room(&self) -> bool {
        let context = &self.shared.context;
        let largest_run = self.shared.tip.load().runs().iter().map(|run| run.disk_bytes()).max().unwrap_or(0);
        let needed = self.bytes_of_merges() + largest_run + MANIFEST_ROOM;
        context.disk.free_space(&context.dir).is_ok_and(|free| free >= needed)
    }

    fn bytes_of_merges(&self) -> u64 {
        self.shared.scheduler.unfinished().iter().map(|job| job.input_bytes()).sum()
    }

    fn beside_merges(&mut self) -> Result<()> {
        let floor = self.raise_floor()?;
        // Merges that are under way started with the old floor, so their runs need pruning too.
        self.finish_merges()?;
        self.rewrite_runs(floor)?;
        // Merges that started meanwhile still read the old files.
        self.finish_merges()
    }

    /// Frees what costs nothing, and keeps merges from taking that room until the runs are pruned.
    fn on_full_disk(&mut self) -> Result<()> {
        let shared = self.shared;
        let mut prune_alone = || {
            let hold = shared.scheduler.hold_jobs();
            shared.writer()?.log.give_up_spare_room()?;
            while shared.context.delete_slice()? {}
            let floor = self.raise_floor()?;
            self.rewrite_runs(floor)?;
            drop(hold);
            self.finish_merges()?;
            self.rewrite_runs(floor)
        };
        prune_alone().map_err(|error| self.with_room_needed(error))
    }

    /// Sets the retention, and deletes the eras, the runs and the log that lie below it whole. Returns the new floor.
    fn raise_floor(&mut self) -> Result<Height> {
        let shared = self.shared;
        let held = || {
            let tip = shared.tip.load();
            let archived = tip.state.layout.archive().map_or(0, |archive| archive.disk_bytes());
            archived + tip.runs().iter().map(|run| run.disk_bytes()).sum::<u64>()
        };
        self.bytes_needed = MANIFEST_ROOM;
        let before = held();
        shared.change_settings(|settings| Settings { retention: Retention::Blocks(self.keep), ..settings })?;
        shared.finish_retiring(&mut self.queue)?;
        self.bytes_freed += before.saturating_sub(held());
        shared.tidy(&mut self.queue)?;
        Ok(shared.tip.load().state.floor)
    }

    fn finish_merges(&mut self) -> Result<()> {
        self.bytes_needed = self.bytes_of_merges() + MANIFEST_ROOM;
        self.shared.finish_background_work(&mut self.queue)
    }

    /// Begins with the run that needs the least room, since each one frees some for the next.
    fn rewrite_runs(&mut self, floor: Height) -> Result<()> {
        let shared = self.shared;
        loop {
            let tip = shared.tip.load_full();
            let unpruned = tip.runs().into_iter().filter(|run| needs_pruning(run, floor, &tip));
            let Some(run) = unpruned.min_by_key(|run| run.bytes_after_pruning(floor)) else { return Ok(()) };
            drop(tip);
            self.bytes_needed = run.disk_bytes() + MANIFEST_ROOM;
            let task = Task::merge(&shared.context, run.spec().clone(), &[&run.body], floor, &mut self.queue)?;
            let pruned = task.complete(&mut self.queue)?;
            self.bytes_freed += run.disk_bytes().saturating_sub(pruned.disk_bytes());
            shared.substitute(run, pruned, floor)?;
            shared.tidy(&mut self.queue)?;
        }
    }

    fn with_room_needed(&self, error: Error) -> Error {
        if !error.is_full_disk() {
            return error;
        }
        let context = &self.shared.context;
        while context.delete_slice().unwrap_or(false) {}
        let free = context.disk.free_space(&context.dir).unwrap_or(0);
        let cause = format!(
            "No space left on device: its next step needs up to {} bytes, and {free} are free",
            self.bytes_needed
        );
        Error::io("prune", &context.dir, io::Error::new(io::ErrorKind::StorageFull, cause))
    }
}

/// Whether `floor` drops something from a run. A run that a group of the reorg window is read back from stays whole.
pub(crate) fn needs_pruning(run: &Run, floor: Height, tip: &Tip) -> bool {
    let spec = run.spec();
    let position = run.position();
    if !position.holds_blocks() {
        return false;
    }
    let rebuilds_window_group =
        position.level == 1 && position.first_group + position.index + 1 >= tip.intervals[0].layout.seals;
    spec.first < floor && spec.floor < floor && spec.floor <= run.last() && !rebuilds_window_group
}

impl Shared {
    pub(crate) fn change_settings(&self, change: impl FnOnce(Settings) -> Settings) -> Result<()> {
        let mut writer = self.writer()?;
        let old = self.tip.load_full();
        let tip = Tip::trimmed(State::clone(&old.state), old.intervals.clone(), change(old.settings), old.log);
        drop(old);
        self.publish_with_manifest(&mut writer, tip)
    }

    /// Publishes a tip in which `pruned` takes the place of `run`.
    fn substitute(&self, run: Arc<Run>, pruned: Arc<Run>, floor: Height) -> Result<()> {
        let _writer = self.writer()?;
        let tip = self.tip.load_full();
        // A deep rewind may have brought the run back into the window.
        if needs_pruning(&run, floor, &tip) {
            run.supersede(&pruned)?;
            self.scheduler.use_newest_copies();
            self.publish(tip.refreshed());
        }
        Ok(())
    }
}
