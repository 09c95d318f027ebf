//! Ethereum's blockchain tests, on stores whose reorganisations cross seals and merges.

use std::fs;
use std::sync::OnceLock;

use colestore::evm::harness::{Case, Entry, Fault, Report, read_cases};
use colestore::{Options, Retention};
use colestore_needs::needs;
use serde_json::{Value, json};
use tempfile::{NamedTempFile, TempDir};

use crate::common::data::test_data;
use crate::support::{entries, in_memory, read_json, tiny, tiny_eras};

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

/// What the cases came to, over all their stores.
#[derive(Debug, Default)]
struct Totals {
    across_flushes: u64,
    across_merges: u64,
    /// Stores that had pruned their first block by the end.
    pruned_stores: u64,
    retired_eras: u64,
    deleted_eras: u64,
}

/// `preset` gives the parameters, and `settings` adds a case's local settings to them.
fn run_all(preset: fn() -> Options, settings: fn(Options, &Case) -> Options) -> Totals {
    let mut reports = Vec::new();
    let mut totals = Totals::default();
    for (index, (name, case)) in all_cases().iter().enumerate() {
        let dir = TempDir::new().unwrap();
        let options = settings(preset(), case);
        let store = if index % ON_DISK_EVERY == 0 { options.create(dir.path()).unwrap() } else { in_memory(options) };
        let report = case.run(&store, &in_memory(preset())).unwrap_or_else(|fault| panic!("{name}: {fault}"));
        // Retired eras are deleted in the background.
        store.wait_for_merges().unwrap();
        let status = store.status();
        let eras = status.eras.unwrap_or_default();
        totals.across_flushes += report.across_flushes;
        totals.across_merges += report.across_merges;
        totals.pruned_stores += u64::from(status.lowest_read > Some(0));
        totals.retired_eras += eras.retired_eras;
        totals.deleted_eras += eras.retired_eras - eras.kept_eras;
        reports.push(report);
    }
    let sum = |field: fn(&Report) -> u64| reports.iter().map(field).sum::<u64>();
    assert_eq!((reports.len(), sum(|report| report.blocks), sum(|report| report.reorganisations)), (288, 1689, 57));
    assert_eq!(reports.iter().map(|report| report.deepest).max(), Some(28));
    println!("{totals:?}");
    totals
}

/// With so short a window, most rewinds rebuild runs from history.
fn archive(options: Options, _: &Case) -> Options {
    options.reorg_window(1)
}

fn pruned(options: Options, case: &Case) -> Options {
    options.retention(Retention::Blocks(case.least_retention()))
}

#[needs("data/consensus-tests")]
#[test]
fn all_cases_pass_on_an_archive() {
    let totals = run_all(tiny, archive);
    assert!(totals.across_flushes >= 50 && totals.across_merges >= 20 && totals.pruned_stores == 0);
}

#[needs("data/consensus-tests")]
#[test]
fn all_cases_pass_on_a_store_pruned_as_far_as_they_allow() {
    let totals = run_all(tiny, pruned);
    assert!(totals.across_flushes >= 50 && totals.across_merges >= 20 && totals.pruned_stores > 200);
}

#[needs("data/consensus-tests")]
#[test]
fn all_cases_pass_on_a_compact_archive() {
    let totals = run_all(tiny_eras, archive);
    assert!(totals.retired_eras > 200 && totals.deleted_eras == 0 && totals.pruned_stores == 0);
}

#[needs("data/consensus-tests")]
#[test]
fn all_cases_pass_on_a_compact_store_pruned_as_far_as_they_allow() {
    let totals = run_all(tiny_eras, pruned);
    assert!(totals.deleted_eras > 100 && totals.pruned_stores > 200);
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
