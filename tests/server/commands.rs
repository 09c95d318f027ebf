//! The command line gives the same output and exit codes for a URL as for a directory.

use crate::harness::*;

#[test]
fn every_command_treats_a_url_like_a_directory() {
    let server = Home::new("").serve();
    let local = Home::new("");
    let block = |height: u64| {
        let bob = (!height.is_multiple_of(3)).then_some("");
        let writes = serde_json::json!({"alice": height.to_string(), "bob": bob, format!("k{height}"): "0x00"});
        format!("{{\"height\": {height}, \"writes\": {writes}}}\n")
    };
    for home in [&server.home, &local] {
        home.write("blocks.jsonl", (1..=60).map(block).collect::<String>());
        home.write("conflict.jsonl", block(60).replace("alice", "mallory"));
        home.write("gap.jsonl", block(70));
    }
    // Output with a rate or a size in it is not compared.
    for (line, code, same_output) in [
        ("get STORE alice", 1, true),
        ("snapshot create STORE empty", -1, true),
        ("import STORE blocks.jsonl", 0, false),
        ("import STORE blocks.jsonl", 0, false),
        ("import STORE conflict.jsonl", 2, true),
        ("import STORE gap.jsonl", 2, true),
        ("digest STORE", 0, true),
        ("digest STORE --at 7 --json", 0, true),
        ("digest STORE --at 61", 3, true),
        ("get STORE alice --at 7 --text", 0, true),
        ("get STORE bob --at 59", 0, true),
        ("get STORE bob", 1, true),
        ("get STORE alice --at 0", 3, true),
        ("scan STORE", 0, true),
        ("scan STORE --reverse", 0, true),
        ("scan STORE --prefix k --end k3 --reverse --limit 3", 0, true),
        ("scan STORE --prefix k1 --at 15 --json", 0, true),
        ("history STORE bob", 0, true),
        ("history STORE bob --from 5 --to 9", 0, true),
        ("history STORE bob --from 9 --to 5", 2, true),
        ("history STORE bob --to 99", 3, true),
        ("prove STORE alice --out latest", 0, true),
        ("prove STORE bob --out range --from 3 --to 40 --against 50", 0, true),
        ("prove STORE k7 alice nobody --out three --at 20", 0, true),
        ("prove STORE bob --list --out listed --from 3 --against 50 --json", 0, true),
        ("prove STORE alice bob --out none --at 61", 3, true),
        ("prove STORE --prefix k --out keys --at 30", 0, true),
        ("prove STORE --start b --end k4 --from 3 --limit 4 --out page --against 50 --json", 0, true),
        ("prove STORE --prefix 0x --limit-bytes 0 --out one --json", 0, true),
        ("prove STORE --prefix k --out none --at 61", 3, true),
        ("diff STORE --from 0 --to 9", 0, true),
        ("diff STORE --from 41 --prefix k5 --json", 0, true),
        ("diff STORE --from 61", 3, true),
        ("usage STORE --depth 2 --json", 0, true),
        ("usage STORE --prefix k --depth 2000", 2, true),
        ("export STORE --from 58 --digests", 0, true),
        ("compare STORE STORE", 0, true),
        ("snapshot create STORE snapshot", 0, true),
        ("rewind STORE --to 61", 3, true),
        ("rewind STORE --to 55", 0, true),
        ("prune STORE --keep 5", 0, false),
        ("get STORE alice --at 50", 3, true),
        ("prove STORE alice --out recent --to 54", 0, true),
        ("import STORE blocks.jsonl", 0, false),
        ("rewind STORE --to 2", 3, true),
        ("bench STORE --blocks 1", 2, false),
    ] {
        let remote = server.run(&line.replace("STORE", "URL"));
        let direct = local.run(&line.replace("STORE", "store"));
        assert_eq!(remote.code, direct.code, "{line}: {remote:?}");
        assert!(code < 0 || remote.code == Some(code), "{line}: {remote:?}");
        if same_output {
            assert_eq!(remote, direct, "{line}");
        }
    }
    for proof in ["latest", "range", "three", "listed", "keys", "page"] {
        assert_eq!(std::fs::read(server.home.path(proof)).unwrap(), std::fs::read(local.path(proof)).unwrap());
    }
    let [remote, direct] = [server.run("status URL --json"), local.run("status store --json")]
        .map(|ran| serde_json::from_str::<serde_json::Value>(&ran.ok()).unwrap());
    for field in ["height", "digest", "lowest_read", "lowest_rewind", "io_backend", "params"] {
        assert!(!direct[field].is_null() && remote[field] == direct[field], "{field}: {remote} {direct}");
    }
}

#[test]
fn bench_drives_a_server() {
    let server = Home::with_params(colestore::Params::default(), "").serve();
    let report = server.run("bench URL --workload paper --blocks 20 --rate 200 --json").ok();
    let report: serde_json::Value = serde_json::from_str(&report).unwrap();
    assert!(report["writes_per_s"].as_f64().unwrap() > 0.0, "{report}");
}

#[test]
fn bench_reads_first_from_a_server() {
    for mode in ["batched", "single"] {
        let server = Home::new("").serve();
        let flags = format!("--keys 300 --block-size 90 --blocks 3 --read-first {mode} --absent-reads 0.1");
        let report = server.run(&format!("bench URL {flags} --sample-time 0.01 --json")).ok();
        let report: serde_json::Value = serde_json::from_str(&report).unwrap();
        assert_eq!([&report["reads"], &report["absent_reads"]], [300, 30]);
    }
}

#[tokio::test]
async fn a_bad_url_and_a_stopped_server_are_different_errors() {
    let server = Home::new("").serve();
    let address = server.address().to_owned();
    let home = server.stop().await;
    for url in [
        format!("ftp://{address}"),
        format!("http://{address}/path"),
        "http://".into(),
        "http://127.0.0.1:99999".into(),
    ] {
        home.run(&format!("status {url}")).fails(2, "not a server's URL");
    }
    let ran = home.run(&format!("status http://me:hunter2@{address}"));
    ran.fails(2, "--token-file");
    assert!(!ran.stderr.contains("hunter2"));

    // A socket that is bound and not listening refuses connections, and no other test can take its port.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    home.run(&format!("status http://{}", closed.local_addr().unwrap())).fails(4, "cannot reach");
}

#[test]
fn a_server_takes_only_blocks_that_give_their_digests_and_is_compared_with_a_directory() {
    let server = Home::new("").serve();
    let home = &server.home;
    let block = |height: u64| format!("{{\"height\": {height}, \"writes\": {{\"alice\": \"{height}\"}}}}\n");
    home.write("blocks", (1..=9).map(block).collect::<String>());
    home.run("import source blocks --group-size 24 --size-ratio 2 --merge-delay 1").ok();
    let changed = home.run("export source --from 0 --digests").ok().replace("\"0x36\"", "\"0x37\"");
    home.write("changed", changed);
    server.run("import URL changed").fails(2, "line 6: block 6 gives the digest");
    assert_eq!(server.run("digest URL").ok(), home.run("digest source --at 5").ok());
    assert_eq!(server.metric("colestore_open_proposals"), 0.0);
    server.run("compare source URL").ok();

    home.write("fork", block(6).replace("alice", "mallory"));
    server.run("import URL fork").ok();
    let compared = server.run("compare URL source --text");
    compared.fails(1, "the stores differ");
    assert!(
        compared.stdout.contains(" alice unwritten 6\n") && compared.stdout.contains("from the key alice"),
        "{compared:?}"
    );
}
