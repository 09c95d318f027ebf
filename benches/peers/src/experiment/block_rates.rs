//! `validator` at the block rates of real chains, with a thread that does uncached gets beside the blocks.
//!
//! At these rates the largest merges are many minutes apart. So before each rate the chain runs at full speed to just
//! before one of them, and the timed blocks start it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use colestore::Store;
use colestore_workload::{Random, key};

use super::reads::small_cache;
use crate::disk::{Probe, block_bytes};
use crate::report::Bound::AtMost;
use crate::report::{Report, Table};
use crate::run::{Progress, Run};
use crate::settings::Settings;
use crate::stats::{mib, micros, quantile, timed};
use crate::subject::Kind;

const KINDS: [Kind; 2] = [Kind::Pruned, Kind::CompactPruned];
/// Blocks a second.
const RATES: [u32; 3] = [1, 4, 10];
const GET_INTERVAL: Duration = Duration::from_millis(1);
/// The reader looks for merges after one in this many gets. It is a prime, so as not to keep step with the blocks.
const STATUS_STRIDE: usize = 37;
/// The search for a large merge gives up after this many blocks.
const MOST_BLOCKS_AHEAD: u64 = 10_000;
const DISK: &str = "the disk alone";

struct Tables {
    commits: Table,
    spread: Table,
    gets: Table,
    gets_from_due: Table,
    merging: Table,
    wear: Table,
}

pub fn run(settings: &Settings, report: &mut Report) -> Result<()> {
    let workload = settings.validator();
    let mut tables = Tables {
        commits: Table::bars("commits", "Commit latency", "µs"),
        spread: Table::bars("spread", "Commit latency", "p99 / p50"),
        gets: Table::bars("gets", "Uncached gets, in the call", "µs"),
        gets_from_due: Table::bars("gets-from-due", "Uncached gets, from when each was due", "µs"),
        merging: Table::bars("merging", "Time with a flush or merge under way", "%"),
        wear: Table::bars("wear", "Bytes written to disk", "for each byte committed"),
    };
    let cache = small_cache(&workload);
    report.note(format!("{} keys, {:.1} MiB of cache, and a get due every millisecond.", workload.keys, mib(cache)));
    for rate in RATES {
        let blocks = schedule(settings, rate).0;
        report.note(format!("{}: {blocks} blocks, and {} for the disk alone.", label(rate), blocks.div_ceil(3)));
    }
    let probe = Probe::for_syncs(settings)?;
    for round in 0..settings.runs() {
        for kind in settings.lineup(&KINDS, round) {
            let mut run = Run::with(settings, &kind.options(settings).cache_bytes(cache), &workload)?;
            for rate in RATES {
                if !approach_large_merge(&mut run)? {
                    report.note(format!("{kind}: no large merge was in reach."));
                }
                if rate == RATES[0] {
                    tables.add_gets(kind, "idle", &idle_gets(settings, &run)?);
                }
                measure(settings, kind, rate, &mut run, &mut tables)?;
            }
            run.settle()?;
        }
        for rate in RATES {
            let (blocks, interval) = schedule(settings, rate);
            let (_, calls) = probe.sync_latencies(block_bytes(&workload), blocks.div_ceil(3), interval)?;
            tables.add_commits(DISK, rate, &calls);
        }
    }

    for kind in KINDS {
        for at in RATES.map(label) {
            report.target(format!("commit p99 / p50, {at}, {kind}"), tables.spread.get(kind, &at), AtMost(1.5));
            let commit = tables.commits.get(kind, format!("{at}, p50"));
            let share = tables.gets.get(kind, format!("{at}, p99.9")).over(&commit);
            report.target(format!("get p99.9 / commit p50, {at}, {kind}"), share, AtMost(1.0));
        }
    }
    report.tables([tables.commits, tables.spread, tables.gets, tables.gets_from_due, tables.merging, tables.wear]);
    Ok(())
}

fn label(rate: u32) -> String {
    format!("{rate} a second")
}

/// The number of timed blocks at this rate, and the time between them. A tiny run is 100 times as fast.
fn schedule(settings: &Settings, rate: u32) -> (u64, Duration) {
    let seconds = settings.pick(3, 10, 60).min(settings.given_limit().as_secs());
    let blocks = (seconds * u64::from(rate)).min(settings.blocks.unwrap_or(u64::MAX));
    (blocks, Duration::from_millis(settings.pick(10, 1_000, 1_000)) / rate)
}

