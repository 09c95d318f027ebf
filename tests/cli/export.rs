//! `export` gives back what was imported: a state's keys and values, or the very blocks.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::common::data::hex;
use crate::common::seeds::for_each_seed;
use crate::sandbox::{Outcome, Sandbox};

/// Parameters under which the random blocks lie in runs of several levels, and mostly below the reorg window.
const TINY: &str = "--group-size 20 --size-ratio 3 --reorg-window 2";

/// Blocks 10 to 129, as `export` prints them. Some are empty, have metadata, or have values that are stored apart.
fn random_blocks(seed: u64) -> Vec<Value> {
    let mut random = fastrand::Rng::with_seed(seed);
    let blocks = (10..130).map(|height| {
        let mut writes = BTreeMap::new();
        for _ in 0..random.usize(..3) * random.usize(..12) {
            let key = format!("0x{}", hex(&vec![random.u8(..20); random.usize(1..4)]));
            let value = format!("0x{}", hex(&vec![random.u8(..); [0, 1, 32, 2_000][random.usize(..4)]]));
            writes.insert(key, (random.u8(..5) > 0).then_some(value));
        }
        let mut block = json!({"height": height, "writes": writes});
        if random.bool() {
            block["metadata"] = format!("0x{:04x}", random.u16(..)).into();
        }
        block
    });
    blocks.collect()
}

fn with_blocks(blocks: &[Value], flags: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("blocks", blocks.iter().map(|block| format!("{block}\n")).collect::<String>());
    sandbox.ok(&format!("import s blocks {flags}"));
    sandbox
}

