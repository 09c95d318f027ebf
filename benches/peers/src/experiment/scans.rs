//! Short and long scans from random keys, in both directions. Of the peers, only QMDB can scan from a given key.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use colestore_workload::{Key, Random, key};

use crate::report::Bound::AtMost;
use crate::report::{Report, Table};
use crate::run::Run;
use crate::settings::Settings;
use crate::subject::{Direction, Kind, Subject};

const KINDS: [Kind; 3] = [Kind::Pruned, Kind::CompactPruned, Kind::Qmdb];
const LENGTHS: [usize; 2] = [10, 1_000];

pub fn run(settings: &Settings, report: &mut Report) -> Result<()> {
    for (name, workload) in [("paper", settings.paper()), ("validator", settings.validator())] {
        let mut table = new_table(name);
        for round in 0..settings.runs() {
            for kind in settings.lineup(&KINDS, round) {
                let mut run = Run::new(settings, kind, &workload)?;
                run.limit = run.limit.min(settings.given_limit());
                measure(settings, kind, &mut run.finish()?, &mut table)?;
            }
        }
        add_targets(report, name, &table);
        report.tables([table]);
    }
    Ok(())
}

pub fn new_table(workload: &str) -> Table {
    Table::bars(&format!("scans-{workload}"), &format!("Scans on {workload}, on one thread"), "keys a second")
}

fn label(length: usize, direction: Direction) -> String {
    format!("{length} keys, {}", if direction == Direction::Forward { "forward" } else { "reverse" })
}

/// Adds the rates of a store that has run its workload, if it is among those whose scans are compared.
pub fn measure(settings: &Settings, kind: Kind, run: &mut Run, table: &mut Table) -> Result<()> {
    if !KINDS.contains(&kind) {
        return Ok(());
    }
    let span = Duration::from_millis(settings.pick(2, 50, 250));
    let mut random = Random::new(4);
    let mut rate_of = |length, direction, span| {
        rate(&mut *run.subject, length, direction, span, || key(random.below(run.workload.keys)))
    };
    rate_of(LENGTHS[1], Direction::Forward, 4 * span)?;
    for length in LENGTHS {
        // The cache may still be filling, so the forward scans come on both sides of the reverse ones.
        let forward = rate_of(length, Direction::Forward, span)?;
        let reverse = rate_of(length, Direction::Reverse, 2 * span)?;
        let forward = forward.midpoint(rate_of(length, Direction::Forward, span)?);
        for (direction, rate) in [(Direction::Forward, forward), (Direction::Reverse, reverse)] {
            table.add(kind, label(length, direction), rate).extrapolated |= run.progress.stopped;
        }
    }
    Ok(())
}

pub fn add_targets(report: &mut Report, workload: &str, table: &Table) {
    for kind in [Kind::Pruned, Kind::CompactPruned] {
        for length in LENGTHS {
            let [forward, reverse] =
                [Direction::Forward, Direction::Reverse].map(|direction| table.get(kind, label(length, direction)));
            let what = format!("scans of {length} keys on {workload}, forward / reverse, {kind}");
            report.target(what, forward.over(&reverse), AtMost(1.5));
        }
    }
}

fn rate(
    subject: &mut dyn Subject,
    length: usize,
    direction: Direction,
    span: Duration,
    mut choose: impl FnMut() -> Key,
) -> Result<f64> {
    let mut count = 0u64;
    let mut previous = Vec::new();
    let start = Instant::now();
    while count == 0 || start.elapsed() < span {
        let from = choose();
        from[..].clone_into(&mut previous);
        let before = count;
        let mut in_order = true;
        subject.scan(&from, direction, length, &mut |key| {
            in_order &= match direction {
                Direction::Forward if count == before => key == from,
                Direction::Forward => key > &previous[..],
                Direction::Reverse => key < &previous[..],
            };
            key.clone_into(&mut previous);
            count += 1;
        })?;
        ensure!(in_order, "a scan gives keys out of order");
        ensure!(count > before || direction == Direction::Reverse, "a scan misses the key that it starts at");
    }
    Ok(count as f64 / start.elapsed().as_secs_f64())
}
