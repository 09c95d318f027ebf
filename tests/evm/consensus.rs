//! Ethereum's blockchain tests, on stores whose reorganisations cross seals and merges.

use std::fs;
use std::sync::OnceLock;

use colestore::evm::harness::{Case, Entry, Fault, Report, read_cases};
use colestore::{Options, Retention};
use colestore_needs::needs;
use serde_json::{Value, json};
use tempfile::{NamedTempFile, TempDir};

use crate::common::data::test_data;
use crate::support::{entries, in_memory, read_json, tiny};

/// A real disk costs several syncs for each block here, so only one case in this many uses it.
const ON_DISK_EVERY: usize = 12;

fn all_cases() -> &'static [(String, Case)] {
    static CASES: OnceLock<Vec<(String, Case)>> = OnceLock::new();
    let root = test_data("consensus-tests");
    CASES.get_or_init(|| {
        let files = entries(&root).into_iter().filter(|path| path.is_dir()).flat_map(|suite| entries(&suite));
        let cases = files.flat_map(|file| read_cases(&file).unwrap());
        cases
            .map(|Entry { name, case }| (name.clone(), case.unwrap_or_else(|fault| panic!("{name}: {fault}"))))
            .collect()
    })
}

/// Returns how many stores had pruned their first block by the end.
fn run_all(options: impl Fn(&Case) -> Options) -> usize {
    let mut reports = Vec::new();
    let mut pruned = 0;
    for (index, (name, case)) in all_cases().iter().enumerate() {
        let dir = TempDir::new().unwrap();
        let on_disk = index % ON_DISK_EVERY == 0;
        let store = if on_disk { options(case).create(dir.path()).unwrap() } else { in_memory(options(case)) };
        reports.push(case.run(&store, &in_memory(tiny())).unwrap_or_else(|fault| panic!("{name}: {fault}")));
        pruned += usize::from(store.status().lowest_read > Some(0));
    }
    let sum = |field: fn(&Report) -> u64| reports.iter().map(field).sum::<u64>();
    assert_eq!((reports.len(), sum(|report| report.blocks), sum(|report| report.reorganisations)), (288, 1689, 57));
    assert_eq!(reports.iter().map(|report| report.deepest).max(), Some(28));
    let flushes = sum(|report| report.across_flushes);
    let merges = sum(|report| report.across_merges);
    println!("of 57 reorganisations, {flushes} crossed a flush and {merges} a merge; {pruned} stores were pruned");
    assert!(flushes >= 50 && merges >= 20, "the groups are too large: {flushes} and {merges}");
    pruned
}

#[needs("data/consensus-tests")]
#[test]
fn all_cases_pass_on_an_archive() {
    // With so short a window, most rewinds rebuild runs from history.
    let pruned = run_all(|_| tiny().reorg_window(1));
    assert_eq!(pruned, 0);
}

#[needs("data/consensus-tests")]
#[test]
fn all_cases_pass_on_a_store_pruned_as_far_as_they_allow() {
    let pruned = run_all(|case| tiny().retention(Retention::Blocks(case.least_retention())));
    assert!(pruned > 200, "only {pruned} stores were pruned");
}

/// A file with one case that has two branches, after `edit`.
pub fn edited(edit: impl FnOnce(&mut Value)) -> NamedTempFile {
    let path = test_data("consensus-tests/bcMultiChainTest/ChainAtoChainB.json");
    let mut case = read_json(&path)["ChainAtoChainB_Berlin"].take();
    edit(&mut case);
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, json!({"Edited": case}).to_string()).unwrap();
    file
}

fn outcome(edit: impl FnOnce(&mut Value)) -> Result<Report, Fault> {
    let entry = read_cases(edited(edit).path()).unwrap().remove(0);
    entry.case.and_then(|case| case.run(&in_memory(tiny()), &in_memory(tiny())))
}

/// A copy of a block with another value in one 32-byte field of its header, marked as invalid.
fn invalid_copy(block: &Value, field: &str) -> Value {
    let old = block["blockHeader"][field].as_str().unwrap().replace("0x", "a0");
    json!({"rlp": block["rlp"].as_str().unwrap().replacen(&old, &format!("a0{}", "11".repeat(32)), 1), "expectException": field})
}

#[needs("data/consensus-tests")]
#[test]
fn a_wrong_expectation_fails_the_case() {
    const MINER: &str = "0x8888f1f195afa192cfee860698584c030f4c9db1";
    type Edit = fn(&mut Value);
    let cases: [(Edit, &str); 8] = [
        (|case| case["lastblockhash"] = case["blocks"][0]["blockHeader"]["hash"].clone(), "lastblockhash"),
        (|case| case["postState"][MINER]["balance"] = json!("0x01"), "postState differs"),
        (|case| case["postState"][MINER]["storage"] = json!({"0x01": "0x01"}), "is not in the store"),
        (|case| drop(case["postState"].as_object_mut().unwrap().remove(MINER)), "is not listed"),
        (|case| case["pre"][MINER] = json!({"balance": "0x01"}), "the stateRoot of `pre`"),
        (
            |case| case["blocks"][1]["blockHeader"]["stateRoot"] = json!("11".repeat(32)),
            "blocks[1].blockHeader.stateRoot",
        ),
        (|case| case["blocks"][0]["transactions"][0]["value"] = json!("0x7777"), "blocks[0].transactions[0]"),
        // Byzantium pays another reward, which only the state root shows.
        (|case| case["network"] = json!("Byzantium"), "): stateRoot is"),
    ];
    for (edit, expected) in cases {
        let outcome = outcome(edit);
        assert!(matches!(&outcome, Err(Fault::Failed(cause)) if cause.contains(expected)), "{expected}: {outcome:?}");
    }
}

#[needs("data/consensus-tests")]
#[test]
fn invalid_blocks_are_rejected_and_leave_the_head_alone() {
    let plain = outcome(|_| {});
    let with_invalid = outcome(|case| {
        let blocks = case["blocks"].as_array_mut().unwrap();
        let copies =
            ["stateRoot", "receiptTrie", "parentHash", "transactionsTrie"].map(|field| invalid_copy(&blocks[0], field));
        blocks.extend(copies);
        blocks.push(json!({"rlp": "0xc0", "expectException": "TooShort"}));
    });
    assert_eq!(with_invalid.unwrap(), plain.unwrap());
}

#[needs("data/consensus-tests")]
#[test]
fn rules_that_are_lacking_skip_the_case() {
    let unknown_fork = outcome(|case| case["network"] = json!("BerlinToLondonAt5"));
    assert!(matches!(&unknown_fork, Err(Fault::Skipped(cause)) if cause.contains("BerlinToLondonAt5")));
    let unchecked_rule = outcome(|case| {
        let copy = invalid_copy(&case["blocks"][0], "mixHash");
        case["blocks"].as_array_mut().unwrap().push(copy);
    });
    assert!(matches!(&unchecked_rule, Err(Fault::Skipped(cause)) if cause.contains("mixHash")), "{unchecked_rule:?}");
}

#[needs("data/consensus-tests")]
#[test]
fn constantinople_needs_its_own_sstore() {
    let path = test_data("consensus-tests/bcStateTests/refundReset.json");
    let as_petersburg = outcome(|case| {
        *case = read_json(&path)["refundReset_Constantinople"].take();
        case["network"] = json!("ConstantinopleFix");
    });
    assert!(matches!(&as_petersburg, Err(Fault::Failed(cause)) if cause.contains("gasUsed")), "{as_petersburg:?}");
}
