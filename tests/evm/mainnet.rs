//! Recorded mainnet blocks against their headers, and against their children's pre-states.

use std::fs;
use std::path::Path;

use colestore::evm::CodeCache;
use colestore::evm::harness::{Fault, Recording, execute};
use colestore_needs::needs;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::common::data::test_data;
use crate::support::{entries, in_memory, read_json, tiny};

/// A copy of a recording with one file changed.
pub fn edited(dir: &Path, file: &str, edit: impl FnOnce(&mut Value)) -> TempDir {
    let copy = TempDir::new().unwrap();
    for path in entries(dir) {
        fs::write(copy.path().join(path.file_name().unwrap()), fs::read(&path).unwrap()).unwrap();
    }
    let mut json = read_json(&dir.join(file));
    edit(&mut json);
    fs::write(copy.path().join(file), json.to_string()).unwrap();
    copy
}

fn replay(dir: &Path) -> Result<(), Fault> {
    Recording::read(dir).unwrap().replay(&in_memory(tiny()), &CodeCache::default())
}

#[needs("data/mainnet-blocks")]
#[test]
fn ten_blocks_match_their_headers_and_both_pairs_agree() {
    let root = test_data("mainnet-blocks");
    let dirs = entries(&root).into_iter().filter(|path| path.is_dir());
    let recordings: Vec<_> = dirs.map(|dir| Recording::read(&dir).unwrap()).collect();
    assert_eq!(recordings.len(), 10);
    let code = CodeCache::default();
    let mut parents = Vec::new();
    for recording in &recordings {
        let number = recording.block.number();
        let dir = TempDir::new().unwrap();
        let store = tiny().create(dir.path()).unwrap();
        recording.replay(&store, &code).unwrap_or_else(|fault| panic!("block {number}: {fault}"));
        if let Some(child) = recordings.iter().find(|child| recording.is_parent_of(child)) {
            let keys =
                recording.agrees_with(&store.snapshot(), child).unwrap_or_else(|fault| panic!("{number}: {fault}"));
            parents.push((number, keys));
        }
    }
    // The blocks on either side of the Merge are consecutive too, but share no key.
    assert_eq!(parents, [(12243999, 88), (15537393, 0), (7279999, 49)]);
}

#[needs("data/mainnet-blocks")]
#[test]
fn the_benchmarks_in_memory_side_gives_the_same_receipts() {
    let dir = test_data("mainnet-blocks/4370000");
    let recording = Recording::read(&dir).unwrap();
    let fork = recording.fork().unwrap();
    execute(&mut recording.pre_state_in_memory(), fork, &recording.block)
        .unwrap()
        .check(fork, &recording.block)
        .unwrap();
}

#[needs("data/mainnet-blocks")]
#[test]
fn each_check_can_fail() {
    let dir = test_data("mainnet-blocks/4370000");
    for (field, value) in
        [("gasUsed", "0x64db38".to_owned()), ("logsBloom", "00".repeat(256)), ("receiptsRoot", "11".repeat(32))]
    {
        let fault = replay(edited(&dir, "block.json", |block| block[field] = json!(value)).path()).unwrap_err();
        assert!(matches!(&fault, Fault::Failed(cause) if cause.starts_with(field)), "{fault}");
    }
}

#[needs("data/mainnet-blocks")]
#[test]
fn a_child_with_another_balance_disagrees() {
    let root = test_data("mainnet-blocks");
    let parent = Recording::read(&root.join("7279999")).unwrap();
    let store = in_memory(tiny());
    parent.replay(&store, &CodeCache::default()).unwrap();
    let miner = read_json(&root.join("7279999/block.json"))["miner"].as_str().unwrap().to_owned();
    let child = edited(&root.join("7280000"), "pre_state.json", |state| {
        state[&miner] = read_json(&root.join("7279999/pre_state.json"))[&miner].clone();
        state[&miner]["balance"] = json!("0x1");
    });
    let fault = parent.agrees_with(&store.snapshot(), &Recording::read(child.path()).unwrap()).unwrap_err();
    assert!(fault.to_string().contains(&miner), "{fault}");
}

#[needs("data/mainnet-blocks")]
#[test]
fn malformed_recordings_name_the_file_and_the_field() {
    let dir = test_data("mainnet-blocks/1150000");
    type Edit = fn(&mut Value);
    let cases: [(&str, Edit, &str); 4] = [
        (
            "block.json",
            |block| block["transactions"][2]["gas"] = json!("lots"),
            "block.json: line 1: transactions[2].gas:",
        ),
        ("block.json", |block| block["transactions"] = json!(["0x00"]), "transactions[0]: expected an object"),
        ("block.json", |block| block["miner"] = Value::Null, "`miner` or `coinbase` is missing"),
        ("bytecodes.json", |code| *code = json!({}), ".code_hash: no code with this hash"),
    ];
    for (file, edit, expected) in cases {
        let message = Recording::read(edited(&dir, file, edit).path()).err().unwrap().to_string();
        assert!(message.contains(expected), "{message}");
    }
}