#[track_caller]
fn export(sandbox: &Sandbox, args: &str) -> Vec<Value> {
    sandbox.ok(&format!("export {args}")).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[track_caller]
fn pipe(sandbox: &Sandbox, export: &str, import: &str) -> Outcome {
    let script = format!("set -o pipefail; $0 export {export} | $0 import {import} -");
    Outcome::from(sandbox.shell(&script).output().unwrap()).exits(0)
}

#[test]
fn any_range_of_an_archive_comes_out_as_it_went_in() {
    for_each_seed(2, |seed| {
        let blocks = random_blocks(seed);
        let sandbox = with_blocks(&blocks, TINY);
        assert_eq!(export(&sandbox, "s --from 0"), blocks);
        assert_eq!(export(&sandbox, "s --to 40"), blocks[..=30]);
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..8 {
            let from = random.usize(10..130);
            let to = random.usize(from..130.min(from + 30));
            assert_eq!(export(&sandbox, &format!("s --from {from} --to {to}")), blocks[from - 10..=to - 10]);
        }
        let digest = sandbox.ok("digest s");
        pipe(&sandbox, "s --from 10", &format!("copy {TINY}")).says(&format!("blocks 10 to 129, digest {digest}"));
        assert_eq!(sandbox.ok("digest copy"), digest);
    });
}

#[test]
fn a_pruned_store_exports_all_that_it_keeps_and_refuses_the_rest() {
    let blocks = random_blocks(7);
    let sandbox = with_blocks(&blocks, TINY);
    sandbox.ok("prune s --keep 70");
    assert_eq!(export(&sandbox, "s --from 60"), blocks[50..]);
    for (args, code, cause) in [
        ("--from 59", 3, "pruned"),
        ("--from 0", 3, "pruned"),
        ("--at 59", 3, "pruned"),
        ("--from 130", 3, "130"),
        ("--from 100 --to 130", 3, "130"),
        ("--from 101 --to 100", 2, "above"),
        ("--at 100 --from 100", 2, "cannot be used with"),
    ] {
        assert_eq!(sandbox.run(&format!("export s {args}")).exits(code).says(cause).stdout, "");
    }
}

#[test]
fn a_state_moves_to_a_store_with_other_parameters_at_its_own_height() {
    let sandbox = with_blocks(&random_blocks(3), TINY);
    for height in [10, 57, 129] {
        pipe(&sandbox, &format!("s --at {height}"), &format!("copy{height} --hash sha256"));
        assert_eq!(sandbox.ok(&format!("scan copy{height}")), sandbox.ok(&format!("scan s --at {height}")));
        assert_eq!(sandbox.json(&format!("digest copy{height}"))["height"], height);
    }
    sandbox.ok("init empty");
    assert_eq!(sandbox.run("export empty").exits(0).says("no blocks").stdout, "");
    sandbox.run("export empty --from 0").exits(3);
}

#[test]
fn a_state_moves_from_classic_to_compact_and_back() {
    let sandbox = with_blocks(&random_blocks(4), TINY);
    pipe(&sandbox, "s", "compact --preset compact");
    assert_eq!(sandbox.json("status compact")["params"]["preset"], "compact");
    assert_ne!(sandbox.ok("digest compact"), sandbox.ok("digest s"));
    pipe(&sandbox, "compact", "classic");
    for copy in ["compact", "classic"] {
        assert_eq!(sandbox.ok(&format!("scan {copy}")), sandbox.ok("scan s"));
    }
}

#[test]
fn a_compact_archive_exports_its_blocks_across_retired_eras() {
    let blocks = random_blocks(5);
    let flags = format!("{TINY} --preset compact --era-ratio 2 --min-era-length 2");
    let sandbox = with_blocks(&blocks, &flags);
    assert!(sandbox.path("s/retired").exists());
    assert_eq!(export(&sandbox, "s --from 0"), blocks);
    assert_eq!(export(&sandbox, "s --from 31 --to 90"), blocks[21..=80]);
    pipe(&sandbox, "s --from 10", &format!("copy {flags}"));
    assert_eq!(sandbox.ok("digest copy"), sandbox.ok("digest s"));
}

#[test]
fn a_large_state_takes_several_blocks() {
    let writes: BTreeMap<_, _> = (0..3).map(|key| (format!("key{key}"), "v".repeat(4 << 20))).collect();
    let blocks = [
        json!({"height": 0, "writes": writes}),
        json!({"height": 1, "writes": {}}),
        json!({"height": 2, "writes": {}}),
    ];
    let sandbox = with_blocks(&blocks, "");
    pipe(&sandbox, "s", "copy").says("as blocks 1 to 2");
    assert_eq!(sandbox.ok("scan copy"), sandbox.ok("scan s"));
    pipe(&sandbox, "s --at 0", "low").says("it ends at 1");
    // One block larger than a group, read back after the store was closed.
    pipe(&sandbox, "s --from 0", "same");
    assert_eq!(sandbox.ok("digest same"), sandbox.ok("digest s"));
}

#[test]
fn an_export_that_fails_midway_does_not_import_as_a_whole_file() {
    let sandbox = with_blocks(&random_blocks(1), "--group-size 20 --size-ratio 64 --reorg-window 2");
    let files = std::fs::read_dir(sandbox.path("s")).unwrap().map(|entry| entry.unwrap().path());
    let mut states: Vec<_> = files.filter(|path| path.extension() == Some("state".as_ref())).collect();
    states.sort();
    let damaged = &states[states.len() / 2];
    let mut bytes = std::fs::read(damaged).unwrap();
    bytes[4096 + 100] ^= 1;
    std::fs::write(damaged, bytes).unwrap();

    sandbox.write("part", sandbox.run("export s --from 0").exits(4).stdout);
    sandbox.run("import copy part").exits(2).says("export failed");
}

#[cfg(feature = "server")]
#[test]
fn a_server_exports_the_same_as_its_directory() {
    use std::io::{BufRead, BufReader};

    struct Server(std::process::Child);
    impl Drop for Server {
        fn drop(&mut self) {
            let _ = (self.0.kill(), self.0.wait());
        }
    }

    let sandbox = with_blocks(&random_blocks(5), TINY);
    let requests = ["", "--at 50", "--from 0", "--from 20 --to 25", "--from 200", "--at 9"];
    let run_all = |store: &str| {
        requests
            .map(|args| sandbox.run(&format!("export {store} {args}")))
            .map(|outcome| (outcome.code, outcome.stdout))
    };
    let local = run_all("s");
    let mut server = Server(sandbox.spawn("serve s --json --listen 127.0.0.1:0 --http 127.0.0.1:0"));
    let line = BufReader::new(server.0.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
    let addresses: Value = serde_json::from_str(&line).unwrap();
    assert!(run_all(addresses["grpc"].as_str().unwrap()) == local);
}

#[test]
fn an_import_stops_before_a_block_that_would_not_give_its_digest() {
    let sandbox = with_blocks(&random_blocks(1), TINY);
    let blocks = export(&sandbox, "s --from 0 --digests");
    assert_eq!(blocks[50]["digest"], sandbox.ok("digest s --at 60"));
    let write =
        |blocks: &[Value]| sandbox.write("file", blocks.iter().map(|block| format!("{block}\n")).collect::<String>());

    let mut changed = blocks.clone();
    changed[50]["writes"]["0x01"] = "0xbad0".into();
    write(&changed);
    sandbox.run(&format!("import copy file {TINY}")).exits(2).says("file: line 51: block 60 gives the digest");
    assert_eq!(sandbox.json("digest copy")["height"], 59);
    write(&blocks);
    assert_eq!(sandbox.json("import copy file")["digest"], sandbox.ok("digest s"));

    // A block that is committed already must have its stated digest too.
    let mut misstated = blocks.clone();
    misstated[3]["digest"] = blocks[100]["digest"].clone();
    write(&misstated);
    sandbox.run("import copy file").exits(2).says("line 4: block 13 gives the digest");
    write(&blocks);
    sandbox.run("import other file").exits(2).says("other parameters");
    assert_eq!(sandbox.json("digest other")["height"], Value::Null);

    sandbox.run("export s --digests").exits(2).says("give --from or --to");
    for (digest, cause) in [(json!("0x12"), "64 hex digits"), (json!(7), "a digest in double quotes")] {
        write(&[json!({"height": 1, "writes": {}, "digest": digest})]);
        sandbox.run("import bad file").exits(2).says(cause);
    }
}
