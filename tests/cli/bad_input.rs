//! Bad input names its line and cause, keeps the blocks before it, and leaves no trace of its own block.

use std::io::Write;

use crate::common::seeds::for_each_seed;
use crate::sandbox::{Outcome, Sandbox};

const FIRST: &str = "{\"height\": 1, \"writes\": {\"a\": \"1\"}}\n";

/// Imports each file, whose block 1 is `FIRST` and whose fault is on `line`, into a store of its own.
fn refuses(line: u32, cases: Vec<(Vec<u8>, &str)>) {
    let sandbox = Sandbox::new();
    sandbox.write("first", FIRST);
    let digest = sandbox.json("import clean first")["digest"].clone();
    for (number, (contents, cause)) in cases.into_iter().enumerate() {
        sandbox.write("bad", contents);
        let outcome = sandbox.run(&format!("import s{number} bad")).exits(2);
        let outcome = outcome.says(cause).says(&format!("bad: line {line}: "));
        assert!(outcome.stdout.is_empty() && !outcome.stderr.contains('\x1b'));
        let status = sandbox.json(&format!("status s{number}"));
        assert_eq!((&status["height"], &status["digest"]), (&1.into(), &digest), "{cause}");
        std::fs::remove_dir_all(sandbox.path(&format!("s{number}"))).unwrap();
    }
}

