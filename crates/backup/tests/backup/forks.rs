//! Forks after a backup, and the backups of other chains.

use std::fs;

use colestore_backup::{Settings, list};
use colestore_engine::{Block, Params, Retention};

use crate::support::{Chain, Shelf, assert_fails, assert_whole, covered, options, settings, small};

fn other_node() -> Settings {
    Settings { name: "node-2".to_owned(), ..settings() }
}

/// A snapshot of block 20, and the blocks up to 40.
fn backed_up_chain() -> (Chain, Shelf) {
    let shelf = Shelf::new();
    let mut chain = Chain::new(1, 20);
    chain.back_up(&shelf.target);
    chain.grow(20);
    chain.back_up(&shelf.target);
    (chain, shelf)
}

#[test]
fn a_fork_replaces_only_the_blocks_above_it() {
    // The new side is longer, as long, and shorter. The last fork starts at the snapshot itself.
    for (ancestor, blocks) in [(37, 10), (39, 1), (25, 2), (20, 1)] {
        let (mut chain, shelf) = backed_up_chain();
        chain.fork(ancestor, blocks);
        let created = chain.try_back_up(&shelf.target, &other_node()).unwrap();
        assert_eq!((created.snapshots, created.blocks), (0, blocks));
        assert_eq!(covered(&shelf.target), [(20, ancestor + blocks)]);
        assert_whole(&shelf.target);
        chain.assert_restores(&shelf.target, ancestor);
        chain.assert_restores(&shelf.target, ancestor + blocks);
    }
}

#[test]
fn a_fork_that_changes_only_metadata_is_noticed() {
    let (chain, shelf) = backed_up_chain();
    for metadata in ["first", "second"] {
        chain.store.switch_fork(40, &[Block::new(41).set_metadata(metadata).clone()]).unwrap();
        assert_eq!(chain.back_up(&shelf.target).blocks, 1);
        chain.assert_restores(&shelf.target, 41);
    }
}

#[test]
fn a_fork_below_a_snapshot_drops_it_and_goes_on_from_an_earlier_one_or_takes_a_new_one() {
    let (mut chain, shelf) = backed_up_chain();
    chain.back_up_fully(&shelf.target);
    chain.fork(38, 5);
    assert_eq!(chain.back_up(&shelf.target).snapshots, 0);
    assert_eq!((covered(&shelf.target), list(&shelf.target).unwrap().snapshots.len()), (vec![(20, 43)], 1));
    chain.assert_restores(&shelf.target, 43);

    chain.fork(17, 30);
    assert_eq!(chain.back_up(&shelf.target).snapshots, 1);
    assert_eq!(covered(&shelf.target), [(47, 47)]);
    chain.assert_restores(&shelf.target, 47);
}

#[test]
fn a_store_that_is_only_behind_drops_nothing() {
    let (chain, shelf) = backed_up_chain();
    assert_eq!(Chain::new(1, 33).try_back_up(&shelf.target, &other_node()).unwrap().bytes, 0);
    assert_fails(Chain::new(1, 10).try_back_up(&shelf.target, &other_node()), "NotCovered", "newest block is 10");
    assert_eq!(covered(&shelf.target), [(20, 40)]);
    chain.assert_restores(&shelf.target, 40);
}

#[test]
fn another_chain_is_refused_by_name_and_changes_nothing() {
    let (_, shelf) = backed_up_chain();
    let index = fs::read(shelf.path("index")).unwrap();
    let forced = Settings { force: true, ..settings() };
    for height in [3, 30, 60] {
        assert_fails(
            Chain::new(2, height).try_back_up(&shelf.target, &forced),
            "OtherChain",
            "from node-1, which are of",
        );
    }
    let compact = Chain::with(options().params(small(Params::compact())), 1, 60);
    assert_fails(compact.try_back_up(&shelf.target, &forced), "OtherChain", "from node-1: its preset is classic");
    assert_eq!(fs::read(shelf.path("index")).unwrap(), index);
}

#[test]
fn another_store_that_shares_only_the_first_blocks_needs_force() {
    let (_, shelf) = backed_up_chain();
    let mut other = Chain::new(1, 2);
    other.fork(2, 50);
    assert_fails(other.try_back_up(&shelf.target, &other_node()), "OtherChain", "drop its blocks 2 to 40");
    assert_eq!(covered(&shelf.target), [(20, 40)]);
    other.try_back_up(&shelf.target, &Settings { force: true, ..other_node() }).unwrap();
    assert_eq!(covered(&shelf.target), [(52, 52)]);
}

#[test]
fn a_very_deep_fork_needs_force_even_from_the_same_store() {
    let (mut chain, shelf) = backed_up_chain();
    chain.store.commit_many(&(41..=10_050).map(Block::new).collect::<Vec<_>>()).unwrap();
    chain.try_back_up(&shelf.target, &Settings::new("node-1")).unwrap();
    chain.fork(30, 1);
    assert_fails(chain.try_back_up(&shelf.target, &settings()), "OtherChain", "blocks 31 to 10050");
    chain.try_back_up(&shelf.target, &Settings { force: true, ..settings() }).unwrap();
    chain.assert_restores(&shelf.target, 31);
}

#[test]
fn another_store_that_has_pruned_all_the_backed_up_blocks_needs_force_each_time_it_tries() {
    let (_, shelf) = backed_up_chain();
    let pruned = Chain::with(options().params(small(Params::default())).retention(Retention::Blocks(10)), 1, 100);
    for _ in 0..2 {
        assert_fails(pruned.try_back_up(&shelf.target, &other_node()), "OtherChain", "from node-1, which may be");
    }
    pruned.try_back_up(&shelf.target, &Settings { force: true, ..other_node() }).unwrap();
    assert_eq!(covered(&shelf.target), [(20, 40), (100, 100)]);
    assert_eq!(list(&shelf.target).unwrap().source, "node-2");
}
