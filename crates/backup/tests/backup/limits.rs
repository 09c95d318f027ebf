//! A backup cannot make a restore take much more disk, memory or time than its own bytes do.

use std::fs;

use colestore_backup::{find, restore};
use colestore_engine::{Block, Digest};
use serde_json::{Value, json};

use crate::damage::backed_up;
use crate::support::{Chain, Shelf, assert_fails, assert_whole, options};

/// The JSON of the list that `reference` names.
fn read_list(shelf: &Shelf, reference: &Value) -> Value {
    let hash = &reference["hash"].as_str().unwrap()[2..18];
    let stored = fs::read(shelf.path(&format!("objects/{}-{}-{hash}", reference["serial"][0], reference["serial"][1])));
    serde_json::from_slice(&zstd::bulk::decompress(&stored.unwrap(), 1 << 20).unwrap()).unwrap()
}

fn put_compressed(shelf: &Shelf, contents: impl AsRef<[u8]>) -> Value {
    shelf.put_object(0, &zstd::bulk::compress(contents.as_ref(), 1).unwrap())
}

#[track_caller]
fn assert_damaged(chain: &Chain, shelf: &Shelf, cause: &str) {
    let dir = tempfile::tempdir().unwrap();
    assert_fails(restore(&shelf.target, &options(), dir.path(), &chain.trusted(chain.height())), "Damaged", cause);
}

#[test]
fn a_piece_or_a_block_file_that_expands_too_much_is_refused() {
    let (chain, shelf) = backed_up(1);
    let zeros = put_compressed(&shelf, vec![0; 1 << 20]);
    let list = put_compressed(&shelf, json!({"ancestors": [], "pieces": [zeros]}).to_string());
    let whole = fs::read(shelf.path("index")).unwrap();
    for (place, object) in [("/snapshots/0/list", list), ("/blocks/1/object", zeros)] {
        shelf.edit_index(|index| *index.pointer_mut(place).unwrap() = object);
        assert_damaged(&chain, &shelf, "over 32 times as large");
        fs::write(shelf.path("index"), &whole).unwrap();
    }
}

#[test]
fn values_that_compress_very_well_are_still_restored() {
    let shelf = Shelf::new();
    let chain = Chain::new(1, 1);
    for height in [2, 3] {
        chain.store.commit(Block::new(height).put(height.to_string(), vec![0; 100_000])).unwrap();
        chain.back_up(&shelf.target);
    }
    assert_whole(&shelf.target);
    chain.assert_restores(&shelf.target, 3);
}

#[test]
fn a_piece_or_a_block_file_that_is_listed_twice_is_refused() {
    let (chain, shelf) = backed_up(1);
    shelf.edit_index(|index| {
        let mut list = read_list(&shelf, &index["snapshots"][0]["list"]);
        list["pieces"][1] = list["pieces"][0].clone();
        index["snapshots"][0]["list"] = put_compressed(&shelf, list.to_string());
    });
    assert_damaged(&chain, &shelf, "its pieces are out of order");
    shelf.edit_index(|index| index["blocks"][2]["object"] = index["blocks"][1]["object"].clone());
    assert_damaged(&chain, &shelf, "it is listed twice");
}

#[test]
fn a_list_of_too_many_spans_or_bytes_is_refused() {
    let (chain, shelf) = backed_up(1);
    let whole = fs::read(shelf.path("index")).unwrap();
    for (spans, spaces, cause) in [(17, 0, "it lists too many spans"), (16, 64 << 10, "larger than the limit")] {
        shelf.edit_index(|index| {
            let blocks = index["blocks"].as_array_mut().unwrap();
            let mut list = read_list(&shelf, &blocks[0]["object"]).as_array().unwrap().clone();
            list.extend(blocks.drain(1..spans - 15));
            blocks[0]["last"] = list[spans - 1]["last"].clone();
            blocks[0]["object"] = put_compressed(&shelf, json!(list).to_string() + &" ".repeat(spaces));
        });
        assert_damaged(&chain, &shelf, cause);
        fs::write(shelf.path("index"), &whole).unwrap();
    }
}

/// It would take hours if each span that claims the digest were compared with each snapshot and each other span.
#[test]
fn a_large_index_whose_uncovered_spans_all_claim_the_digest_is_searched_to_its_end() {
    let (_, shelf) = backed_up(1);
    let trusted = Digest([7; 32]);
    shelf.edit_index(|index| {
        let (mut snapshot, mut span) = (index["snapshots"][0].clone(), index["blocks"][1].clone());
        span["last"]["digest"] = trusted.to_string().into();
        let (mut snapshots, mut spans) = (Vec::new(), Vec::new());
        for height in (0..10_000).map(|number| 4 * number) {
            snapshot["block"]["height"] = height.into();
            span["parent"]["height"] = (height + 1).into();
            span["last"]["height"] = (height + 2).into();
            snapshots.push(snapshot.clone());
            spans.push(span.clone());
        }
        // Only the first span follows a snapshot. It is looked at last, as the snapshots have another digest.
        spans[0]["parent"]["height"] = 0.into();
        index["snapshots"] = snapshots.into();
        index["blocks"] = spans.into();
    });
    assert_eq!(find(&shelf.target, trusted).unwrap(), 2);
}
