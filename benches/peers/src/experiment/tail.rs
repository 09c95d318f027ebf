//! Commit latency in an open loop at half of capacity, through merges of the deepest level and across eras' ends.

use std::time::Duration;

use anyhow::Result;
use colestore::Store;
use colestore_workload::Workload;

use super::writes::PERCENTILES;
use crate::disk::{Probe, block_bytes};
use crate::report::Bound::AtMost;
use crate::report::{Report, Table};
use crate::run::{Progress, Run};
use crate::settings::Settings;
use crate::stats::{quantile, short};
use crate::subject::Kind;

const DISK: &str = "the disk";

pub fn paper(settings: &Settings, report: &mut Report) -> Result<()> {
    // Three times the usual length, which reaches a third level.
    let usual = settings.paper();
    let table =
        measure(settings, report, &Workload { operations: settings.pick(1, 1, 3) * usual.operations, ..usual })?;
    report.target("longest stall, µs", table.get(in_call(Kind::Archive), "max"), AtMost(20_000.0));
    report.tables([table]);
    Ok(())
}

pub fn validator(settings: &Settings, report: &mut Report) -> Result<()> {
    let table = measure(settings, report, &settings.validator())?;
    report.tables([table]);
    Ok(())
}

fn from_due(who: impl std::fmt::Display) -> String {
    format!("{who}, from due")
}

fn in_call(who: impl std::fmt::Display) -> String {
    format!("{who}, in the call")
}

/// The deepest level and its number of runs.
fn deepest(store: &Store) -> (u8, u64) {
    let levels = store.status().levels;
    levels.iter().filter(|level| level.runs > 0).map(|level| (level.level, level.runs)).max().unwrap_or_default()
}

fn measure(settings: &Settings, report: &mut Report, workload: &Workload) -> Result<Table> {
    let mut table = Table::lines("latency", "Commit latency at half of capacity", "µs", "percentile");
    let mut add = |series: String, values: &[f64], stopped: bool| {
        for (label, q) in PERCENTILES {
            table.add(&series, label, quantile(values, q)).extrapolated |= stopped;
        }
    };
    let probe = Probe::for_syncs(settings)?;
    for round in 0..settings.runs() {
        for kind in settings.lineup(&[Kind::Archive, Kind::Pruned, Kind::CompactPruned, Kind::Qmdb], round) {
            let capacity = Run::new(settings, kind, workload)?.finish()?.progress.block_rate();
            let interval = Duration::from_secs_f64(2.0 / capacity);
            report.note(format!(
                "{kind}: {} blocks, offered at {} a second.",
                workload.blocks(),
                short(capacity / 2.0)
            ));
            let done = open_loop(Run::new(settings, kind, workload)?, kind, interval, report)?;
            add(from_due(kind), &done.latencies, done.stopped);
            add(in_call(kind), &done.calls, done.stopped);
            if kind == Kind::Archive {
                let (latencies, calls) = probe.sync_latencies(block_bytes(workload), workload.blocks(), interval)?;
                add(from_due(DISK), &latencies, false);
                add(in_call(DISK), &calls, false);
            }
        }
    }

    let ours = |at| table.get(from_due(Kind::Archive), at);
    let disk = |at| table.get(from_due(DISK), at);
    let disk_tail = disk("p99.9").with(&disk("p50"), |tail, middle| tail - middle);
    // The disk's tail is measured at another time, and may be the longer one.
    let tail = ours("p99.9").with(&disk_tail, |ours, disk| ours - disk).with(&ours("p50"), f64::max);
    report.target("(p99.9 - the disk's tail) / p50", tail.over(&ours("p50")), AtMost(5.0));
    let [compact, classic] = [Kind::CompactPruned, Kind::Pruned].map(|kind| table.get(from_due(kind), "p99.9"));
    report.target("p99.9, compact / classic", compact.over(&classic), AtMost(1.5));
    Ok(table)
}

/// Runs the workload with a block due every `interval`, and notes what background work that has covered.
fn open_loop(mut run: Run, kind: Kind, interval: Duration, report: &mut Report) -> Result<Progress> {
    if kind.is_peer() {
        run.advance(run.workload.blocks(), Some(interval))?;
        return Ok(run.progress);
    }
    let first_era = run.open_era();
    let before = deepest(run.store());
    run.advance(run.workload.blocks(), Some(interval))?;
    let after = deepest(run.store());
    report.note(match first_era.zip(run.open_era()) {
        Some((first, last)) => format!("{kind}: {} eras ended.", last - first),
        None if after > before && after.0 > 1 => {
            format!("{kind}: merges added runs to level {}, the deepest.", after.0)
        }
        None => format!("{kind}: this run is too short to merge into the deepest level."),
    });
    Ok(run.progress)
}
