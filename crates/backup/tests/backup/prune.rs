//! A prune frees all that it drops, and nothing that it keeps.

use std::fs;

use colestore_backup::{Settings, prune};

use crate::support::{Chain, Shelf, assert_fails, assert_whole, covered, keep, settings};

/// Snapshots of the blocks 10, 30 and 50, and the blocks up to 55, each in a file of its own.
fn three_snapshots() -> (Chain, Shelf) {
    let shelf = Shelf::new();
    let mut chain = Chain::new(1, 10);
    for blocks in [20, 20, 5] {
        chain.back_up_fully(&shelf.target);
        chain.grow(blocks);
        chain.try_back_up(&shelf.target, &Settings { piece_bytes: 1, ..settings() }).unwrap();
    }
    (chain, shelf)
}

#[test]
fn a_prune_keeps_the_last_snapshots_with_their_blocks_and_no_other_object() {
    let (chain, shelf) = three_snapshots();
    assert_eq!(prune(&shelf.target, keep(3)).unwrap().objects_deleted, 0);
    for (snapshots, lowest) in [(2, 30), (1, 50)] {
        let before = shelf.objects().len() as u64;
        let pruned = prune(&shelf.target, keep(snapshots)).unwrap();
        assert_eq!((pruned.snapshots_dropped, pruned.objects_deleted), (1, before - shelf.objects().len() as u64));
        assert_eq!(covered(&shelf.target), [(lowest, 55)]);
        assert_whole(&shelf.target);
        chain.assert_restores(&shelf.target, lowest + 1);
    }
    let verified = colestore_backup::verify(&shelf.target).unwrap();
    assert_eq!(shelf.objects().len() as u64, verified.objects + 1, "only the list of pieces is not counted");
    fs::copy(shelf.path("index.copy"), shelf.path("index")).unwrap();
    chain.assert_restores(&shelf.target, 55);
}

#[test]
fn a_prune_drops_nothing_while_what_it_would_keep_is_incomplete() {
    let (chain, shelf) = three_snapshots();
    let piece_of_newest = shelf.objects().into_iter().rev().nth(8).unwrap();
    fs::remove_file(piece_of_newest).unwrap();
    let objects = shelf.objects();
    assert_fails(prune(&shelf.target, keep(1)), "Damaged", "it is missing, so nothing was pruned");
    assert_eq!(shelf.objects(), objects);
    chain.assert_restores(&shelf.target, 55);

    chain.back_up_fully(&shelf.target);
    prune(&shelf.target, keep(1)).unwrap();
    assert_whole(&shelf.target);
}

#[test]
fn a_prune_deletes_what_forks_and_kills_have_left_but_no_file_of_someone_elses() {
    let (mut chain, shelf) = three_snapshots();
    chain.fork(52, 1);
    chain.back_up(&shelf.target);
    for name in ["1-99-0123456789abcdef#1", "notes.txt", "2020-01-01"] {
        fs::write(shelf.path("objects").join(name), "x").unwrap();
    }
    assert_eq!(prune(&shelf.target, keep(5)).unwrap().objects_deleted, 3 + 1);
    assert!(shelf.path("objects/notes.txt").exists() && shelf.path("objects/2020-01-01").exists());
    assert_whole(&shelf.target);
}
