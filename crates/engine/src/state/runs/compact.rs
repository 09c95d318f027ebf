//! The runs of a `compact` store: its eras, and the step from one era to the next.
//!
//! Three kinds of job start here. An update of the key directory is due at the next seal, like the flush of the same
//! group. A compaction is due when the open era ends. A checkpoint of a directory is spread over some seals, and no seal
//! waits for it, unless its era is about to retire.

use std::sync::Arc;

use colestore_proof::internal::{Hash, ZERO, past_hash};

use crate::context::StoreContext;
use crate::directory::{Directory, Keys, Update};
use crate::era::{Archive, EndedEra, Era};
use crate::hash::binary_tree::Peaks;
use crate::merge::{AnyJob, DirectoryJob, RunJob};
use crate::run::{Run, RunKey};
use crate::state::provider::RunProvider;
use crate::{Height, Result};

#[derive(Clone)]
pub(crate) struct Eras {
    pub(crate) open: Era,
    /// The retired eras that `archive` has not taken over, oldest first, and then the closed era. Empty during era 0.
    pub(crate) ended: Vec<Arc<EndedEra>>,
    pub(crate) archive: Arc<Archive>,
    /// Makes the directory that covers the waiting group too.
    directory_job: Option<Arc<DirectoryJob>>,
    /// Makes the bottom run beneath the open era.
    compaction: Option<Arc<RunJob>>,
    /// Write a checkpoint of the open era's directory, and the last one of the closed era's.
    open_checkpoint: Option<Arc<RunJob>>,
    closed_checkpoint: Option<Arc<RunJob>>,
}

impl Eras {
    pub(crate) fn new(open: Era, ended: Vec<Arc<EndedEra>>, archive: Arc<Archive>, provider: RunProvider<'_>) -> Self {
        let compaction = ended.last().map(|closed| provider.compaction(closed));
        let eras = Self {
            open,
            ended,
            archive,
            directory_job: None,
            compaction,
            open_checkpoint: None,
            closed_checkpoint: None,
        };
        eras.check_invariants();
        eras.with_checkpoints(provider)
    }

    /// Takes the checkpoints that are written, and starts those that are due.
    fn with_checkpoints(mut self, provider: RunProvider<'_>) -> Self {
        let existing = self.open.missing_checkpoint().and_then(|spec| provider.find(spec.key));
        if let Some(written) = existing.or_else(|| self.open_checkpoint.as_ref()?.product()) {
            (self.open.checkpoint, self.open_checkpoint) = (Some(written), None);
        }
        let due_after = self.open.stored_groups() + self.open.plan.checkpoint_interval();
        if self.open_checkpoint.is_none() && self.open.directory.groups >= due_after {
            self.open_checkpoint = provider.checkpoint(&self.open, due_after);
        }

        if let Some(closed) = self.ended.last_mut() {
            let job = self.closed_checkpoint.take();
            self.closed_checkpoint = job.or_else(|| provider.checkpoint(&closed.era, closed.era.directory.groups));
            if let Some(written) = self.closed_checkpoint.as_ref().and_then(|job| job.product()) {
                (*closed, self.closed_checkpoint) = (Arc::new(closed.with_checkpoint(written)), None);
            }
        }
        self
    }

    fn check_invariants(&self) {
        let indexes = self.ended.iter().map(|ended| ended.era.plan.index).chain([self.open.plan.index]);
        debug_assert!(indexes.eq(self.archive.spec.end..=self.open.plan.index), "every era is in exactly one place");
        debug_assert_eq!(self.closed().is_some(), self.open.plan.index > 0, "the closed era is never archived");
    }

    pub(crate) fn closed(&self) -> Option<&Arc<EndedEra>> {
        self.ended.last()
    }

    /// How many eras have retired, including those that are deleted.
    pub(crate) fn retired_count(&self) -> u64 {
        self.open.plan.index.saturating_sub(1)
    }

    /// Starts to enter the waiting group in the directory. `flush` names its run.
    pub(super) fn expect_group(&mut self, flush: RunKey, keys: Keys, provider: RunProvider<'_>) {
        let Era { plan, directory: parent, .. } = &self.open;
        if let Some(compaction) = &self.compaction {
            let sizes = self.open.group_sizes().chain([keys.size()]);
            compaction.set_due(plan.first_group + plan.expected_groups(&provider.context.params, sizes) + 1);
        }
        let seal = plan.first_group + parent.groups + 1;
        self.directory_job = Some(provider.scheduler.start(flush, Update { parent: parent.clone(), keys }, seal, 1));
    }

