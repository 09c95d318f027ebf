//! Blind writes of every store on the two standard workloads, beside the disk's own rate, and `compact` against `classic`.
//!
//! Each store runs in a process of its own, and is loaded once for all that is measured on it.

use anyhow::{Result, ensure};
use colestore_workload::Workload;
use serde::{Deserialize, Serialize};

use super::gets;
use super::reads::{DEEPEST, small_cache};
use super::survey::Survey;
use crate::disk::{Probe, block_bytes};
use crate::report::Bound::{AtLeast, AtMost};
use crate::report::{Report, Table};
use crate::run::Run;
use crate::settings::{Settings, this_command};
use crate::stats::{mib, quantile, short};
use crate::subject::Kind;
use crate::usage::disk_bound;
use crate::{machine, part};

pub const PERCENTILES: [(&str, f64); 5] = [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p99.9", 0.999), ("max", 1.0)];
const PAPER: &str = "paper";
const OF_THE_STORE: &str = "the store";
const OF_THE_DISK: &str = "the disk alone, around that run";

pub fn paper(settings: &Settings, report: &mut Report) -> Result<()> {
    compare(settings, report, PAPER)
}

pub fn validator(settings: &Settings, report: &mut Report) -> Result<()> {
    compare(settings, report, "validator")
}

#[derive(Serialize, Deserialize)]
struct Tables {
    writes: Table,
    blocks: Table,
    latency: Table,
    wear: Table,
    space: Table,
    memory: Table,
    gets: Table,
    uncached: Table,
    survey: Survey,
}

impl Tables {
    fn new(name: &str) -> Self {
        Self {
            writes: Table::bars("writes", "Durable writes", "writes a second"),
            blocks: Table::bars("blocks", "Durable blocks", "blocks a second"),
            latency: Table::lines("latency", &format!("Commit latency on {name}, closed loop"), "µs", "percentile"),
            wear: Table::bars("wear", "Bytes written to disk", "for each byte committed"),
            space: Table::bars("space", "Disk space", "MiB"),
            memory: Table::bars("memory", "Peak memory of the process", "MiB"),
            gets: Table::bars("gets", "Cached gets on one thread", "gets a second"),
            uncached: Table::bars("uncached", "Gets on one thread, with a cache of 1/20 of the data", "gets a second"),
            survey: Survey::new(name),
        }
    }

    fn all(&mut self) -> impl Iterator<Item = &mut Table> {
        let Self { writes, blocks, latency, wear, space, memory, gets, uncached, survey } = self;
        [writes, blocks, latency, wear, space, memory, gets, uncached].into_iter().chain(survey.tables())
    }
}

/// colestore's digest after the timed blocks. A peer has none.
type FinalDigest = Option<[u8; 32]>;

fn compare(settings: &Settings, report: &mut Report, name: &str) -> Result<()> {
    let workload = settings.workload(name);
    report.note(format!(
        "{} keys, then {} blocks of {} writes.",
        workload.keys,
        workload.blocks(),
        workload.block_size
    ));
    let bandwidth = short(mib(Probe::new(settings)?.bandwidth as u64));
    let size = block_bytes(&workload) >> 10;
    report
        .note(format!("The disk writes {bandwidth} MiB a second. Alone, it writes and syncs {size} KiB for a block."));
    report.note(format!("Cached gets choose among {} keys.", workload.keys.min(gets::HOT_KEYS)));

    let mut tables = Tables::new(name);
    let mut digests = Vec::new();
    for round in 0..settings.runs() {
        for kind in settings.lineup(&Kind::ALL, round) {
            let (mut part, digest): (Tables, FinalDigest) = part::run(this_command()?, kind, round)?;
            tables.all().zip(part.all()).for_each(|(table, part)| table.merge(std::mem::take(part)));
            digests.extend(digest.filter(|_| kind != Kind::Sha256).map(|digest| (kind.is_compact(), digest)));
        }
    }
    for (is_compact, digest) in &digests {
        let agrees = digests.iter().all(|other| other.0 != *is_compact || other.1 == *digest);
        ensure!(agrees, "two runs of one preset have different digests");
    }
    add_targets(report, name, &workload, &tables);
    report.tables(tables.all().map(std::mem::take));
    Ok(())
}

/// What the process of one store does.
pub fn run_part(settings: &Settings, name: &str, kind: Kind) -> Result<()> {
    let mut tables = Tables::new(name);
    let mut run = measure_writes(settings, name, kind, &mut tables)?;
    let digest: FinalDigest = run.subject.as_colestore().map(|store| store.snapshot().digest().0);
    let keys = run.workload.keys;
    if kind != Kind::Sha256 {
        tables.gets.add(kind, name, gets::cached(settings, &mut *run.subject, keys)?);
        tables.memory.add(kind, "with the reads after them", mib(machine::peak_memory()?));
    }
    if name != PAPER && matches!(kind, Kind::Pruned | Kind::CompactPruned | Kind::Qmdb) {
        let cache = small_cache(&run.workload);
        run = run.reopen_as(settings, kind, cache)?;
        let [one_by_one, together] = gets::uncached(settings, &mut *run.subject, keys)?;
        tables.uncached.add(kind, "one by one", one_by_one);
        tables.uncached.add(kind, format!("{DEEPEST} together"), together);
    }
    // Proofs have the same size in every round, and from an archive.
    if settings.round == 0 && matches!(kind, Kind::Pruned | Kind::CompactPruned | Kind::Qmdb | Kind::Nomt | Kind::Trie)
    {
        if name != PAPER && !kind.is_peer() {
            run = run.reopen_as(settings, kind, settings.cache_bytes())?;
        }
        tables.survey.add(kind, &mut run)?;
    }
    part::answer(&(tables, digest))
}

fn measure_writes(settings: &Settings, name: &str, kind: Kind, tables: &mut Tables) -> Result<Run> {
    let workload = settings.workload(name);
    let beside_the_disk = kind == Kind::Archive || (name == PAPER && !kind.is_peer() && kind != Kind::Sha256);
    let probe = beside_the_disk.then(|| Probe::for_syncs(settings)).transpose()?;
    // The disk's rate drifts, so it is taken on both sides of the run that it is compared with.
    let disk_rate = || probe.as_ref().map(|probe| probe.sync_rate(block_bytes(&workload))).transpose();
    let run = Run::new(settings, kind, &workload)?;
    let before = disk_rate()?;
    machine::reset_peak_memory()?;
    let sampler = run.sample_usage();
    let run = run.finish()?;
    let usage = sampler.stop()?;
    let after = disk_rate()?;

    let done = &run.progress;
    let add = |table: &mut Table, column: &str, value| table.add(kind, column, value).extrapolated |= done.stopped;
    add(&mut tables.writes, name, done.rate());
    add(&mut tables.blocks, OF_THE_STORE, done.block_rate());
    if let Some((before, after)) = before.zip(after) {
        add(&mut tables.blocks, OF_THE_DISK, before.midpoint(after));
    }
    add(&mut tables.wear, name, done.written as f64 / done.committed as f64);
    for (label, q) in PERCENTILES {
        add(&mut tables.latency, label, quantile(&done.calls, q));
    }
    add(&mut tables.memory, "in the timed blocks", mib(machine::peak_memory()?));
    // The trie grows with every block, so a stop leaves it smaller than the whole workload would.
    add(&mut tables.space, "at the end", mib(run.disk_bytes()));
    add(&mut tables.space, "mean", usage.mean_disk());
    add(&mut tables.space, "peak", usage.peak_disk());
    Ok(run)
}

fn add_targets(report: &mut Report, name: &str, workload: &Workload, tables: &Tables) {
    let Tables { writes, blocks, space, gets, .. } = tables;
    let is_paper = name == PAPER;
    let ratio = |table: &Table, a: Kind, b: Kind| table.get(a, name).over(&table.get(b, name));
    for kind in [Kind::Archive, Kind::Pruned, Kind::CompactPruned] {
        if is_paper {
            let share = blocks.get(kind, OF_THE_STORE).over(&blocks.get(kind, OF_THE_DISK));
            report.target(format!("blocks, {kind} / the disk's writes and syncs"), share, AtLeast(0.55));
        }
        report.target(format!("cached gets, {kind} / QMDB"), ratio(gets, kind, Kind::Qmdb), AtLeast(1.2));
    }
    for kind in [Kind::Archive, Kind::Pruned] {
        report.target(format!("writes, {kind} / NOMT"), ratio(writes, kind, Kind::Nomt), AtLeast(10.0));
        report.target(format!("writes, {kind} / trie"), ratio(writes, kind, Kind::Trie), AtLeast(20.0));
    }
    let least = if is_paper { 0.5 } else { 0.8 };
    report.target("writes, SHA-256 / BLAKE3", ratio(writes, Kind::Sha256, Kind::Archive), AtLeast(least));
    if is_paper {
        report.target("cached gets / NOMT", ratio(gets, Kind::Archive, Kind::Nomt), AtLeast(1.0));
    }
    for (compact, classic) in [(Kind::CompactPruned, Kind::Pruned), (Kind::CompactArchive, Kind::Archive)] {
        report.target(format!("writes, {compact} / {classic}"), ratio(writes, compact, classic), AtLeast(0.7));
    }
    if !is_paper {
        let compact = |column| space.get(Kind::CompactPruned, column);
        report.target("peak disk, compact pruned, MiB", compact("peak"), AtMost(disk_bound(workload)));
        report.target("mean disk, compact pruned, MiB", compact("mean"), AtMost(884.0));
        let share = compact("mean").over(&space.get(Kind::Qmdb, "mean"));
        report.target("mean disk, compact pruned / QMDB", share, AtMost(1.0));
    }
    tables.survey.add_targets(report, is_paper);
}
