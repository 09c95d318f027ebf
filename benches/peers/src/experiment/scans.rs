//! Short and long scans from random keys, in both directions. Of the peers, only QMDB can scan from a given key.
//!
//! A store may remember what it has scanned until that changes. So short scans are also measured between commits.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use colestore_workload::{Random, key};

use crate::report::Bound::{AtLeast, AtMost};
use crate::report::{Report, Table};
use crate::run::Run;
use crate::settings::Settings;
use crate::subject::Direction::{self, Forward, Reverse};
use crate::subject::Kind;

const OURS: [Kind; 2] = [Kind::Pruned, Kind::CompactPruned];
const KINDS: [Kind; 3] = [Kind::Pruned, Kind::CompactPruned, Kind::Qmdb];
const SHORT: usize = 10;
const LONG: usize = 1_000;
const SCANS_FOR_A_BLOCK: usize = 100;

pub fn run(settings: &Settings, report: &mut Report) -> Result<()> {
    report.note(format!("Between commits, a block is committed before every {SCANS_FOR_A_BLOCK} scans."));
    for (name, workload) in [("paper", settings.paper()), ("validator", settings.validator())] {
        let new_table = |file, when| {
            Table::bars(&format!("{file}-{name}"), &format!("Scans on {name}, {when}, on one thread"), "keys a second")
        };
        let mut idle = new_table("idle", "idle");
        let mut busy = new_table("between-commits", "between commits");
        for round in 0..settings.runs() {
            for kind in settings.lineup(&KINDS, round) {
                let mut run = Run::new(settings, kind, &workload)?;
                run.limit = run.limit.min(settings.given_limit());
                let mut scanner = Scanner { run: run.finish()?, random: Random::new(4) };
                scanner.measure_idle(settings, kind, &mut idle)?;
                scanner.measure_between_commits(settings, kind, &mut busy)?;
            }
        }
        add_targets(report, name, &idle, &busy);
        report.tables([idle, busy]);
    }
    Ok(())
}

fn label(length: usize, direction: Direction) -> String {
    format!("{length} keys, {}", if direction == Forward { "forward" } else { "reverse" })
}

fn add_targets(report: &mut Report, workload: &str, idle: &Table, busy: &Table) {
    for kind in OURS {
        for (when, table) in [("idle", idle), ("between commits", busy)] {
            for scans in [Forward, Reverse].map(|direction| label(SHORT, direction)) {
                let share = table.get(kind, &scans).over(&table.get(Kind::Qmdb, &scans));
                report.target(format!("{workload}, {when}, {scans}, {kind} / QMDB"), share, AtLeast(1.0));
            }
        }
        for length in [SHORT, LONG] {
            let [forward, reverse] = [Forward, Reverse].map(|direction| idle.get(kind, label(length, direction)));
            let what = format!("{workload}, idle, {length} keys, forward / reverse, {kind}");
            report.target(what, forward.over(&reverse), AtMost(1.5));
        }
    }
}

/// Scans a store that has run its workload.
struct Scanner {
    run: Run,
    random: Random,
}

impl Scanner {
    fn measure_idle(&mut self, settings: &Settings, kind: Kind, table: &mut Table) -> Result<()> {
        let span = Duration::from_millis(settings.pick(2, 50, 250));
        self.rate(LONG, Forward, 4 * span)?;
        for length in [SHORT, LONG] {
            // The cache may still be filling, so the forward scans come on both sides of the reverse ones.
            let forward = self.rate(length, Forward, span)?;
            let reverse = self.rate(length, Reverse, 2 * span)?;
            let forward = forward.midpoint(self.rate(length, Forward, span)?);
            for (direction, rate) in [(Forward, forward), (Reverse, reverse)] {
                table.add(kind, label(length, direction), rate).extrapolated |= self.run.progress.stopped;
            }
        }
        Ok(())
    }

    /// Only the scans are timed. The blocks fill several groups, so flushes and merges run beside the scans.
    fn measure_between_commits(&mut self, settings: &Settings, kind: Kind, table: &mut Table) -> Result<()> {
        let group_blocks = u64::from(settings.params().group_size).div_ceil(self.run.workload.block_size);
        let blocks = settings.pick(2, 20, (12 * group_blocks).max(200));
        let mut totals = [Forward, Reverse].map(|direction| (direction, 0, Duration::ZERO));
        for block in 0..blocks as usize {
            self.run.commit_with(|_| {})?;
            let (direction, keys, elapsed) = &mut totals[block % 2];
            let start = Instant::now();
            for _ in 0..SCANS_FOR_A_BLOCK {
                *keys += self.scan(SHORT, *direction)?;
            }
            *elapsed += start.elapsed();
        }
        for (direction, keys, elapsed) in totals {
            let rate = keys as f64 / elapsed.as_secs_f64();
            table.add(kind, label(SHORT, direction), rate).extrapolated |= self.run.progress.stopped;
        }
        self.run.settle()
    }

    fn rate(&mut self, length: usize, direction: Direction, span: Duration) -> Result<f64> {
        let mut keys = 0;
        let start = Instant::now();
        while keys == 0 || start.elapsed() < span {
            keys += self.scan(length, direction)?;
        }
        Ok(keys as f64 / start.elapsed().as_secs_f64())
    }

    /// Scans from a random key, checks the order, and returns the number of keys.
    fn scan(&mut self, length: usize, direction: Direction) -> Result<u64> {
        let from = key(self.random.below(self.run.workload.keys));
        let mut previous = from;
        let mut count = 0;
        let mut in_order = true;
        self.run.subject.scan(&from, direction, length, &mut |key| {
            in_order &= match direction {
                Forward if count == 0 => key == from,
                Forward => key > &previous[..],
                Reverse => key < &previous[..],
            };
            previous.copy_from_slice(key);
            count += 1;
        })?;
        ensure!(in_order, "a scan gives keys out of order");
        ensure!(count > 0 || direction == Reverse, "a scan misses the key that it starts at");
        Ok(count)
    }
}
