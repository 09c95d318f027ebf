//! Blocks that read each key and then write it, as a validator's do. The time includes the reads.
//!
//! Each row is a workload, a cache and a way to read. For each row, each store is loaded in a process of its own.

use anyhow::{Context, Result, ensure};
use colestore_workload::{Distribution, Workload};

use crate::report::Bound::AtLeast;
use crate::report::{Report, Table};
use crate::run::{BlockReader, Run};
use crate::settings::{Settings, this_command};
use crate::stats::{mib, short};
use crate::subject::Kind;
use crate::subject::ReadMode::{self, Single, Together};
use crate::{machine, part};

const OURS: [Kind; 2] = [Kind::Pruned, Kind::CompactPruned];
const KINDS: [Kind; 6] = [Kind::Pruned, Kind::CompactPruned, Kind::Qmdb, Kind::QmdbUnordered, Kind::Nomt, Kind::Trie];

/// Caches for `validator`, whose keys and values take 244 MiB: eight times that, about as much, and a twentieth.
pub const AMPLE_MIB: u64 = 2048;
const EQUAL_MIB: u64 = 256;
const SMALL_MIB: u64 = 12;

#[derive(Clone, Copy)]
enum Keys {
    Paper,
    /// `validator`, with a cache of so many MiB at full scale.
    Uniform(u64),
    Zipfian(u64),
}

struct Row {
    name: &'static str,
    keys: Keys,
    /// Without it, blocks write blind.
    reads: Option<ReadMode>,
    absent_share: f64,
    /// The least multiple of QMDB's rate, for each of `OURS`.
    targets: Option<[f64; 2]>,
}

const ROWS: &[Row] = &[
    Row::new("2gib-together", Keys::Uniform(AMPLE_MIB), Together).with_targets(2.5, 2.0),
    Row::new("2gib-single", Keys::Uniform(AMPLE_MIB), Single).with_targets(2.5, 2.0),
    Row::new("256mib-together", Keys::Uniform(EQUAL_MIB), Together).with_targets(2.0, 2.0),
    Row::new("zipf-12mib-single", Keys::Zipfian(SMALL_MIB), Single).with_targets(3.0, 3.0),
    Row::new("paper-together", Keys::Paper, Together).with_targets(3.5, 3.5),
    Row::blind("2gib-blind", Keys::Uniform(AMPLE_MIB)),
    Row::blind("256mib-blind", Keys::Uniform(EQUAL_MIB)),
    Row::blind("zipf-12mib-blind", Keys::Zipfian(SMALL_MIB)),
    Row::blind("paper-blind", Keys::Paper),
    Row::new("256mib-single", Keys::Uniform(EQUAL_MIB), Single),
    Row::new("12mib-together", Keys::Uniform(SMALL_MIB), Together),
    Row::new("zipf-2gib-single", Keys::Zipfian(AMPLE_MIB), Single),
    Row::new("zipf-256mib-single", Keys::Zipfian(EQUAL_MIB), Single),
    Row::new("absent-2gib-single", Keys::Uniform(AMPLE_MIB), Single).with_absent_keys(),
    Row::new("absent-256mib-together", Keys::Uniform(EQUAL_MIB), Together).with_absent_keys(),
    Row::new("paper-single", Keys::Paper, Single),
];

impl Row {
    const fn blind(name: &'static str, keys: Keys) -> Self {
        Self { name, keys, reads: None, absent_share: 0.0, targets: None }
    }

    const fn new(name: &'static str, keys: Keys, reads: ReadMode) -> Self {
        Self { reads: Some(reads), ..Self::blind(name, keys) }
    }

    const fn with_targets(self, classic: f64, compact: f64) -> Self {
        Self { targets: Some([classic, compact]), ..self }
    }

    const fn with_absent_keys(self) -> Self {
        Self { absent_share: 0.1, ..self }
    }

    /// A row answers to its own name, and to that of its set.
    fn answers_to(&self, name: &str) -> bool {
        let set = match (self.targets, self.reads) {
            (Some(_), _) => "targets",
            (None, None) => "blind",
            (None, Some(_)) => "others",
        };
        name == self.name || name == set
    }

    /// The workload, and settings that have the row's cache.
    fn setup(&self, settings: &Settings) -> (Workload, Settings) {
        match self.keys {
            Keys::Paper => (settings.paper(), settings.clone()),
            Keys::Uniform(mib) => (settings.validator(), settings.with_validator_cache(mib)),
            Keys::Zipfian(mib) => {
                let workload = Workload { distribution: Distribution::Zipfian, ..settings.validator() };
                (workload, settings.with_validator_cache(mib))
            }
        }
    }

