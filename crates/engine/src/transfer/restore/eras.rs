//! Rebuilds the eras of a `compact` snapshot file, from the oldest on.
//!
//! `snapshot_file/eras.rs` has proved their plans and hashes already. Each retired era goes into the archive as soon as
//! it is rebuilt, so only one era's filters, indexes and directory are in memory at a time.

use std::sync::Arc;

use colestore_runtime::Queue;

use super::runs::{ReceivedRun, rebuild_runs};
use crate::context::StoreContext;
use crate::era::{Archive, ArchiveSpec, EndedEra, Era};
use crate::manifest::eras::EraList;
use crate::merge::Task;
use crate::run::Run;
use crate::state::schedule::arrival;
use crate::transfer::snapshot_file::{EraStart, StatedEra, rejected};
use crate::{Height, Params, Result};

/// Returns what the manifest must say of the eras, and the runs that it must name. `eras` ends with the open era.
pub(crate) fn rebuild_eras(
    context: &Arc<StoreContext>,
    start: &EraStart,
    eras: &[StatedEra],
    received: Vec<ReceivedRun>,
    queue: &mut Queue,
) -> Result<(EraList, Vec<Arc<Run>>)> {
    // The newest deleted era retired when the era after the oldest one here opened. No rewind goes back before that.
    let lowest_rewind = eras.get(1).and_then(|next| next.first_seal).filter(|_| start.plan.index > 0);
    let spec = ArchiveSpec::deleted_below(start.plan.index, lowest_rewind.unwrap_or(0));
    let mut archive = Archive::open(context, spec, queue)?;
    let mut earlier = start.earlier.clone();
    let mut base = Vec::new();
    let mut received = received.into_iter().peekable();
    for (number, stated) in eras.iter().enumerate() {
        let own = std::iter::from_fn(|| received.next_if(|run| run.position().first_group == stated.plan.first_group));
        let runs = rebuild_runs(context, own.collect())?;
        let Some(next) = eras.get(number + 1) else {
            // Recovery rebuilds the open era's directory, and checks that era's hash.
            base.extend(runs);
            break;
        };
        let mut ended = EndedEra::from_runs(context, stated.plan, earlier.clone(), &runs)?;
        if ended.hash != stated.hash {
            return Err(rejected("an era's runs or its directory do not have the roots that it states"));
        }
        if let Some(spec) = ended.era.missing_checkpoint() {
            ended = ended.with_checkpoint(Task::checkpoint(context, spec, &ended.era.directory)?.complete(queue)?);
        }
        let is_retired = number + 2 < eras.len();
        if is_retired {
            archive = archive.with_era(&ended, above_pruned(&ended.era, next, &context.params).unwrap_or(0), queue)?;
            earlier = ended.peaks_after(context);
        } else {
            base.extend(ended.stored_runs().cloned());
        }
    }
    while context.delete_slice()? {}
    let plans = eras[eras.len().saturating_sub(2)..].iter().map(|stated| stated.plan).collect();
    Ok((EraList { archive: archive.spec, earlier, plans }, base))
}

/// The lowest height that a deep rewind can reach without taking apart a pruned run of an era that has ended.
fn above_pruned(era: &Era, next: &StatedEra, params: &Params) -> Option<Height> {
    let pruned = era.runs.iter().filter(|run| run.spec().floor > 0);
    let last_arrival = pruned.map(|run| arrival(run.position(), params)).max()?;
    // An era's last run arrives at the seal of the next era's first group.
    let mut seals = era.runs.iter().flat_map(|run| run.spec().seals.iter().copied()).chain(next.first_seal);
    seals.nth((last_arrival - 1 - era.plan.first_group) as usize)
}
