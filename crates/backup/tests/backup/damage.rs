//! Objects that are missing, damaged, swapped or forged. None may give a wrong store.

use std::fs;
use std::path::Path;

use colestore_backup::{Error, create, list, restore, verify};
use colestore_engine::RestoreTarget;
use serde_json::json;

use crate::support::{Chain, Shelf, assert_fails, assert_whole, covered, names_in, options, settings};
use crate::writers::Gated;

/// A snapshot of block 12, and the blocks up to 30, each in a file of its own and most of them in a list.
pub fn backed_up(seed: u64) -> (Chain, Shelf) {
    let shelf = Shelf::new();
    let mut chain = Chain::new(seed, 12);
    chain.back_up(&shelf.target);
    chain.grow(18);
    chain.try_back_up(&shelf.target, &colestore_backup::Settings { piece_bytes: 1, ..settings() }).unwrap();
    (chain, shelf)
}

fn flip_a_bit(path: &Path) {
    let mut bytes = fs::read(path).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(path, bytes).unwrap();
}

#[test]
fn verify_and_restore_name_any_object_that_is_missing_altered_cut_or_swapped() {
    let (chain, shelf) = backed_up(1);
    let objects = shelf.objects();
    let dir = tempfile::tempdir().unwrap();
    for (index, object) in objects.iter().enumerate() {
        let whole = fs::read(object).unwrap();
        match index % 4 {
            0 => flip_a_bit(object),
            1 => fs::remove_file(object).unwrap(),
            2 => fs::write(object, &whole[..whole.len() - 1]).unwrap(),
            _ => fs::copy(&objects[index - 1], object).map(drop).unwrap(),
        }
        let name = object.file_name().unwrap().to_str().unwrap();
        let damage = verify(&shelf.target).unwrap().damage;
        assert!(matches!(&damage[..], [Error::Damaged { object, .. }] if object.ends_with(name)), "{damage:?}");
        let store_dir = dir.path().join(name);
        assert_fails(restore(&shelf.target, &options(), &store_dir, &chain.trusted(30)), "Damaged", name);
        assert!(options().open(&store_dir).is_err());

        // Once the object is mended, the same restore goes on.
        fs::write(object, whole).unwrap();
        if index % 5 == 0 {
            chain.assert_same(&restore(&shelf.target, &options(), &store_dir, &chain.trusted(30)).unwrap(), 30);
        }
    }
}

#[test]
fn a_restore_falls_back_to_an_earlier_snapshot() {
    let (mut chain, shelf) = backed_up(1);
    let first_piece = shelf.objects().len();
    chain.back_up_fully(&shelf.target);
    flip_a_bit(&shelf.objects()[first_piece]);
    chain.grow(3);
    chain.back_up(&shelf.target);
    assert_eq!(verify(&shelf.target).unwrap().damage.len(), 1);
    chain.assert_restores(&shelf.target, 33);
}

#[test]
fn a_damaged_block_file_does_not_stop_a_backup_after_a_fork() {
    let shelf = Shelf::new();
    let mut chain = Chain::new(1, 10);
    chain.back_up(&shelf.target);
    chain.grow(4);
    chain.back_up(&shelf.target);
    flip_a_bit(&shelf.objects().pop().unwrap());
    chain.fork(13, 2);
    assert_eq!(chain.back_up(&shelf.target).blocks, 5);
    assert_whole(&shelf.target);
}

#[test]
fn a_backup_that_states_the_trusted_digest_for_other_blocks_is_rejected_and_leaves_nothing() {
    let trusted = Chain::new(1, 30).trusted(30).parts().0;
    let (_, shelf) = backed_up(2);
    // The last block file, with another digest at its end, and an index that vouches for it.
    let file = shelf.objects().into_iter().rev().nth(1).unwrap();
    let mut contents = zstd::bulk::decompress(&fs::read(&file).unwrap(), 1 << 20).unwrap();
    let digest_at = contents.len() - 32 - 33 - 1 - 8;
    contents[digest_at..][..32].copy_from_slice(&trusted.0);
    shelf.edit_index(|index| {
        let span = index["blocks"].as_array_mut().unwrap().last_mut().unwrap();
        span["object"] = shelf.put_object(9, &zstd::bulk::compress(&contents, 1).unwrap());
        span["last"]["digest"] = trusted.to_string().into();
    });
    assert_whole(&shelf.target);
    // The snapshot is not read before the blocks have vouched for it, so the lack of a piece goes unnoticed.
    let piece = shelf.objects().remove(0);
    let whole = fs::read(&piece).unwrap();
    fs::remove_file(&piece).unwrap();
    let dir = tempfile::tempdir().unwrap();
    let attempt = || restore(&shelf.target, &options(), dir.path().join("store"), &RestoreTarget::new(trusted));
    assert_fails(attempt(), "Rejected", "block 30 does not give its digest");
    assert!(names_in(dir.path()).is_empty());

    fs::write(piece, whole).unwrap();
    shelf.edit_index(|index| {
        index["blocks"] = json!([]);
        index["snapshots"][0]["block"]["digest"] = trusted.to_string().into();
    });
    assert_fails(attempt(), "Rejected", "not the trusted");
    assert!(names_in(dir.path()).is_empty());
}

