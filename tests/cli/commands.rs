//! Each command's output and exit codes.

use std::fs;

use serde_json::{Value, json};

use crate::sandbox::{Outcome, SMALL, Sandbox, chain};

#[test]
fn exit_codes_tell_absent_bad_input_missing_heights_and_failure_apart() {
    let sandbox = Sandbox::with_sample();
    assert_eq!(sandbox.run("get s bob").exits(1).stdout, "");
    assert_eq!(sandbox.run("get s bob --json").exits(1).stdout, "{\"key\":\"0x626f62\",\"value\":null}\n");
    for args in ["get s 0x1", "get s 0x", "get nowhere a", "get s a --at x", "history s a --from 3 --to 2", "init s"] {
        assert_eq!(sandbox.run(args).exits(2).stdout, "");
    }
    for args in ["get s a --at 6", "digest s --at 6", "scan s --at 6", "history s a --to 6", "rewind s --to 6"] {
        sandbox.run(args).exits(3).says("not committed yet");
    }
    sandbox.run("get s a --at 0").exits(3).says("before the first block");
    assert!(!sandbox.path("nowhere").exists());
    let _writer = colestore::Store::open(sandbox.path("s")).unwrap();
    sandbox.run("status s").exits(4).says("in use");
}

#[test]
fn init_fixes_the_parameters() {
    let sandbox = Sandbox::with_sample();
    let flags = "--hash sha256 --group-size 7 --group-bytes 1MiB --size-ratio 5 --merge-delay 3 --fanout 8 \
        --chunk-fanout 2 --max-chunk-fanout 9";
    let params = json!({"hash": "sha256", "group_size": 7, "group_bytes": 1 << 20, "size_ratio": 5, "merge_delay": 3,
        "fanout": 8, "chunk_fanout": 2, "max_chunk_fanout": 9, "preset": "classic", "eras": null});
    assert_eq!(sandbox.json(&format!("init t {flags}")), params);
    assert_eq!(sandbox.json("status t").get("height"), Some(&Value::Null));
    sandbox.run("import t sample.jsonl --hash blake3").exits(2).says("other consensus parameters");
    sandbox.ok("import t sample.jsonl --hash sha256");
    assert_eq!(sandbox.json("status t")["params"], params);
    assert_ne!(sandbox.ok("digest t"), sandbox.ok("digest s"));
    sandbox.run("init u --size-ratio 1").exits(2).says("size ratio");
    assert!(!sandbox.path("u").exists());
}

#[test]
fn status_has_the_promised_fields() {
    let sandbox = Sandbox::with_sample();
    let status = sandbox.json("status s --io sync");
    assert_eq!([&status["height"], &status["lowest_read"], &status["lowest_rewind"]], [5, 1, 1]);
    assert_eq!([&status["digest"], &status["io_backend"]], [&sandbox.ok("digest s --at 5"), "sync"]);
    assert!(status["disk_bytes"].as_u64().unwrap() > 0);
}

#[test]
fn scans_take_a_prefix_a_start_a_limit_and_a_height() {
    let sandbox = Sandbox::with_sample();
    assert_eq!(sandbox.ok("scan s --prefix ca --at 2 --text"), "carol 30");
    assert_eq!(sandbox.ok("scan s --start b --limit 1 --text"), "carol 80");
    assert_eq!(sandbox.json("scan s --prefix 0x01"), json!({"key": "0x01ab", "value": "0xff"}));
    assert_eq!(sandbox.ok("scan s --prefix zebra"), "");
}

