//! `--preset`, and the flags for the parameters of eras.

use serde_json::json;

use crate::sandbox::{Sandbox, chain};

#[test]
fn classic_is_the_default() {
    let sandbox = Sandbox::new();
    let params = sandbox.json("init unnamed");
    assert_eq!((&params["preset"], &params["eras"]), (&json!("classic"), &json!(null)));
    assert_eq!(sandbox.json("init named --preset classic"), params);
}

#[test]
fn a_wrong_era_flag_is_named_and_creates_nothing() {
    let sandbox = Sandbox::new();
    sandbox.write("block.jsonl", r#"{"height": 1, "writes": {"alice": "100"}}"#);
    for (flags, cause) in [
        ("--preset small", "the preset is classic or compact"),
        ("--era-ratio 3", "only the compact preset has an era ratio; choose it with --preset compact"),
        ("--preset classic --min-era-length 8", "only the compact preset has a minimum era length"),
        ("--bucket-size 4", "only the compact preset has a bucket size"),
        ("--fingerprint-bits 8", "only the compact preset has fingerprint bits"),
        ("--preset compact --era-ratio 1", "the era ratio is 1, but must be from 2 to 64"),
        ("--preset compact --min-era-length 9000", "the minimum era length is 9000, but must be from 1 to 8192"),
        ("--preset compact --bucket-size 65", "the bucket size is 65, but must be from 1 to 64"),
        ("--preset compact --fingerprint-bits 0", "fingerprint bits is 0, but must be from 1 to 16"),
    ] {
        for command in ["init s", "import s block.jsonl", "bench s", "eth test block.jsonl", "eth replay ."] {
            sandbox.run(&format!("{command} {flags}")).exits(2).says(cause);
            assert!(!sandbox.path("s").exists(), "{command} {flags}");
        }
    }
}

#[test]
fn a_classic_store_refuses_the_flags_of_compact() {
    let sandbox = Sandbox::with_sample();
    sandbox.ok("import s sample.jsonl --preset classic");
    sandbox.run("import s sample.jsonl --preset compact --keep 1").exits(2).says("its preset is classic, not compact");
    sandbox.run("import s sample.jsonl --era-ratio 3").exits(2).says("only compact has an era ratio");
    assert_eq!(sandbox.json("status s")["lowest_read"], 1);
}

const TINY_ERAS: &str = "--preset compact --group-size 200 --size-ratio 3 --era-ratio 8 --min-era-length 2 \
                         --bucket-size 4 --fingerprint-bits 6";

#[test]
fn a_compact_store_takes_the_flags_and_shows_its_eras() {
    let sandbox = Sandbox::new();
    sandbox.write("blocks.jsonl", chain(60).0.concat());
    sandbox.ok(&format!("import s blocks.jsonl {TINY_ERAS}"));
    let status = sandbox.json("status s");
    assert_eq!(status["params"]["preset"], "compact");
    assert_eq!(status["params"]["eras"], json!({"ratio": 8, "min_length": 2, "bucket_size": 4, "fingerprint_bits": 6}));
    let index = status["eras"]["open_index"].as_u64().unwrap();
    assert!(index >= 4 && status["eras"]["retired_eras"] == index - 1, "{status}");

    let text = sandbox.ok("status s").split_whitespace().collect::<Vec<_>>().join(" ");
    let bottom = format!("bottom run {} keys", status["eras"]["bottom"]["keys"]);
    let retired = format!("retired eras {0}, of which {0} are kept", index - 1);
    for row in ["preset compact", "era ratio 8", &format!("open era {index}: "), &bottom, &retired] {
        assert!(text.contains(row), "{row:?} is not in: {text}");
    }
    assert_eq!(Sandbox::with_sample().json("status s")["eras"], json!(null));
}

#[test]
fn a_compact_store_refuses_only_the_flags_that_contradict_it() {
    let sandbox = Sandbox::with_sample();
    sandbox.ok(&format!("init c {TINY_ERAS}"));
    for flags in ["", "--preset compact", "--era-ratio 8"] {
        sandbox.ok(&format!("import c sample.jsonl {flags}"));
    }
    sandbox.run("import c sample.jsonl --preset classic").exits(2).says("its preset is compact, not classic");
    sandbox.run("import c sample.jsonl --era-ratio 3").exits(2).says("other consensus parameters");

    let digest = sandbox.ok("prove c alice bob --out list");
    assert_ne!(digest, sandbox.ok("digest s"));
    let lines = sandbox.ok(&format!("verify list --digest {digest} --key alice --key bob --text"));
    assert_eq!(lines, "alice 60\nbob absent");
}

#[test]
fn bench_runs_under_compact() {
    let report = Sandbox::new().json(&format!("bench s --keys 500 --blocks 30 --sample-time 0.01 {TINY_ERAS}"));
    assert_eq!((&report["params"]["preset"], &report["writes"]), (&json!("compact"), &json!(3000)));
}
