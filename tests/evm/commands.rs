//! `colestore eth` and `colestore bench --evm`, as a user runs them.

use std::fs;
use std::path::Path;
use std::str::FromStr;

use colestore::evm::Genesis;
use colestore_needs::needs;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::common::data::test_data;
use crate::genesis::CLEAN;
use crate::process;
use crate::support::entries;
use crate::{consensus, mainnet};

/// A YCSB workload with values of three slots.
const MIX: &str = "recordcount=50\noperationcount=200\nfieldcount=1\nfieldlength=70\nmaxscanlength=5\n\
                   readproportion=0.25\nupdateproportion=0.25\nscanproportion=0.25\nreadmodifywriteproportion=0.25\n";

/// Runs the binary in `dir`, checks its exit code, and returns its stdout and stderr.
#[track_caller]
fn colestore(dir: &TempDir, code: i32, words: &str, paths: &[&Path]) -> (String, String) {
    let mut command = process::command(env!("CARGO_BIN_EXE_colestore"));
    let output = command.current_dir(dir).args(words.split(' ')).args(paths).output().unwrap();
    let stdout = String::from_utf8(output.stdout).unwrap();
    let stderr = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(code), "{words}: {stdout}{stderr}");
    (stdout, stderr)
}

fn with_file(name: &str, text: &str) -> TempDir {
    let dir = TempDir::new().unwrap();
    fs::write(dir.path().join(name), text).unwrap();
    dir
}

fn clean_root() -> String {
    format!("{}\n", Genesis::from_str(CLEAN).unwrap().state_root())
}

#[test]
fn another_chains_root_is_refused_with_the_flag_that_loads_the_accounts_all_the_same() {
    let stale = format!("0x{}", "5e".repeat(32));
    let address = format!("0x{}", "11".repeat(20));
    let accounts = json!({&address: {"balance": "1"}});
    let root = Genesis::from_str(&json!({"alloc": accounts}).to_string()).unwrap().state_root();
    for text in [
        json!({"stateRoot": stale, "alloc": accounts}).to_string(),
        json!({"stateHash": stale, "alloc": accounts}).to_string(),
        json!({"genesis": {"stateRoot": stale}, "accounts": accounts}).to_string(),
        json!({"root": stale, "accounts": accounts}).to_string(),
        format!("{}\n{}", json!({"root": stale}), json!({"address": address, "balance": "1"})),
    ] {
        let dir = with_file("file", &text);
        let (_, refusal) = colestore(&dir, 2, "eth genesis state file", &[]);
        assert!(refusal.contains("file: line 1") && refusal.contains("--ignore-root"), "{refusal}");
        assert!(!dir.path().join("state").exists());
        assert!(Genesis::from_str(&text).unwrap_err().to_string().contains("remove that root"));

        let (_, warning) = colestore(&dir, 0, "eth genesis state file --ignore-root", &[]);
        assert!(warning.contains("warning: file: line 1") && warning.contains(&stale), "{warning}");
        assert_eq!(colestore(&dir, 0, "eth root state", &[]).0, format!("{root}\n"));
    }
}

#[test]
fn genesis_loads_once_and_root_follows_the_height() {
    let dir = with_file("genesis.json", CLEAN);
    let (loaded, _) = colestore(&dir, 0, "eth genesis state genesis.json --json", &[]);
    let report: Value = serde_json::from_str(&loaded).unwrap();
    assert_eq!([&report["accounts"], &report["height"]], [1, 16]);
    assert_eq!(report["balance_wei"], "1000000000000000000001");
    assert_eq!(colestore(&dir, 0, "eth root state", &[]).0, clean_root());

    let account = "0x01abcdef0000000000000000000000000000000001";
    fs::write(dir.path().join("next.jsonl"), json!({"height": 17, "writes": {account: "0xc20101"}}).to_string())
        .unwrap();
    colestore(&dir, 0, "import state next.jsonl", &[]);
    assert_ne!(colestore(&dir, 0, "eth root state", &[]).0, clean_root());
    assert_eq!(colestore(&dir, 0, "eth root state --at 16", &[]).0, clean_root());
    colestore(&dir, 3, "eth root state --at 18", &[]);

    let (again, note) = colestore(&dir, 0, "eth genesis state genesis.json --json", &[]);
    assert!(again == loaded && note.contains("already committed"), "{again}{note}");
}

