//! `validator` at the block rates of real chains, with a thread that does uncached gets beside the blocks.
//!
//! A probe puts the same load on the bare disk: a synced write for each block, and a direct read for each get. Each rate
//! has three turns: the store alone, the probe alone, and both at once. A tail that the probe has even alone is the
//! disk's. One that it has only beside the store comes from the store's I/O, and the rest arises within the store.
//!
//! At these rates the largest merges are many minutes apart. So before each of its turns the chain runs at full speed
//! to just before one of them, and the timed blocks start it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use colestore::Store;
use colestore_workload::{Random, key};

use super::reads::small_cache;
use crate::disk::{Probe, block_bytes};
use crate::report::Bound::AtMost;
use crate::report::{Report, Table};
use crate::run::{Position, Progress, Run};
use crate::settings::Settings;
use crate::stats::{mib, micros, quantile, timed};
use crate::subject::Kind;

const KINDS: [Kind; 2] = [Kind::Pruned, Kind::CompactPruned];
const GET_INTERVAL: Duration = Duration::from_millis(1);
/// The reader looks for merges after one in this many gets. It is a prime, so as not to keep step with the blocks.
const STATUS_STRIDE: usize = 37;
/// The most that the store's tail may be, as a multiple of the bare disk's.
const MOST_TAIL: f64 = 1.3;

const STORE_ALONE: &str = "the store alone";
const DISK_ALONE: &str = "the disk alone";
const STORE_BESIDE: &str = "the store, beside the probe";
const DISK_BESIDE: &str = "the disk, beside the store";

/// The timed blocks at one rate.
#[derive(Clone, Copy)]
struct Schedule {
    /// Blocks a second.
    rate: u32,
    blocks: u64,
    interval: Duration,
}

impl Schedule {
    /// A tiny run has a few blocks, and is 100 times as fast.
    fn new(settings: &Settings, rate: u32) -> Self {
        let seconds = settings.pick(3, 3, 60).min(settings.given_limit().as_secs());
        let most = settings.blocks.unwrap_or(settings.pick(3, u64::MAX, u64::MAX));
        let interval = Duration::from_millis(settings.pick(10, 1_000, 1_000)) / rate;
        Self { rate, blocks: (seconds * u64::from(rate)).min(most), interval }
    }

    fn label(self) -> String {
        format!("{} a second", self.rate)
    }
}

/// The results of one store, with a series for each turn.
struct Tables {
    commits: Table,
    gets: Table,
    gets_from_due: Table,
    merging: Table,
    wear: Table,
}

impl Tables {
    fn new(kind: Kind) -> Self {
        let preset = if kind.is_compact() { "compact" } else { "classic" };
        let table = |name, title, unit| Table::bars(&format!("{name}-{preset}"), &format!("{title}, {kind}"), unit);
        Self {
            commits: table("commits", "Commit latency", "µs"),
            gets: table("gets", "Uncached gets, in the call", "µs"),
            gets_from_due: table("gets-from-due", "Uncached gets, from when each was due", "µs"),
            merging: table("merging", "Time with a flush or merge under way", "%"),
            wear: table("wear", "Bytes written to disk", "for each byte committed"),
        }
    }

    fn add(&mut self, series: &str, when: &str, turn: &Turn) {
        for (name, q) in [("p50", 0.5), ("p99", 0.99)].into_iter().filter(|_| !turn.commits.is_empty()) {
            self.commits.add(series, format!("{when}, {name}"), quantile(&turn.commits, q));
        }
        for (name, q) in [("p50", 0.5), ("p99", 0.99), ("p99.9", 0.999)] {
            self.gets.add(series, format!("{when}, {name}"), quantile(&turn.gets, q));
            self.gets_from_due.add(series, format!("{when}, {name}"), quantile(&turn.gets_from_due, q));
        }
        if !turn.merging.is_empty() {
            let merging = turn.merging.iter().filter(|&&merging| merging).count();
            self.merging.add(series, when, 100.0 * merging as f64 / turn.merging.len() as f64);
        }
    }
}

pub fn run(settings: &Settings, report: &mut Report) -> Result<()> {
    let workload = settings.validator();
    let cache = small_cache(&workload);
    report.note(format!("{} keys, {:.1} MiB of cache, and a get due every millisecond.", workload.keys, mib(cache)));
    let schedules: Vec<_> = settings.rates.iter().map(|&rate| Schedule::new(settings, rate)).collect();
    for schedule in &schedules {
        report.note(format!("{}: {} blocks in each turn.", schedule.label(), schedule.blocks));
    }
    let disk =
        BareDisk { log: Probe::for_syncs(settings)?, pages: Probe::new(settings)?, size: block_bytes(&workload) };
    let mut tables = KINDS.map(Tables::new);
    for round in 0..settings.runs() {
        for kind in settings.lineup(&KINDS, round) {
            let tables = &mut tables[usize::from(kind == KINDS[1])];
            let mut run = Run::with(settings, &kind.options(settings).cache_bytes(cache), &workload)?;
            let idle = gets_beside(run.store(), workload.keys, || {
                std::thread::sleep(Duration::from_millis(settings.pick(10, 1_000, 3_000)));
                Ok(Vec::new())
            })?;
            tables.add(STORE_ALONE, "idle", &idle);
            for &schedule in &schedules {
                measure(settings, schedule, &mut run, &disk, tables)?;
            }
            run.settle()?;
        }
    }

    for (kind, tables) in KINDS.into_iter().zip(tables) {
        for at in schedules.iter().map(|schedule| schedule.label()) {
            for (what, table, percentile) in [("commit", &tables.commits, "p99"), ("get", &tables.gets, "p99.9")] {
                let [ours, bare] = [STORE_ALONE, DISK_ALONE].map(|turn| table.get(turn, format!("{at}, {percentile}")));
                let what = format!("{what} {percentile}, {at}, {kind} / the disk alone");
                report.target(what, ours.over(&bare), AtMost(MOST_TAIL));
            }
        }
        report.tables([tables.commits, tables.gets, tables.gets_from_due, tables.merging, tables.wear]);
    }
    Ok(())
}

