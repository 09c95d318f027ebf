//! `validator` with ten times the keys, beside its usual size.

use anyhow::Result;
use colestore::{Options, Store};
use colestore_workload::{Workload, key};

use super::reads::{DEEPEST, batched_gets, small_cache};
use super::survey::{ABSENCE, Survey, VALUE};
use crate::machine;
use crate::report::Bound::{AtLeast, AtMost};
use crate::report::{Report, Table};
use crate::run::{Progress, Run};
use crate::settings::Settings;
use crate::stats::mib;
use crate::subject::Kind;

const KINDS: [Kind; 2] = [Kind::Archive, Kind::CompactPruned];

pub fn run(settings: &Settings, report: &mut Report) -> Result<()> {
    let usual = settings.validator();
    let large = Workload { keys: 10 * usual.keys, ..usual.clone() };
    let mut writes = Table::bars("writes", "Durable writes", "writes a second");
    let mut reads = Table::bars("reads", "Disk reads, with a cache of 1/20 of the data", "for each get");
    let mut memory = Table::bars("memory", "Peak memory of the whole process", "MiB");
    let mut bound = Table::bars("bound", "The stated bound on memory", "MiB");
    let mut survey = Survey::new("validator under compact");
    let label = |workload: &Workload| format!("{} keys", workload.keys);
    for round in 0..settings.runs() {
        for (kind, workload) in
            settings.lineup(&KINDS, round).into_iter().flat_map(|kind| [(kind, &usual), (kind, &large)])
        {
            machine::reset_peak_memory()?;
            let mut run = Run::new(settings, kind, workload)?;
            writes.add(kind, label(workload), write_rate(&mut run)?);
            // Fill the cache, which writes alone leave empty.
            let gets =
                |store: &Store| batched_gets(settings, store, DEEPEST, |random| key(random.below(workload.keys)));
            gets(run.store())?;
            if round == 0 && kind.is_compact() {
                survey.add(&label(workload), &mut run)?;
            }
            run.settle()?;
            memory.add(kind, label(workload), mib(machine::peak_memory()?));
            bound.add(kind, label(workload), mib(memory_bound(run.store())));
            let (store, _dir) = run.reopen(&Options::new().cache_bytes(small_cache(workload)))?;
            reads.add(kind, label(workload), gets(&store)?.reads_a_get);
            drop(store);
        }
    }
    for kind in KINDS {
        let at = |table: &Table, workload| table.get(kind, label(workload));
        let share = at(&writes, &large).over(&at(&writes, &usual));
        report.target(format!("writes, ten times the keys / usual, {kind}"), share, AtLeast(0.6));
        report.target(format!("disk reads for each get, {kind}"), at(&reads, &large), AtMost(1.2));
        let share = at(&memory, &large).over(&at(&bound, &large));
        report.target(format!("peak memory / the stated bound, {kind}"), share, AtMost(1.0));
    }
    for name in [VALUE, ABSENCE] {
        let bytes = |workload| survey.bytes.get(label(workload), name);
        let more = bytes(&large).with(&bytes(&usual), |large, usual| large - usual);
        report.target(format!("proof of {name}, compact, bytes more than usual"), more, AtMost(1_000.0));
    }
    report.target("directory bytes for each live key", survey.directory.get(label(&large), "peak"), AtMost(8.0));
    report.tables([writes, reads, memory, bound]);
    report.tables(survey.tables().map(std::mem::take));
    Ok(())
}

/// With ten times the keys, one era is longer than the workload. So `compact` is timed over whole eras, from one era's
/// end to another's, where the same background work is owed.
fn write_rate(run: &mut Run) -> Result<f64> {
    let blocks = run.workload.blocks();
    if run.open_era().is_some() {
        run.finish_era()?;
        run.progress = Progress::default();
        run.run_until(None, |run| run.progress.blocks >= blocks)?;
        run.finish_era()?;
    } else {
        run.advance(blocks, None)?;
    }
    Ok(run.progress.rate())
}

/// The formula under "Size a machine" in docs/operations.md.
fn memory_bound(store: &Store) -> u64 {
    let status = store.status();
    let bottom_keys = status.eras.as_ref().map_or(0, |eras| eras.bottom.keys);
    let level_keys: u64 = status.levels.iter().map(|level| level.keys).sum();
    status.cache.budget_bytes + status.group_memory_bytes + 4 * level_keys + 16 * bottom_keys + (64 << 20)
}
