//! Whether a store's costs follow its live state or the chain's age, on `churn`.
//!
//! A store is measured when young, after a quarter of the blocks, and when old, after all of them. Under `compact`
//! both stops are at an era's end, and the samples before each cover whole eras, so that like is compared with like.

use std::io::Write;

use anyhow::Result;
use colestore::Store;

use crate::report::Bound::AtMost;
use crate::report::{Report, Table};
use crate::run::Run;
use crate::settings::Settings;
use crate::stats::mib;
use crate::subject::Kind;
use crate::usage::{Usage, disk_bound};

const YOUNG: &str = "young";
const OLD: &str = "old";

pub fn run(settings: &Settings, report: &mut Report) -> Result<()> {
    let workload = settings.churn();
    let blocks = workload.blocks();
    let eighth = blocks / 8;
    report.note(format!(
        "{} keys. A store is young after {} writes and old after {}; samples cover the {} writes before.",
        workload.keys,
        2 * eighth * workload.block_size,
        workload.operations,
        eighth * workload.block_size
    ));
    let mut whole = Table::bars("whole", "Peak disk space at any age", "MiB");
    let mut writes = Table::bars("writes", "Durable writes", "writes a second");
    let mut mean_disk = Table::bars("mean-disk", "Mean disk space", "MiB");
    let mut peak_disk = Table::bars("peak-disk", "Peak disk space", "MiB");
    let mut memory = Table::bars("memory", "Peak memory of the process", "MiB");
    let mut open = Table::bars("open", "Time to open", "ms");
    let mut snapshot = Table::bars("snapshot", "Snapshot file", "MiB");
    for round in 0..settings.runs() {
        for kind in settings.lineup(&[Kind::CompactPruned, Kind::Pruned, Kind::Nomt], round) {
            let mut run = Run::new(settings, kind, &workload)?;
            let mut peak: f64 = 0.0;
            for (age, end) in [(YOUNG, 2 * eighth), (OLD, blocks)] {
                let earlier = sample_up_to(&mut run, end - eighth)?;
                let usage = sample_up_to(&mut run, end)?;
                run.settle()?;
                let stopped = run.progress.stopped;
                peak = peak.max(earlier.peak_disk()).max(usage.peak_disk()).max(mib(run.disk_bytes()));
                mean_disk.add(kind, age, usage.mean_disk()).extrapolated |= stopped;
                peak_disk.add(kind, age, usage.peak_disk()).extrapolated |= stopped;
                memory.add(kind, age, usage.peak_memory()).extrapolated |= stopped;
                if !kind.is_peer() {
                    snapshot.add(kind, age, mib(snapshot_bytes(run.store())?));
                    let opening;
                    (run, opening) = run.measure_opening(settings)?;
                    open.add(kind, age, opening.millis);
                }
            }
            whole.add(kind, "churn", peak).extrapolated |= run.progress.stopped;
            writes.add(kind, "churn", run.progress.rate()).extrapolated |= run.progress.stopped;
        }
    }
    let kind = Kind::CompactPruned;
    report.target(format!("peak disk, {kind}, MiB"), whole.get(kind, "churn"), AtMost(disk_bound(&workload)));
    for table in [&mean_disk, &peak_disk, &memory, &open, &snapshot] {
        let growth = table.get(kind, OLD).over(&table.get(kind, YOUNG));
        report.target(format!("{}, {kind}, old / young", table.title.to_lowercase()), growth, AtMost(1.1));
    }
    report.tables([whole, writes, mean_disk, peak_disk, memory, open, snapshot]);
    Ok(())
}

/// Runs up to `blocks` timed blocks in all, and on to the end of the era.
fn sample_up_to(run: &mut Run, blocks: u64) -> Result<Usage> {
    let sampler = run.sample_usage();
    run.run_until(None, |run| run.progress.blocks >= blocks)?;
    run.finish_era()?;
    sampler.stop()
}

fn snapshot_bytes(store: &Store) -> Result<u64> {
    let mut counter = ByteCounter(0);
    store.export(&mut counter)?;
    Ok(counter.0)
}

struct ByteCounter(u64);

impl Write for ByteCounter {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0 += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
