//! What a backup covers, what it costs, and what a restore accepts.

use std::fs;
use std::time::Duration;

use colestore_backup::{Environment, Event, Settings, Target, is_unfinished_restore, list, restore};
use colestore_engine::{Block, Cancellation, Digest, Params, RestoreTarget, Retention};

use crate::support::{Chain, Shelf, assert_fails, assert_whole, covered, names_in, options, settings, small};

#[test]
fn every_covered_height_is_restored_under_both_presets() {
    for params in [Params::default(), Params::compact()] {
        let shelf = Shelf::new();
        let mut chain = Chain::with(options().params(small(params)), 1, 60);
        assert_eq!(chain.back_up(&shelf.target).snapshots, 1);
        // The first increment is in memory, and the second mostly in runs.
        for blocks in [2, 70] {
            chain.grow(blocks);
            let created = chain.back_up(&shelf.target);
            assert_eq!((created.snapshots, created.blocks), (0, blocks));
        }
        assert_eq!(covered(&shelf.target), [(60, 132)]);
        assert_whole(&shelf.target);
        for height in [60, 61, 62, 63, 99, 132] {
            chain.assert_restores(&shelf.target, height);
        }
        assert_eq!(chain.back_up(&shelf.target).bytes, 0);
    }
}

#[test]
fn an_increment_costs_about_the_bytes_of_its_blocks() {
    let shelf = Shelf::new();
    let chain = Chain::new(1, 50);
    chain.back_up(&shelf.target);
    let random = || std::array::from_fn::<u8, 32, _>(|_| fastrand::u8(..));
    for height in 51..=70 {
        let mut block = Block::new(height);
        for _ in 0..100 {
            block.put(random(), random());
        }
        chain.store.commit(&block).unwrap();
    }
    let bytes = chain.try_back_up(&shelf.target, &Settings::new("node-1")).unwrap().bytes;
    assert!((128_000..135_000).contains(&bytes), "{bytes}");
}

#[test]
fn blocks_that_are_too_many_to_sort_at_once_are_read_in_parts() {
    let shelf = Shelf::new();
    let mut chain = Chain::new(1, 1);
    chain.back_up(&shelf.target);
    chain.grow(80);
    assert_eq!(chain.try_back_up(&shelf.target, &Settings { sort_bytes: 3_000, ..settings() }).unwrap().blocks, 80);
    chain.assert_restores(&shelf.target, 81);
}

#[test]
fn the_index_stays_small_over_many_block_files() {
    let shelf = Shelf::new();
    let mut chain = Chain::new(1, 1);
    chain.back_up(&shelf.target);
    chain.grow(300);
    chain.try_back_up(&shelf.target, &Settings { piece_bytes: 1, ..settings() }).unwrap();
    assert!(shelf.objects().len() > 300 && fs::metadata(shelf.path("index")).unwrap().len() < 10_000);
    chain.assert_restores(&shelf.target, 290);
    // A fork and a search by digest both go into the lists.
    chain.fork(100, 3);
    chain.back_up(&shelf.target);
    assert_eq!(covered(&shelf.target), [(1, 103)]);
    let dir = tempfile::tempdir().unwrap();
    let by_digest = RestoreTarget::new(chain.trusted(40).parts().0);
    chain.assert_same(&restore(&shelf.target, &options(), dir.path(), &by_digest).unwrap(), 40);
    chain.assert_restores(&shelf.target, 103);
}

#[test]
fn a_full_snapshot_is_due_by_age_or_once_the_blocks_outweigh_the_last() {
    let shelf = Shelf::new();
    let mut chain = Chain::new(1, 30);
    let by_weight = Settings { min_snapshot_interval: Duration::ZERO, ..settings() };
    let by_age = Settings { snapshot_interval: Duration::ZERO, ..settings() };
    let steps = [(0, &by_weight), (5, &by_weight), (100, &settings()), (1, &by_weight), (0, &by_age), (1, &by_age)];
    let snapshots = steps.map(|(blocks, settings)| {
        chain.grow(blocks);
        chain.try_back_up(&shelf.target, settings).unwrap().snapshots
    });
    assert_eq!(snapshots, [1, 0, 0, 1, 0, 1]);
    assert_eq!(covered(&shelf.target), [(30, 137)]);
}