#[cfg(feature = "server")]
#[test]
fn a_server_gives_the_same_results() {
    use std::io::{BufRead, BufReader};
    use std::process::{Child, Stdio};

    struct Server(Child);
    impl Drop for Server {
        fn drop(&mut self) {
            let _ = (self.0.kill(), self.0.wait());
        }
    }

    let dir = with_file("genesis.json", CLEAN);
    let serve = |name: &str| {
        let mut command = process::command(env!("CARGO_BIN_EXE_colestore"));
        command.current_dir(&dir).args(["serve", name, "--json", "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"]);
        let mut server = Server(command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap());
        let line = BufReader::new(server.0.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
        (serde_json::from_str::<Value>(&line).unwrap()["grpc"].as_str().unwrap().to_owned(), server)
    };
    let output = |store: &str, words: &str| colestore(&dir, 0, &words.replace("STORE", store), &[]).0;

    let (url, _server) = serve("served");
    assert_eq!(output(&url, "eth genesis STORE genesis.json"), output("local", "eth genesis STORE genesis.json"));
    assert_eq!(output(&url, "eth root STORE"), clean_root());
    colestore(&dir, 3, &format!("eth root {url} --at 17"), &[]);
    let account = "eth account STORE 0xabcdef0000000000000000000000000000000001";
    for words in ["eth dump STORE", account, &format!("{account} --slot 11")] {
        assert_eq!(output(&url, words), output("local", words));
    }

    fs::write(dir.path().join("mix"), MIX).unwrap();
    let (url, _server) = serve("served-bench");
    let digests = [&url, "local-bench"].map(|store| {
        output(store, "bench STORE --evm --workload mix --sample-time 0.01");
        output(store, "digest STORE")
    });
    assert_eq!(digests[0], digests[1]);
}

#[test]
fn a_refused_genesis_leaves_the_store_as_it_was() {
    let dir = with_file("bad.json", &CLEAN.replace("0x60ff", "0x60fg"));
    let (_, message) = colestore(&dir, 2, "eth genesis state bad.json", &[]);
    assert!(message.contains("bad.json: line 8: alloc.0xabcdef") && message.contains(".code: 'g'"), "{message}");
    assert!(!dir.path().join("state").exists());

    fs::write(dir.path().join("genesis.json"), CLEAN).unwrap();
    colestore(&dir, 0, "eth genesis state genesis.json", &[]);
    let state = || ["digest state", "scan state"].map(|words| colestore(&dir, 0, words, &[]).0);
    let before = state();
    // Malformed, another state, the next height, and an earlier one.
    for (from, to) in [("0x60ff", "0x60fg"), ("0x60ff", "0x6000"), ("0x10", "0x11"), ("0x10", "0x0")] {
        fs::write(dir.path().join("bad.json"), CLEAN.replace(from, to)).unwrap();
        colestore(&dir, 2, "eth genesis state bad.json", &[]);
        assert_eq!(state(), before);
    }
}

#[needs("data/mainnet-blocks")]
#[test]
fn replay_prints_a_line_for_each_block() {
    let root = test_data("mainnet-blocks");
    let dir = TempDir::new().unwrap();
    let (lines, _) = colestore(
        &dir,
        0,
        "eth replay",
        &[&root.join("7279999"), &root.join("7280000"), &root.join("7280000/block.json")],
    );
    let expected = "ok   7279999: 122 transactions, 7998886 gas; the next block's pre-state agrees on 49 keys\n\
                    ok   7280000: 118 transactions, 7992790 gas\n2 passed, 0 failed\n";
    assert_eq!(lines, expected);
    let compact = "eth replay --preset compact --group-size 2 --min-era-length 1";
    assert_eq!(colestore(&dir, 0, compact, &[&root.join("7279999"), &root.join("7280000")]).0, expected);

    let wrong = mainnet::edited(&root.join("1150000"), "block.json", |block| block["gasUsed"] = json!(1));
    let (lines, _) = colestore(&dir, 1, "eth replay", &[wrong.path()]);
    assert_eq!(lines, "FAIL 1150000: gasUsed is 649041, but should be 1\n0 passed, 1 failed\n");
    assert!(colestore(&dir, 2, "eth replay nowhere", &[]).1.contains("nowhere/block.json"));
}

#[needs("data/consensus-tests")]
#[test]
fn test_counts_passed_failed_and_skipped_cases_apart() {
    let good = consensus::edited(|_| {});
    let failing = consensus::edited(|case| case["lastblockhash"] = json!("11".repeat(32)));
    let skipped = consensus::edited(|case| case["network"] = json!("Osaka\u{1b}[2J\u{9b}"));
    let dir = TempDir::new().unwrap();
    fs::create_dir_all(dir.path().join("suite/inner")).unwrap();
    fs::copy(&good, dir.path().join("suite/inner/good.json")).unwrap();
    fs::write(dir.path().join("suite/LICENSE.txt"), "not a test").unwrap();

    for preset in ["classic", "compact --min-era-length 1 --era-ratio 64"] {
        let words = format!("eth test suite --group-size 2 --size-ratio 2 --pruned --preset {preset}");
        assert_eq!(colestore(&dir, 0, &words, &[]).0, "ok   Edited: 7 blocks, 1 reorganisation\n1 passed, 0 failed\n");
    }
    let (lines, _) = colestore(&dir, 1, "eth test", &[good.path(), failing.path(), skipped.path()]);
    assert!(
        lines.contains("\nFAIL Edited: the head") && lines.contains(r"skip Edited: the block rules of Osaka\u{1b}")
    );
    assert!(lines.ends_with("\n1 passed, 1 failed, 1 skipped\n"), "{lines}");
    assert!(colestore(&dir, 1, "eth test --json", &[skipped.path()]).0.contains(r"Osaka\u001b[2J\u009b"));

    let (_, closed) = std::io::pipe().unwrap();
    let mut unread = process::command(env!("CARGO_BIN_EXE_colestore"));
    assert_eq!(unread.args(["eth", "test"]).arg(failing.path()).stdout(closed).status().unwrap().code(), Some(1));

    let malformed = consensus::edited(|case| case["blocks"][1]["rlp"] = json!("0xc0"));
    assert!(colestore(&dir, 2, "eth test", &[malformed.path()]).1.contains("Edited.blocks[1].rlp: it is not"));
    assert_eq!(entries(dir.path()).len(), 1);
}

#[test]
fn bench_runs_any_mix_through_the_contract() {
    let dir = with_file("mix", MIX);
    let (report, _) = colestore(&dir, 0, "bench state --evm --workload mix --sample-time 0.01 --json", &[]);
    assert!(serde_json::from_str::<Value>(&report).unwrap()["writes_per_s"].as_f64().unwrap() > 0.0);
    // The contract's account, and three slots for each record.
    let (contract, _) = colestore(&dir, 0, &format!("scan state --prefix 0x01{}", "c0".repeat(20)), &[]);
    assert_eq!(contract.lines().count(), 1 + 3 * 50);
    colestore(&dir, 0, "eth root state", &[]);
}
