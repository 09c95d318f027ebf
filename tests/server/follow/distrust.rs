//! A follower stops, and keeps what it has, when its leader contradicts it.

use super::*;

pub(super) async fn stops(follower: &Served, cause: &str) {
    eventually("it stops", async || follower.metric("colestore_follower_stopped") == 1.0).await;
    let log = follower.home.log();
    assert!(log.lines().any(|line| line.contains("ERROR STOPPED FOLLOWING") && line.contains(cause)), "{log}");
    for page in ["/healthz", "/readyz"].map(|path| follower.page(path)) {
        assert!(page.starts_with("HTTP/1.1 503") && page.contains(cause), "{page}");
    }
    assert!(status(&mut follower.client().await).await.failure.unwrap().contains(cause));
}

#[tokio::test]
async fn a_block_that_does_not_give_the_leaders_digest_is_never_committed() {
    let leader = Home::new("").serve();
    let mut client = leader.client().await;
    let trusted = commit(&mut client, &one(1, "alice", "100")).await;
    let relay = Relay::to(&leader);
    let follower = follow(Home::without_store(""), &relay.url);
    catches_up(&follower, &leader).await;

    relay.with(|rules| rules.replace = Some((b"honest", b"forged")));
    commit(&mut client, &one(2, "alice", "honest")).await;
    stops(&follower, "digest mismatch at block 2").await;
    assert_eq!(follower.run("get URL alice --text").ok(), "100");
    assert_eq!(follower.stop().await.run("digest store").ok(), trusted.to_string());
}

#[tokio::test]
async fn a_store_of_another_chain_is_not_replaced() {
    let mut other_params = small_params();
    other_params.group_size += 1;
    for (params, first, cause) in [
        (small_params(), 1, "none of this store's blocks"),
        (small_params(), 100, "none of this store's blocks"),
        (other_params, 1, "consensus parameters"),
    ] {
        let leader = Home::with_params(params, "").serve();
        extend(&leader, first..=first + 2).await;
        let own = Home::new("").serve();
        commit(&mut own.client().await, &one(1, "alice", "100")).await;
        let follower = follow(own.stop().await, &leader.url);
        stops(&follower, cause).await;
        assert_eq!(follower.run("get URL alice --text").ok(), "100");
    }
}

#[tokio::test]
async fn with_a_digest_it_starts_only_from_the_block_that_has_it() {
    let leader = Home::new("").serve();
    extend(&leader, 1..=10).await;
    let start = |home: Home, digest: &str| home.serve_with(&["--follow", &leader.url, "--digest", digest]);

    let follower = start(Home::without_store(""), &format!("0x{}", "11".repeat(32)));
    stops(&follower, "trusted digest").await;
    follower.run("get URL height").fails(4, "no state yet");

    let trusted = leader.run("digest URL --at 6").ok();
    let home = follower.stop().await;
    home.write("log", "");
    let follower = start(home, &trusted);
    catches_up(&follower, &leader).await;
    assert_eq!(follower.run("digest URL --at 6").ok(), trusted);

    // The same command line works for a restart, when that block has long left the window.
    let home = follower.stop().await;
    leader.run("prune URL --keep 2").ok();
    extend(&leader, 11..=11).await;
    catches_up(&start(home, &trusted), &leader).await;
}

#[tokio::test]
async fn an_altered_snapshot_does_not_replace_the_old_store() {
    let leader = Home::new("store.keep_blocks = 3").serve();
    extend(&leader, 1..=3).await;
    let relay = Relay::to(&leader);
    let follower = follow(Home::without_store(""), &relay.url);
    catches_up(&follower, &leader).await;
    let home = follower.stop().await;

    commit(&mut leader.client().await, &one(4, "alice", "honest")).await;
    extend(&leader, 5..=15).await;
    relay.with(|rules| rules.replace = Some((b"honest", b"forged")));
    let follower = follow(home, &relay.url);
    stops(&follower, "the snapshot is rejected").await;
    assert_eq!(follower.run("get URL height --text").ok(), "3");
    assert!(!follower.home.path("store/snapshot.incoming").exists());
}
