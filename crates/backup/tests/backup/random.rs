//! Random commits, forks, prunes and backups. Whatever is covered must restore to the chain that was last backed up.

use std::collections::BTreeMap;

use colestore_backup::{Settings, list, prune, restore};
use colestore_engine::{Block, BlockInfo, Height, Params, RestoreTarget, Retention};

use crate::seeds::for_each_seed;
use crate::support::{Chain, Shelf, assert_whole, keep, options, settings, small};

#[test]
fn every_covered_height_has_the_block_that_was_last_backed_up_there() {
    for_each_seed(4, run);
}

fn run(seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let params = if seed.is_multiple_of(2) { Params::default() } else { Params::compact() };
    let retention = if seed % 4 < 2 { Retention::Archive } else { Retention::Blocks(25) };
    let mut chain = Chain::with(options().params(small(params)).retention(retention), seed, 5);
    let shelf = Shelf::new();
    // Every block of the chain, pruned or not.
    let mut blocks: BTreeMap<Height, BlockInfo> = BTreeMap::new();
    let remember = |blocks: &mut BTreeMap<Height, BlockInfo>, chain: &Chain| {
        let state = chain.store.snapshot();
        blocks.extend((1..=chain.height()).filter_map(|height| Some((height, state.block(height).ok()?))));
    };
    for _ in 0..10 {
        match random.u8(..6) {
            0 | 1 => {
                let lowest = chain.store.status().lowest_rewind.unwrap().max(chain.height().saturating_sub(7));
                chain.fork(random.u64(lowest..=chain.height()), random.u64(1..6));
            }
            2 => drop(chain.store.commit(Block::new(chain.height() + 1).set_metadata([random.u8(..)])).unwrap()),
            _ => (0..random.u8(1..5)).for_each(|_| {
                chain.grow(random.u64(1..14));
                remember(&mut blocks, &chain);
            }),
        }
        remember(&mut blocks, &chain);
        // The smallest pieces put each block in a file of its own.
        let piece_bytes = [700, 5_000, 1 << 20][random.usize(..3)];
        let created =
            chain.try_back_up(&shelf.target, &Settings { piece_bytes, full: random.u8(..5) == 0, ..settings() });
        assert_eq!(created.unwrap().listing.newest.unwrap().0, chain.height());
        if random.u8(..4) == 0 {
            prune(&shelf.target, keep(random.usize(1..3))).unwrap();
        }

        assert_whole(&shelf.target);
        let range = list(&shelf.target).unwrap().covered.pop().unwrap();
        let expected = &blocks[&random.u64(range)];
        let dir = tempfile::tempdir().unwrap();
        let trusted = RestoreTarget::new(expected.digest).height(expected.height);
        let restored = restore(&shelf.target, &options(), dir.path(), &trusted).unwrap();
        assert_eq!(restored.snapshot().block(expected.height).unwrap(), *expected);
    }
}
