//! The runs that the digest covers between two seals, and the jobs that later seals will need.
//!
//! Runs arrive and merge in the open era. The code treats a `classic` store as one era that never ends. Its runs are
//! hashed as links of the hash chain, and not into an era's hash.

use std::sync::Arc;

use colestore_proof::internal::{Hash, ZERO, link_hash};

use super::eras::Eras;
use super::provider::{RunProvider, merged_position, size_of_group};
use super::schedule::{arrival, positions};
use crate::context::StoreContext;
use crate::directory::Keys;
use crate::era::Archive;
use crate::group::Group;
use crate::merge::Job;
use crate::run::{Position, Run, RunKey};
use crate::{Digest, Height, Params, Result};

#[derive(Clone)]
pub(crate) struct Layout {
    pub(crate) seals: u64,
    /// The runs of the open era, oldest first.
    pub(crate) runs: Vec<Arc<Run>>,
    /// `None` under `classic`.
    pub(crate) eras: Option<Eras>,
    /// What a read of a recent height goes through, oldest first: the bottom run, the closed era's runs, and `runs`.
    pub(crate) readable: Vec<Arc<Run>>,
    /// The last is the hash of all beneath the groups. Under `classic`, `chains[i]` covers the first `i` runs.
    pub(crate) chains: Vec<Hash>,
    /// The height of the last seal, and the flush of the group that it ended.
    pub(crate) sealed: Option<(Height, Arc<Job>)>,
    merges: Vec<Arc<Job>>,
}

/// The group that a seal has ended.
pub(crate) enum Waiting<'a> {
    InMemory(&'a Arc<Group>),
    /// Only its run is at hand, as in recovery.
    Flushed(Arc<Run>),
}

impl Layout {
    /// The layout after `seals` seals, from the runs that the schedule lists. Unless that is 0, call `set_waiting` next.
    pub(crate) fn new(seals: u64, runs: Vec<Arc<Run>>, eras: Option<Eras>, provider: RunProvider<'_>) -> Self {
        let mut layout =
            Self { seals, runs, eras, readable: Vec::new(), chains: Vec::new(), sealed: None, merges: Vec::new() };
        layout.start_merges(provider);
        layout.list_readable();
        layout.hash_chain(provider.context);
        layout
    }

    /// The layout after the next seal. Waits for the jobs that are due. Call `set_waiting` next.
    pub(crate) fn next(&self, provider: RunProvider<'_>) -> Result<Self> {
        let params = &provider.context.params;
        let mut next = Self { seals: self.seals + 1, sealed: None, ..self.refreshed() };
        if let Some((_, flush)) = &self.sealed {
            next.runs.push(provider.scheduler.run_at_seal(flush)?.newest());
        }
        next.skip_merges_done(provider);
        loop {
            next.start_merges(provider);
            let Some(due) = next.merges.iter().position(|job| arrival(job.key.position, params) <= next.seals) else {
                break;
            };
            let merged = provider.scheduler.run_at_seal(&next.merges.remove(due))?;
            let start = next.runs.partition_point(|run| run.position().level >= merged.position().level);
            next.runs.splice(start..start + params.size_ratio as usize, [merged]);
        }
        if let Some(eras) = &mut next.eras {
            eras.advance(next.runs.clone(), provider)?;
            if eras.open.runs.is_empty() {
                // An era has just ended, and closes as it stands.
                next.runs.clear();
                next.merges.clear();
            }
        }
        next.list_readable();
        next.hash_chain(provider.context);
        Ok(next)
    }

    /// Names the run of the group that the last seal ended, in a block with this digest.
    pub(crate) fn flush_key(&self, digest: Digest) -> RunKey {
        let first_group = self.first_group();
        RunKey { position: Position { first_group, level: 1, index: self.seals - 1 - first_group }, digest }
    }

    /// Starts the jobs for the group that the last seal ended, at `height`.
    pub(crate) fn set_waiting(&mut self, height: Height, waiting: Waiting<'_>, provider: RunProvider<'_>) {
        let flush = match &waiting {
            Waiting::InMemory(group) => provider.flush(self.flush_key(group.digest()), self.seals, group),
            Waiting::Flushed(run) => Job::done(run.clone()),
        };
        if let Some(eras) = &mut self.eras {
            let (size, keys) = match waiting {
                Waiting::InMemory(group) => (size_of_group(group), Keys::Group(group.clone())),
                Waiting::Flushed(run) => (run.spec().sizes[0], Keys::Runs(vec![run])),
            };
            eras.expect_group(height, flush.key.digest, size, keys, provider);
        }
        self.sealed = Some((height, flush));
    }

    /// The number of groups before the open era.
    pub(crate) fn first_group(&self) -> u64 {
        self.eras.as_ref().map_or(0, |eras| eras.open.plan.first_group)
    }

    /// Without a merge delay, one seal can merge through several levels, and only the last of those runs is kept. After
    /// a restart that run may exist while the ones before it do not. This takes it directly, so that they are not made
    /// again.
    fn skip_merges_done(&mut self, provider: RunProvider<'_>) {
        let wanted = positions(self.first_group(), self.seals, &provider.context.params);
        if let (Some(&position), Some(newest)) = (wanted.last().filter(|last| last.level > 1), self.runs.last())
            && let Some(run) = provider.find(RunKey { position, digest: newest.spec().key.digest })
        {
            self.runs.splice(wanted.len() - 1.., [run]);
        }
    }

