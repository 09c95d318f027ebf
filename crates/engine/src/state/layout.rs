//! The runs that the digest covers between two seals, and the flush and the merges that later seals will need.

use std::sync::Arc;

use colestore_proof::internal::Hash;
use colestore_runtime::Queue;

use super::provider::{RunProvider, merged_position};
use super::runs::Runs;
use super::schedule::{arrival, positions};
use crate::cache::SealId;
use crate::context::StoreContext;
use crate::directory::Keys;
use crate::era::Archive;
use crate::group::Group;
use crate::merge::{AnyJob, RunJob};
use crate::run::{Position, Run, RunKey};
use crate::{Digest, Height, Params, Result};

#[derive(Clone)]
pub(crate) struct Layout {
    pub(crate) seals: u64,
    /// Names the last of them.
    pub(crate) seal: SealId,
    pub(crate) runs: Runs,
    /// The height of the last seal, and the flush of the group that it ended.
    pub(crate) sealed: Option<(Height, Arc<RunJob>)>,
    merges: Vec<Arc<RunJob>>,
}

/// The group that a seal has ended.
pub(crate) enum Waiting<'a> {
    InMemory(&'a Arc<Group>),
    /// Only its run is at hand, as in recovery.
    Flushed(Arc<Run>),
}

impl Layout {
    /// The layout after `seals` seals, from the runs that the schedule lists. Unless that is 0, call `set_waiting` next.
    pub(crate) fn new(seals: u64, runs: Runs, provider: RunProvider<'_>) -> Self {
        let mut merges = Vec::new();
        start_merges(&mut merges, seals, runs.open(), &runs, provider);
        Self { seals, seal: SealId::fresh(), runs, sealed: None, merges }
    }

    /// The layout after the next seal. Waits for the jobs that are due. Call `set_waiting` next.
    pub(crate) fn next(&self, provider: RunProvider<'_>) -> Result<Self> {
        let params = &provider.context.params;
        let seals = self.seals + 1;
        let mut merges: Vec<_> = self.merges.iter().map(refreshed).collect();
        let mut open: Vec<_> = self.runs.open().iter().map(Run::newest).collect();
        if let Some((_, flush)) = &self.sealed {
            open.push(provider.scheduler.product_at_seal(flush)?.newest());
        }
        skip_merges_done(&mut open, &positions(self.runs.first_group(), seals, params), provider);
        loop {
            start_merges(&mut merges, seals, &open, &self.runs, provider);
            let Some(due) = merges.iter().position(|job| arrival(job.key.position, params) <= seals) else { break };
            let merged = provider.scheduler.product_at_seal(&merges.remove(due))?;
            let start = open.partition_point(|run| run.position().level >= merged.position().level);
            open.splice(start..start + params.size_ratio as usize, [merged]);
        }
        let runs = self.runs.after_seal(open, provider)?;
        if runs.open().is_empty() {
            // An era has just ended, and closes as it stands.
            merges.clear();
        }
        Ok(Self { seals, seal: SealId::fresh(), runs, sealed: None, merges })
    }

    /// Names the run of the group that the last seal ended, in a block with this digest.
    pub(crate) fn flush_key(&self, digest: Digest) -> RunKey {
        let first_group = self.runs.first_group();
        RunKey { position: Position { first_group, level: 1, index: self.seals - 1 - first_group }, digest }
    }

    /// Starts the jobs for the group that the last seal ended, at `height`.
    pub(crate) fn set_waiting(&mut self, height: Height, waiting: Waiting<'_>, provider: RunProvider<'_>) {
        let (flush, keys) = match waiting {
            Waiting::InMemory(group) => {
                let keys = Keys::Group(group.clone());
                let size = self.runs.stored_size(keys.size());
                (provider.flush(self.flush_key(group.digest()), self.seals, group, size), keys)
            }
            Waiting::Flushed(run) => (RunJob::done(run.clone()), Keys::Run(run)),
        };
        self.runs.expect_group(flush.key, keys, provider);
        self.sealed = Some((height, flush));
    }

    /// The same layout with the most pruned copy of each run. This layout and its jobs keep the copies that they have.
    pub(crate) fn refreshed(&self) -> Self {
        Self {
            seals: self.seals,
            seal: self.seal,
            runs: self.runs.refreshed(),
            sealed: self.sealed.as_ref().map(|(height, flush)| (*height, refreshed(flush))),
            merges: self.merges.iter().map(refreshed).collect(),
        }
    }

    pub(crate) fn archive(&self) -> Option<&Arc<Archive>> {
        self.runs.archive()
    }

