//! Changes the retention, and rewrites runs to free their history at once.
//!
//! A pruned copy has the same root as its run, and takes its place only in new states. A snapshot or an export that
//! began earlier goes on reading the copy that it has.

use std::sync::Arc;

use super::options::validate_retention;
use super::{Shared, Store};
use crate::merge::Task;
use crate::reorg::{Settings, Tip};
use crate::run::Run;
use crate::state::State;
use crate::telemetry::{self, Counter, Timer};
use crate::{Height, Result, Retention};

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
    pub fn prune(&self, keep: u64) -> Result<PruneReport> {
        let shared = &*self.shared;
        let _one_at_a_time = shared.pruning.lock();
        let started = shared.context.disk.now();
        let held = || {
            let tip = shared.tip.load();
            let archived = tip.state.layout.archive().map_or(0, |archive| archive.disk_bytes());
            archived + tip.runs().iter().map(|run| run.disk_bytes()).sum::<u64>()
        };
        let before = held();
        self.set_retention(Retention::Blocks(keep))?;
        let mut queue = shared.context.disk.queue(&[]);
        shared.finish_retiring(&mut queue)?;
        let mut bytes_freed = before.saturating_sub(held());
        let floor = shared.tip.load().state.floor;
        // Merges that are under way started with the old floor.
        self.wait_for_merges()?;

        loop {
            let tip = shared.tip.load_full();
            let Some(run) = tip.runs().into_iter().rev().find(|run| needs_pruning(run, floor, &tip)) else { break };
            drop(tip);
            let task = Task::merge(&shared.context, run.spec().clone(), &[&run.body], floor, &mut queue)?;
            let pruned = task.complete(&mut queue)?;
            if pruned.link() != run.link() {
                return Err(shared.context.inconsistent("a run no longer hashes to its root"));
            }
            bytes_freed += run.disk_bytes().saturating_sub(pruned.disk_bytes());
            shared.substitute(run, pruned, floor)?;
            shared.tidy(&mut queue)?;
        }
        // Merges that started meanwhile still read the old files.
        self.wait_for_merges()?;
        telemetry::add(Counter::PrunedBytes, bytes_freed);
        telemetry::record(Timer::Prune, shared.context.disk.now() - started);
        Ok(PruneReport { bytes_freed, lowest_read: self.snapshot().lowest_read() })
    }
}

/// Whether `floor` drops something from a run. A run that a group of the reorg window is read back from stays whole.
fn needs_pruning(run: &Run, floor: Height, tip: &Tip) -> bool {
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
    pub(super) fn change_settings(&self, change: impl FnOnce(Settings) -> Settings) -> Result<()> {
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
            run.supersede(&pruned);
            self.publish(tip.refreshed());
        }
        Ok(())
    }
}
