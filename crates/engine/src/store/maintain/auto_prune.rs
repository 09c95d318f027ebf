//! Prunes, in the background, the runs of a `compact` store that hold mostly expired versions.
//!
//! Merges prune as they go, but a short era has no merge, and a closed era has none either. When a few keys get long
//! values again and again, those eras would keep hundreds of megabytes that nobody can read.
//!
//! A merge thread must not wait for the writer. So the pruned copy waits here, and the next tip that is published adopts it.

use std::sync::Arc;

use parking_lot::Mutex;

use super::prune::needs_pruning;
use crate::Result;
use crate::merge::{RunJob, RunSource};
use crate::reorg::Tip;
use crate::run::Run;
use crate::store::Shared;

/// A run is rewritten if that frees half of it, and at least this much.
const LEAST_BYTES_FREED: u64 = 512 << 10;

/// The run that is being pruned, and the job that makes its copy.
#[derive(Default)]
pub(crate) struct AutoPrune(Mutex<Option<(Arc<Run>, Arc<RunJob>)>>);

impl Shared {
    /// Starts to prune the next run, or publishes the one that is done. Returns whether there was anything to do.
    pub(crate) fn auto_prune_slice(&self) -> bool {
        let Some(job) = self.auto_prune_job() else { return false };
        // While no blocks come, nobody else publishes.
        let Some(_writer) = job.is_done().then(|| self.writer.try_lock()).flatten() else { return false };
        self.publish(Tip::clone(&self.tip.load()));
        true
    }

    pub(crate) fn finish_auto_pruning(&self) -> Result<()> {
        while let Some(job) = self.auto_prune_job() {
            self.scheduler.wait(&*job)?;
            let _writer = self.writer()?;
            self.publish(Tip::clone(&self.tip.load()));
        }
        Ok(())
    }

    /// The job under way. If there is none, this starts one for the oldest run that is worth it.
    fn auto_prune_job(&self) -> Option<Arc<RunJob>> {
        let mut current = self.auto_prune.0.lock();
        let tip = self.tip.load();
        // A merge, a prune or the end of an era may have taken the run away meanwhile.
        current.take_if(|(run, _)| !tip.state.layout.runs.readable().iter().any(|other| Arc::ptr_eq(other, run)));
        if current.is_none() && self.context.check_running().is_ok() {
            let run = tip.state.layout.runs.readable().iter().find(|run| is_worth_pruning(run, &tip))?;
            let source = RunSource::Prune(run.clone(), tip.state.floor);
            *current = Some((run.clone(), self.scheduler.start(run.spec().key, source, tip.state.layout.seals, 1)));
        }
        current.as_ref().map(|(_, job)| job.clone())
    }

    /// The tip with the pruned copy, if one is done. The caller holds `writer`, and publishes the result.
    pub(crate) fn adopt_pruned_copy(&self, tip: Tip) -> Tip {
        let done = self.auto_prune.0.lock().take_if(|(_, job)| job.is_done());
        let Some((run, pruned)) = done.and_then(|(run, job)| Some((run, job.product()?))) else { return tip };
        if let Err(error) = run.supersede(&pruned) {
            self.context.halt(&error);
            return tip;
        }
        self.scheduler.use_newest_copies();
        tip.refreshed()
    }
}

/// The run must also have arrived below the floor. Then no rewind can ever need to take it apart.
fn is_worth_pruning(run: &Arc<Run>, tip: &Tip) -> bool {
    let state = &tip.state;
    let kept = run.bytes_after_pruning(state.floor);
    run.knows_its_live_bytes()
        && run.disk_bytes() >= kept + kept.max(LEAST_BYTES_FREED)
        && needs_pruning(run, state.floor, tip)
        && state.layout.arrival_height(run, &state.context.params).is_some_and(|arrival| arrival <= state.floor)
}