    /// The same layout with a newer archive, and without the retired eras which that has taken over.
    pub(crate) fn with_archive(mut self, archive: Option<&Arc<Archive>>) -> Self {
        archive.into_iter().for_each(|archive| self.runs.set_archive(archive));
        self
    }

    /// The archive after the next retired era has moved there, or after those below `floor` are deleted. `None` if there
    /// is nothing to do. This must be the oldest layout of the reorg window.
    pub(crate) fn next_archive(
        &self,
        context: &StoreContext,
        floor: Height,
        queue: &mut Queue,
    ) -> Result<Option<Arc<Archive>>> {
        let above_pruned = |runs: &[Arc<Run>]| self.above_pruned(runs.iter(), &context.params).unwrap_or(0);
        self.runs.next_archive(context, floor, self.sealed_at(), above_pruned, queue)
    }

    /// The hash of all that lies beneath the groups.
    pub(crate) fn chain(&self) -> &Hash {
        self.runs.hash()
    }

    pub(crate) fn sealed_at(&self) -> Option<Height> {
        self.sealed.as_ref().map(|&(height, _)| height)
    }

    /// The height that sealed a group, if that is the waiting group or lies in a run that the manifest names.
    pub(crate) fn seal_height(&self, group: u64, params: &Params) -> Option<Height> {
        let in_run = |run: &Arc<Run>| {
            run.spec().seals.get(group.checked_sub(run.position().groups(params).start)? as usize).copied()
        };
        self.runs.with_blocks().find_map(in_run).or(self.sealed_at().filter(|_| group + 1 == self.seals))
    }

    /// The height of the seal at which one of its runs arrived.
    pub(crate) fn arrival_height(&self, run: &Run, params: &Params) -> Option<Height> {
        self.seal_height(arrival(run.position(), params) - 1, params)
    }

    /// The lowest height that a deep rewind can reach without taking apart one of `runs` that is pruned.
    pub(crate) fn above_pruned<'a>(&self, runs: impl Iterator<Item = &'a Arc<Run>>, params: &Params) -> Option<Height> {
        let pruned = runs.filter(|run| run.spec().floor > 0);
        self.arrival_height(pruned.max_by_key(|run| arrival(run.position(), params))?, params)
    }

    pub(crate) fn jobs(&self) -> impl Iterator<Item = &dyn AnyJob> + Clone {
        let own = self.sealed.iter().map(|(_, flush)| flush).chain(&self.merges);
        own.map(|job| &**job as &dyn AnyJob).chain(self.runs.jobs())
    }

    /// The highest floor of its runs, those of retired eras included.
    pub(crate) fn floor(&self) -> Height {
        self.runs.with_blocks().map(|run| run.spec().floor).max().unwrap_or(0)
    }
}

/// A job that gives the most pruned copy of this job's run.
fn refreshed(job: &Arc<RunJob>) -> Arc<RunJob> {
    match job.product() {
        Some(run) if !Arc::ptr_eq(&run, &run.newest()) => RunJob::done(run.newest()),
        _ => job.clone(),
    }
}

/// Starts the merge of each level that is full after `seals` seals, when the open runs of `runs` have become `open`.
fn start_merges(merges: &mut Vec<Arc<RunJob>>, seals: u64, open: &[Arc<Run>], runs: &Runs, provider: RunProvider<'_>) {
    let params = &provider.context.params;
    for level in open.chunk_by(|a, b| a.position().level == b.position().level) {
        let Some(inputs) = level.get(..params.size_ratio as usize) else { continue };
        let position = merged_position(inputs);
        if merges.iter().any(|job| job.key.position.level == position.level) {
            continue;
        }
        // A merge that would arrive after the end of its era is not started. That end is an estimate and may be a little
        // early. It gets a margin, since a long merge that starts late would hold up the commits.
        let seals_left = runs.expected_end(open, params).map(|end| end.saturating_sub(seals));
        if seals_left.is_none_or(|left| arrival(position, params) <= seals + left + left / 8) {
            merges.push(provider.merge(seals, inputs));
        }
    }
}

/// Without a merge delay, one seal can merge through several levels, and only the last of those runs is kept. After a
/// restart that run may exist while the ones before it do not. This takes it directly, so that they are not made again.
fn skip_merges_done(open: &mut Vec<Arc<Run>>, wanted: &[Position], provider: RunProvider<'_>) {
    if let (Some(&position), Some(newest)) = (wanted.last().filter(|last| last.level > 1), open.last())
        && let Some(run) = provider.find(RunKey { position, digest: newest.spec().key.digest })
    {
        open.splice(wanted.len() - 1.., [run]);
    }
}
