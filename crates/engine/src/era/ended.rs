//! A closed or retired era, with the bottom run beneath it.

use std::sync::Arc;

use colestore_proof::internal::{Encoder, Hash, ZERO, bottom_hash, era_buckets, era_length};
use colestore_runtime::Pages;

use super::{Era, EraPlan};
use crate::Result;
use crate::context::{StoreContext, era_params};
use crate::hash::binary_tree::Peaks;
use crate::run::Run;

pub(crate) struct EndedEra {
    /// Its directory is in memory only until its last checkpoint is written, and never once it has retired.
    pub(crate) era: Era,
    /// The keys that had a value before the era. Only era 0 has none; any other may have one without leaves.
    pub(crate) bottom: Option<Arc<Run>>,
    /// The peaks of the tree over the eras before it.
    pub(crate) earlier: Peaks,
    pub(crate) hash: Hash,
}

impl EndedEra {
    pub(crate) fn new(context: &StoreContext, era: Era, bottom: Option<Arc<Run>>, earlier: Peaks) -> Self {
        debug_assert!(earlier.leaves == era.plan.index && bottom.is_some() == (era.plan.index > 0));
        let hash = era.hash(context, &hash_of_bottom(context, bottom.as_deref()));
        Self { era, bottom, earlier, hash }
    }

    /// An ended era from its files. `stored` may hold other eras' runs too, and lists each era's from oldest to newest.
    pub(crate) fn from_runs(
        context: &StoreContext,
        plan: EraPlan,
        earlier: Peaks,
        stored: &[Arc<Run>],
    ) -> Result<Self> {
        let own = || stored.iter().filter(|run| run.position().first_group == plan.first_group);
        let runs = own().filter(|run| run.position().holds_blocks()).cloned().collect();
        let era = Era::from_runs(context, plan, runs, stored)?;
        let bottom = own().find(|run| run.position().is_bottom()).cloned();
        let bottom_fits = bottom.as_ref().map(|run| run.last()) == plan.start.checked_sub(1);
        let has_ended = plan.is_full(&context.params, era.group_sizes());
        if !has_ended || !bottom_fits || bottom.is_some() != (plan.index > 0) || earlier.leaves != plan.index {
            return Err(context.inconsistent("an era that has ended lacks some of its runs"));
        }
        Ok(Self::new(context, era, bottom, earlier))
    }

    /// The same era with the last checkpoint of its directory, in place of the directory in memory.
    pub(crate) fn with_checkpoint(&self, checkpoint: Arc<Run>) -> Self {
        let directory = Arc::new(self.era.directory.on_disk(&checkpoint));
        self.with_era(Era { directory, checkpoint: Some(checkpoint), ..self.era.clone() })
    }

    fn with_era(&self, era: Era) -> Self {
        Self { era, bottom: self.bottom.clone(), earlier: self.earlier.clone(), hash: self.hash }
    }

    /// The plan of the era that opens when this one closes.
    pub(crate) fn next_plan(&self, context: &StoreContext) -> EraPlan {
        let leaves = self.readable_runs().map(|run| run.body.meta.leaves).sum();
        let bytes = self.readable_runs().map(|run| run.body.meta.leaf_bytes).sum();
        EraPlan {
            index: self.era.plan.index + 1,
            first_group: self.era.plan.first_group + self.era.directory.groups,
            length: era_length(&context.params, &era_params(&context.params), leaves, bytes),
            buckets: era_buckets(&context.params, &era_params(&context.params), leaves),
            start: self.era.end(),
        }
    }

    /// The peaks of the tree over the eras up to this one.
    pub(crate) fn peaks_after(&self, context: &StoreContext) -> Peaks {
        self.earlier.with_leaf(context.params.hash, &self.hash)
    }

    /// The bottom run if it has leaves, then the era's runs from oldest to newest.
    pub(crate) fn readable_runs(&self) -> impl DoubleEndedIterator<Item = &Arc<Run>> + Clone {
        self.bottom.iter().filter(|run| run.body.meta.leaves > 0).chain(&self.era.runs)
    }

    /// All that it has on disk: the bottom run, the era's runs, and the directory's checkpoint.
    pub(crate) fn stored_runs(&self) -> impl Iterator<Item = &Arc<Run>> {
        self.bottom.iter().chain(&self.era.runs).chain(&self.era.checkpoint)
    }

    /// Whether its files lie in the archive. Such an era may be closed again between two reads, so a read of it must not
    /// count on being repeated after a miss.
    pub(crate) fn is_archived(&self) -> bool {
        self.era.runs[0].is_archived()
    }

    /// The same era with the most pruned copy of each run.
    pub(crate) fn refreshed(self: &Arc<Self>) -> Arc<Self> {
        if self.era.runs.iter().all(|run| Arc::ptr_eq(run, &run.newest())) {
            return self.clone();
        }
        Arc::new(self.with_era(self.era.refreshed()))
    }

    /// Shows the era, and then its bottom run.
    pub(crate) fn prove(&self, context: &StoreContext, pages: &mut Pages<'_>, out: &mut Encoder<'_>) -> Result<()> {
        self.era.prove(context, pages, out)?;
        if !out.pending.opens_bottom(&self.era.header()) {
            out.hash(&hash_of_bottom(context, self.bottom.as_deref()));
            return Ok(());
        }
        let Some(bottom) = self.bottom.as_ref().filter(|run| run.body.meta.leaves > 0) else {
            out.bottom(0, 0);
            return Ok(());
        };
        out.bottom(bottom.body.meta.leaves, bottom.body.meta.leaf_bytes);
        let question = out.pending.question;
        bottom.prove(pages, &question.about(&out.pending.keys()), out)
    }
}

fn hash_of_bottom(context: &StoreContext, bottom: Option<&Run>) -> Hash {
    match bottom {
        Some(run) => bottom_hash(context.params.hash, run.body.meta.leaves, run.body.meta.leaf_bytes, &run.link().root),
        None => bottom_hash(context.params.hash, 0, 0, &ZERO),
    }
}
