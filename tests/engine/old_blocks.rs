//! A run's height index finds what an old block wrote, without a pass over the run.

use colestore::internal::{BlockPart, Selection, stream_blocks};
use colestore::{Block, Error, Height, KeyRange, Params, Store};

use crate::common::chain::params;
use crate::common::image::{DIR, HEADER, Image, write_file};
use crate::common::presets::in_both_presets;
use crate::node::{Medium, Node, options};

const PAGE: usize = 4096;

/// Large enough that the simulated disk cuts runs as a real one does.
const GROUP_SIZE: u32 = 512;
const OLD_BLOCK: Height = 9;
const OLD_WRITES: usize = 40;

/// A key that lies anywhere among the others.
fn key(number: u32) -> [u8; 4] {
    number.wrapping_mul(0x9e37_79b1).to_be_bytes()
}

/// Every block writes a group of new keys, but the old one, which changes a few keys of the first block.
fn growing_chain(params: Params, blocks: u32) -> Medium {
    let medium = Medium::simulated();
    let store = medium.apply(options()).reorg_window(2).params(params).create(DIR).unwrap();
    for height in 0..blocks {
        let is_old = Height::from(height) == OLD_BLOCK;
        let numbers = if is_old { 0..OLD_WRITES as u32 } else { height * GROUP_SIZE..(height + 1) * GROUP_SIZE };
        let mut block = Block::new(height.into());
        for number in numbers {
            block.put(key(number), [height as u8; 100]);
        }
        store.commit(&block).unwrap();
    }
    store.wait_for_merges().unwrap();
    medium
}

fn exported_writes(store: &Store) -> usize {
    let mut writes = 0;
    let selection = Selection::Blocks { from: Some(OLD_BLOCK), to: Some(OLD_BLOCK) };
    stream_blocks::<Error>(&store.snapshot(), selection, &mut |part| {
        writes += usize::from(matches!(part, BlockPart::Write { .. }));
        Ok(())
    })
    .unwrap();
    writes
}

#[test]
fn an_old_block_costs_as_many_reads_in_a_state_that_is_ten_times_as_large() {
    let ways: [fn(&Store) -> usize; 3] = [
        |store| store.snapshot().diff(&KeyRange::all(), OLD_BLOCK - 1, OLD_BLOCK).unwrap().map(Result::unwrap).count(),
        |store| store.read_block(OLD_BLOCK).unwrap().len(),
        exported_writes,
    ];
    in_both_presets(params(GROUP_SIZE, 10, 0), |params| {
        // The block lies in a run of 10 groups, and then of 100. Under `compact` that is in a retired era.
        let [small, large] = [(10, 34), (100, 340)].map(|(era_length, blocks)| {
            let mut params = params;
            params.eras.iter_mut().for_each(|eras| eras.min_length = era_length);
            let medium = growing_chain(params, blocks);
            ways.map(|count_writes| {
                let store = medium.apply(options()).open(DIR).unwrap();
                let before = store.status().cache.page_reads;
                assert_eq!(count_writes(&store), OLD_WRITES);
                store.status().cache.page_reads - before
            })
        });
        println!("pages of a diff, of `read_block` and of an export: {small:?} and {large:?}");
        // The larger run has over 1,300 state pages.
        assert!(small.iter().zip(large).all(|(&small, large)| large <= small + small / 4), "{small:?} {large:?}");
    });
}

fn assert_blocks_are_found(node: &Node) {
    node.store().wait_for_merges().unwrap();
    for height in node.lowest_read()..=node.tip() {
        let mut writes: Vec<_> = node.model.block(height).writes().collect();
        writes.sort();
        assert!(node.store().read_block(height).unwrap().writes().eq(writes), "block {height}");
    }
    let report = options().simulated(&node.medium.disk().fork(1)).check(DIR).unwrap();
    assert!(report.damage.is_empty(), "{report:?}");
}

/// Merges copy such histories as stored subtrees, and the largest are longer than a slice of a job.
#[test]
fn blocks_are_found_inside_long_histories_after_merges_a_deep_rewind_and_a_prune() {
    let mut node = Node::simulated(params(64, 4, 0), options().reorg_window(2));
    for height in 1..=1_100 {
        let mut block = Block::new(height);
        block.put([height as u8 % 2], [height as u8]).put("long", [height as u8; 4_000]).put("short", [height as u8]);
        node.commit(block.put(key(height as u32), ""));
    }
    assert_blocks_are_found(&node);
    node.rewind(900);
    assert_blocks_are_found(&node);
    node.prune(500);
    assert_blocks_are_found(&node);
}

#[test]
fn check_finds_each_wrong_byte_of_a_height_index_under_a_valid_checksum() {
    let mut node = Node::simulated(params(4, 2, 0), options().reorg_window(0));
    (1..=3).for_each(|height| {
        node.commit(&(0..4).fold(Block::new(height), |mut block, number| {
            block.put([number], [height as u8]);
            block
        }))
    });
    node.store().wait_for_merges().unwrap();
    node.commit(Block::new(4).put("a", "").put("b", "").put("c", "").put("d", ""));
    node.store().wait_for_merges().unwrap();
    node.close();
    let image = Image::read(node.medium.disk());
    let (name, file) = image.0.iter().find(|(name, file)| name.ends_with(".index") && file[HEADER - 4] == 4).unwrap();
    // Two bands of five bytes: each has the first four leaves of page 1. Then comes the list of the one section.
    let index = [&[2, 5, 5][..], &[0x80, 8, 1, 1, 1].repeat(2), &[1, 1, 0xf8, 0x1f, 3, 0x83, 8]].concat();
    assert_eq!(file[PAGE..][..index.len()], index);
    for (at, bit) in (0..index.len()).flat_map(|at| [(at, 1), (at, 2), (at, 0x40)]) {
        let (disk, mut file) = (image.to_disk(), file.clone());
        file[PAGE + at] ^= bit;
        image.seal_run_page(name, &mut file, 1);
        write_file(&disk, name, &file);
        let options = options().simulated(&disk);
        let damage = options.check(DIR).unwrap().damage;
        assert!(damage.iter().any(|damage| damage.path.ends_with(name)), "byte {at}, bit {bit}: {damage:?}");
        // No checksum protects a read from this. It must still not panic.
        let store = options.open(DIR).unwrap();
        let _ = store.snapshot().diff(&KeyRange::all(), 1, 2).map(Iterator::count);
    }
}
