//! `bench` does the work that it reports. No test here judges a speed.

use std::collections::BTreeMap;

use colestore_needs::needs;
use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};
use serde_json::Value;

use crate::common::data::test_data;
use crate::sandbox::Sandbox;

pub const QUICK: &str = "--sample-time 0.01";
const YCSB: &str = "# Half reads.\nrecordcount=300\noperationcount=450\nreadproportion=0.5\nupdateproportion=0.5\n";

pub fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is not a number"))
}

#[test]
fn bench_reports_what_it_committed_and_keeps_the_stores_parameters() {
    let sandbox = Sandbox::new();
    let params = sandbox.json("init s --group-size 500 --hash sha256");
    let report = sandbox.json(&format!("bench s --keys 3000 --blocks 30 {QUICK}"));
    assert_eq!(report["params"], params);
    assert_eq!([&report["writes"], &report["height"], &report["committed_bytes"]], [3_000, 60, 3_000 * 64]);
    assert!((number(&report["writes_per_s"]) * number(&report["seconds"]) - 3_000.0).abs() < 1e-3);
    for field in ["/reads_per_s", "/disk_bytes", "/peak_rss_bytes", "/bare_disk/syncs_per_s", "/gets/batched/per_s"] {
        assert!(number(report.pointer(field).unwrap()) > 0.0, "{field}");
    }
    assert!(["p50", "p99", "p999", "max"].map(|name| number(&report["commit_us"][name])).is_sorted());
    assert!(number(&report["gets"]["uncached"]["page_reads_per_get"]) >= 1.0);
    assert_eq!(report["gets"]["cached"]["page_reads_per_get"], 0.0);

    let scan = sandbox.ok("scan s");
    assert_eq!(scan.lines().count(), 3_000);
    assert!(scan.lines().all(|line| line.len() == 66 + 1 + 66));
    sandbox.run("bench s --keep 1").exits(2).says("holds blocks");
    let status = sandbox.json("status s");
    assert_eq!((&status["digest"], &status["lowest_read"]), (&report["digest"], &1.into()));
}

#[test]
fn churn_replaces_every_key_and_keeps_their_number() {
    let sandbox = Sandbox::new();
    let churn = format!("--workload churn --keys 200 --block-size 100 --blocks 10 {QUICK}");
    let report = sandbox.json(&format!("bench s {churn}"));
    assert_eq!([&report["writes"], &report["committed_bytes"]], [1_000, 800 * 64 + 200 * 32]);
    let keys_at = |height: u64| -> Vec<String> {
        sandbox.ok(&format!("scan s --at {height}")).lines().map(|line| line[..66].to_owned()).collect()
    };
    let loaded = keys_at(2);
    let last = keys_at(12);
    assert_eq!([loaded.len(), last.len()], [200, 200]);
    assert!(last.iter().all(|key| !loaded.contains(key)));
    sandbox.run(&format!("bench t {churn} --read-rate 100")).exits(2).says("needs keys that stay");
}

#[test]
fn blocks_that_read_first_read_every_key_and_write_what_blind_blocks_write() {
    let sandbox = Sandbox::new();
    let churn = format!("--workload churn --distribution zipfian --keys 200 --block-size 90 --blocks 10 {QUICK}");
    let blind = sandbox.json(&format!("bench blind {churn}"));
    assert!(blind["reads"] == 0 && blind["share_of_reads"].is_null());
    for mode in ["batched", "single"] {
        let report = sandbox.json(&format!("bench {mode} {churn} --read-first {mode} --absent-reads 0.1"));
        assert_eq!(report["digest"], blind["digest"]);
        // In each block, 18 new keys are absent too.
        assert_eq!([&report["writes"], &report["reads"], &report["absent_reads"]], [900, 1_000, 100 + 180]);
        assert!((0.0..1.0).contains(&number(&report["share_of_reads"])));
        for part in ["commit_us", "block_reads_us"] {
            assert!(number(&report["block_us"]["p50"]) >= number(&report[part]["p50"]), "{report}");
            assert!(number(&report[part]["p50"]) > 0.0);
        }
    }
    sandbox.run("bench s --absent-reads 0.1").exits(2).says("--read-first");
    sandbox.run("bench s --read-first single --absent-reads 10").exits(2).says("0.1 for a tenth");
}

#[test]
fn the_papers_mixes_have_their_share_of_writes() {
    let sandbox = Sandbox::new();
    for (mix, share) in [("read-only", 0.0), ("read-write", 0.5), ("write-heavy", 0.75), ("write-only", 1.0)] {
        let report =
            sandbox.json(&format!("bench {mix} --mix {mix} --distribution zipfian --keys 200 --blocks 20 {QUICK}"));
        assert_eq!(number(&report["writes"]) + number(&report["reads"]), 2_000.0);
        assert!((number(&report["writes"]) / 2_000.0 - share).abs() < 0.04, "{report}");
    }
}