#[test]
fn true_blocks_do_not_vouch_for_another_chains_snapshot_or_parameters() {
    let (chain, shelf) = backed_up(1);
    let whole = fs::read(shelf.path("index")).unwrap();
    fs::remove_file(&shelf.objects()[0]).unwrap();
    let other_digest = Chain::new(2, 12).trusted(12).parts().0.to_string();
    let dir = tempfile::tempdir().unwrap();
    for (place, value) in
        [("/snapshots/0/block/digest", &*other_digest), ("/params", "classic 0x0108000000000000010a05020410")]
    {
        shelf.edit_index(|index| *index.pointer_mut(place).unwrap() = value.into());
        let outcome = restore(&shelf.target, &options(), dir.path(), &chain.trusted(30));
        assert_fails(outcome, "Rejected", "block 13 does not give its digest");
        assert!(names_in(dir.path()).is_empty());
        fs::write(shelf.path("index"), &whole).unwrap();
    }
}

#[test]
fn blocks_without_chain_hashes_are_rejected() {
    let shelf = Shelf::new();
    let mut chain = Chain::new(1, 12);
    chain.back_up(&shelf.target);
    chain.grow(5);
    let source = Gated::new(&chain);
    source.omits_chain_hashes.store(true, std::sync::atomic::Ordering::SeqCst);
    create(source, &shelf.target, &settings()).unwrap();
    let dir = tempfile::tempdir().unwrap();
    assert_fails(
        restore(&shelf.target, &options(), dir.path().join("store"), &chain.trusted(17)),
        "Rejected",
        "no chain hash",
    );
}

#[test]
fn another_chains_snapshot_beneath_the_blocks_is_rejected_and_leaves_no_log() {
    let shelf = Shelf::new();
    let mut chain = Chain::new(1, 12);
    chain.back_up(&shelf.target);
    chain.grow(10);
    chain.back_up(&shelf.target);

    let other = Shelf::new();
    Chain::new(2, 12).back_up(&other.target);
    for object in other.objects() {
        fs::copy(&object, shelf.path("objects").join(object.file_name().unwrap())).unwrap();
    }
    other.edit_index(|other| shelf.edit_index(|index| index["snapshots"] = other["snapshots"].clone()));
    let dir = tempfile::tempdir().unwrap();
    // The rejected store's log must not be left in its own directory either.
    let outcome = restore(
        &shelf.target,
        &options().log_dir(dir.path().join("log")),
        dir.path().join("store"),
        &chain.trusted(22),
    );
    assert_fails(outcome, "Rejected", "block 13 does not give its digest");
    assert!(names_in(dir.path()).is_empty());
}

#[test]
fn a_damaged_or_lost_index_is_never_taken_for_an_empty_target_and_its_copy_replaces_it() {
    let (chain, shelf) = backed_up(1);
    let objects = shelf.objects();
    flip_a_bit(&shelf.path("index"));
    for cause in ["does not have the hash", "it is missing"] {
        assert_fails(list(&shelf.target), "Damaged", cause);
        assert_fails(chain.try_back_up(&shelf.target, &settings()), "Damaged", "index.copy");
        let _ = fs::remove_file(shelf.path("index"));
    }
    assert_eq!(shelf.objects(), objects);
    fs::copy(shelf.path("index.copy"), shelf.path("index")).unwrap();
    assert_eq!(covered(&shelf.target), [(12, 12)]);
    chain.back_up(&shelf.target);
    chain.assert_restores(&shelf.target, 30);
}

#[test]
fn a_newer_format_is_left_alone() {
    let (chain, shelf) = backed_up(1);
    fs::write(shelf.path("index"), "colestore-backup 2 anything\nat all").unwrap();
    assert_fails(chain.try_back_up(&shelf.target, &settings()), "NewerFormat", "version 2");
    assert!(fs::read(shelf.path("index")).unwrap().ends_with(b"at all"));
}

#[test]
fn an_index_that_breaks_a_rule_or_a_limit_is_damaged() {
    let (_, shelf) = backed_up(1);
    let whole = fs::read(shelf.path("index")).unwrap();
    let cases = [
        ("/blocks/0/last/height", json!(3), "out of order"),
        ("/blocks/1/parent/digest", json!(format!("0x{}", "0".repeat(64))), "out of order"),
        ("/blocks/0/depth", json!(200), "out of order"),
        ("/blocks/0/parent/height", json!(11), "lists other blocks"),
        ("/blocks/2/last/height", json!(u64::MAX), "has other blocks"),
        ("/snapshots/0/list/bytes", json!(u64::MAX), "too many bytes"),
        ("/params", json!("classic 0x01"), "parameters are malformed"),
    ];
    for (place, value, cause) in cases {
        shelf.edit_index(|index| *index.pointer_mut(place).unwrap() = value);
        let outcome = verify(&shelf.target).and_then(|verified| verified.damage.into_iter().try_for_each(Err));
        assert_fails(outcome, "Damaged", cause);
        fs::write(shelf.path("index"), &whole).unwrap();
    }
}