    fn describe(&self, settings: &Settings) -> String {
        let (workload, settings) = self.setup(settings);
        let reads = match self.reads {
            None => "no reads",
            Some(Together) => "reads together",
            Some(Single) => "reads one by one",
        };
        format!(
            "{}: {} {} keys, blocks of {} writes, {} MiB of cache, {reads}{}.",
            self.name,
            workload.keys,
            workload.distribution.name(),
            workload.block_size,
            settings.cache_mib,
            if self.absent_share > 0.0 { ", a tenth of them for absent keys" } else { "" }
        )
    }
}

fn chosen_rows(settings: &Settings) -> Result<Vec<&'static Row>> {
    for name in &settings.rows {
        let names: Vec<_> = ROWS.iter().map(|row| row.name).collect();
        let is_known = ROWS.iter().any(|row| row.answers_to(name));
        ensure!(is_known, "there is no row {name:?}; give targets, blind, others, or any of {}", names.join(", "));
    }
    let is_chosen = |row: &&Row| settings.rows.is_empty() || settings.rows.iter().any(|name| row.answers_to(name));
    Ok(ROWS.iter().filter(is_chosen).collect())
}

fn new_tables() -> [Table; 5] {
    [
        Table::bars("writes", "Durable writes, with the reads before them", "writes a second"),
        Table::bars("reading", "Time spent in reads", "%"),
        Table::bars("memory", "Peak memory of the process in the timed blocks", "MiB"),
        Table::bars("disk-reads", "Bytes read from the disk, with those of background work", "for each write"),
        Table::bars("seconds", "Length of the timed blocks", "seconds"),
    ]
}

pub fn run(settings: &Settings, report: &mut Report) -> Result<()> {
    let rows = chosen_rows(settings)?;
    rows.iter().for_each(|row| report.note(row.describe(settings)));
    let mut tables = new_tables();
    for round in 0..settings.runs() {
        for row in &rows {
            for kind in settings.lineup(&KINDS, round) {
                let mut command = this_command()?;
                command.args(["--row", row.name]);
                let part: [Table; 5] = part::run(command, kind, round)?;
                tables.iter_mut().zip(part).for_each(|(table, part)| table.merge(part));
            }
        }
    }

    let writes = &tables[0];
    let mut multiples = Table::bars("multiples", "Durable writes, with the reads before them", "multiples of QMDB's");
    for row in rows {
        let ratio = |kind: Kind, other: Kind| writes.get(kind, row.name).over(&writes.get(other, row.name));
        for kind in KINDS.into_iter().filter(|&kind| kind != Kind::Qmdb) {
            multiples.add_figure(kind, row.name, ratio(kind, Kind::Qmdb));
        }
        for (kind, least) in OURS.into_iter().zip(row.targets.into_iter().flatten()) {
            for (peer, least) in [(Kind::Qmdb, least), (Kind::QmdbUnordered, 1.0)] {
                report.target(format!("{}, {kind} / {peer}", row.name), ratio(kind, peer), AtLeast(least));
            }
        }
    }
    report.tables([multiples]);
    report.tables(tables);
    Ok(())
}

/// What the process of one store does for one row.
pub fn run_part(settings: &Settings, kind: Kind) -> Result<()> {
    let row = ROWS.iter().find(|row| Some(row.name) == settings.row.as_deref()).context("no row was named")?;
    let (workload, settings) = row.setup(settings);
    let mut run = Run::new(&settings, kind, &workload)?;
    run.limit = settings.given_limit();
    run.reader = row.reads.map(|mode| BlockReader::new(&workload, mode, row.absent_share));
    run.warm_up(&settings, settings.warm_up())?;
    machine::reset_peak_memory()?;
    run.time_cycles(&settings, settings.timed())?;

    let done = &run.progress;
    eprintln!("  {}, {kind}: {} writes a second", row.name, short(done.rate()));
    let figures = [
        done.rate(),
        100.0 * done.reading.div_duration_f64(done.elapsed),
        mib(machine::peak_memory()?),
        done.read as f64 / done.operations as f64,
        done.elapsed.as_secs_f64(),
    ];
    let mut tables = new_tables();
    for (table, figure) in tables.iter_mut().zip(figures) {
        table.add(kind, row.name, figure).extrapolated |= done.stopped;
    }
    part::answer(&tables)
}
