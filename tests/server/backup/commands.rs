//! `backup create`, `restore`, `list`, `verify` and `prune`.

use std::fs;

use serde_json::json;

use super::{digest_at, extend, json};
use crate::harness::*;

#[tokio::test]
async fn a_server_and_its_directory_add_to_one_target_through_a_fork_and_any_height_is_restored() {
    let server = Home::new("store.reorg_window = 4").serve();
    server.run("backup create URL backups").fails(2, "no block to back up");
    extend(&server, 1..=5, "a").await;
    let first = json(server.run("backup create URL backups --json"));
    assert_eq!((&first["added_snapshots"], &first["covered"]), (&json!(1), &json!([{"from": 5, "to": 5}])));

    // Most of these have left the reorg window when they are backed up.
    extend(&server, 6..=20, "a").await;
    assert!(server.run("backup create URL backups").ok().contains("0 snapshots and 15 blocks"));
    rewind(&mut server.client().await, 18).await.unwrap();
    extend(&server, 19..=22, "b").await;
    let forked = server.run("backup create URL backups --json");
    assert!(forked.stderr.contains("backups above block 18 are dropped"), "{forked:?}");
    assert_eq!(json(forked)["added_blocks"], 4);
    extend(&server, 23..=25, "b").await;
    let digests = [5, 12, 19, 25].map(|height| (height, digest_at(&server, height)));

    let home = server.stop().await;
    assert_eq!(json(home.run("backup create store backups --json"))["covered"], json!([{"from": 5, "to": 25}]));
    for (height, digest) in &digests {
        for (dir, at) in
            [(format!("at-{height}"), format!("--at {height}")), (format!("found-{height}"), String::new())]
        {
            let restored = json(home.run(&format!("backup restore backups {dir} --digest {digest} {at} --json")));
            assert_eq!(restored, json!({"height": height, "digest": digest}));
            assert_eq!(&home.run(&format!("digest {dir}")).ok(), digest);
        }
    }
    let digest = &digests[0].1;
    home.run(&format!("backup restore backups new --digest {digest} --at 6")).fails(1, "not the trusted");
    home.run(&format!("backup restore backups new --digest {digest} --at 4")).fails(3, "no backup covers height 4");
    home.run(&format!("backup restore backups store --digest {digest}")).fails(2, "already holds a store");
    assert!(!home.path("new").exists());
}

#[tokio::test]
async fn a_prune_keeps_the_last_snapshot_and_verify_names_a_damaged_object() {
    let server = Home::new("").serve();
    for (heights, flag) in [(1..=3, ""), (4..=6, "--full"), (7..=9, "")] {
        extend(&server, heights, "a").await;
        server.run(&format!("backup create URL backups {flag}")).ok();
    }
    let pruned = json(server.run("backup prune backups --keep 1 --json"));
    assert_eq!((&pruned["snapshots_dropped"], &pruned["covered"]), (&json!(1), &json!([{"from": 6, "to": 9}])));
    assert!(
        server
            .run("backup list backups")
            .ok()
            .lines()
            .any(|line| line.split_whitespace().eq(["covered", "6", "to", "9"]))
    );
    assert_eq!(json(server.run("backup verify backups --json"))["ok"], true);

    let object = fs::read_dir(server.home.path("backups/objects")).unwrap().next().unwrap().unwrap();
    fs::write(object.path(), "other bytes").unwrap();
    let verified = server.run("backup verify backups");
    verified.fails(1, "found 1 damaged");
    assert!(verified.stdout.contains(object.file_name().to_str().unwrap()), "{verified:?}");
    server.run(&format!("backup restore backups new --digest {}", digest_at(&server, 9))).fails(1, "is damaged");
    assert_ne!(server.run("digest new").code, Some(0));
}

#[tokio::test]
async fn another_chain_and_mistakes_are_refused_with_their_cause() {
    let [ours, theirs] = [(); 2].map(|()| Home::new("").serve());
    extend(&ours, 1..=3, "a").await;
    extend(&theirs, 1..=3, "b").await;
    ours.run("backup create URL backups --name first-chain").ok();
    ours.run(&format!("backup create {} backups", theirs.url)).fails(2, "first-chain");
    for (line, cause) in [
        ("backup list absent", "is not a directory"),
        ("backup list .", "holds no backup"),
        ("backup list ftp://127.0.0.1/backups", "not supported"),
        ("backup list s3://backups/chain", "AWS_ACCESS_KEY_ID"),
        ("backup create URL URL", "can only be read"),
        ("backup prune backups --keep 0", "--keep"),
    ] {
        ours.run(line).fails(2, cause);
    }
    for (flags, cause) in [
        ("--bootstrap backups", "give --follow too"),
        ("--backup-keep 2", "give --backup too"),
        (&format!("--backup {}", ours.url), "can only be read"),
        ("--backup s3://backups/chain", "AWS_ACCESS_KEY_ID"),
        (&format!("--follow {} --bootstrap s3://backups/chain", ours.url), "AWS_ACCESS_KEY_ID"),
    ] {
        let home = Home::without_store("");
        home.fail_to_serve(flags).fails(2, cause);
        assert!(!home.path("store").exists());
    }
}
