//! A follower that the leader's blocks can no longer bring up to date takes a snapshot.

use super::*;

#[tokio::test]
async fn behind_its_leaders_history_it_serves_its_old_store_until_a_snapshot_is_verified() {
    for config in ["store = { reorg_window = 2, keep_blocks = 8 }", "store.keep_blocks = 3"] {
        let leader = Home::new(config).serve();
        extend(&leader, 1..=3).await;
        let relay = Relay::to(&leader);
        let follower = follow(Home::without_store(""), &relay.url);
        catches_up(&follower, &leader).await;
        follower.run("retention URL --keep 1000").ok();
        let mut home = follower.stop().await;
        add_bulk(&leader, 4).await;
        extend(&leader, 5..=15).await;

        // The first download is ended by a kill, and the second by a clean stop.
        relay.with(|rules| rules.stall_after = Some(PART_OF_THE_BULK));
        for stalled in 1..=2 {
            let follower = follow(home, &relay.url);
            eventually("the download stalls", async || relay.with(|rules| rules.stalled) >= stalled).await;
            assert!(follower.page("/readyz").contains("downloading a snapshot"));
            assert_eq!(follower.run("get URL height --text").ok(), "3");
            home = if stalled == 1 { kill(follower).await } else { follower.stop().await };
            assert_eq!(home.run("get store height --text").ok(), "3");
        }

        relay.with(|rules| rules.stall_after = None);
        let follower = follow(home, &relay.url);
        catches_up(&follower, &leader).await;
        extend(&leader, 16..=16).await;
        catches_up(&follower, &leader).await;
        assert_eq!(snapshots(&follower), 1.0);
        let status = status(&mut follower.client().await).await;
        assert_eq!((status.keep_blocks, status.reorg_window), (Some(1000), 128), "its settings stay its own");
        let home = follower.stop().await;
        home.run("check store").ok();
        assert!(std::fs::read_dir(home.path("store")).unwrap().all(|entry| entry.unwrap().path().is_file()));
    }
}

#[tokio::test]
async fn a_rewind_below_its_own_history_is_followed_by_a_snapshot() {
    let leader = Home::new("").serve();
    extend(&leader, 1..=20).await;
    let follower = follow(Home::without_store("store.keep_blocks = 2"), &leader.url);
    catches_up(&follower, &leader).await;
    rewind(&mut leader.client().await, 5).await.unwrap();
    catches_up(&follower, &leader).await;
    assert_eq!(follower.run("get URL height --text").ok(), "5");
    assert_eq!(snapshots(&follower), 2.0);
}

#[tokio::test]
async fn a_follower_keeps_its_log_directory_from_one_snapshot_to_the_next() {
    let leader = Home::new("").serve();
    extend(&leader, 1..=20).await;
    let follower = follow(Home::without_store("store = { keep_blocks = 2, log_dir = 'fast' }"), &leader.url);
    catches_up(&follower, &leader).await;
    rewind(&mut leader.client().await, 5).await.unwrap();
    catches_up(&follower, &leader).await;
    assert_eq!(snapshots(&follower), 2.0);
    assert!(status(&mut follower.client().await).await.log_dir.unwrap().ends_with("/fast"));
    follower.stop().await.run("check store").ok();
}

#[tokio::test]
async fn blocks_committed_during_a_slow_download_are_kept_up_to_a_limit() {
    for (config, expected_snapshots) in [("", 1.0), ("follow.backlog_bytes = '2KiB'", 2.0)] {
        let leader = Home::new("store.keep_blocks = 8").serve();
        add_bulk(&leader, 1).await;
        let relay = Relay::to(&leader);
        relay.with(|rules| rules.stall_after = Some(PART_OF_THE_BULK));
        let follower = follow(Home::without_store(config), &relay.url);
        eventually("the download stalls", async || relay.with(|rules| rules.stalled) == 1).await;

        // The follower hears of each block before the next, and the window moves far past the snapshot.
        for height in 2..=30 {
            let before = relay.with(|rules| rules.seen_markers);
            let mut block = bulky(height, 24, 8);
            commit(&mut leader.client().await, block.put("marker", relay::MARKER)).await;
            let has_given_up = || follower.home.log().contains("follow.backlog_bytes");
            eventually("it is sent", async || relay.with(|rules| rules.seen_markers) > before || has_given_up()).await;
        }
        relay.with(|rules| rules.stall_after = None);
        catches_up(&follower, &leader).await;
        assert_eq!(snapshots(&follower), expected_snapshots, "{}", follower.home.log());
    }
}

#[tokio::test]
async fn a_follower_goes_on_when_its_leader_is_itself_replaced_by_a_snapshot() {
    let leader = Home::new("store.keep_blocks = 3").serve();
    extend(&leader, 1..=3).await;
    let to_leader = Relay::to(&leader);
    let middle = follow(Home::without_store(""), &to_leader.url);
    let last = follow(Home::without_store(""), &middle.url);
    catches_up(&last, &leader).await;

    to_leader.close();
    let leader = leader.stop().await.serve();
    extend(&leader, 4..=20).await;
    to_leader.redirect(&leader);
    catches_up(&last, &leader).await;
    assert_eq!([snapshots(&middle), snapshots(&last)], [2.0; 2]);
}

#[tokio::test]
async fn the_status_pages_charts_outlast_a_snapshot() {
    let leader = Home::new("").serve();
    extend(&leader, 1..=20).await;
    let follower = follow(Home::without_store("store.keep_blocks = 2"), &leader.url);
    catches_up(&follower, &leader).await;
    // No `Get` is made after the snapshot, so only a point from before it can show one.
    let has_a_get = || follower.page("/status.json").contains(r#""get":["#);
    eventually("a chart shows a get", async || follower.run("get URL height").code == Some(0) && has_a_get()).await;

    rewind(&mut leader.client().await, 5).await.unwrap();
    catches_up(&follower, &leader).await;
    assert_eq!(snapshots(&follower), 2.0);
    assert!(has_a_get());
}
