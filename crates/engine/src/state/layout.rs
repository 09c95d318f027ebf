//! The runs that the digest covers between two seals, and the jobs that later seals will need.

use std::sync::Arc;

use colestore_proof::internal::{Hash, ZERO, link_hash};

use super::schedule::{arrival, positions};
use crate::context::StoreContext;
use crate::group::Group;
use crate::merge::{Job, Scheduler, Source};
use crate::run::{Position, Run, RunKey, RunSpec};
use crate::{Digest, Height, Result};

/// Where new layouts get their runs from.
#[derive(Clone, Copy)]
pub(crate) struct RunProvider<'a> {
    pub(crate) context: &'a Arc<StoreContext>,
    pub(crate) scheduler: &'a Scheduler,
    /// Runs that exist already and need no job.
    pub(crate) existing: &'a [Arc<Run>],
}

impl RunProvider<'_> {
    fn find(&self, key: RunKey) -> Option<Arc<Job>> {
        self.existing.iter().find(|run| run.spec().key == key).cloned().map(Job::done)
    }

    /// The finished flush of the group that ended at seal number `seal` with this digest, if its run exists.
    pub(crate) fn flushed(&self, seal: u64, digest: Digest) -> Option<Arc<Job>> {
        self.find(RunKey { position: Position { level: 1, index: seal - 1 }, digest })
    }

    /// The flush of the group that ended at seal number `seal`.
    pub(crate) fn flush(&self, seal: u64, group: &Arc<Group>) -> Arc<Job> {
        self.flushed(seal, group.digest()).unwrap_or_else(|| {
            let link = group.link().expect("a sealed group has entries");
            let key = RunKey { position: Position { level: 1, index: seal - 1 }, digest: group.digest() };
            let spec = RunSpec { key, first: link.first, seals: vec![link.last], floor: 0 };
            self.scheduler.start(spec, Source::Group(group.clone()), seal, 1)
        })
    }

    fn merge(&self, seal: u64, inputs: &[Arc<Run>]) -> Arc<Job> {
        let (oldest, newest) = (inputs[0].spec(), inputs[inputs.len() - 1].spec());
        let Position { level, index } = oldest.key.position;
        let key = RunKey {
            position: Position { level: level + 1, index: index / inputs.len() as u64 },
            digest: newest.key.digest,
        };
        self.find(key).unwrap_or_else(|| {
            let seals = inputs.iter().flat_map(|run| run.spec().seals.iter().copied()).collect();
            let spec = RunSpec { key, first: oldest.first, seals, floor: 0 };
            let due = arrival(key.position, &self.context.params);
            self.scheduler.start(spec, Source::Runs(inputs.to_vec()), seal, due.saturating_sub(seal))
        })
    }
}

#[derive(Clone)]
pub(crate) struct Layout {
    pub(crate) seals: u64,
    /// Oldest first.
    pub(crate) runs: Vec<Arc<Run>>,
    /// `chains[i]` is the hash of the chain over the first `i` runs.
    pub(crate) chains: Vec<Hash>,
    /// The height of the last seal, and the flush of the group that it ended.
    pub(crate) sealed: Option<(Height, Arc<Job>)>,
    merges: Vec<Arc<Job>>,
}

impl Layout {
    /// The layout after `seals` seals, from the runs that the schedule lists. The caller sets `sealed`.
    pub(crate) fn new(seals: u64, runs: Vec<Arc<Run>>, provider: RunProvider<'_>) -> Self {
        let mut layout = Self { seals, runs, chains: Vec::new(), sealed: None, merges: Vec::new() };
        layout.start_merges(provider);
        layout.hash_chain(provider.context);
        layout
    }

    /// The layout after the next seal. Waits for the flush and the merges that are due. The caller sets `sealed`.
    pub(crate) fn next(&self, provider: RunProvider<'_>) -> Result<Self> {
        let params = &provider.context.params;
        let mut next = Self { seals: self.seals + 1, sealed: None, ..self.refreshed() };
        if let Some((_, flush)) = &self.sealed {
            next.runs.push(provider.scheduler.wait_at_seal(flush)?);
        }
        next.skip_merges_done(provider);
        loop {
            next.start_merges(provider);
            let Some(due) = next.merges.iter().position(|job| arrival(job.key.position, params) <= next.seals) else {
                break;
            };
            let merged = provider.scheduler.wait_at_seal(&next.merges.remove(due))?;
            let start = next.runs.partition_point(|run| run.position().level >= merged.position().level);
            next.runs.splice(start..start + params.size_ratio as usize, [merged]);
        }
        next.hash_chain(provider.context);
        Ok(next)
    }

    /// Without a merge delay, one seal can merge through several levels. Only the last of those runs is kept, so if it
    /// exists already the ones before it must not be asked for.
    fn skip_merges_done(&mut self, provider: RunProvider<'_>) {
        let wanted = positions(self.seals, &provider.context.params);
        if let (Some(&position), Some(newest)) = (wanted.last().filter(|last| last.level > 1), self.runs.last())
            && let Some(run) = provider.find(RunKey { position, digest: newest.spec().key.digest })
        {
            self.runs.splice(wanted.len() - 1.., run.run());
        }
    }

    /// The same layout with the most pruned copy of each run. This layout and its jobs keep the copies that they have.
    pub(crate) fn refreshed(&self) -> Self {
        let refresh = |job: &Arc<Job>| match job.run() {
            Some(run) if !Arc::ptr_eq(&run, &run.newest()) => Job::done(run.newest()),
            _ => job.clone(),
        };
        Self {
            runs: self.runs.iter().map(Run::newest).collect(),
            sealed: self.sealed.as_ref().map(|(height, flush)| (*height, refresh(flush))),
            merges: self.merges.iter().map(refresh).collect(),
            ..self.clone()
        }
    }

    fn start_merges(&mut self, provider: RunProvider<'_>) {
        for level in self.runs.chunk_by(|a, b| a.position().level == b.position().level) {
            let started = self.merges.iter().any(|job| job.key.position.level == level[0].position().level + 1);
            if let Some(inputs) = level.get(..provider.context.params.size_ratio as usize).filter(|_| !started) {
                self.merges.push(provider.merge(self.seals, inputs));
            }
        }
    }

    fn hash_chain(&mut self, context: &StoreContext) {
        self.chains = vec![ZERO];
        for (index, run) in self.runs.iter().enumerate() {
            self.chains.push(link_hash(context.params.hash, &run.link(), &self.chains[index]));
        }
    }

    /// The hash of the chain over all the runs.
    pub(crate) fn chain(&self) -> &Hash {
        &self.chains[self.runs.len()]
    }

    pub(crate) fn sealed_at(&self) -> Option<Height> {
        self.sealed.as_ref().map(|&(height, _)| height)
    }

    /// The height of every seal so far.
    pub(crate) fn seal_heights(&self) -> impl Iterator<Item = Height> {
        self.runs.iter().flat_map(|run| run.spec().seals.iter().copied()).chain(self.sealed_at())
    }

    pub(crate) fn jobs(&self) -> impl Iterator<Item = &Arc<Job>> + Clone {
        self.sealed.iter().map(|(_, flush)| flush).chain(&self.merges)
    }

    /// The highest floor of its runs.
    pub(crate) fn floor(&self) -> Height {
        self.runs.iter().map(|run| run.spec().floor).max().unwrap_or(0)
    }
}
