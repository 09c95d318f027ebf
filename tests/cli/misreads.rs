//! Files that could be read as something that their author did not mean are refused, or imported with a warning.

use std::io::Write;

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine as _};
use serde_json::json;

use crate::common::data::hex;
use crate::sandbox::{Outcome, Sandbox};

type Spelling = fn(&[u8]) -> String;

/// The same three blocks of random keys and values as CSV and as JSON.
fn files(spell: Spelling) -> [String; 2] {
    let mut random = fastrand::Rng::with_seed(1);
    let mut word = || spell(&[(); 32].map(|()| random.u8(..)));
    let mut csv = "height,key,value\n".to_owned();
    let mut json = String::new();
    for height in 1..=3 {
        let writes: Vec<_> = (0..4).map(|_| (word(), word())).collect();
        csv.extend(writes.iter().map(|(key, value)| format!("{height},{key},{value}\n")));
        let writes: serde_json::Map<_, _> = writes.into_iter().map(|(key, value)| (key, value.into())).collect();
        json += &format!("{}\n", json!({"height": height, "writes": writes}));
    }
    [csv, json]
}

fn prefixed(bytes: &[u8]) -> String {
    format!("0x{}", hex(bytes))
}

/// Imports into a new store, and returns the outcome and the store's digest.
fn import(contents: &str, flags: &str) -> (Outcome, String) {
    let sandbox = Sandbox::new();
    sandbox.write("blocks", contents);
    (sandbox.run(&format!("import s blocks {flags}")), sandbox.run("digest s").stdout)
}

#[track_caller]
fn digest_without_warning(contents: &str, flags: &str) -> String {
    let (outcome, digest) = import(contents, flags);
    let stderr = outcome.exits(0).stderr;
    assert!(!stderr.contains("warning"), "{stderr}");
    digest
}

#[test]
fn bare_hex_and_base64_get_a_warning_and_decode_on_request() {
    let expected = digest_without_warning(&files(prefixed)[0], "");
    let spellings: [(Spelling, &str); 3] = [
        (hex, "--encoding hex"),
        (|bytes| BASE64_STANDARD.encode(bytes), "--encoding base64"),
        (|bytes| BASE64_URL_SAFE_NO_PAD.encode(bytes), "--encoding base64"),
    ];
    for (spell, flag) in spellings {
        for file in files(spell) {
            let (outcome, as_text) = import(&file, "");
            outcome.exits(0).says("warning: blocks: ").says(flag);
            assert_eq!(digest_without_warning(&file, "--encoding text"), as_text);
            assert_eq!(digest_without_warning(&file, flag), expected);
        }
    }
    assert_eq!(digest_without_warning(&files(prefixed)[1], "--encoding hex"), expected);
    let padded = files(|bytes| format!(" {} ", hex(bytes)))[0].replace("key,", "key ,");
    assert_eq!(digest_without_warning(&padded, "--encoding hex"), expected);
}

#[test]
fn words_and_numbers_get_no_warning() {
    for rows in ["1,alice,100\n1,beef,cafe\n", "1,dave,1000\n", "1,10,20\n", "1,0x01,10000000000000000000\n"] {
        digest_without_warning(&format!("height,key,value\n{rows}"), "");
    }
}

#[test]
fn a_declared_encoding_is_the_only_one() {
    let sandbox = Sandbox::new();
    sandbox.write("blocks", r#"{"height": 1, "writes": {"0xzz": "0x01"}}"#);
    sandbox.run("import s blocks").exits(2).says("pass --encoding");
    sandbox.run("import s blocks --encoding hex").exits(2).says("line 1").says("not valid hex");
    sandbox.ok("import s blocks --encoding text");
    assert_eq!(sandbox.ok("scan s"), format!("{} {}", prefixed(b"0xzz"), prefixed(b"0x01")));
    import("height,key,value\n1,YQ==,a b\n", "--encoding base64").0.exits(2).says("line 2").says("' ' is not a base64");
}

#[test]
fn a_csv_file_that_ends_inside_a_cell_gets_a_warning() {
    let [csv, _] = files(prefixed);
    import(&csv[..csv.len() - 21], "").0.exits(0).says("line 13").says("cut off");
    import(&csv[..csv.len() - 20], "").0.exits(2).says("odd number").says("cut off");
    import("value,height,key\n100,1,ali", "").0.exits(0).says("cut off");
    // A cut in these would have been an error.
    digest_without_warning("height,key,value\n1,alice,\"100\"", "");
    digest_without_warning("height,key,value,op\n1,alice,100,put", "");
}

const SORTED_BY_KEY: &str = "height,key,value\n1,alice,one\n2,alice,two\n3,alice,three\n1,bob,one\n";

#[test]
fn a_csv_file_out_of_order_commits_nothing() {
    let sandbox = Sandbox::new();
    sandbox.write("blocks", SORTED_BY_KEY);
    sandbox.run("import s blocks").exits(2).says("line 5: height 1 follows height 3; sort the rows");
    // The row that is out of place comes long after what a stream's check would reach.
    let rows: String = (1..60_000).map(|row| format!("{},key{row},value\n", 1 + row / 20_000)).collect();
    sandbox.write("long", format!("height,key,value\n{rows}1,late,value\n"));
    sandbox.run("import s long").exits(2).says("line 60001").says("nothing of it was imported");
    assert!(!sandbox.path("s").exists());

    let streamed = Outcome::from(sandbox.shell("$0 import s - < long").output().unwrap());
    streamed.exits(2).says("line 60001").says("block 1 may be committed without this row");
}

#[test]
fn a_stream_out_of_order_from_its_start_commits_nothing() {
    let sandbox = Sandbox::new();
    let mut import = sandbox.spawn("import s -");
    import.stdin.take().unwrap().write_all(SORTED_BY_KEY.as_bytes()).unwrap();
    Outcome::from(import.wait_with_output().unwrap()).exits(2).says("stdin: line 5").says("sort the rows");
    assert!(!sandbox.path("s").exists());
}
