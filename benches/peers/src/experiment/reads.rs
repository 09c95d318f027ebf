//! Stores that are much larger than their cache.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use colestore::{IoBackend, Store};

use crate::disk::Probe;
use crate::report::Bound::AtLeast;
use crate::report::{Report, Table};
use crate::run::{Run, store_path};
use crate::settings::Settings;
use crate::stats::mib;
use crate::subject::Kind;
use colestore_workload::{Random, Workload, key};

/// The most reads that colestore keeps in flight for one thread.
pub const DEEPEST: usize = 128;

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
