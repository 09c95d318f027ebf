//! Stores that are much larger than their cache.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use colestore::{IoBackend, Store};

use crate::disk::Probe;
use crate::machine;
use crate::report::Bound::{AtLeast, AtMost};
use crate::report::{Figure, Report, Table};
use crate::run::{Run, store_path};
use crate::settings::Settings;
use crate::stats::mib;
use crate::subject::Kind;
use colestore_workload::{Random, Workload, key};

/// The most reads that colestore keeps in flight for one thread.
const DEEPEST: usize = 128;

pub struct Gets {
    pub rate: f64,
    pub reads_a_get: f64,
}

/// Gets uniformly chosen keys, `batch` at a time, on one thread. A third as long again goes before, to warm the cache.
pub fn batched_gets<K: AsRef<[u8]>>(
    settings: &Settings,
    store: &Store,
    batch: usize,
    mut choose: impl FnMut(&mut Random) -> K,
) -> Result<Gets> {
    let (snapshot, span) = (store.snapshot(), Duration::from_millis(settings.pick(20, 300, 2_000)));
    // The seed moves on with the cache's counters, so that no call repeats the keys of the one before.
    let mut random = Random::new(store.status().cache.misses);
    let mut get_for = |span: Duration| {
        let (reads, start, mut count) = (store.status().cache.page_reads, Instant::now(), 0.0);
        while start.elapsed() < span {
            let keys: Vec<K> = (0..batch).map(|_| choose(&mut random)).collect();
            ensure!(snapshot.get_many(&keys)?.iter().all(Option::is_some), "a key is lost");
            count += batch as f64;
        }
        let rate = count / start.elapsed().as_secs_f64();
        Ok(Gets { rate, reads_a_get: (store.status().cache.page_reads - reads) as f64 / count })
    };
    get_for(span / 3)?;
    get_for(span)
}

/// A twentieth of the latest keys and values, or the least that a pool can have.
pub fn small_cache(workload: &Workload) -> u64 {
    (workload.keys * (32 + workload.value_len as u64) / 20).max(1 << 20)
}

pub fn uncached(settings: &Settings, report: &mut Report) -> Result<()> {
    let workload = settings.validator();
    let mut rates = Table::lines("rate", "Uncached gets, and random 4 KiB reads", "a second", "keys in a batch");
    let mut reads = Table::lines("reads", "Disk reads", "for each get", "keys in a batch");
    let options = settings.options().cache_bytes(small_cache(&workload));
    report.note(format!("{} keys, {:.1} MiB of cache.", workload.keys, mib(small_cache(&workload))));
    report.note(format!("The disk has as many reads in flight as a batch has keys, up to colestore's {DEEPEST}."));
    let (store, dir) = Run::new(settings, Kind::Archive, &workload)?.finish()?.reopen(&options)?;
    drop(store);

    let (probe, batches) = (Probe::new(settings)?, [1, 32, DEEPEST, 1024]);
    for _ in 0..settings.runs() {
        for batch in batches {
            rates.add("the disk alone", batch, probe.read_rate(batch.min(DEEPEST))?);
            for (name, backend) in [("io_uring", IoBackend::Uring), ("pread", IoBackend::Sync)] {
                let store = options.clone().io_backend(backend).open(store_path(dir.path()))?;
                ensure!(store.status().io_backend == backend, "the kernel refuses io_uring");
                store.wait_for_merges()?;
                let gets = batched_gets(settings, &store, batch, |random| key(random.below(workload.keys)))?;
                rates.add(name, batch, gets.rate);
                reads.add(name, batch, gets.reads_a_get);
                if backend == IoBackend::Uring {
                    rates.add("io_uring's disk reads", batch, gets.rate * gets.reads_a_get);
                }
            }
        }
    }
    for batch in &batches[1..] {
        let share = rates.get("io_uring", batch).over(&rates.get("the disk alone", batch));
        report.target(format!("gets in batches of {batch} / the disk's reads"), share, AtLeast(0.7));
    }
    report.tables([rates, reads]);
    Ok(())
}

pub fn tenfold(settings: &Settings, report: &mut Report) -> Result<()> {
    let usual = settings.validator();
    let large = Workload { keys: 10 * usual.keys, ..usual.clone() };
    let mut writes = Table::bars("writes", "Durable writes", "writes a second");
    let mut reads = Table::bars("reads", "Disk reads, with a cache of 1/20 of the data", "for each get");
    let mut memory = Table::bars("memory", "Memory of the whole process", "MiB");
    let label = |workload: &Workload| format!("{} keys", workload.keys);
    for round in 0..settings.runs() {
        for workload in [&usual, &large] {
            let mut run = Run::new(settings, Kind::Archive, workload)?.finish()?;
            writes.add(Kind::Archive, label(workload), run.progress.rate());
            // Fill the cache, which writes alone leave empty.
            batched_gets(settings, run.store(), DEEPEST, |random| key(random.below(workload.keys)))?;
            run.subject.settle()?;
            // The peak never falls, so only the first round tells the two sizes apart.
            if round == 0 {
                memory.add("peak", label(workload), mib(machine::peak_memory()?));
                memory.add("stated bound", label(workload), mib(memory_bound(run.store())));
            }
            let (store, _dir) = run.reopen(&settings.options().cache_bytes(small_cache(workload)))?;
            let gets = batched_gets(settings, &store, DEEPEST, |random| key(random.below(workload.keys)))?;
            reads.add(Kind::Archive, label(workload), gets.reads_a_get);
            drop(store);
        }
    }
    let at = |table: &Table, workload| -> Figure { table.get(Kind::Archive, label(workload)) };
    report.target("writes, ten times the keys / usual", at(&writes, &large).over(&at(&writes, &usual)), AtLeast(0.6));
    report.target("disk reads for each get", at(&reads, &large), AtMost(1.2));
    let share = memory.get("peak", label(&large)).over(&memory.get("stated bound", label(&large)));
    report.target("peak memory / the stated bound", share, AtMost(1.0));
    report.tables([writes, reads, memory]);
    Ok(())
}

/// The formula under "Sizing" in docs/operations.md.
fn memory_bound(store: &Store) -> u64 {
    let status = store.status();
    let keys: u64 = status.levels.iter().map(|level| level.keys).sum();
    status.cache.budget_bytes + status.group_memory_bytes + 4 * keys + (64 << 20)
}
