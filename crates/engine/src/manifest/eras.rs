//! What the manifest of a `compact` store says of the eras of its oldest layout.
//!
//! Which runs belong to an era follows from the runs themselves, and so do all hashes but those of archived and deleted
//! eras. Archived eras take no space here, however many there are.

use std::sync::Arc;

use colestore_proof::internal::Reader;

use crate::block::record::{put_list, take_list};
use crate::era::{Archive, ArchiveSpec, EndedEra, Era, EraPlan};
use crate::hash::binary_tree::Peaks;
use crate::run::Run;
use crate::state::{Eras, RunProvider};
use crate::{Params, Result};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct EraList {
    pub(crate) archive: ArchiveSpec,
    /// The peaks of the tree over the eras before `plans`.
    pub(crate) earlier: Peaks,
    /// The eras from `archive.end` on. The last is the open era.
    pub(crate) plans: Vec<EraPlan>,
}

impl EraList {
    /// The list of a new store.
    pub(crate) fn first(params: &Params) -> Self {
        Self { archive: ArchiveSpec::default(), earlier: Peaks::default(), plans: vec![EraPlan::first(params)] }
    }

    pub(crate) fn of(eras: &Eras) -> Self {
        Self {
            archive: eras.archive.spec,
            earlier: eras.ended.first().map(|oldest| oldest.earlier.clone()).unwrap_or_default(),
            plans: eras.ended.iter().map(|ended| ended.era.plan).chain([eras.open.plan]).collect(),
        }
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        self.archive.encode(out);
        out.extend_from_slice(self.earlier.hashes.as_flattened());
        put_list(out, &self.plans, |out, plan| plan.encode(out));
    }

    pub(crate) fn decode(input: &mut Reader<'_>, params: &Params) -> Option<Self> {
        let archive = ArchiveSpec::decode(input)?;
        let earlier = Peaks::decode(input, archive.end)?;
        let plans = take_list(input, |input| EraPlan::decode(input, params))?;
        let are_in_a_row = plans.iter().zip(archive.end..).all(|(plan, index)| plan.index == index);
        // After era 0 there is always a closed era.
        let are_enough = plans.len() > usize::from(archive.end > 0);
        (are_in_a_row && are_enough).then_some(Self { archive, earlier, plans })
    }

    /// The eras, from the runs that `Runs::stored` listed. A newer checkpoint among the provider's runs spares some work.
    pub(crate) fn assemble(&self, base: &[Arc<Run>], archive: Arc<Archive>, provider: RunProvider<'_>) -> Result<Eras> {
        let checkpoints = provider.existing.iter().filter(|run| run.position().is_checkpoint());
        let stored: Vec<_> = base.iter().chain(checkpoints).cloned().collect();
        let context = provider.context;
        let misfit = || context.inconsistent("the eras do not follow one another");
        let mut ended: Vec<Arc<EndedEra>> = Vec::new();
        for pair in self.plans.windows(2) {
            let earlier = ended.last().map_or_else(|| self.earlier.clone(), |before| before.peaks_after(context));
            let era = EndedEra::from_runs(context, pair[0], earlier, &stored)?;
            if era.next_plan(context) != pair[1] {
                return Err(misfit());
            }
            ended.push(Arc::new(era));
        }
        let plan = self.plans[self.plans.len() - 1];
        let is_own = |run: &&Arc<Run>| run.position().first_group == plan.first_group && run.position().holds_blocks();
        let open = Era::from_runs(context, plan, base.iter().filter(is_own).cloned().collect(), &stored)?;
        let starts_right = self.archive.end > 0 || self.plans[0] == EraPlan::first(&context.params);
        if plan.is_full(&context.params, open.group_sizes()) || !starts_right {
            return Err(misfit());
        }
        Ok(Eras::new(open, ended, archive, provider))
    }
}
