//! Every store on the two standard workloads, beside the disk's own rate, and `compact` against `classic`.

use std::time::Duration;

use anyhow::Result;

use super::survey::Survey;
use crate::disk::{Probe, block_bytes};
use crate::report::Bound::{AtLeast, AtMost};
use crate::report::{Report, Table};
use crate::run::Run;
use crate::settings::Settings;
use crate::stats::{mib, quantile, short};
use crate::subject::Kind;
use crate::usage::disk_bound;
use colestore_workload::Workload;

pub const PERCENTILES: [(&str, f64); 5] = [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p99.9", 0.999), ("max", 1.0)];
const DISK: &str = "the disk alone";

pub fn paper(settings: &Settings, report: &mut Report) -> Result<()> {
    compare(settings, report, "paper", &settings.paper())
}

pub fn validator(settings: &Settings, report: &mut Report) -> Result<()> {
    compare(settings, report, "validator", &settings.validator())
}

fn compare(settings: &Settings, report: &mut Report, name: &str, workload: &Workload) -> Result<()> {
    let is_paper = name == "paper";
    let mut writes = Table::bars("writes", "Durable writes", "writes a second");
    let mut blocks = Table::bars("blocks", "Durable blocks", "blocks a second");
    let mut latency = Table::lines("latency", &format!("Commit latency on {name}, closed loop"), "µs", "percentile");
    let mut wear = Table::bars("wear", "Bytes written to disk", "for each byte committed");
    let mut gets = Table::bars("gets", "Cached gets on one thread", "gets a second");
    let mut space = Table::bars("space", "Disk space", "MiB");
    let mut survey = Survey::new(name);
    let probe = Probe::new(settings)?;
    report.note(format!(
        "{} keys, then {} blocks of {} writes.",
        workload.keys,
        workload.blocks(),
        workload.block_size
    ));
    let bandwidth = short(mib(probe.bandwidth as u64));
    let size = block_bytes(workload) >> 10;
    report
        .note(format!("The disk writes {bandwidth} MiB a second. Alone, it writes and syncs {size} KiB for a block."));

    for round in 0..settings.runs() {
        let mut digests = Vec::new();
        for kind in settings.lineup(&Kind::ALL, round) {
            // The disk's rate drifts, so it is taken on both sides of the run that it is compared with.
            let disk_rate = || (kind == Kind::Archive).then(|| probe.sync_rate(block_bytes(workload))).transpose();
            let run = Run::new(settings, kind, workload)?;
            let before = disk_rate()?;
            let sampler = run.sample_usage();
            let mut run = run.finish()?;
            let usage = sampler.stop()?;
            let after = disk_rate()?;
            if let Some((before, after)) = before.zip(after) {
                blocks.add(DISK, name, before.midpoint(after));
            }
            let done = &run.progress;
            let stopped = done.stopped;
            writes.add(kind, name, done.rate()).extrapolated |= stopped;
            blocks.add(kind, name, done.block_rate()).extrapolated |= stopped;
            wear.add(kind, name, done.written as f64 / done.committed as f64).extrapolated |= stopped;
            for (label, q) in PERCENTILES {
                latency.add(kind, label, quantile(&done.calls, q)).extrapolated |= stopped;
            }
            if !stopped {
                space.add(kind, "at the end", mib(run.disk_bytes()));
                space.add(kind, "mean", usage.mean_disk());
                space.add(kind, "peak", usage.peak_disk());
            }
            if let Some(store) = run.subject.as_colestore() {
                digests.push((store.params(), store.snapshot().digest()));
            }
            if is_paper && kind != Kind::Sha256 {
                gets.add(kind, name, run.cached_gets(Duration::from_millis(settings.pick(10, 200, 1000)))?);
            }
            // Proofs have the same size in every round, and from an archive.
            if round == 0 && matches!(kind, Kind::Pruned | Kind::CompactPruned) {
                survey.add(kind, &mut run)?;
            }
        }
        for (params, digest) in &digests {
            let agrees = digests.iter().all(|other| other.0 != *params || other.1 == *digest);
            anyhow::ensure!(agrees, "pruning changed the digest");
        }
    }

    let ratio = |table: &Table, a: Kind, b: Kind| table.get(a, name).over(&table.get(b, name));
    for kind in [Kind::Archive, Kind::Pruned] {
        report.target(format!("writes, {kind} / NOMT"), ratio(&writes, kind, Kind::Nomt), AtLeast(10.0));
        report.target(format!("writes, {kind} / trie"), ratio(&writes, kind, Kind::Trie), AtLeast(20.0));
    }
    report.target("writes, SHA-256 / BLAKE3", ratio(&writes, Kind::Sha256, Kind::Archive), AtLeast(0.5));
    if is_paper {
        let share = blocks.get(Kind::Archive, name).over(&blocks.get(DISK, name));
        report.target("blocks / the disk's writes and syncs", share, AtLeast(0.5));
        report.target("cached gets / NOMT", ratio(&gets, Kind::Archive, Kind::Nomt), AtLeast(1.0));
    }
    for (compact, classic) in [(Kind::CompactPruned, Kind::Pruned), (Kind::CompactArchive, Kind::Archive)] {
        report.target(format!("writes, {compact} / {classic}"), ratio(&writes, compact, classic), AtLeast(0.7));
    }
    if !is_paper {
        let compact = |column| space.get(Kind::CompactPruned, column);
        report.target("peak disk, compact pruned, MiB", compact("peak"), AtMost(disk_bound(workload)));
        report.target("mean disk, compact pruned, MiB", compact("mean"), AtMost(884.0));
    }
    survey.add_targets(report, is_paper);
    report.tables([writes, blocks, latency, wear, space, gets]);
    report.tables(survey.into_tables());
    Ok(())
}