#[test]
fn scans_run_in_either_direction_between_both_ends() {
    let sandbox = Sandbox::new();
    sandbox.write("blocks", r#"{"height": 1, "writes": {"a": "1", "ba": "2", "bb": "3", "bc": "4", "c": "5"}}"#);
    sandbox.ok("import s blocks");
    for (flags, values) in [
        ("--reverse", "54321"),
        ("--start ba --end c", "234"),
        ("--start ba --end c --reverse --limit 2", "43"),
        ("--prefix b --reverse", "432"),
        ("--prefix b --end bc --reverse", "32"),
        ("--end a --reverse", ""),
    ] {
        let found = sandbox.ok(&format!("scan s --text {flags}"));
        assert_eq!(found.matches(char::is_numeric).collect::<String>(), values, "{flags}");
    }
    sandbox.run("scan s --reverse --start c --end a").exits(2).says("lower end");
}

#[test]
fn stored_bytes_never_reach_the_terminal_as_control_characters() {
    let sandbox = Sandbox::new();
    sandbox.write("blocks", r#"{"height": 1, "writes": {"a b": "\u001b[2J", "k\n": "\u009b\u202e", "z": "deleted"}}"#);
    sandbox.ok("import s blocks");
    assert_eq!(sandbox.ok("scan s --text"), "0x612062 0x1b5b324a\n0x6b0a 0xc29be280ae\nz 0x64656c65746564");
    assert!(sandbox.ok("scan s --text --json").bytes().all(|byte| byte.is_ascii_graphic() || byte == b'\n'));
}

#[test]
fn prove_and_verify_ask_the_same_question_with_the_same_flags() {
    let sandbox = Sandbox::with_sample();
    let cases = [
        ("alice", "", "60"),
        ("nobody", "", "absent"),
        ("bob", "--at 3", "50"),
        ("bob", "--at 4", "absent"),
        ("bob", "--from 2", "4 deleted"),
        ("alice", "--to 4", "1 100\n2 70"),
        ("alice", "--from 3 --to 4", ""),
    ];
    for (key, flags, answer) in cases {
        let digest = sandbox.ok(&format!("prove s {key} --out p {flags}"));
        assert_eq!(sandbox.ok(&format!("verify p --digest {digest} --key {key} {flags} --text")), answer);
        sandbox.run(&format!("verify p --digest {digest} --key {key} --at 5")).exits(1).says("rejected");
    }
    let old = sandbox.ok("prove s alice --against 2 --out p");
    assert_eq!(old, sandbox.ok("digest s --at 2"));
    assert_eq!(sandbox.json(&format!("verify p --digest {old} --key alice --text"))["value"], "70");
    sandbox.run(&format!("verify p --digest {} --key alice", sandbox.ok("digest s"))).exits(1);
    sandbox.run("prove s alice --at 9 --out q").exits(3);
    assert!(!sandbox.path("q").exists());
}

#[test]
fn a_pruned_store_keeps_its_digest_and_names_the_heights_it_has() {
    let (sandbox, (lines, model)) = (Sandbox::new(), chain(60));
    sandbox.write("blocks", lines.concat());
    sandbox.ok(&format!("import s blocks {SMALL}"));
    let before = sandbox.json("status s")["disk_bytes"].as_u64().unwrap();
    let pruned = sandbox.json("prune s --keep 10");
    assert_eq!(pruned["lowest_read"], 51);
    assert!(pruned["bytes_freed"].as_u64().unwrap() > 0);
    assert!(sandbox.json("status s")["disk_bytes"].as_u64().unwrap() < before);
    sandbox.run("get s key1 --at 50").exits(3).says("pruned").says("51");
    sandbox.run("rewind s --to 20").exits(3).says("lowest reachable");

    let digest = model.digest_at(60);
    let proved = sandbox.run("prove s key1 --to 60 --out p").exits(0).says("--from 51");
    assert_eq!(proved.stdout, format!("{digest}\n"));
    sandbox.run(&format!("verify p --digest {digest} --key key1 --to 60")).exits(1).says("--from");
    let shown = sandbox.ok(&format!("verify p --digest {digest} --key key1 --from 51 --to 60"));
    assert_eq!(shown, sandbox.ok("history s key1"));

    sandbox.run("import s blocks").exits(0).says("skipped 60 blocks").says("50 of them are pruned");
    sandbox.run("retention s --archive").exits(0).says("takes effect from height 51");
    assert_eq!(sandbox.json("status s").get("keep_blocks"), Some(&Value::Null));
    sandbox.ok("check s");
}

#[test]
fn blocks_below_the_first_are_not_taken_for_imported() {
    let sandbox = Sandbox::with_sample();
    sandbox.write("older", r#"{"height": 0, "writes": {"a": "1"}}"#);
    sandbox.run("import s older").exits(3).says("before the first block");
}

#[test]
fn a_rewind_makes_room_for_a_different_block() {
    let (sandbox, (lines, model)) = (Sandbox::new(), chain(30));
    sandbox.write("blocks", lines.concat());
    sandbox.write("fork", r#"{"height": 8, "writes": {"fork": "yes"}}"#);
    sandbox.ok(&format!("import s blocks {SMALL}"));
    sandbox.run("import s fork").exits(2).says("rewind");
    assert_eq!(sandbox.json("rewind s --to 7"), json!({"height": 7, "digest": model.digest_at(7).to_string()}));
    sandbox.ok("import s fork");
    assert_eq!(sandbox.ok("get s fork --text"), "yes");
}

#[test]
fn a_snapshot_restores_only_whole_and_against_its_digest() {
    let (sandbox, (lines, model)) = (Sandbox::new(), chain(30));
    sandbox.write("blocks", lines.concat());
    sandbox.ok(&format!("import s blocks {SMALL}"));
    let digest = model.digest_at(30);
    let other = model.digest_at(29);
    let block = json!({"height": 30, "digest": digest.to_string()});
    assert_eq!(sandbox.json("snapshot create s snap"), block);
    assert_eq!(sandbox.json(&format!("snapshot restore snap t --digest {digest}")), block);
    assert_eq!(sandbox.ok("scan t"), sandbox.ok("scan s"));
    let piped = format!("$0 snapshot create s - | $0 snapshot restore - piped --digest {digest}");
    let restored = Outcome::from(sandbox.shell(&piped).output().unwrap()).exits(0);
    restored.says("a reorg window of 128 blocks").says("reads reach back to block 1, and its rewinds to block 1");

    let snapshot = fs::read(sandbox.path("snap")).unwrap();
    sandbox.write("short", &snapshot[..snapshot.len() - 1]);
    sandbox.run(&format!("snapshot restore short u --digest {digest}")).exits(1).says("rejected");
    sandbox.run(&format!("snapshot restore snap u --digest {other}")).exits(1).says("rejected");
    sandbox.run("status u").exits(2);

    // A backup that fails, here at a limit on file size, leaves the last one and no partial file.
    let limited = "trap '' XFSZ; ulimit -f 8; exec $0 snapshot create s snap";
    Outcome::from(sandbox.shell(limited).output().unwrap()).exits(4);
    assert!(fs::read(sandbox.path("snap")).unwrap() == snapshot);
    assert!(fs::read_dir(sandbox.root()).unwrap().all(|entry| !format!("{entry:?}").contains("partial")));
}

#[test]
fn output_into_a_closed_pipe_ends_quietly() {
    let sandbox = Sandbox::with_sample();
    let binary = ["snapshot create s -", "prove s alice --out -"];
    for args in ["scan s", "status s --json", "history s alice", "completions bash", "--help"].iter().chain(&binary) {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let outcome = Outcome::from(sandbox.command(args).stdout(writer).output().unwrap()).exits(0);
        assert!(outcome.stderr.lines().all(|line| line.starts_with("note: ")), "{}", outcome.stderr);
    }
    let full = sandbox.command("scan s").stdout(fs::File::create("/dev/full").unwrap()).output().unwrap();
    Outcome::from(full).exits(4).says("cannot write the output");
}

#[test]
fn binary_output_goes_to_a_pipe_but_not_to_a_terminal() {
    let sandbox = Sandbox::with_sample();
    let digest = sandbox.ok("digest s");
    let piped = format!("$0 prove s alice --out - | $0 verify - --digest {digest} --key alice --text");
    assert_eq!(Outcome::from(sandbox.shell(&piped).output().unwrap()).exits(0).says(&digest).stdout, "60\n");
    for args in ["snapshot create s -", "prove s alice --out -"] {
        let terminal = fs::File::options().read(true).write(true).open("/dev/ptmx").unwrap();
        Outcome::from(sandbox.command(args).stdout(terminal).output().unwrap()).exits(2).says("is a terminal");
    }
}

#[test]
fn an_address_without_a_scheme_does_not_become_a_directory() {
    let sandbox = Sandbox::with_sample();
    sandbox.run("import 127.0.0.1:7600 sample.jsonl").exits(2).says("http://");
    assert!(!sandbox.path("127.0.0.1:7600").exists());
    sandbox.ok("import ./copy:2 sample.jsonl");
    assert_eq!(sandbox.ok("digest copy:2"), sandbox.ok("digest s"));
}

#[test]
fn every_command_has_help_with_examples_and_completions() {
    let sandbox = Sandbox::new();
    let commands = "init,import,status,digest,get,scan,history,prove,verify,prune,retention,rewind,check,\
        snapshot create,snapshot restore,bench,completions";
    let serve = cfg!(feature = "server").then_some("serve");
    let eth = ["eth genesis", "eth root", "eth replay", "eth test"].into_iter().filter(|_| cfg!(feature = "evm"));
    let completions = sandbox.ok("completions zsh");
    for command in commands.split(',').chain(serve).chain(eth) {
        let help = sandbox.ok(&format!("{command} --help"));
        assert!(help.split_once("Examples:").unwrap().1.contains(&format!("colestore {command} ")), "{help}");
        assert!(completions.contains(&format!("colestore {command} commands")), "{command}");
    }
}
