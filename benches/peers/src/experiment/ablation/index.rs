//! The learned index against binary search, in finding a key's page: over the pages' first keys in memory, and over
//! the pages themselves on disk, as a run without an index would have to.

use std::hint::black_box;

use anyhow::{Result, ensure};
use colestore::internal::IndexBuilder;

use crate::disk::Probe;
use crate::report::{Report, Table};
use crate::settings::Settings;
use crate::stats::timed;
use colestore_workload::{Key, Random, key};

/// With `contracts`, keys share 20-byte prefixes, and a few prefixes have most of the keys.
fn shaped(random: &mut Random, contracts: bool) -> Key {
    let mut shaped = key(random.word());
    if contracts {
        shaped[..20].copy_from_slice(&key(10_000f64.powf(random.fraction()) as u64)[..20]);
    }
    shaped
}

pub fn run(settings: &Settings, report: &mut Report) -> Result<()> {
    let mut memory = Table::bars("index-memory", "Finding a key's page in memory", "lookups a second");
    let mut disk = Table::bars("index-disk", "Finding and reading a key's page on disk", "lookups a second");
    let (probe, mut random) = (Probe::new(settings)?, Random::new(1));
    let (pages, lookups, reads) = settings.pick((500, 1_000, 10), (10_000, 200_000, 100), (65_536, 2_000_000, 1_000));
    report.note(format!("The index covers {pages} pages."));
    for (name, contracts) in [("uniform keys", false), ("contract slots", true)] {
        // The first keys of pages are every 64th of the sorted keys, and so are spread more evenly than keys are.
        let mut keys: Vec<Key> = (0..pages * 64).map(|_| shaped(&mut random, contracts)).collect();
        keys.sort_unstable();
        let firsts: Vec<Key> = keys.iter().step_by(64).copied().collect();
        let mut builder = IndexBuilder::default();
        builder.push(Vec::new());
        for at in (64..keys.len()).step_by(64) {
            let shared = colestore_proof::internal::shared_prefix(&keys[at - 1], &keys[at]);
            builder.push(keys[at][..=shared].to_vec());
        }
        let index = builder.finish();
        let sought: Vec<Key> = (0..lookups).map(|_| keys[random.below(keys.len() as u64) as usize]).collect();

        for _ in 0..settings.runs() {
            let (learned, micros) =
                timed(|| sought.iter().map(|key| black_box(index.locate(key).0)).collect::<Vec<_>>());
            memory.add("learned index", name, lookups as f64 * 1e6 / micros);
            let search = |key: &Key| black_box(firsts.partition_point(|first| first <= key) - 1);
            let (searched, micros) = timed(|| sought.iter().map(search).collect::<Vec<_>>());
            memory.add("binary search", name, lookups as f64 * 1e6 / micros);
            ensure!(learned == searched, "the learned index finds other pages than binary search");

            // The probe's file stands in for the state file: each step pays for its read, and compares in memory.
            let mut read = probe.page_reader();
            let (done, micros) = timed(|| sought[..reads].iter().try_for_each(|key| read(index.locate(key).0)));
            done?;
            disk.add("learned index", name, reads as f64 * 1e6 / micros);
            let (done, micros) =
                timed(|| sought[..reads].iter().try_for_each(|key| search_pages(&firsts, key, &mut read)));
            done?;
            disk.add("binary search", name, reads as f64 * 1e6 / micros);
        }
    }
    report.tables([memory, disk]);
    Ok(())
}

/// A binary search that reads each page it looks at, except in the first steps, whose pages a cache of 1/20 holds.
fn search_pages(firsts: &[Key], key: &Key, read: &mut impl FnMut(usize) -> Result<()>) -> Result<()> {
    let (mut low, mut high) = (0, firsts.len());
    loop {
        let middle = (low + high) / 2;
        if high - low <= 20 {
            read(middle)?;
        }
        match (firsts[middle] <= *key, firsts.get(middle + 1).is_none_or(|next| key < next)) {
            (true, true) => return Ok(()),
            (true, false) => low = middle + 1,
            (false, _) => high = middle,
        }
    }
}
