//! `--preset`, and the flags for the parameters of eras.

use serde_json::json;

use crate::sandbox::Sandbox;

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
