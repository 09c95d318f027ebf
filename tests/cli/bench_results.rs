//! What `bench` gives to choose a disk by: the machine, warnings, repeats, comparisons and the page.

use std::fs;

use serde_json::{Value, json};

use crate::bench::{QUICK, number};
use crate::sandbox::Sandbox;

const SMALL: &str = "--keys 600 --block-size 200 --blocks 10 --group-size 500";

/// A result whose runs have these rates of blocks, and commits that take a millisecond at 1,000 blocks a second.
fn saved(rates: &[f64], keys: u64) -> String {
    let run = |rate: &f64| json!({"blocks_per_s": rate, "commit_us": {"p50": 1e6 / rate}, "write_amplification": 3.0});
    json!({"workload": {"name": "<b>paper", "keys": keys}, "runs": rates.iter().map(run).collect::<Value>()})
        .to_string()
}

#[test]
fn a_result_names_the_machine_and_the_mount_that_was_measured() {
    let sandbox = Sandbox::new();
    let result = sandbox.json(&format!("bench s {SMALL} {QUICK}"));
    let output = |script: &str| String::from_utf8(sandbox.shell(script).output().unwrap().stdout).unwrap();
    let machine = &result["machine"];
    assert_eq!(machine["kernel"], output("uname -r").trim());
    assert!(machine["cpu"].is_string() && machine["store_disk"].is_null(), "{machine}");
    for (field, column) in [("device", "source"), ("file_system", "fstype"), ("mount_point", "target")] {
        assert_eq!(machine["disk"][field], output(&format!("df --output={column} s | tail -1")).trim());
    }
    assert!(machine["disk"]["mount_options"].as_str().unwrap().starts_with("rw"));
    sandbox.run(&format!("bench t {SMALL} --disk-dir nowhere")).exits(2).says("cannot write nowhere");
    assert!(sandbox.json("status t")["height"].is_null());
}

#[test]
fn the_bare_disk_is_measured_by_the_method_of_the_stores_log_and_by_the_others() {
    let sandbox = Sandbox::new();
    for (store, flags) in [("default", ""), ("sync", "--io sync")] {
        let result = sandbox.json(&format!("bench {store} {SMALL} {QUICK} {flags}"));
        let method = if result["io_backend"] == "uring" { "io_uring, durable" } else { "pwrite and fdatasync" };
        assert_eq!([&result["bare_disk"]["method"], &result["bare_disk_block"]["method"]], [method, method]);
        assert_eq!([&result["bare_disk"]["write_bytes"], &result["bare_disk_block"]["write_bytes"]], [8_192, 16_384]);
        let methods = result["bare_disk_methods"].as_array().unwrap();
        assert_eq!(methods[0], result["bare_disk"]);
        assert!(methods.iter().any(|rate| rate["method"] == "pwrite and fdatasync"));
    }
}

#[test]
fn a_rate_that_was_not_held_is_said_in_every_output() {
    let sandbox = Sandbox::new();
    let flags = "--rate 1000000 --read-rate 1000000000 --report page.html --json";
    let outcome = sandbox.run(&format!("bench s {SMALL} {QUICK} {flags}")).exits(0);
    let outcome = outcome.says("warning: the offered rate of 1000000 blocks a second was not held").says("--read-rate");
    let result: Value = serde_json::from_str(&outcome.stdout).unwrap();
    assert_eq!([&result["pace"]["blocks"]["held"], &result["pace"]["gets"]["held"]], [false, false]);
    assert!(result["warnings"][0].as_str().unwrap().contains("was not held"));
    assert!(fs::read_to_string(sandbox.path("page.html")).unwrap().contains("was not held"));

    let outcome = sandbox.run(&format!("bench t --keys 100 --blocks 1 --rate 0.001 {QUICK}")).exits(0);
    assert!(!outcome.stderr.contains("was not held"), "{}", outcome.stderr);
}

#[test]
fn runs_repeat_the_same_blocks_unless_the_store_has_pruned_them() {
    let sandbox = Sandbox::new();
    let once = sandbox.json(&format!("bench once {SMALL} {QUICK} --workload churn"));
    let result = sandbox.json(&format!("bench s {SMALL} {QUICK} --workload churn --runs 3 --reorg-window 2"));
    let runs = result["runs"].as_array().unwrap();
    assert!(runs.len() == 3 && runs.iter().all(|run| run["digest"] == once["digest"]));
    let mut rates: Vec<f64> = runs.iter().map(|run| number(&run["writes_per_s"])).collect();
    rates.sort_by(f64::total_cmp);
    assert_eq!(
        result["spread"]["writes_per_s"],
        json!({"runs": 3, "min": rates[0], "median": rates[1], "max": rates[2]})
    );
    assert_eq!(result["writes_per_s"], rates[1]);

    let pruned = sandbox.json(&format!("bench pruned {SMALL} {QUICK} --runs 3 --keep 2 --reorg-window 2"));
    assert_eq!([&result["runs_repeat_blocks"], &pruned["runs_repeat_blocks"]], [true, false]);
    assert_eq!((&pruned["height"], &pruned["digest"]), (&33.into(), &sandbox.json("status pruned")["digest"]));
    assert!(sandbox.ok(&format!("bench text {SMALL} {QUICK} --runs 2")).contains("median of 2 runs"));
}

