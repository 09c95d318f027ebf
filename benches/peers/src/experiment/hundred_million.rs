//! `compact` at the size of a real chain, beside `validator`'s usual size.
//!
//! The large store is loaded once, in this process, and every run measures it again. Before each run, another process
//! loads and measures a store of the usual size. Each has the same cache for each key, and so the same share of hits.

use std::fs::{self, File};
use std::io::{BufReader, BufWriter};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use colestore::{Options, internal};
use colestore_workload::Workload;
use serde::{Deserialize, Serialize};

use super::reopen::write_and_kill;
use super::rewind::block_at;
use crate::opening::Opening;
use crate::report::Bound::{AtLeast, AtMost};
use crate::report::{Report, Table};
use crate::run::{BlockReader, Progress, RESERVE, Run};
use crate::settings::{LARGE_KEYS, Settings, this_command};
use crate::stats::{mib, quantile, short};
use crate::subject::{KEEP, Kind, ReadMode};
use crate::usage::UsageSampler;
use crate::{machine, part};

const KIND: Kind = Kind::CompactPruned;
/// The most disk space at full scale, in GiB: of the store, and of the store together with its snapshot.
const STORE_GIB: f64 = 25.0;
const TRANSFER_GIB: f64 = 30.0;
const REWINDS: u64 = 8;

const CLEAN: &str = "after a clean stop";
const KILLED: &str = "after a kill";
const BLIND: &str = "blind";
const READ_FIRST: &str = "reads first";
const WAITED: &str = "waited at a seal";
const PAUSED: &str = "paused for a job that was behind";
const EXPORT: &str = "export";
const RESTORE: &str = "restore";
const TRANSFER: &str = "export and restore";
const UP_TO_TRANSFER: &str = "all before the export";
const WHOLE: &str = "the whole run";

#[derive(Serialize, Deserialize)]
struct Tables {
    first_get: Table,
    first_memory: Table,
    writes: Table,
    page_reads: Table,
    waits: Table,
    latency: Table,
    transfer: Table,
    memory: Table,
    disk: Table,
}

impl Tables {
    fn new() -> Self {
        Self {
            first_get: Table::bars("first-get", "From the start of a process to its first get", "ms"),
            first_memory: Table::bars("first-memory", "Memory of that process at its first get", "bytes for each key"),
            writes: Table::bars("writes", "Durable writes, over whole eras", "writes a second"),
            page_reads: Table::bars("page-reads", "Pages read from the disk", "for each key read"),
            waits: Table::bars("waits", "Commits at half of capacity, through an era and its rewinds", "commits"),
            latency: Table::bars("latency", "Their latency, in the call", "ms"),
            transfer: Table::bars("transfer", "A snapshot", "seconds"),
            memory: Table::bars("memory", "Peak memory of the process", "MiB"),
            disk: Table::bars("disk", "Peak disk space", "GiB"),
        }
    }

    fn all(&mut self) -> [&mut Table; 9] {
        let Self { first_get, first_memory, writes, page_reads, waits, latency, transfer, memory, disk } = self;
        [first_get, first_memory, writes, page_reads, waits, latency, transfer, memory, disk]
    }
}

pub fn run(settings: &Settings, report: &mut Report) -> Result<()> {
    let [usual, large] = ["validator", "hundred-million"].map(|name| Size::new(settings, name));
    for size in [&usual, &large] {
        report.note(format!("{}: {:.1} MiB of cache.", size.label, mib(size.cache_bytes)));
    }
    let mut tables = Tables::new();
    if !settings.lineup(&[KIND], 0).is_empty() {
        let needed = TRANSFER_GIB * large.workload.keys as f64 / LARGE_KEYS as f64 + gib(RESERVE);
        let free = gib(machine::free_space(&settings.dir)?);
        ensure!(free >= needed, "this needs {needed:.0} GiB of disk, and {free:.0} are free; give another --dir");
        let (mut run, loading) = large.load()?;
        for round in 0..settings.runs() {
            let mut part: Tables = part::run(this_command()?, KIND, round)?;
            tables.all().into_iter().zip(part.all()).for_each(|(table, part)| table.merge(std::mem::take(part)));
            run = large.measure(run, &loading, round == 0, &mut tables)?;
        }
    }
    add_targets(report, &tables, &usual.label, &large.label);
    report.tables(tables.all().map(std::mem::take));
    Ok(())
}