    /// The same layout with the most pruned copy of each run. This layout and its jobs keep the copies that they have.
    pub(crate) fn refreshed(&self) -> Self {
        let refresh = |job: &Arc<Job>| match job.run() {
            Some(run) if !Arc::ptr_eq(&run, &run.newest()) => Job::done(run.newest()),
            _ => job.clone(),
        };
        let mut layout = Self {
            seals: self.seals,
            runs: self.runs.iter().map(Run::newest).collect(),
            eras: self.eras.as_ref().map(Eras::refreshed),
            readable: Vec::new(),
            chains: self.chains.clone(),
            sealed: self.sealed.as_ref().map(|(height, flush)| (*height, refresh(flush))),
            merges: self.merges.iter().map(refresh).collect(),
        };
        layout.list_readable();
        layout
    }

    pub(crate) fn archive(&self) -> Option<&Arc<Archive>> {
        self.eras.as_ref().map(|eras| &eras.archive)
    }

    /// The same layout with a newer archive, and without the retired eras which that has taken over.
    pub(crate) fn with_archive(mut self, archive: Option<&Arc<Archive>>) -> Self {
        if let Some((eras, archive)) = self.eras.as_mut().zip(archive) {
            eras.set_archive(archive);
        }
        self
    }

    fn start_merges(&mut self, provider: RunProvider<'_>) {
        let params = &provider.context.params;
        for level in self.runs.chunk_by(|a, b| a.position().level == b.position().level) {
            let Some(inputs) = level.get(..params.size_ratio as usize) else { continue };
            let position = merged_position(inputs);
            let is_started = self.merges.iter().any(|job| job.key.position.level == position.level);
            if !is_started && self.may_arrive(position, params) {
                self.merges.push(provider.merge(self.seals, inputs));
            }
        }
    }

    /// Whether a merged run is likely to arrive before its era ends. One that is due now always does.
    fn may_arrive(&self, position: Position, params: &Params) -> bool {
        let Some(eras) = &self.eras else { return true };
        let sizes = self.runs.iter().flat_map(|run| run.spec().sizes.iter().copied());
        let last_seal = self.first_group() + eras.open.plan.expected_groups(params, sizes) + 1;
        // The estimate may be a little short, and a long merge that starts late would hold up the commits.
        let seals_left = last_seal.saturating_sub(self.seals);
        arrival(position, params) <= self.seals + seals_left + seals_left / 8
    }

    fn list_readable(&mut self) {
        let closed = self.eras.iter().filter_map(Eras::closed).flat_map(|closed| closed.readable_runs());
        self.readable = closed.chain(&self.runs).cloned().collect();
    }

    fn hash_chain(&mut self, context: &StoreContext) {
        if let Some(eras) = &self.eras {
            self.chains = vec![eras.hash(context)];
            return;
        }
        self.chains = vec![ZERO];
        for (index, run) in self.runs.iter().enumerate() {
            self.chains.push(link_hash(context.params.hash, &run.link(), &self.chains[index]));
        }
    }

    /// The hash of all that lies beneath the groups.
    pub(crate) fn chain(&self) -> &Hash {
        &self.chains[self.chains.len() - 1]
    }

    pub(crate) fn sealed_at(&self) -> Option<Height> {
        self.sealed.as_ref().map(|&(height, _)| height)
    }

    /// Every run that the manifest must name for this layout. Each era's are together, from the oldest era on: its bottom
    /// run, its own runs from oldest to newest, and its directory's checkpoint.
    pub(crate) fn stored_runs(&self) -> impl Iterator<Item = &Arc<Run>> {
        let ended = self.eras.iter().flat_map(|eras| &eras.ended).flat_map(|ended| ended.stored_runs());
        ended.chain(&self.runs).chain(self.eras.iter().flat_map(|eras| &eras.open.directory.checkpoint))
    }

    /// Those of `stored_runs` that hold blocks, oldest first.
    pub(crate) fn block_runs(&self) -> impl Iterator<Item = &Arc<Run>> {
        self.stored_runs().filter(|run| run.position().holds_blocks())
    }

    /// The height that sealed a group, if that is the waiting group or lies in `block_runs`.
    pub(crate) fn seal_height(&self, group: u64, params: &Params) -> Option<Height> {
        let in_run = |run: &Arc<Run>| {
            run.spec().seals.get(group.checked_sub(run.position().groups(params).start)? as usize).copied()
        };
        self.block_runs().find_map(in_run).or(self.sealed_at().filter(|_| group + 1 == self.seals))
    }

    /// The height of the seal at which one of `block_runs` arrived.
    pub(crate) fn arrival_height(&self, run: &Run, params: &Params) -> Option<Height> {
        self.seal_height(arrival(run.position(), params) - 1, params)
    }

    /// The lowest height that a deep rewind can reach without taking apart one of `runs` that is pruned.
    pub(crate) fn above_pruned<'a>(&self, runs: impl Iterator<Item = &'a Arc<Run>>, params: &Params) -> Option<Height> {
        let arrivals = runs.filter(|run| run.spec().floor > 0).map(|run| arrival(run.position(), params));
        self.seal_height(arrivals.max()? - 1, params)
    }

    pub(crate) fn jobs(&self) -> impl Iterator<Item = &Arc<Job>> + Clone {
        self.sealed.iter().map(|(_, flush)| flush).chain(&self.merges).chain(self.eras.iter().flat_map(Eras::jobs))
    }

    /// The highest floor of its runs, those of retired eras included.
    pub(crate) fn floor(&self) -> Height {
        self.readable.iter().chain(self.block_runs()).map(|run| run.spec().floor).max().unwrap_or(0)
    }
}
