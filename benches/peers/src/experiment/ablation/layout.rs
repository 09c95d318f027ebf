//! Latest values apart from history, against all versions together in the state file, as in COLE.
//!
//! Both are real stores. The second gets each version under a key of its own, which is the key and then the height.
//! Its reads are told the latest height, which spares them a search that COLE has to make.

use anyhow::Result;
use colestore::Block;

use crate::experiment::reads::batched_gets;
use crate::experiment::rewind::block_at;
use crate::report::{Report, Table};
use crate::run::store_path;
use crate::settings::Settings;
use crate::stats::{mib, timed};
use colestore_workload::key;

pub fn run(settings: &Settings, report: &mut Report) -> Result<()> {
    let workload = settings.paper();
    let mut rates = Table::bars("layout-rate", "Latest values apart from history, with 4 MiB of cache", "a second");
    let mut space = Table::bars("layout-space", "Latest values apart from history: disk space", "MiB");
    for _ in 0..settings.runs() {
        for (name, together) in [("apart", false), ("together", true)] {
            let dir = settings.scratch()?;
            let store = settings.options().cache_bytes(4 << 20).create(store_path(dir.path()))?;
            let stored =
                |key: &[u8], height: u64| [key, &height.to_be_bytes()[..if together { 8 } else { 0 }]].concat();
            let mut latest = std::collections::HashMap::new();
            let mut blocks = Vec::new();
            for height in 1..=workload.blocks() {
                let mut block = Block::new(height);
                for (key, value) in block_at(&workload, height).writes() {
                    block.put(stored(key, height), value.unwrap_or_default());
                    latest.insert(key.to_vec(), height);
                }
                blocks.push(block);
            }
            let (done, micros) = timed(|| {
                blocks.iter().try_for_each(|block| store.commit(block).map(drop))?;
                store.wait_for_merges()
            });
            done?;
            rates.add(name, "writes", workload.operations as f64 * 1e6 / micros);
            space.add(name, "paper", mib(crate::machine::disk_usage(dir.path())));

            // Blocks of other keys seal both groups, or nearly every get would be answered from memory.
            for height in workload.blocks() + 1..=workload.blocks() + 2 {
                let mut block = Block::new(height);
                (0..settings.params().group_size).for_each(|number| _ = block.put(number.to_be_bytes(), []));
                store.commit(&block)?;
            }
            store.wait_for_merges()?;
            let keys: Vec<_> = (0..workload.keys).map(key).map(|key| stored(&key, latest[&key[..]])).collect();
            let gets = batched_gets(settings, &store, 1, |random| &keys[random.below(workload.keys) as usize])?;
            rates.add(name, "gets from runs", gets.rate);
        }
    }
    report.tables([rates, space]);
    Ok(())
}