#[needs("data/ycsb")]
#[test]
fn ycsb_a_to_f_run_in_their_proportions() {
    let directory = test_data("ycsb");
    let sandbox = Sandbox::new();
    sandbox.link("ycsb", &directory);
    let shares = [[0.5, 0.5, 0.], [0.95, 0.05, 0.], [1., 0., 0.], [0.95, 0.05, 0.], [0., 0.05, 0.95], [1., 0.5, 0.]];
    for (name, shares) in ('a'..='f').zip(shares) {
        let report = sandbox.json(&format!("bench {name} --workload ycsb/workload{name} --group-size 300 {QUICK}"));
        for (field, share) in ["reads", "writes", "scans"].into_iter().zip(shares) {
            assert!((number(&report[field]) / 1_000.0 - share).abs() < 0.05, "{name}: {report}");
        }
        let inserted = if matches!(name, 'd' | 'e') { number(&report["writes"]) as usize } else { 0 };
        assert_eq!(sandbox.ok(&format!("scan {name}")).lines().count(), 1_000 + inserted);
    }
}

#[test]
fn ycsb_variants_give_the_same_blocks() {
    let sandbox = Sandbox::new();
    let marked = format!("\u{feff}{}", YCSB.replace('\n', "\r\n\r\n"));
    let variants: [Vec<u8>; 5] = [
        YCSB.into(),
        format!("{YCSB}insertstart=0\ninsertcount=300\nmaxexecutiontime=0\n").into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        YCSB.replace('=', " : ").replace("recordcount", "  RecordCount").into(),
        YCSB.replace("=450", " 4\\\n  50 \n! comment\nthreadcount=4").into(),
    ];
    let reports = variants.iter().enumerate().map(|(number, variant)| {
        sandbox.write("workload", variant);
        sandbox.json(&format!("bench s{number} --workload workload {QUICK}"))
    });
    let reports: Vec<Value> = reports.collect();
    assert_eq!(number(&reports[0]["reads"]) + number(&reports[0]["writes"]), 450.0);
    assert!(reports.iter().all(|report| report["digest"] == reports[0]["digest"]));
}

#[test]
fn a_bad_ycsb_file_names_line_and_cause() {
    let sandbox = Sandbox::new();
    let cases = [
        (YCSB.replace("recordcount", "recordcuont"), "line 2: the property \"recordcuont\" is misspelt"),
        (YCSB.replace("0.5", "0,5"), "line 4: readproportion: \"0,5\" is not a number"),
        (YCSB.replace("300", "3E+02"), "line 2: recordcount: \"3E+02\" is not a plain whole number"),
        (format!("{YCSB}insertstart=100"), "line 6: insertstart: only 0 is supported"),
        (YCSB.replace("0.5", "0"), "every proportion is 0"),
        (format!("{YCSB}requestdistribution=zipf"), "line 6: requestdistribution: \"zipf\" is not one of"),
        (format!("{YCSB}recordcount=1"), "line 6: \"recordcount\" is also set on line 2"),
        ("#".repeat(2 << 20), "limit of 1 MiB"),
    ];
    for (contents, cause) in cases {
        sandbox.write("workload", contents);
        sandbox.run("bench s --workload workload").exits(2).says(cause);
    }
    assert!(!sandbox.path("s").exists());
}

#[test]
fn an_open_loop_counts_from_when_a_block_was_due_and_logs_it() {
    let sandbox = Sandbox::new();
    // Every block is due at once, so the last one waits for all the others.
    let flags = "--keys 100 --blocks 40 --rate 1000000000 --read-rate 500 --hdr-log log";
    let report = sandbox.json(&format!("bench s {flags} {QUICK}"));
    assert!(number(&report["commit_us"]["max"]) >= 20.0 * number(&report["commit_call_us"]["p50"]), "{report}");
    assert!(number(&report["gets"]["idle_us"]["p50"]) > 0.0 && number(&report["gets"]["loaded_us"]["p50"]) > 0.0);

    let log = std::fs::read(sandbox.path("log")).unwrap();
    let mut maxima = BTreeMap::new();
    for entry in IntervalLogIterator::new(&log) {
        if let LogEntry::Interval(interval) = entry.unwrap() {
            maxima.insert(interval.tag().unwrap().as_str().to_owned(), interval.max());
        }
    }
    assert_eq!(maxima.keys().collect::<Vec<_>>(), ["commit", "get", "get-idle"]);
    assert!((maxima["commit"] - number(&report["commit_us"]["max"]) / 1e3).abs() < 0.002);
}
