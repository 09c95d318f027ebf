//! `serve --backup`.

use std::fs;

use colestore::Store;
use colestore::server::{Config, Embedded, Server};
use colestore_needs::needs;

use super::seaweed::{KEY_ID, SECRET, Seaweed, variables};
use super::{digest_at, extend, is_backed_up, json};
use crate::harness::*;

#[tokio::test]
async fn a_server_commits_while_its_target_is_unusable_says_so_and_catches_up() {
    let home = Home::new("[backup]\ntarget = 'backups'\nmax_lag = '200ms'\nname = 'the-server'");
    home.write("backups", "a file in the way");
    let server = home.serve();
    extend(&server, 1..=5, "a").await;
    eventually("the age grows", async || server.metric("colestore_backup_age_seconds") > 0.5).await;
    eventually("the status warns", async || server.run("status URL").ok().contains("and is trying again")).await;
    assert!(server.page("/status.json").contains("and is trying again"));
    assert!(server.metric("colestore_backup_errors_total") > 0.0 && server.page("/healthz").contains("200 OK"));

    fs::remove_file(server.home.path("backups")).unwrap();
    is_backed_up(&server, "backups").await;
    extend(&server, 6..=9, "a").await;
    rewind(&mut server.client().await, 7).await.unwrap();
    extend(&server, 8..=12, "b").await;
    is_backed_up(&server, "backups").await;
    eventually("the warning goes", async || !server.run("status URL").ok().contains("the backup in")).await;
    eventually("the metric follows", async || server.metric("colestore_backup_height") == 12.0).await;
    server.run("backup create URL backups").fails(2, "the-server");
    server.run(&format!("backup restore backups copy --digest {} --at 9", digest_at(&server, 9))).ok();
}

#[tokio::test]
async fn a_server_that_stops_stores_its_last_blocks_and_frees_the_target() {
    let server = Home::new("backup.max_lag = '1d'\nlimits.drain_time = '100s'").serve_with(&["--backup", "backups"]);
    extend(&server, 1..=1, "a").await;
    is_backed_up(&server, "backups").await;
    extend(&server, 2..=8, "a").await;
    let listing = json(server.stop().await.run("backup list backups --json"));
    assert!(listing["height"] == 8 && listing["writer"].is_null(), "{listing}");
}

#[tokio::test]
async fn an_embedded_server_backs_up_its_programs_commits_and_lets_go_of_the_store() {
    let home = Home::new(
        "listen = { grpc = '127.0.0.1:0', http = '127.0.0.1:0' }\nbackup = { target = 'b', max_lag = '200ms' }",
    );
    let store = Store::open(home.path("store")).unwrap();
    let config = Config::read(home.path("colestore.toml")).unwrap();
    let server = Server::start_embedded(&config, Embedded::new(&store)).unwrap();
    let digest = store.commit(&one(1, "alice", "100")).unwrap().digest.to_string();
    eventually("the block is backed up", async || home.run("backup list b").stdout.contains(&digest)).await;
    tokio::task::spawn_blocking(|| server.stop()).await.unwrap();
    drop(store);
    Store::open(home.path("store")).unwrap();
}

#[needs("weed")]
#[tokio::test]
async fn a_leader_backs_up_to_s3_and_a_follower_starts_from_there_with_no_key_in_a_log() {
    let seaweed = Seaweed::start();
    let with_keys = |home: Home| {
        let settings = variables(seaweed.port())
            .into_iter()
            .map(|(name, value)| format!("{} = {value}\n", name.replace("AWS_ENDPOINT", "ENDPOINT").to_lowercase()));
        fs::create_dir(home.path(".aws")).unwrap();
        home.write(".aws/config", format!("[default]\n{}", settings.collect::<String>()));
        home
    };
    let target = "s3://backups/chain";
    let leader =
        with_keys(Home::new("backup.max_lag = '200ms'")).serve_with(&["--backup", target, "--log-level=trace"]);
    for heights in [1..=5, 6..=10] {
        extend(&leader, heights, "a").await;
        is_backed_up(&leader, target).await;
    }
    assert_eq!(json(leader.run(&format!("backup verify {target} --json")))["ok"], true);

    let flags = ["--follow", &leader.url, "--bootstrap", target, "--log-level=trace"];
    let follower = with_keys(Home::without_store("")).serve_with(&flags);
    crate::follow::catches_up(&follower, &leader).await;
    let logs = follower.stop().await.log() + &leader.stop().await.log();
    assert!(logs.contains("restoring a backup") && !logs.contains("export started"), "{logs}");
    assert!(!logs.contains(KEY_ID) && !logs.contains(SECRET));
}