/// What the process of the usual size does.
pub fn run_part(settings: &Settings) -> Result<()> {
    // A directory of its own keeps the large store out of its disk space.
    let dir = settings.scratch()?;
    let mut settings = settings.clone();
    settings.dir = dir.path().to_owned();
    fs::create_dir(settings.data())?;
    let usual = Size::new(&settings, "validator");
    let (run, loading) = usual.load()?;
    let mut tables = Tables::new();
    usual.measure(run, &loading, true, &mut tables)?;
    part::answer(&tables)
}

fn add_targets(report: &mut Report, tables: &Tables, usual: &str, large: &str) {
    for when in [CLEAN, KILLED] {
        report.target(format!("first get {when}, ms"), tables.first_get.get(large, when), AtMost(1_000.0));
        report.target(format!("bytes for each key {when}"), tables.first_memory.get(large, when), AtMost(4.0));
    }
    report.target("peak memory, MiB", tables.memory.get(large, WHOLE), AtMost(0.8 * 1024.0));
    let share = tables.transfer.get(large, RESTORE).over(&tables.transfer.get(large, EXPORT));
    report.target("restore / export", share, AtMost(2.5));
    for how in [BLIND, READ_FIRST] {
        let share = tables.writes.get(large, how).over(&tables.writes.get(usual, how));
        report.target(format!("writes, {how}, {large} / {usual}"), share, AtLeast(0.8));
    }
    report.target(format!("commits that {WAITED}"), tables.waits.get(large, WAITED), AtMost(0.0));
    for (stage, most) in [(UP_TO_TRANSFER, STORE_GIB), (TRANSFER, TRANSFER_GIB)] {
        report.target(format!("peak disk, {stage}, GiB"), tables.disk.get(large, stage), AtMost(most));
    }
}

fn gib(bytes: u64) -> f64 {
    mib(bytes) / 1024.0
}

/// The most that a stage of the run has used.
struct Peaks {
    memory_mib: f64,
    disk_gib: f64,
}

/// One of the two sizes, and how to measure it.
struct Size<'a> {
    settings: &'a Settings,
    /// The name of `workload`.
    name: &'static str,
    workload: Workload,
    label: String,
    cache_bytes: u64,
    options: Options,
}

impl<'a> Size<'a> {
    fn new(settings: &'a Settings, name: &'static str) -> Self {
        let workload = settings.workload(name);
        let cache_bytes =
            ((settings.cache_bytes() as f64 * workload.keys as f64 / LARGE_KEYS as f64) as u64).max(1 << 20);
        let options = KIND.options(settings).cache_bytes(cache_bytes);
        Self { settings, name, label: format!("{} keys", short(workload.keys as f64)), workload, cache_bytes, options }
    }

    fn stage<T>(&self, name: &str, work: impl FnOnce() -> Result<T>) -> Result<(T, Peaks)> {
        let start = Instant::now();
        machine::reset_peak_memory()?;
        let sampler = UsageSampler::start(&self.settings.data());
        let outcome = work()?;
        let peaks = Peaks { memory_mib: mib(machine::peak_memory()?), disk_gib: sampler.stop()?.peak_disk() / 1024.0 };
        eprintln!(
            "  {}: {name} took {} s and {:.0} MiB",
            self.label,
            short(start.elapsed().as_secs_f64()),
            peaks.memory_mib
        );
        Ok((outcome, peaks))
    }