#[test]
fn a_gap_is_mended_by_a_full_snapshot_and_stays_uncovered() {
    let shelf = Shelf::new();
    let mut chain = Chain::with(options().params(small(Params::default())).retention(Retention::Blocks(10)), 1, 20);
    let archive = Chain::new(1, 100);
    chain.back_up(&shelf.target);
    chain.grow(5);
    chain.back_up(&shelf.target);
    chain.grow(75);
    assert_eq!(chain.back_up(&shelf.target).snapshots, 1);
    assert_eq!(covered(&shelf.target), [(20, 25), (100, 100)]);
    archive.assert_restores(&shelf.target, 23);
    archive.assert_restores(&shelf.target, 100);

    let dir = tempfile::tempdir().unwrap();
    for height in [19, 26] {
        let outcome = restore(&shelf.target, &options(), dir.path(), &archive.trusted(height));
        assert_fails(outcome, "NotCovered", "are 20 to 25, 100");
    }
}

#[test]
fn another_digest_or_a_used_directory_is_refused_before_anything_is_written() {
    let shelf = Shelf::new();
    let chain = Chain::new(1, 5);
    chain.back_up(&shelf.target);
    let dir = tempfile::tempdir().unwrap();
    let attempt = |dir, trusted: &RestoreTarget| restore(&shelf.target, &options(), dir, trusted);
    assert_fails(attempt(dir.path(), &RestoreTarget::new(Digest([7; 32]))), "Rejected", "not the trusted 0x0707");
    assert!(names_in(dir.path()).is_empty());
    assert_fails(attempt(chain.dir.path(), &chain.trusted(5)), "InvalidInput", "already holds a store");
    fs::write(dir.path().join("notes"), "mine").unwrap();
    assert_fails(attempt(dir.path(), &chain.trusted(5)), "InvalidInput", "other files, such as \"notes\"");
}

#[test]
fn a_restored_store_takes_the_callers_options_and_goes_on() {
    let shelf = Shelf::new();
    let mut chain = Chain::new(1, 20);
    chain.back_up(&shelf.target);
    chain.grow(20);
    chain.back_up(&shelf.target);
    let dir = tempfile::tempdir().unwrap();
    let store_dir = dir.path().join("new/store");
    let own_log = options().log_dir(dir.path().join("log"));
    drop(restore(&shelf.target, &own_log, &store_dir, &chain.trusted(40)).unwrap());
    assert!(!is_unfinished_restore(&store_dir) && options().check(&store_dir).unwrap().damage.is_empty());

    let store = options().open(&store_dir).unwrap();
    assert!(store.status().log_dir.unwrap().ends_with("log"));
    chain.grow(1);
    store.commit(&chain.store.read_block(41).unwrap()).unwrap();
    chain.assert_same(&store, 41);
}

#[test]
fn a_used_directory_for_the_log_is_refused_before_the_snapshot_is_restored() {
    let shelf = Shelf::new();
    let chain = Chain::new(1, 40);
    chain.back_up(&shelf.target);
    let dir = tempfile::tempdir().unwrap();
    let (store_dir, log_dir) = (dir.path().join("store"), dir.path().join("log"));
    let own_log = options().log_dir(&log_dir);
    drop(own_log.create(&store_dir).unwrap());
    fs::remove_dir_all(&store_dir).unwrap();
    let old_log = names_in(&log_dir);

    let attempt = || restore(&shelf.target, &own_log, &store_dir, &chain.trusted(40));
    assert_fails(attempt(), "Store", "holds the log of another store");
    assert!(!store_dir.join("backup-restore/store").exists() && options().open(&store_dir).is_err());
    assert_eq!(names_in(&log_dir), old_log);
    fs::remove_dir_all(&log_dir).unwrap();
    chain.assert_same(&attempt().unwrap(), 40);
}

