//! Gives a new layout the runs that it needs: an existing one where there is one, and otherwise a job that makes it.

use std::sync::Arc;

use super::schedule::arrival;
use crate::context::StoreContext;
use crate::era::{EndedEra, Era};
use crate::group::Group;
use crate::merge::{RunJob, RunSource, Scheduler};
use crate::run::{GroupSize, Position, Run, RunKey, RunSpec};

#[derive(Clone, Copy)]
pub(crate) struct RunProvider<'a> {
    pub(crate) context: &'a Arc<StoreContext>,
    pub(crate) scheduler: &'a Scheduler,
    /// Runs that exist already and need no job.
    pub(crate) existing: &'a [Arc<Run>],
}

impl RunProvider<'_> {
    pub(crate) fn find(&self, key: RunKey) -> Option<Arc<Run>> {
        self.existing.iter().find(|run| run.spec().key == key).cloned()
    }

    /// The flush of the group that ended at seal number `seal`.
    pub(super) fn flush(&self, key: RunKey, seal: u64, group: &Arc<Group>, size: Option<GroupSize>) -> Arc<RunJob> {
        self.find(key).map(RunJob::done).unwrap_or_else(|| {
            let link = group.link().expect("a sealed group has entries");
            let sizes = size.into_iter().collect();
            let spec = RunSpec { key, first: link.first, seals: vec![link.last], sizes, floor: 0 };
            self.scheduler.start(key, RunSource::Flush(spec, group.clone()), seal, 1)
        })
    }

    /// The merge of a level's oldest runs, which starts at seal number `seal`.
    pub(super) fn merge(&self, seal: u64, inputs: &[Arc<Run>]) -> Arc<RunJob> {
        let key = RunKey { position: merged_position(inputs), digest: inputs[inputs.len() - 1].spec().key.digest };
        self.find(key).map(RunJob::done).unwrap_or_else(|| {
            let seals = inputs.iter().flat_map(|run| run.spec().seals.iter().copied()).collect();
            let sizes = inputs.iter().flat_map(|run| run.spec().sizes.iter().copied()).collect();
            let spec = RunSpec { key, first: inputs[0].spec().first, seals, sizes, floor: 0 };
            let due = arrival(key.position, &self.context.params);
            self.scheduler.start(key, RunSource::Merge(spec, inputs.to_vec()), seal, due.saturating_sub(seal))
        })
    }

    /// The compaction that makes the bottom run beneath the era after `closed`. The caller sets when it is due.
    pub(super) fn compaction(&self, closed: &EndedEra) -> Arc<RunJob> {
        let first_group = closed.era.plan.first_group + closed.era.directory.groups;
        let newest = &closed.era.runs[closed.era.runs.len() - 1];
        let key = RunKey { position: Position::bottom(first_group), digest: newest.spec().key.digest };
        self.find(key).map(RunJob::done).unwrap_or_else(|| {
            let source =
                RunSource::Compaction(RunSpec::derived(key, newest.last()), closed.readable_runs().cloned().collect());
            self.scheduler.start(key, source, first_group + 1, 1)
        })
    }

    /// The checkpoint of an era's directory, if it lacks that. Its time counts from the arrival of the era's first
    /// `due_after` groups, so that restarts cannot put it off for ever.
    pub(super) fn checkpoint(&self, era: &Era, due_after: u64) -> Option<Arc<RunJob>> {
        let spec = era.missing_checkpoint()?;
        Some(self.find(spec.key).map(RunJob::done).unwrap_or_else(|| {
            let (key, seal) = (spec.key, era.plan.first_group + due_after + 1);
            self.scheduler.start(
                key,
                RunSource::Checkpoint(spec, era.directory.clone()),
                seal,
                era.plan.checkpoint_seals(era.plan.is_full(&self.context.params, era.group_sizes())),
            )
        }))
    }
}

/// The position of the run that replaces a level's oldest T runs.
pub(super) fn merged_position(inputs: &[Arc<Run>]) -> Position {
    let oldest = inputs[0].position();
    Position { level: oldest.level + 1, index: oldest.index / inputs.len() as u64, ..oldest }
}
