//! A backup in format version 1 stays readable, and can be added to. Its files are never made again.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use colestore_backup::{create, list, restore};
use colestore_engine::{Block, RestoreTarget};

use crate::support::{Shelf, assert_whole, covered, names_in, options, settings};

const DIGEST_OF_24: &str = "0x5d8a9fbe1de3917b871ab2a60a0c60e4e74afa43d71ad5affe013ee2d4094be2";
const DIGEST_OF_13: &str = "0xaa7d9f35f3bc4c8a1197f2a376804c62f3fbcd45e32c50d0bd3928a9a77709d9";

/// It has snapshots of the blocks 3 and 20, a list of block files, a file that a fork has cut, and an empty block.
/// Block N puts `N` under `key N`, deletes `key N-2`, and has the metadata `block N`.
#[test]
fn version_1_is_restored_and_added_to() {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v1");
    let shelf = Shelf::new();
    fs::create_dir_all(shelf.path("objects")).unwrap();
    let objects = names_in(&fixture.join("objects")).into_iter().map(|name| format!("objects/{name}"));
    for name in objects.chain(["index".to_owned()]) {
        fs::copy(fixture.join(&name), shelf.path(&name)).unwrap();
    }
    assert_whole(&shelf.target);
    let listing = list(&shelf.target).unwrap();
    assert_eq!((listing.covered, listing.source), (vec![3..=24], "fixture".to_owned()));

    let dir = tempfile::tempdir().unwrap();
    let [earlier, store] = [(13, DIGEST_OF_13), (24, DIGEST_OF_24)].map(|(height, digest)| {
        let trusted = RestoreTarget::new(digest.parse().unwrap()).height(height);
        restore(&shelf.target, &options(), dir.path().join(digest), &trusted).unwrap()
    });
    let keys: Vec<_> = earlier.snapshot().scan().map(|pair| pair.unwrap().0).collect();
    assert_eq!(keys, ["key 12", "key 13"]);
    assert_eq!(store.snapshot().get("key 23").unwrap().unwrap(), "23");
    assert_eq!(store.snapshot().block(24).unwrap().metadata, "block 24");

    store.commit(Block::new(25).put("key 25", "25")).unwrap();
    create(Arc::new(store), &shelf.target, &settings()).unwrap();
    assert_eq!(covered(&shelf.target), [(3, 25)]);
}