#[test]
fn a_restore_that_stopped_between_block_files_goes_on_without_any_object() {
    let shelf = Shelf::new();
    let mut chain = Chain::new(1, 20);
    chain.back_up(&shelf.target);
    chain.grow(40);
    chain.back_up(&shelf.target);
    let dir = tempfile::tempdir().unwrap();
    let hidden = dir.path().join("backup-restore/store");
    let cancellation = Cancellation::new();
    let (stop, manifest) = (cancellation.clone(), hidden.join("MANIFEST"));
    let target = shelf.target.clone().observer(move |event| {
        if matches!(event, Event::Progress { .. }) && manifest.exists() {
            stop.cancel();
        }
    });
    let trusted = chain.trusted(60).cancellation(&cancellation);
    assert_fails(restore(&target, &options(), dir.path(), &trusted), "Cancelled", "");
    let height = options().open(hidden).unwrap().snapshot().height().unwrap();
    assert!((21..60).contains(&height), "{height}");
    fs::remove_dir_all(shelf.path("objects")).unwrap();
    chain.assert_same(&restore(&shelf.target, &options(), dir.path(), &chain.trusted(60)).unwrap(), 60);
}

#[test]
fn a_restore_that_stopped_while_its_files_moved_up_is_completed_only_for_its_own_block() {
    let shelf = Shelf::new();
    let chain = Chain::new(1, 40);
    chain.back_up(&shelf.target);
    let dir = tempfile::tempdir().unwrap();
    drop(restore(&shelf.target, &options(), dir.path(), &chain.trusted(40)).unwrap());
    fs::remove_dir_all(shelf.path("objects")).unwrap();
    let mut block = String::new();
    shelf.edit_index(|index| block = index["snapshots"][0]["block"].to_string());

    let verified = dir.path().join("backup-restore/verified");
    let mut names = names_in(dir.path());
    names.sort_by_key(|name| name != "MANIFEST");
    for left_behind in [names.len(), 2, 1, 0] {
        fs::create_dir_all(&verified).unwrap();
        names[..left_behind].iter().for_each(|name| fs::rename(dir.path().join(name), verified.join(name)).unwrap());
        fs::write(verified.with_file_name("block"), &block).unwrap();
        if left_behind > 0 {
            for other in [RestoreTarget::new(Digest([7; 32])), chain.trusted(40).height(41)] {
                let outcome = restore(&shelf.target, &options(), dir.path(), &other);
                assert_fails(outcome, "InvalidInput", "nearly finished restore of block 40");
            }
        }
        assert_eq!(options().open(dir.path()).is_ok(), left_behind == 0);
        chain.assert_same(&restore(&shelf.target, &options(), dir.path(), &chain.trusted(40)).unwrap(), 40);
        assert!(!is_unfinished_restore(dir.path()));
    }
}

#[test]
fn a_bad_target_or_an_empty_store_gets_an_error_that_names_the_cause() {
    let open = |location: &str| Target::new(location, &Environment::default());
    assert_fails(open("ftp://127.0.0.1/backups"), "InvalidInput", "ftp:// is not supported");
    assert_fails(open(""), "InvalidInput", "is empty");

    let shelf = Shelf::new();
    assert_fails(list(&shelf.target), "InvalidInput", "is not a directory");
    assert_fails(Chain::new(1, 0).try_back_up(&shelf.target, &settings()), "InvalidInput", "has no block");
    fs::create_dir(shelf.path("")).unwrap();
    assert_fails(list(&shelf.target), "InvalidInput", "holds no backup");
    fs::write(shelf.path("photo.jpg"), "").unwrap();
    assert_fails(Chain::new(1, 1).try_back_up(&shelf.target, &settings()), "InvalidInput", "such as \"photo.jpg\"");
    assert_eq!(names_in(&shelf.path("")), ["photo.jpg"]);
}

#[test]
fn a_restore_that_could_not_move_its_files_up_remembers_its_block() {
    let shelf = Shelf::new();
    let chain = Chain::new(1, 5);
    chain.back_up(&shelf.target);
    let dir = tempfile::tempdir().unwrap();
    // A directory that is not empty cannot be replaced.
    let verified = dir.path().join("backup-restore/verified");
    fs::create_dir_all(verified.join("obstacle")).unwrap();
    assert_fails(restore(&shelf.target, &options(), dir.path(), &chain.trusted(5)), "Store", "rename");
    fs::remove_dir(verified.join("obstacle")).unwrap();
    fs::rename(verified.with_file_name("store"), &verified).unwrap();
    assert_fails(restore(&shelf.target, &options(), dir.path(), &chain.trusted(4)), "InvalidInput", "of block 5");
    chain.assert_same(&restore(&shelf.target, &options(), dir.path(), &chain.trusted(5)).unwrap(), 5);
}