    fn load(&self) -> Result<(Run, Peaks)> {
        self.stage("loading", || Run::with(self.settings, &self.options, &self.workload))
    }

    /// An era at half of capacity takes long, so the large store `counts_waits` only in the first run.
    fn measure(&self, mut run: Run, loading: &Peaks, counts_waits: bool, tables: &mut Tables) -> Result<Run> {
        let ((), writing) = self.stage("writing", || {
            let capacity = self.measure_rates(&mut run, tables)?;
            if counts_waits {
                self.measure_waits(&mut run, Duration::from_secs_f64(2.0 / capacity), tables)?;
            }
            Ok(())
        })?;
        let (run, restarting) = self.stage("restarting", || self.measure_restarts(run, tables))?;
        let (run, transfer) = self.measure_transfer(run, tables)?;

        let stages = [("loading", loading), ("writing", &writing), ("restarting", &restarting), (TRANSFER, &transfer)];
        for (stage, peaks) in stages {
            tables.memory.add(&self.label, stage, peaks.memory_mib);
        }
        tables.memory.add(&self.label, WHOLE, quantile(&stages.map(|(_, peaks)| peaks.memory_mib), 1.0));
        tables.disk.add(&self.label, UP_TO_TRANSFER, loading.disk_gib.max(writing.disk_gib).max(restarting.disk_gib));
        tables.disk.add(&self.label, TRANSFER, transfer.disk_gib);
        Ok(run)
    }

    /// Returns the capacity, in blind blocks a second.
    fn measure_rates(&self, run: &mut Run, tables: &mut Tables) -> Result<f64> {
        let settings = self.settings;
        run.warm_up(settings, Duration::ZERO)?;
        run.time_cycles(settings, settings.timed())?;
        tables.writes.add(&self.label, BLIND, run.progress.rate());
        let capacity = run.progress.block_rate();

        run.reader = Some(BlockReader::new(&self.workload, ReadMode::Together, 0.0));
        run.limit = settings.given_limit();
        run.warm_up(settings, settings.warm_up())?;
        let before = run.store().status().cache.page_reads;
        run.time_cycles(settings, settings.timed())?;
        let page_reads = run.store().status().cache.page_reads - before;
        tables.writes.add(&self.label, READ_FIRST, run.progress.rate()).extrapolated |= run.progress.stopped;
        tables.page_reads.add(&self.label, READ_FIRST, page_reads as f64 / run.progress.reads as f64);
        (run.reader, run.limit, run.progress) = (None, Duration::MAX, Progress::default());
        Ok(capacity)
    }

    /// Runs an era of blind blocks on a schedule. Each rewind crosses two seals, and one of them the era's end.
    fn measure_waits(&self, run: &mut Run, interval: Duration, tables: &mut Tables) -> Result<()> {
        let settings = self.settings;
        run.progress = Progress::default();
        let before = [commit_phases("wait")?, commit_phases("throttle")?];
        let start = run.position(settings).context("colestore has a position")?.cycles();
        for rewind in 1..=REWINDS {
            let at = ((start * REWINDS as f64).floor() + rewind as f64) / REWINDS as f64;
            run.run_to(settings, Some(interval), |now| now.cycles_at_next_seal() >= at)?;
            run.commit_and_rewind(self.blocks_of(2.5).min(KEEP / 2), interval)?;
        }
        run.run_to(settings, Some(interval), |now| now.cycles() >= start + 1.0)?;
        tables.waits.add(&self.label, "all", run.progress.blocks as f64);
        tables.waits.add(&self.label, WAITED, (commit_phases("wait")? - before[0]) as f64);
        tables.waits.add(&self.label, PAUSED, (commit_phases("throttle")? - before[1]) as f64);
        for (name, q) in [("p50", 0.5), ("p99", 0.99), ("max", 1.0)] {
            tables.latency.add(&self.label, name, quantile(&run.progress.calls, q) / 1e3);
        }
        run.settle()
    }