#[test]
fn the_page_draws_each_run_of_the_commits_and_of_the_bare_disk() {
    let sandbox = Sandbox::new();
    let result = sandbox.json(&format!("bench s {SMALL} {QUICK} --runs 2 --report page.html"));
    let run = &result["runs"][1];
    let highest = |curve: &str, column: usize| {
        let points = run["curves"]["commit"][curve].as_array().unwrap();
        points.iter().map(|point| number(&point[column])).fold(0.0, f64::max) / number(&run["commit_us"]["max"])
    };
    assert!(highest("percentiles", 1) == 1.0 && (highest("over_time", 2) - 1.0).abs() < 0.002, "{run}");

    let page = fs::read_to_string(sandbox.path("page.html")).unwrap();
    let lines_of = |title: &str| {
        let (_, chart) = page.split_once(&format!("aria-label=\"{title}\"")).unwrap();
        chart.split_once("</svg>").unwrap().0.matches("<polyline").count()
    };
    assert_eq!(["Latency by percentile", "Commit, over time", "Bare disk, 8 KiB, over time"].map(lines_of), [6, 4, 4]);
    assert!(["NaN", "<script", "href=", "src="].iter().all(|text| !page.contains(text)));

    sandbox.run(&format!("bench t {SMALL} --report nowhere/page.html")).exits(2).says("cannot write");
    assert!(!sandbox.path("t").exists());
}

#[test]
fn compare_calls_a_result_better_only_beyond_the_spread() {
    let sandbox = Sandbox::new();
    sandbox.write("a", saved(&[1_000.0, 1_100.0, 900.0], 5));
    sandbox.write("fast", saved(&[2_000.0, 2_500.0, 1_200.0], 5));
    sandbox.write("noisy", saved(&[2_000.0, 2_500.0, 1_050.0], 5));
    let fast = sandbox.json("bench compare a fast");
    assert_eq!(fast["warnings"], json!([]));
    let verdict = |field: &str| json!([fast["figures"][field]["ratio"], fast["figures"][field]["better"]]);
    assert_eq!(verdict("blocks_per_s"), json!([2.0, "B"]));
    assert_eq!(verdict("commit_us.p50"), json!([0.5, "B"]));
    assert_eq!(verdict("write_amplification"), json!([1.0, "neither"]));
    assert_eq!(sandbox.json("bench compare fast a")["figures"]["commit_us.p50"]["better"], "A");
    assert_eq!(sandbox.json("bench compare a noisy")["figures"]["blocks_per_s"]["better"], "neither");

    let text = sandbox.ok("bench compare a fast --report page.html");
    assert!(text.contains("1000/s (900/s to 1100/s)"), "{text}");
    assert!(fs::read_to_string(sandbox.path("page.html")).unwrap().contains("&lt;b&gt;paper"));
}

#[test]
fn compare_reads_old_results_warns_of_other_settings_and_refuses_other_files() {
    let sandbox = Sandbox::new();
    sandbox.write("new", sandbox.ok(&format!("bench s {SMALL} {QUICK} --json")));
    sandbox.write("old", r#"{"workload": {"name": "paper", "keys": 7}, "blocks_per_s": 50.5}"#);
    let outcome = sandbox.run("bench compare old new --report page.html").exits(0);
    let outcome = outcome.says("differ in `workload.keys`: 7 in A, and 600 in B").says("A has one run");
    assert!(outcome.stdout.contains("50.5/s") && !outcome.stderr.contains("distribution"));

    let cases = [
        ("workload  paper", "line 1 column 1"),
        (r#"{"height": 3}"#, "no `blocks_per_s`"),
        (r#"{"runs": []}"#, "no `blocks_per_s`"),
        (r#"{"blocks_per_s": "1,5"}"#, "`blocks_per_s` is not a number"),
    ];
    for (contents, cause) in cases {
        sandbox.write("bad", contents);
        sandbox.run("bench compare new bad").exits(2).says("bad: ").says(cause);
    }
    sandbox.run("bench compare new missing").exits(2).says("cannot read missing");
}