#[test]
fn bad_json_names_line_and_cause_and_keeps_earlier_blocks() {
    let line = |text: &str| format!("{FIRST}\n{text}").into_bytes();
    let write = |text: &str| line(&format!(r#"{{"height": 2, "writes": {{"b": "2", {text}}}}}"#));
    let cases = vec![
        (line(r#"{"height": 2, "writes": {"b": "2""#), "the end of the file"),
        (write(""), "no comma before it"),
        (line("// a note"), "no comments"),
        (write(r#""c" "3""#), "expected ':'"),
        (write(r#""c": "0x123""#), "odd number of hex digits"),
        (write(r#""0xzz": "1""#), "'z' is not a hex digit"),
        (write(r#""c": " 0x12""#), "could be hex or text"),
        (write(r#""c": 100"#), "has no quotes"),
        (write(r#""c": [[[[[[1]]]]]]"#), "expected a value in double quotes"),
        (write(r#""c": "\ud800""#), "invalid JSON in the value"),
        (write(r#""": "1""#), "has 0 bytes"),
        (write(&format!(r#""{}": "1""#, "k".repeat(1025))), "has 1025 bytes"),
        (write(&format!(r#""c": "{}""#, "v".repeat((16 << 20) + 1))), "16 MiB"),
        (line(r#"{"height": 2, "wirtes\u001b[2J": {}}"#), "unknown field"),
        (line(r#"{"height": 2, "height": 3, "writes": {}}"#), "given twice"),
        (line(r#"{"height": 2}"#), "no \"writes\""),
        (line(r#"{"height": 2.0, "writes": {}}"#), "not a plain whole number"),
        (line(r#"{"height": 4, "writes": {}}"#), "--fill-gaps"),
        (line(r#"{"height": 1, "writes": {"a": "other"}}"#), "rewind"),
        ([&line(r#"{"height": 2, "writes": {"caf"#), &b"\xe9\": \"1\"}}"[..]].concat(), "legacy code page"),
    ];
    refuses(3, cases);
}

#[test]
fn bad_csv_names_line_and_cause_and_keeps_earlier_blocks() {
    let row = |text: &str| format!("height,key,value,op\r\n1,a,1,put\r\n2,b,2,put\r\n{text}\r\n").into_bytes();
    let cases = vec![
        (row("2,c,1.23457E+18,put"), "mangled by a spreadsheet"),
        (row("2,#N/A,1,put"), "mangled by a spreadsheet"),
        (row("2.06E+07,c,1,put"), "not a plain whole number"),
        (row("2,c,1,000,put"), "in no named column"),
        (row("2,c,1"), "has 3 cells"),
        (row("2,c,1,update"), "must be put or delete"),
        (row("2,c,1,delete"), "a delete has the value"),
        (row("2,c,\\N,put"), "NULL"),
        (row("2,c,\"open,put"), "no closing quote"),
        (row("2,c,\"a\"b,put"), "follows a closing quote"),
        (b"height,key,value\n1,a,1\n\n2,b,\n".to_vec(), "a delete or an empty value"),
        (b"height | key | value\n1| a| 1\n\n2| b  | 2\n".to_vec(), "padding or data"),
        (b"height,key,value\n1,a,1\n\n2,caf\xe9,1\n".to_vec(), "legacy code page"),
    ];
    refuses(4, cases);
}

#[test]
fn a_file_of_the_wrong_kind_creates_no_store() {
    let sandbox = Sandbox::new();
    let cases: [(&[u8], &str); 11] = [
        (b"height,key,value,opp\n1,a,,delete\n", "line 1: unknown column \"opp\""),
        (b"height,key\n1,a\n", "line 1: the header has no column \"value\""),
        (b"1,a,1\nheight,key,value\n2,a,1\n", "line 1: a write stands above the header"),
        (b"hello\n", "line 1: expected JSON blocks, or a CSV header"),
        (b"\xf9\x02\x19\xf9\x02\x14\xa0\0\0", "RLP"),
        (b"PAR1\x15\x04\x15\xe0\x01", "Parquet"),
        (b"SQLite format 3\0\x10\0", "SQLite"),
        (b"CSSN\x01\0\0\0", "snapshot restore"),
        (b"\x89PNG\r\n\x1a\n\0\0", "binary, not text"),
        (b"PK\x03\x04 and more", "save the sheet as CSV"),
        (b"\x1f\x8b\x08\0\0\0", "gzip data is damaged or cut short"),
    ];
    for (contents, cause) in cases {
        sandbox.write("bad", contents);
        assert!(!sandbox.run("import s bad").exits(2).says(cause).stderr.contains("iconv"), "{cause}");
    }
    sandbox.run("import s missing").exits(2).says("cannot read missing");
    assert!(!sandbox.path("s").exists());
}

#[test]
fn endless_input_is_refused_at_a_limit() {
    let big_write = format!(r#""k": "{}","#, "v".repeat(1 << 20));
    let cases = [
        ("", "[", 1, "expected a block"),
        (r#"{"height": 1, "writes": {""#, "k", 1, "limit of 1024 bytes"),
        (r#"{"height": 1, "writes": {"k": ""#, "v", 100, "limit of 16777216 bytes"),
        (r#"{"height": 1, "writes": {"#, &big_write, 260, "256 MiB"),
        ("height,key,value\n1,k,\"", "v", 34, "too long"),
        ("height,key,value\n1,k,v", ",", 1, "16384 cells"),
        ("", "title ", 1, "expected JSON blocks"),
    ];
    for (start, piece, most_mib, cause) in cases {
        let sandbox = Sandbox::new();
        let mut import = sandbox.spawn("import s -");
        let mut stdin = import.stdin.take().unwrap();
        let chunk = piece.repeat((1 << 20) / piece.len() + 1);
        stdin.write_all(start.as_bytes()).unwrap();
        let mut sent = 0;
        while stdin.write_all(chunk.as_bytes()).is_ok() {
            sent += chunk.len();
            assert!(sent <= most_mib << 20, "{cause}: still reading");
        }
        Outcome::from(import.wait_with_output().unwrap()).exits(2).says("stdin: line ").says(cause);
    }
}

#[test]
fn a_file_ten_times_as_long_takes_no_more_memory() {
    let sandbox = Sandbox::new();
    let mut import = sandbox.spawn("import s -");
    let mut stdin = import.stdin.take().unwrap();
    // The same block again and again, so that the store itself does not grow.
    let block = format!(r#"{{"height": 1, "writes": {{"k": "{}"}}}},"#, "v".repeat(100 << 10));
    stdin.write_all(b"[").unwrap();
    let mut peak_kib_after = |blocks: usize| -> u64 {
        (0..blocks).for_each(|_| stdin.write_all(block.as_bytes()).unwrap());
        let status = std::fs::read_to_string(format!("/proc/{}/status", import.id())).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        peak.trim_end_matches("kB").trim().parse().unwrap()
    };
    let short = peak_kib_after(60);
    let long = peak_kib_after(540);
    assert!(long < short + 8_192, "{short} KiB, then {long} KiB");
    stdin.write_all(br#"{"height": 2, "writes": {}}]"#).unwrap();
    drop(stdin);
    Outcome::from(import.wait_with_output().unwrap()).exits(0).says("skipped 599 blocks");
}

#[test]
fn mutated_files_never_panic_a_reader() {
    let samples: [&[u8]; 3] = [
        include_bytes!("../../examples/blocks.jsonl"),
        br#"[{"writes": {"\u00e9\"": "\\x01"}, "height": "0x1", "metadata": "m"}]"#,
        "title\nheight;key;value;op\n1;\"a\"\"é\";0x01;put\r\n2;b;;delete\n".as_bytes(),
    ];
    for_each_seed(20, |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..200 {
            let mut bytes = random.choice(samples).unwrap().to_vec();
            for _ in 0..random.usize(1..4) {
                let at = random.usize(..bytes.len());
                match random.u8(..3) {
                    0 => bytes[at] = random.u8(..),
                    1 => bytes.insert(at, *random.choice(b"\"\\{}[],;:\n\r\x1b 0x").unwrap()),
                    _ => bytes.truncate(at + 1),
                }
            }
            colestore::fuzz_block_file(&bytes);
        }
    });
}
