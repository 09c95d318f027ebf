//! One consensus parameter at a time, on `paper`.

use anyhow::Result;
use colestore::Params;

use super::proofs::{Proofs, at_several_heights};
use crate::report::{Report, Table};
use crate::run::Run;
use crate::settings::Settings;
use crate::stats::{mib, quantile};
use colestore_workload::Workload;

pub fn size_ratio(settings: &Settings, report: &mut Report) -> Result<()> {
    sweep(settings, report, "size ratio", &[2, 4, 6, 8, 10], |params, ratio| {
        *params = params.with_size_ratio(ratio);
    })
}

pub fn fanout(settings: &Settings, report: &mut Report) -> Result<()> {
    sweep(settings, report, "fanout", &[2, 4, 8, 16, 32], |params, fanout| params.fanout = fanout)
}

pub fn chunk_fanout(settings: &Settings, report: &mut Report) -> Result<()> {
    sweep(settings, report, "chunk fanout", &[2, 4, 8, 16], |params, fanout| {
        (params.chunk_fanout, params.max_chunk_fanout) = (fanout, 4 * fanout);
    })
}

pub fn group_size(settings: &Settings, report: &mut Report) -> Result<()> {
    let sizes = [8_192, 16_384, 32_768, 65_536, 131_072].map(|size| size / settings.pick(64, 4, 1));
    sweep(settings, report, "group size", &sizes, |params, size| params.group_size = size)
}

pub fn merge_delay(settings: &Settings, report: &mut Report) -> Result<()> {
    sweep(settings, report, "merge delay", &[0, 1, 3, 5, 10], |params, delay| {
        (params.merge_delay, params.size_ratio) = (delay, params.size_ratio.max(delay));
    })
}

fn sweep(
    settings: &Settings,
    report: &mut Report,
    name: &str,
    values: &[u32],
    set: fn(&mut Params, u32),
) -> Result<()> {
    let workload = Workload { operations: settings.pick(130, 1_500, 20_000) * 100, ..settings.paper() };
    let mut base = settings.params();
    // A quick run is short, so it needs smaller groups to merge at all.
    base.group_size /= settings.pick(1, base.group_size.min(4), 1);
    report.note(format!("{} blocks, from a group size of {}.", workload.blocks(), base.group_size));
    let mut writes = Table::lines("writes", "Throughput", "writes a second", name);
    let mut latency = Table::lines("latency", "Commit latency, closed loop", "µs", name);
    let mut space = Table::lines("space", "Disk space, and bytes written", "MiB", name);
    let mut sizes = Table::lines("proof-bytes", "Proofs, mean size", "bytes", name);
    let mut times = Table::lines("proof-time", "Proofs, median time to prove and verify", "µs", name);
    for _ in 0..settings.runs() {
        for &value in values.iter().step_by(settings.pick(values.len() - 1, 1, 1)) {
            let mut params = base;
            set(&mut params, value);
            let mut run = Run::with(settings, &settings.options().params(params), &workload)?;
            let (mut provenance, mut absence, count) =
                (Proofs::default(), Proofs::default(), settings.pick(5, 30, 100));
            at_several_heights(&mut run, &workload, settings.pick(1, 3, 7), |run| {
                provenance.add_provenance(run, count, workload.keys, 128)?;
                absence.add_latest(run, count, workload.keys, true)
            })?;
            writes.add("colestore archive", value, run.progress.rate());
            for (label, q) in [("p50", 0.5), ("p99.9", 0.999), ("max", 1.0)] {
                latency.add(label, value, quantile(&run.progress.calls, q));
            }
            space.add("on disk", value, mib(run.disk_bytes()));
            space.add("written", value, mib(run.progress.written));
            for (label, proofs) in [("last 128 blocks", provenance), ("absence", absence)] {
                sizes.add(label, value, proofs.mean_bytes());
                times.add(label, value, proofs.total_micros());
            }
        }
    }
    report.tables([writes, latency, space, sizes, times]);
    Ok(())
}