/// The disk's state drifts, so its turn alone comes between the two that it is compared with.
fn measure(settings: &Settings, schedule: Schedule, run: &mut Run, disk: &BareDisk, tables: &mut Tables) -> Result<()> {
    let at = schedule.label();
    approach_large_merge(settings, run)?;
    tables.add(STORE_ALONE, &at, &store_turn(run, schedule)?);
    tables.wear.add(STORE_ALONE, &at, run.progress.written as f64 / run.progress.committed as f64);

    // The store owes no work after this, so it leaves the disk alone.
    approach_large_merge(settings, run)?;
    tables.add(DISK_ALONE, &at, &disk.turn(schedule)?);

    let (store, probe) = std::thread::scope(|scope| {
        let probe = scope.spawn(|| {
            // Its syncs come halfway between the store's, so that the two do not simply wait for each other.
            std::thread::sleep(schedule.interval / 2);
            disk.turn(schedule)
        });
        (store_turn(run, schedule), probe.join().expect("the probe does not panic"))
    });
    tables.add(STORE_BESIDE, &at, &store?);
    tables.add(DISK_BESIDE, &at, &probe?);
    Ok(())
}

/// Runs blocks until a large merge or a compaction is about one group away, and finishes the work that their haste has
/// left. It then lets the disk finish freeing what that deleted.
fn approach_large_merge(settings: &Settings, run: &mut Run) -> Result<()> {
    run.run_to(settings, None, Position::is_before_large_job)?;
    run.subject.settle()?;
    std::thread::sleep(Duration::from_millis(settings.pick(0, 200, 2_000)));
    Ok(())
}

/// What the writer and the reader saw. Times are in microseconds.
#[derive(Default)]
struct Turn {
    commits: Vec<f64>,
    gets: Vec<f64>,
    /// With the thread's waking, and the wait behind slow gets.
    gets_from_due: Vec<f64>,
    /// Samples of whether a flush or merge was under way.
    merging: Vec<bool>,
}

fn store_turn(run: &mut Run, schedule: Schedule) -> Result<Turn> {
    run.progress = Progress::default();
    let store = run.store().clone();
    gets_beside(&store, run.workload.keys, || {
        run.run_until(Some(schedule.interval), |run| run.progress.blocks >= schedule.blocks)?;
        // The gets go on through the last block's share of the time.
        std::thread::sleep(schedule.interval);
        Ok(run.progress.calls.clone())
    })
}

/// Runs `commit` while another thread gets uniformly chosen keys, each from the latest block.
fn gets_beside(store: &Store, keys: u64, commit: impl FnOnce() -> Result<Vec<f64>>) -> Result<Turn> {
    let get = |random: &mut Random| {
        ensure!(store.snapshot().get(key(random.below(keys)))?.is_some(), "a key is lost");
        Ok(())
    };
    take_turn(commit, get, || Some(store.status().pending_merges > 0))
}

/// Two files that are already written: one for the syncs, and one for the reads.
struct BareDisk {
    log: Probe,
    pages: Probe,
    /// The bytes of a block.
    size: usize,
}

impl BareDisk {
    fn turn(&self, schedule: Schedule) -> Result<Turn> {
        let commit = || {
            let (_, calls) = self.log.sync_latencies(self.size, schedule.blocks, schedule.interval)?;
            std::thread::sleep(schedule.interval);
            Ok(calls)
        };
        let mut read_page = self.pages.page_reader();
        take_turn(commit, |random| read_page(random.below(1 << 30) as usize), || None)
    }
}

/// Runs `commit`, which returns its latencies, while another thread has a `get` due at a fixed interval.
fn take_turn(
    commit: impl FnOnce() -> Result<Vec<f64>>,
    mut get: impl FnMut(&mut Random) -> Result<()> + Send,
    is_merging: impl Fn() -> Option<bool> + Send,
) -> Result<Turn> {
    let is_done = &AtomicBool::new(false);
    let read = move || {
        let mut turn = Turn::default();
        // No turn may repeat the keys of an earlier one, which a cache could still hold.
        let mut random = Random::new(fastrand::u64(..));
        let mut due = Instant::now();
        while turn.gets.is_empty() || !is_done.load(Ordering::Relaxed) {
            // A spin would take a core from the store.
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            let (outcome, call) = timed(|| get(&mut random));
            turn.gets_from_due.push(micros(due.elapsed()));
            outcome?;
            if turn.gets.len() % STATUS_STRIDE == 0 {
                turn.merging.extend(is_merging());
            }
            turn.gets.push(call);
            due += GET_INTERVAL;
        }
        anyhow::Ok(turn)
    };
    std::thread::scope(|scope| {
        let reader = scope.spawn(read);
        let commits = commit();
        is_done.store(true, Ordering::Relaxed);
        Ok(Turn { commits: commits?, ..reader.join().expect("the reader does not panic")? })
    })
}