/// Runs blocks until a large merge is about one group away, and finishes the work that their haste has left.
fn approach_large_merge(run: &mut Run) -> Result<bool> {
    run.progress = Progress::default();
    run.run_until(None, |run| is_before_large_merge(run.store()) || run.progress.blocks >= MOST_BLOCKS_AHEAD)?;
    run.subject.settle()?;
    Ok(is_before_large_merge(run.store()))
}

/// A large merge is an era's compaction, or under `classic` a merge of the runs of level 2.
fn is_before_large_merge(store: &Store) -> bool {
    let status = store.status();
    if let Some(eras) = status.eras {
        return eras.open_groups + 1 >= eras.expected_groups;
    }
    let (ratio, delay) = (u64::from(status.params.size_ratio), u64::from(status.params.merge_delay));
    let runs = |level: usize| status.levels.get(level - 1).map_or(0, |level| level.runs);
    // The next run of level 1 then puts a run on level 2, which completes a merge's inputs there.
    runs(1) + 1 >= ratio + delay && (runs(2) + 1) % ratio == 0
}

fn measure(settings: &Settings, kind: Kind, rate: u32, run: &mut Run, tables: &mut Tables) -> Result<()> {
    let (blocks, interval) = schedule(settings, rate);
    run.progress = Progress::default();
    let (store, keys) = (run.store().clone(), run.workload.keys);
    let gets = gets_beside(&store, keys, || {
        run.run_until(Some(interval), |run| run.progress.blocks >= blocks)?;
        // The gets go on through the last block's share of the time.
        std::thread::sleep(interval);
        Ok(())
    })?;
    let done = &run.progress;
    tables.add_commits(&kind.to_string(), rate, &done.calls);
    tables.add_gets(kind, &label(rate), &gets);
    let merging = gets.merging.iter().filter(|&&merging| merging).count();
    tables.merging.add(kind, label(rate), 100.0 * merging as f64 / gets.merging.len() as f64);
    tables.wear.add(kind, label(rate), done.written as f64 / done.committed as f64);
    Ok(())
}

impl Tables {
    fn add_commits(&mut self, series: &str, rate: u32, calls: &[f64]) {
        let (p50, p99) = (quantile(calls, 0.5), quantile(calls, 0.99));
        self.commits.add(series, format!("{}, p50", label(rate)), p50);
        self.commits.add(series, format!("{}, p99", label(rate)), p99);
        self.spread.add(series, label(rate), p99 / p50);
    }

    fn add_gets(&mut self, kind: Kind, when: &str, gets: &Gets) {
        for (name, q) in [("p50", 0.5), ("p99", 0.99), ("p99.9", 0.999)] {
            self.gets.add(kind, format!("{when}, {name}"), quantile(&gets.calls, q));
            self.gets_from_due.add(kind, format!("{when}, {name}"), quantile(&gets.from_due, q));
        }
    }
}

/// What the reader saw. Times are in microseconds.
#[derive(Default)]
struct Gets {
    calls: Vec<f64>,
    /// With the thread's waking, and the wait behind slow gets.
    from_due: Vec<f64>,
    /// Samples of whether a flush or merge was under way.
    merging: Vec<bool>,
}

fn idle_gets(settings: &Settings, run: &Run) -> Result<Gets> {
    gets_beside(run.store(), run.workload.keys, || {
        std::thread::sleep(Duration::from_millis(settings.pick(10, 1_000, 3_000)));
        Ok(())
    })
}

/// Runs `work` while another thread gets uniformly chosen keys, each from the latest block.
fn gets_beside(store: &Store, keys: u64, work: impl FnOnce() -> Result<()>) -> Result<Gets> {
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| read_until(store, keys, &is_done));
        let worked = work();
        is_done.store(true, Ordering::Relaxed);
        worked.and(reader.join().expect("the reader does not panic"))
    })
}

fn read_until(store: &Store, keys: u64, is_done: &AtomicBool) -> Result<Gets> {
    let mut gets = Gets::default();
    // The seed moves on with the cache's counters, so that no call repeats the keys of the one before.
    let mut random = Random::new(store.status().cache.misses);
    let mut due = Instant::now();
    while gets.calls.is_empty() || !is_done.load(Ordering::Relaxed) {
        let key = key(random.below(keys));
        // A spin would take a core from the store.
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        let (value, call) = timed(|| store.snapshot().get(key));
        gets.from_due.push(micros(due.elapsed()));
        ensure!(value?.is_some(), "a key is lost");
        if gets.calls.len() % STATUS_STRIDE == 0 {
            gets.merging.push(store.status().pending_merges > 0);
        }
        gets.calls.push(call);
        due += GET_INTERVAL;
    }
    Ok(gets)
}
