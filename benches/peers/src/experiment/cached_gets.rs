//! Gets over all keys of `validator`, with a cache that holds them: between commits, and on an idle store.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use colestore::Store;
use colestore_workload::{Key, Random, key};

use super::read_first::AMPLE_MIB;
use crate::part;
use crate::report::Bound::AtLeast;
use crate::report::{Report, Table};
use crate::run::{BlockReader, Run};
use crate::settings::{Settings, this_command};
use crate::subject::{Kind, ReadMode};

const KINDS: [Kind; 2] = [Kind::Pruned, Kind::CompactPruned];
const BETWEEN_COMMITS: &str = "one thread, between commits";
const ONE_IDLE: &str = "one thread, idle";
const TWO_IDLE: &str = "two threads, idle";
/// Keys are made, and the clock is read, this many at a time.
const BATCH: usize = 1024;

fn new_table() -> Table {
    Table::bars("gets", "Cached gets, uniform over all keys", "gets a second")
}

pub fn run(settings: &Settings, report: &mut Report) -> Result<()> {
    let cache_mib = settings.with_validator_cache(AMPLE_MIB).cache_mib;
    report.note(format!("{} keys, {cache_mib} MiB of cache.", settings.validator().keys));
    let mut table = new_table();
    for round in 0..settings.runs() {
        for kind in settings.lineup(&KINDS, round) {
            table.merge(part::run(this_command()?, kind, round)?);
        }
    }
    for kind in KINDS {
        let one = table.get(kind, BETWEEN_COMMITS);
        let gain = table.get(kind, TWO_IDLE).over(&one);
        report.target(format!("gets a second, {BETWEEN_COMMITS}, {kind}"), one, AtLeast(4e6));
        report.target(format!("{TWO_IDLE} / {BETWEEN_COMMITS}, {kind}"), gain, AtLeast(1.8));
    }
    report.tables([table]);
    Ok(())
}

/// What the process of one store does.
pub fn run_part(settings: &Settings, kind: Kind) -> Result<()> {
    let settings = &settings.with_validator_cache(AMPLE_MIB);
    let workload = settings.validator();
    let mut table = new_table();
    let mut run = Run::new(settings, kind, &workload)?;
    run.limit = settings.given_limit();
    run.warm_up(settings, Duration::ZERO)?;

    // Each timed stretch is a block's reads. The commit that follows it is not counted.
    read_each_key(&mut run)?;
    run.reader = Some(BlockReader::new(&workload, ReadMode::Single, 0.0));
    run.time_cycles(settings, Duration::ZERO)?;
    let done = &run.progress;
    table.add(kind, BETWEEN_COMMITS, done.reads as f64 / done.reading.as_secs_f64()).extrapolated |= done.stopped;

    // The machine's speed drifts, so one thread is measured on both sides of two.
    read_each_key(&mut run)?;
    let span = Duration::from_millis(settings.pick(5, 100, 1_000));
    let before = idle_rate(run.store(), workload.keys, 0..1, span)?;
    let two = idle_rate(run.store(), workload.keys, 1..3, 2 * span)?;
    let after = idle_rate(run.store(), workload.keys, 3..4, span)?;
    table.add(kind, ONE_IDLE, before.midpoint(after));
    table.add(kind, TWO_IDLE, two);
    part::answer(&table)
}

fn read_each_key(run: &mut Run) -> Result<()> {
    let count = run.workload.keys;
    for first in (0..count).step_by(BATCH) {
        let keys: Vec<Key> = (first..count).take(BATCH).map(key).collect();
        ensure!(run.subject.get_together(&keys)? == keys.len(), "a key is lost");
    }
    Ok(())
}

/// The gets a second of all threads together. There is a thread for each seed.
fn idle_rate(store: &Store, keys: u64, seeds: std::ops::Range<u64>, span: Duration) -> Result<f64> {
    let start = Instant::now();
    let read = |seed| {
        let snapshot = store.snapshot();
        let mut random = Random::new(100 + seed);
        let mut batch = [Key::default(); BATCH];
        let mut count = 0;
        while count == 0 || start.elapsed() < span {
            batch.fill_with(|| key(random.below(keys)));
            for key in &batch {
                ensure!(snapshot.get(key)?.is_some(), "a key is lost");
            }
            count += BATCH;
        }
        Ok(count)
    };
    let count: usize = std::thread::scope(|scope| {
        let readers: Vec<_> = seeds.map(|seed| scope.spawn(move || read(seed))).collect();
        readers.into_iter().map(|reader| reader.join().expect("a reader does not panic")).sum::<Result<_>>()
    })?;
    Ok(count as f64 / start.elapsed().as_secs_f64())
}
