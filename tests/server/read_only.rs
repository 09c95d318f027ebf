//! `serve --read-only`, and `watch`.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use colestore::Block;
use tonic::Code;

use crate::common::chain::Generator;
use crate::harness::*;
use crate::limits::announce;

fn contents(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let files = std::fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    files.map(|path| (path.clone(), std::fs::read(path).unwrap())).collect()
}

#[tokio::test]
async fn a_read_only_server_answers_reads_and_changes_no_byte() {
    let server = Home::new("").serve();
    let mut client = server.client().await;
    commit_all(&mut client, &Generator::new(1).blocks(1, 40)).await;
    commit(&mut client, &one(41, "alice", "100")).await;
    server.signal(rustix::process::Signal::KILL);
    let (_, home) = server.exit().await;
    let before = contents(&home.path("store"));

    home.write("colestore.toml", "store.keep_blocks = 1");
    let server = home.serve_with(&["--read-only"]);
    assert_eq!(server.run("get URL alice --text").ok(), "100");
    assert_eq!(server.run("get store alice --text").ok(), "100", "other readers share the directory");
    server.run("snapshot create URL file").ok();
    assert!(server.page("/readyz").starts_with("HTTP/1.1 200"));
    for call in ["Commit", "CommitMany", "Propose", "CommitProposal", "Rewind", "SwitchFork", "SetRetention", "Prune"] {
        refused(announce(&server, call, 1, None).await, Code::PermissionDenied, "read-only");
    }
    let rewind = server.run("rewind URL --to 1");
    rewind.fails(2, "read-only");
    assert!(!rewind.stderr.contains("token"), "{rewind:?}");
    assert!(contents(&server.stop().await.path("store")) == before);
}

#[test]
fn a_read_only_server_creates_no_store() {
    let home = Home::without_store("");
    home.fail_to_serve("--read-only").fails(2, "holds no store");
    home.fail_to_serve("--read-only --demo").fails(2, "exclude each other");
    assert!(!home.path("store").exists());
}

#[tokio::test]
async fn watch_prints_each_commit_and_rewind_as_it_happens() {
    let server = Home::new("").serve();
    let mut client = server.client().await;
    let first = commit(&mut client, &one(1, "a", "1")).await;
    let watch = |flags: &[&str]| {
        let mut command = server.home.command(BINARY);
        command.args(["watch", &server.url]).args(flags).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut process = Process(command.spawn().unwrap());
        let mut started = String::new();
        BufReader::new(process.0.stderr.as_mut().unwrap()).read_line(&mut started).unwrap();
        assert!(started.starts_with("Watching"), "{started}");
        let lines = BufReader::new(process.0.stdout.take().unwrap()).lines().map(Result::unwrap);
        (process, lines)
    };
    let (mut process, mut text) = watch(&[]);
    let (_process, mut json) = watch(&["--json", "--from", "1"]);

    let second = commit(&mut client, Block::new(2).put("a", "2").set_metadata([0xab])).await;
    assert_eq!(text.next().unwrap(), format!("commit 2 {second}"));
    let line: serde_json::Value = serde_json::from_str(&json.nth(1).unwrap()).unwrap();
    assert_eq!(
        line,
        serde_json::json!({"event": "commit", "height": 2, "digest": second.to_string(), "metadata": "0xab"})
    );
    rewind(&mut client, 1).await.unwrap();
    assert_eq!(text.next().unwrap(), format!("rewind 1 {first}"));

    server.run("watch store").fails(2, "needs a server's URL");
    server.stop().await;
    assert_eq!(process.0.wait().unwrap().code(), Some(4));
}