    /// The store is late in an era, where it has the most runs and two bottom runs to load.
    fn measure_restarts(&self, run: Run, tables: &mut Tables) -> Result<Run> {
        let mut acknowledged = run.height;
        let (mut run, openings) = run.while_closed(&self.options, |path| {
            let clean = Opening::measure(self.settings, path)?;
            let mut killed = Vec::new();
            for _ in 0..self.settings.pick(1, 3, 3) {
                // The kills come at different fills of the group, since the replay depends on that.
                acknowledged = write_and_kill(self.name, path, acknowledged + self.blocks_of(1.3))?;
                killed.push(Opening::once(path)?);
            }
            Ok([(CLEAN, clean), (KILLED, Opening::median_of(&killed))])
        })?;
        run.adopt_blocks(|height| block_at(&self.workload, height))?;
        ensure!(run.height >= acknowledged, "block {acknowledged} was lost");
        for (when, opening) in openings {
            ensure!(opening.has_first_key, "the first get {when} finds nothing");
            tables.first_get.add(&self.label, when, opening.first_get_millis);
            tables.first_memory.add(&self.label, when, opening.first_get_bytes / self.workload.keys as f64);
        }
        Ok(run)
    }

    /// Replaces the store with one that is restored from its snapshot.
    ///
    /// The snapshot is taken early in an era, when the previous bottom run is gone and the next is hardly begun. The
    /// store is deleted before the restore, so the disk holds two copies of the state at most.
    fn measure_transfer(&self, mut run: Run, tables: &mut Tables) -> Result<(Run, Peaks)> {
        run.finish_era()?;
        let end = run.height + KEEP + self.blocks_of(2.0);
        run.run_until(None, |run| run.height >= end)?;
        let (mut run, peaks) = self.stage(TRANSFER, || {
            let (run, seconds) = run.while_closed(&self.options, |path| self.export_and_restore(path))?;
            for (step, seconds) in [EXPORT, RESTORE].into_iter().zip(seconds) {
                tables.transfer.add(&self.label, step, seconds);
            }
            Ok(run)
        })?;
        run.settle()?;
        Ok((run, peaks))
    }

    /// Returns the seconds of each. As with `colestore snapshot`, each is durable when it ends.
    fn export_and_restore(&self, store: &Path) -> Result<[f64; 2]> {
        let free = machine::free_space(store)?;
        ensure!(
            free >= machine::disk_usage(store) + RESERVE,
            "the disk has no room for a snapshot; give another --dir"
        );
        let snapshot = store.with_file_name("snapshot");
        let source = self.options.clone().read_only(true).open(store)?;
        let start = Instant::now();
        let mut output = BufWriter::new(File::create(&snapshot)?);
        let block = source.export(&mut output)?;
        output.into_inner()?.sync_all()?;
        let export = start.elapsed();
        drop(source);

        fs::remove_dir_all(store)?;
        let start = Instant::now();
        let restored = self.options.restore(BufReader::new(File::open(&snapshot)?), store, &block.digest)?;
        let restore = start.elapsed();
        ensure!(restored.snapshot().height() == Some(block.height), "the restored store has another height");
        fs::remove_file(snapshot)?;
        Ok([export, restore].map(|time| time.as_secs_f64()))
    }

    fn blocks_of(&self, groups: f64) -> u64 {
        (groups * f64::from(self.settings.params().group_size) / self.workload.block_size as f64).ceil() as u64
    }
}

/// How often this process's commits have had this phase. `colestore_merge_stalls_total` counts the phase `wait`.
fn commit_phases(phase: &str) -> Result<u64> {
    let is_it = |timing: &internal::Timing| {
        timing.series.labels().iter().any(|label| label.key() == "phase" && label.value() == phase)
    };
    let timing = internal::collect().timings.into_iter().find(is_it);
    Ok(timing.with_context(|| format!("the engine does not time a phase {phase:?}"))?.ever.nanos.len())
}
