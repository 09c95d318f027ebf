//! Finds the era that was open at an earlier height, and makes it the open era again, for a deep rewind.
//!
//! The era before it closes again, and all later ones are dropped. What comes back from the archive is copied, since the
//! archive owns its files and a snapshot may go on reading them there.

use std::sync::Arc;

use colestore_runtime::Queue;

use crate::context::StoreContext;
use crate::era::{EndedEra, Era, EraPlan};
use crate::merge::Task;
use crate::run::Run;
use crate::state::{Eras, Layout, RunProvider, Runs};
use crate::{Height, Params, Result};

/// Under `classic` this is the one era that a store has.
pub(super) struct EarlierEra<'a> {
    /// The number of groups before it, and the lowest height that it covers.
    pub(super) first_group: u64,
    pub(super) start: Height,
    /// Its runs as they are now, oldest first. If it has ended, the next era's first run follows, which may hold the
    /// dynamic group of that time.
    pub(super) sources: Vec<Arc<Run>>,
    /// The present eras, and its plan.
    eras: Option<(&'a Eras, EraPlan)>,
}

impl<'a> EarlierEra<'a> {
    pub(super) fn open_at(now: &'a Layout, height: Height, params: &Params) -> Result<Self> {
        let Some(eras) = now.runs.eras() else {
            return Ok(Self { first_group: 0, start: 0, sources: now.runs.open().to_vec(), eras: None });
        };
        let era = |index: u64| match index == eras.open.plan.index {
            true => Ok(eras.open.clone()),
            false => eras.ended_era(index).map(|ended| ended.era.clone()),
        };
        let covering = era(eras.index_at(height)?)?;
        // An era opens only when its first group is sealed.
        let first_seal =
            covering.runs.first().map(|run| run.spec().seals[0]).or(now.seal_height(covering.plan.first_group, params));
        let open = match covering.plan.index.checked_sub(1) {
            Some(before) if Some(height) < first_seal => era(before)?,
            _ => covering,
        };
        let Era { plan, runs: mut sources, .. } = open;
        if plan.index < eras.open.plan.index {
            sources.extend(era(plan.index + 1)?.runs.first().cloned());
        }
        Ok(Self { first_group: plan.first_group, start: plan.start, sources, eras: Some((eras, plan)) })
    }

    /// Takes the runs that the era had then. Returns them as the store's own, among the eras of that time.
    pub(super) fn reopen(&self, runs: Vec<Arc<Run>>, provider: RunProvider<'_>, queue: &mut Queue) -> Result<Runs> {
        let context = provider.context;
        let Some((now, plan)) = self.eras else { return Ok(Runs::classic(context, runs)) };
        let runs = unarchive(context, runs.iter(), queue)?;
        let mut ended: Vec<_> = now.ended.iter().filter(|ended| ended.era.plan.index < plan.index).cloned().collect();
        if let Some(index) = plan.index.checked_sub(1).filter(|_| ended.is_empty()) {
            let archived = now.archive.era(index)?;
            let copies = unarchive(context, archived.stored_runs(), queue)?;
            let closed = EndedEra::from_runs(context, archived.era.plan, archived.earlier.clone(), &copies)?;
            ended.push(Arc::new(closed));
        }
        let archive = now.archive.without_eras_from(ended.first().map_or(0, |oldest| oldest.era.plan.index))?;
        let open = Era::from_runs(context, plan, runs, provider.existing)?;
        Ok(Runs::compact(context, Eras::new(open, ended, archive, provider)))
    }
}

/// Copies those of `runs` that lie in the archive into the store's own directory.
fn unarchive<'r>(
    context: &Arc<StoreContext>,
    runs: impl Iterator<Item = &'r Arc<Run>>,
    queue: &mut Queue,
) -> Result<Vec<Arc<Run>>> {
    let own = |run: &Arc<Run>| match run.is_archived() {
        true => Task::merge(context, run.spec().clone(), &[&run.body], 0, queue)?.complete(queue),
        false => Ok(run.clone()),
    };
    runs.map(own).collect()
}