    /// The eras after a seal that left these runs in the open one. That ends if it is full. Waits for the jobs that are due.
    pub(super) fn advanced(mut self, runs: Vec<Arc<Run>>, provider: RunProvider<'_>) -> Result<Self> {
        let RunProvider { context, scheduler, .. } = provider;
        // No group arrives at a store's first seal.
        let Some(job) = self.directory_job.take() else { return Ok(self) };
        let checkpoint = self.open.checkpoint.take();
        self.open = Era::new(context, self.open.plan, runs, scheduler.product_at_seal(&job)?);
        self.open.checkpoint = checkpoint;
        if !self.open.plan.is_full(&context.params, self.open.group_sizes()) {
            return Ok(self.with_checkpoints(provider));
        }
        if let Some((job, retiring)) = self.closed_checkpoint.take().zip(self.ended.last_mut()) {
            *retiring = Arc::new(retiring.with_checkpoint(scheduler.product_at_seal(&job)?));
        }
        self.open_checkpoint = None;
        let bottom = self.compaction.as_ref().map(|job| scheduler.product_at_seal(job)).transpose()?;
        let earlier = self.closed().map_or_else(Peaks::default, |closed| closed.peaks_after(context));
        let closed = Arc::new(EndedEra::new(context, self.open.clone(), bottom, earlier));
        let plan = closed.next_plan(context);
        self.open = Era::new(context, plan, Vec::new(), Arc::new(Directory::empty(context, plan.buckets)));
        self.compaction = Some(provider.compaction(&closed));
        self.ended.push(closed);
        self.check_invariants();
        Ok(self.with_checkpoints(provider))
    }

    /// The hash that the groups are linked onto.
    pub(super) fn hash(&self, context: &StoreContext) -> Hash {
        if self.is_empty() { ZERO } else { self.open.hash(context, &self.past_hash(context)) }
    }

    /// Whether no group has ever arrived.
    pub(super) fn is_empty(&self) -> bool {
        self.open.runs.is_empty() && self.ended.is_empty()
    }

    /// The hash of all that is older than the open era.
    pub(super) fn past_hash(&self, context: &StoreContext) -> Hash {
        let function = context.params.hash;
        let hash = |closed: &Arc<EndedEra>| {
            past_hash(function, self.retired_count(), &closed.earlier.root(function), &closed.hash)
        };
        self.closed().map_or(ZERO, hash)
    }

    /// An era that has ended and is not deleted. One in the archive is read from there.
    pub(crate) fn ended_era(&self, index: u64) -> Result<Arc<EndedEra>> {
        self.unarchived(index).map_or_else(|| self.archive.era(index), |ended| Ok(ended.clone()))
    }

    pub(crate) fn unarchived(&self, index: u64) -> Option<&Arc<EndedEra>> {
        self.ended.get(index.checked_sub(self.archive.spec.end)? as usize)
    }

    /// The index of the era that covers a readable height. The groups count as part of the open era.
    pub(crate) fn index_at(&self, height: Height) -> Result<u64> {
        let mut plans = self.ended.iter().map(|ended| &ended.era.plan).chain([&self.open.plan]);
        match plans.rfind(|plan| plan.start <= height) {
            Some(plan) => Ok(plan.index),
            None => Ok(self.archive.record_at(height)?.plan.index),
        }
    }

    /// The retired era that covers a readable height, or `None` if the height is more recent.
    #[inline]
    pub(crate) fn retired_at(&self, height: Height) -> Result<Option<Arc<EndedEra>>> {
        if self.closed().is_none_or(|closed| closed.era.plan.start <= height) {
            return Ok(None);
        }
        let unarchived = self.ended.iter().rfind(|ended| ended.era.plan.start <= height).cloned();
        unarchived.map_or_else(|| self.archive.era_at(height), Ok).map(Some)
    }

    /// The archive without the retired eras that lie below `floor`.
    pub(super) fn archive_above(
        &self,
        context: &StoreContext,
        floor: Height,
        last_seal: Option<Height>,
    ) -> Result<Arc<Archive>> {
        let first_kept = self.index_at(floor)?.min(self.retired_count());
        // The newest era to go retired when the era after `first_kept` opened. No rewind can go back before that.
        let opened_at = match first_kept + 1 {
            index if index < self.archive.spec.end => Some(self.archive.record(index)?.first_seal),
            index => {
                let era = self.unarchived(index).map_or(&self.open, |ended| &ended.era);
                era.runs.first().map(|run| run.spec().seals[0]).or(last_seal)
            }
        };
        let opened_at = opened_at.ok_or_else(|| context.inconsistent("an era has opened without a seal"))?;
        self.archive.without_eras_below(first_kept, opened_at)
    }

    pub(super) fn set_archive(&mut self, archive: &Arc<Archive>) {
        self.ended.retain(|ended| ended.era.plan.index >= archive.spec.end);
        self.archive = archive.clone();
        self.check_invariants();
    }

    pub(super) fn refreshed(&self) -> Self {
        Self {
            open: self.open.refreshed(),
            ended: self.ended.iter().map(EndedEra::refreshed).collect(),
            ..self.clone()
        }
    }

    pub(super) fn jobs(&self) -> impl Iterator<Item = &dyn AnyJob> + Clone {
        let directory = self.directory_job.as_deref().map(|job| job as &dyn AnyJob);
        let runs = [&self.compaction, &self.open_checkpoint, &self.closed_checkpoint].into_iter().flatten();
        directory.into_iter().chain(runs.map(|job| &**job as &dyn AnyJob))
    }
}
