//! Commit latency in an open loop at half of capacity, through merges of the deepest level.

use std::time::Duration;

use anyhow::Result;
use colestore::Store;

use super::writes::PERCENTILES;
use crate::disk::{Probe, block_bytes};
use crate::report::Bound::AtMost;
use crate::report::{Report, Table};
use crate::run::Run;
use crate::settings::Settings;
use crate::stats::{quantile, short};
use crate::subject::Kind;
use colestore_workload::Workload;

pub fn paper(settings: &Settings, report: &mut Report) -> Result<()> {
    // Three times the usual length, which reaches a third level.
    let usual = settings.paper();
    let table =
        measure(settings, report, &Workload { operations: settings.pick(1, 1, 3) * usual.operations, ..usual })?;
    report.target("longest stall, µs", table.get("colestore, in the call", "max"), AtMost(20_000.0));
    report.tables([table]);
    Ok(())
}

pub fn validator(settings: &Settings, report: &mut Report) -> Result<()> {
    let table = measure(settings, report, &settings.validator())?;
    report.tables([table]);
    Ok(())
}

/// The deepest level and its number of runs.
fn deepest(store: &Store) -> (u8, u64) {
    let levels = store.status().levels;
    levels.iter().filter(|level| level.runs > 0).map(|level| (level.level, level.runs)).max().unwrap_or_default()
}

fn measure(settings: &Settings, report: &mut Report, workload: &Workload) -> Result<Table> {
    let mut table = Table::lines("latency", "Commit latency at half of capacity", "µs", "percentile");
    let probe = Probe::new(settings)?;
    for _ in 0..settings.runs() {
        let capacity = Run::new(settings, Kind::Archive, workload)?.finish()?.progress.block_rate();
        let interval = Duration::from_secs_f64(2.0 / capacity);
        report.note(format!("{} blocks, offered at {} a second.", workload.blocks(), short(capacity / 2.0)));

        let mut run = Run::new(settings, Kind::Archive, workload)?;
        let before = deepest(run.store());
        run.advance(workload.blocks(), Some(interval))?;
        let after = deepest(run.store());
        report.note(match after > before && after.0 > 1 {
            true => format!("Merges added runs to level {}, the deepest.", after.0),
            false => "This run is too short to merge into the deepest level.".into(),
        });
        let done = std::mem::take(&mut run.progress);
        drop(run);
        let disk = probe.sync_latencies(block_bytes(workload), workload.blocks(), interval)?;
        for (series, values) in [
            ("colestore, from due", &done.latencies),
            ("colestore, in the call", &done.calls),
            ("the disk, from due", &disk.0),
            ("the disk, in the call", &disk.1),
        ] {
            for (label, q) in PERCENTILES {
                table.add(series, label, quantile(values, q));
            }
        }
    }

    let (ours, disk) = (|at| table.get("colestore, from due", at), |at| table.get("the disk, from due", at));
    let disk_tail = disk("p99.9").with(&disk("p50"), |tail, middle| tail - middle);
    // The disk's tail is measured at another time, and may be the longer one.
    let tail = ours("p99.9").with(&disk_tail, |ours, disk| ours - disk).with(&ours("p50"), f64::max);
    report.target("(p99.9 - the disk's tail) / p50", tail.over(&ours("p50")), AtMost(5.0));
    Ok(table)
}
