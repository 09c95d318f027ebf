//! The size and cost of proofs, and the disk space of the stores that give them. Every proof is verified.

use std::collections::HashMap;

use anyhow::{Result, ensure};
use colestore::{Query, Retention};

use crate::report::Bound::AtMost;
use crate::report::{Report, Table};
use crate::run::Run;
use crate::settings::Settings;
use crate::stats::{mean, median, mib};
use crate::subject::{KEEP, Kind, Proven, prove};
use colestore_workload::{Random, Workload, key};

const RANGES: [u64; 7] = [2, 4, 8, 16, 32, 64, 128];

/// Proofs of one kind, for keys chosen at random.
#[derive(Default)]
pub struct Proofs(Vec<Proven>);

impl Proofs {
    /// Makes each proof twice and keeps the second, for which the cache is warm.
    fn extend(&mut self, count: u64, keys: u64, seed: u64, mut prove: impl FnMut(u64) -> Result<Proven>) -> Result<()> {
        let mut random = Random::new(seed);
        let indexes: Vec<u64> = (0..count).map(|_| random.below(keys)).collect();
        indexes.iter().try_for_each(|&index| prove(index).map(drop))?;
        for index in indexes {
            self.0.push(prove(index)?);
        }
        Ok(())
    }

    pub fn add_provenance(&mut self, run: &mut Run, count: u64, keys: u64, range: u64) -> Result<()> {
        let to = run.height;
        self.extend(count, keys, to, |index| run.subject.provenance(&key(index), to + 1 - range, to))
    }

    /// With `absent`, for keys that were never written.
    pub fn add_latest(&mut self, run: &Run, count: u64, keys: u64, absent: bool) -> Result<()> {
        let snapshot = run.store().snapshot();
        self.extend(count, keys, run.height, |index| {
            let key = key(if absent { keys + index } else { index });
            let (proven, value) = (prove(&snapshot, &key, Query::Latest)?, snapshot.get(key)?);
            let right = value.is_none() == absent && proven.values.last().map(Vec::as_slice) == value.as_deref();
            ensure!(right, "a proof shows another value than a get");
            Ok(proven)
        })
    }

    fn each(&self, figure: impl Fn(&Proven) -> f64) -> Vec<f64> {
        self.0.iter().map(figure).collect()
    }

    pub fn mean_bytes(&self) -> f64 {
        mean(&self.each(|proven| proven.bytes as f64))
    }

    /// The median time to prove and verify.
    pub fn total_micros(&self) -> f64 {
        median(&self.each(|proven| proven.prove_micros + proven.verify_micros))
    }

    fn add_times(&self, table: &mut Table, column: &str) {
        table.add("prove", column, median(&self.each(|proven| proven.prove_micros)));
        table.add("verify", column, median(&self.each(|proven| proven.verify_micros)));
    }
}

/// Runs the workload, and calls `visit` at `stops` heights in its second half. A proof's size depends on the runs that
/// exist at that moment, so one height alone would mislead.
pub fn at_several_heights(
    run: &mut Run,
    workload: &Workload,
    stops: u64,
    mut visit: impl FnMut(&mut Run) -> Result<()>,
) -> Result<()> {
    let blocks = workload.blocks();
    for left in (0..stops).rev() {
        // An uneven step keeps the stops from falling in time with seals and merges.
        run.advance(blocks - (left as f64 * blocks as f64 * 0.4871 / stops as f64) as u64, None)?;
        visit(run)?;
    }
    Ok(())
}

