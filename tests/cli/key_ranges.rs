//! `prove` and `verify` for a range of keys, and `diff`.

use serde_json::{Value, json};

use crate::sandbox::{SMALL, Sandbox, chain};

#[test]
fn a_verified_range_prints_what_a_scan_prints() {
    let sandbox = Sandbox::new();
    sandbox.write("blocks", chain(30).0.concat());
    sandbox.ok(&format!("import s blocks {SMALL}"));
    for range in ["--prefix key1", "--prefix 0x", "--start key15 --end key3 --at 7", "--end key11", "--prefix nobody"] {
        let digest = sandbox.ok(&format!("prove s {range} --out proof"));
        for style in ["--text", "--json"] {
            let verified = sandbox.ok(&format!("verify proof --digest {digest} {range} {style} --whole"));
            assert_eq!(verified, sandbox.ok(&format!("scan s {range} {style}")), "{range}");
        }
    }
}

#[test]
fn the_versions_of_a_range_come_by_key_and_then_height() {
    let sandbox = Sandbox::with_sample();
    let digest = sandbox.ok("prove s --start a --end d --from 2 --to 4 --out proof");
    let verify = format!("verify proof --digest {digest} --text --start a --end d --from 2");
    assert_eq!(sandbox.ok(&format!("{verify} --to 4")), "alice 2 70\nbob 4 deleted\ncarol 2 30\ncarol 4 80");
    sandbox.run(&format!("{verify} --to 5")).exits(1).says("made for another");
    sandbox.run(&format!("verify proof --digest {digest} --start a --end e --from 2 --to 4")).exits(1);
}

#[test]
fn pages_name_where_the_next_starts_and_add_up_to_the_range() {
    let sandbox = Sandbox::new();
    sandbox.write("blocks", chain(30).0.concat());
    sandbox.ok(&format!("import s blocks {SMALL}"));
    for limit in ["--limit 200", "--limit-bytes 40KiB"] {
        let mut range = "--prefix key1".to_owned();
        let mut lines = String::new();
        let mut pages = 1;
        loop {
            let proved = sandbox.json(&format!("prove s {range} {limit} --out page"));
            let verify = format!("verify page --digest {} {range}", proved["digest"].as_str().unwrap());
            let verified = sandbox.run(&verify).exits(0);
            lines += &verified.stdout;
            let Some(next) = proved["next"].as_str() else { break };
            verified.says(&format!("ends early, before the key {next}"));
            let last: Value = sandbox.ok(&format!("{verify} --json")).lines().last().unwrap().parse().unwrap();
            assert_eq!(last, json!({"next": next}));
            assert_eq!(
                sandbox.run(&format!("{verify} --whole")).exits(1).says("ends before the key range does").stdout,
                ""
            );
            range = format!("--prefix key1 --start {next}");
            pages += 1;
        }
        assert!(pages >= 3, "{pages}");
        assert_eq!(lines.trim_end(), sandbox.ok("scan s --prefix key1"));
    }
}

#[test]
fn flags_that_do_not_make_one_question_are_refused() {
    let sandbox = Sandbox::with_sample();
    for (flags, cause) in [
        ("", "required"),
        ("alice --prefix a", "cannot be used with"),
        ("alice --limit 3", "cannot be used with"),
        ("--prefix a --list", "cannot be used with"),
        ("--prefix a --limit 0", "--limit"),
        ("--start b --end a", "contradict"),
        ("--prefix a --start c", "contradict"),
    ] {
        sandbox.run(&format!("prove s --out proof {flags}")).exits(2).says(cause);
    }
    assert!(!sandbox.path("proof").exists());
}

#[test]
fn a_diff_prints_each_key_whose_value_differs() {
    let sandbox = Sandbox::with_sample();
    assert_eq!(sandbox.ok("diff s --from 1 --to 4 --text"), "alice 100 70\nbob 50 absent\ncarol absent 80");
    assert_eq!(sandbox.ok("diff s --from 0 --prefix a --text"), "alice absent 60");
    assert_eq!(sandbox.json("diff s --from 1 --prefix b"), json!({"key": "0x626f62", "old": "0x3530", "new": null}));
    assert_eq!(sandbox.ok("diff s --from 5"), "");
    sandbox.run("diff s --from 4 --to 1").exits(2).says("--from 4 is above --to 1");
    sandbox.run("diff s --from 6").exits(3).says("not committed");

    sandbox.write("more", r#"{"height": 6, "writes": {"alice": "60", "carol": "two words", "dave": "absent"}}"#);
    sandbox.ok("import s more");
    assert_eq!(sandbox.ok("diff s --from 5 --text"), "carol 80 0x74776f20776f726473\ndave 10 0x616273656e74");
}