pub fn size(settings: &Settings, report: &mut Report) -> Result<()> {
    let (workload, mut params) = (settings.paper(), settings.params());
    params.group_size = settings.pick(500, 5_000, 5_000);
    report.note(format!("{} blocks of `paper`, with a group size of {}.", workload.blocks(), params.group_size));
    let mut space = Table::bars("space", "Disk space with merges at rest, log included", "MiB");
    let mut sizes = Table::bars("bytes", "Provenance proofs, mean size", "bytes");
    let mut times = Table::bars("time", "Provenance proofs, median time", "µs");
    let label = |range| format!("last {range} blocks");
    for _ in 0..settings.runs() {
        let mut run = Run::with(settings, &settings.options().params(params), &workload)?;
        let mut proofs = [(2, Proofs::default()), (128, Proofs::default())];
        at_several_heights(&mut run, &workload, settings.pick(1, 10, 20), |run| {
            let count = settings.pick(10, 100, 200);
            proofs.iter_mut().try_for_each(|(range, proofs)| proofs.add_provenance(run, count, workload.keys, *range))
        })?;
        for (range, proofs) in proofs {
            sizes.add(Kind::Archive, label(range), proofs.mean_bytes());
            proofs.add_times(&mut times, &label(range));
        }
        space.add(Kind::Archive, "paper", mib(run.disk_bytes()));
        drop(run);
        let pruned = settings.options().params(params).retention(Retention::Blocks(KEEP));
        space.add(Kind::Pruned, "paper", mib(Run::with(settings, &pruned, &workload)?.finish()?.disk_bytes()));
    }
    report.target("archive, MiB", space.get(Kind::Archive, "paper"), AtMost(124.0));
    report.target("keeping 128 blocks, MiB", space.get(Kind::Pruned, "paper"), AtMost(79.0));
    for (range, most) in [(label(2), 2_500.0), (label(128), 6_000.0)] {
        report.target(format!("proof over the {range}, bytes"), sizes.get(Kind::Archive, &range), AtMost(most));
        for step in ["prove", "verify"] {
            report.target(format!("{step} the {range}, µs"), times.get(step, &range), AtMost(100.0));
        }
    }
    report.tables([space, sizes, times]);
    Ok(())
}

pub fn latest(settings: &Settings, report: &mut Report) -> Result<()> {
    let workload = settings.validator();
    let mut sizes = Table::bars("bytes", "Proofs on validator, mean size", "bytes");
    let mut times = Table::bars("time", "Proofs on validator, median time", "µs");
    let mut run = Run::new(settings, Kind::Archive, &workload)?;
    let mut proofs = [("latest value", false, Proofs::default()), ("absence", true, Proofs::default())];
    let stops = settings.pick(2, 10, 40);
    report.note(format!("One run, since sizes are the same in every run, with proofs at {stops} heights."));
    at_several_heights(&mut run, &workload, stops, |run| {
        let count = settings.pick(10, 50, 50);
        proofs.iter_mut().try_for_each(|(_, absent, proofs)| proofs.add_latest(run, count, workload.keys, *absent))
    })?;
    for (name, _, proofs) in proofs {
        sizes.add(Kind::Archive, name, proofs.mean_bytes());
        proofs.add_times(&mut times, name);
        report.target(format!("proof of {name}, bytes"), sizes.get(Kind::Archive, name), AtMost(8_000.0));
    }
    report.tables([sizes, times]);
    Ok(())
}

pub fn provenance(settings: &Settings, report: &mut Report) -> Result<()> {
    let workload = settings.paper();
    let mut sizes = Table::lines("bytes", "Provenance proofs, mean size", "bytes", "blocks in the range");
    let mut times =
        Table::lines("time", "Provenance proofs, median time to prove and verify", "µs", "blocks in the range");
    for round in 0..settings.runs() {
        // What the first store to reach a height answered there.
        let mut answers = HashMap::new();
        for kind in settings.lineup(&[Kind::Archive, Kind::Pruned, Kind::Trie], round) {
            let mut run = Run::new(settings, kind, &workload)?.finish()?;
            let stopped = run.progress.stopped;
            for range in RANGES.into_iter().filter(|&range| range <= run.progress.blocks).collect::<Vec<_>>() {
                let mut proofs = Proofs::default();
                proofs.add_provenance(&mut run, settings.pick(5, 20, 100), workload.keys, range)?;
                sizes.add(kind, range, proofs.mean_bytes()).extrapolated |= stopped;
                times.add(kind, range, proofs.total_micros()).extrapolated |= stopped;
                let values: Vec<_> = proofs.0.into_iter().map(|proven| proven.values).collect();
                let agreed = answers.entry((run.height, range)).or_insert_with(|| values.clone());
                ensure!(*agreed == values, "{kind} proves another history than the other stores");
            }
        }
    }
    report.tables([sizes, times]);
    Ok(())
}
