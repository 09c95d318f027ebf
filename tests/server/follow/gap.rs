//! A follower that is behind its leader's reorg window fetches the blocks that it missed, and keeps its history.

use super::distrust::stops;
use super::*;

const SHORT_WINDOW: &str = "store.reorg_window = 2\n";

/// The home of a stopped follower that has the leader's blocks.
pub(super) async fn copy_of(leader: &Served, config: &str) -> Home {
    let follower = follow(Home::without_store(config), &leader.url);
    catches_up(&follower, leader).await;
    follower.stop().await
}

async fn notices(server: &Served) -> String {
    status(&mut server.client().await).await.notices.join("\n")
}

#[tokio::test]
async fn missed_blocks_are_fetched_whatever_the_preset_and_the_room_for_them() {
    let small_room = "follow.backlog_bytes = '20KiB'";
    for (preset, config) in [("", ""), (TINY_ERAS, ""), ("", small_room)] {
        let config_of_leader = format!("{preset}{SHORT_WINDOW}limits.exports = 1");
        let leader =
            if preset.is_empty() { Home::new(&config_of_leader) } else { Home::without_store(&config_of_leader) };
        let leader = leader.serve();
        let mut generator = Generator::new(1);
        commit_all(&mut leader.client().await, &generator.blocks(1, 20)).await;
        let home = copy_of(&leader, config).await;
        commit_all(&mut leader.client().await, &generator.blocks(21, 80)).await;
        extend(&leader, 101..=104).await;
        let blocks = leader.run("export URL --from 1").ok();
        leader.run("prune URL --keep 90").ok();

        let follower = follow(home, &leader.url);
        catches_up(&follower, &leader).await;
        assert_eq!(snapshots(&follower), 0.0, "{}", follower.home.log());
        assert_eq!(follower.run("export URL --from 1").ok(), blocks);
        let requests = follower.home.log().matches("fetching missed blocks").count();
        assert_eq!(requests > 1, config == small_room, "{}", follower.home.log());
        follower.stop().await.run("check store").ok();
    }
}

#[tokio::test]
async fn a_follower_on_a_lost_fork_goes_back_and_then_fetches() {
    let leader = Home::new(SHORT_WINDOW).serve();
    extend(&leader, 1..=10).await;
    commit(&mut leader.client().await, &one(11, "fork", "lost")).await;
    let home = copy_of(&leader, "").await;
    rewind(&mut leader.client().await, 10).await.unwrap();
    extend(&leader, 11..=30).await;

    let follower = follow(home, &leader.url);
    catches_up(&follower, &leader).await;
    assert_eq!(snapshots(&follower), 0.0);
    assert_eq!(follower.run("export URL --from 1").ok(), leader.run("export URL --from 1").ok());
}

#[tokio::test]
async fn a_leader_whose_history_starts_with_the_next_block_is_enough_unless_it_is_on_another_fork() {
    for is_forked in [false, true] {
        let leader = Home::new(SHORT_WINDOW).serve();
        extend(&leader, 1..=10).await;
        let home = copy_of(&leader, "").await;
        if is_forked {
            rewind(&mut leader.client().await, 9).await.unwrap();
            commit(&mut leader.client().await, &one(10, "fork", "won")).await;
        }
        extend(&leader, 11..=30).await;
        leader.run("prune URL --keep 20").ok();
        let leader = leader.stop().await.serve();

        let follower = follow(home, &leader.url);
        catches_up(&follower, &leader).await;
        let lowest = status(&mut follower.client().await).await.lowest_read;
        assert_eq!(lowest, Some(if is_forked { 11 } else { 1 }));
    }
}

#[tokio::test]
async fn a_missed_block_that_does_not_give_the_leaders_digest_is_never_committed() {
    for sends_digests in [true, false] {
        let leader = Home::new(SHORT_WINDOW).serve();
        extend(&leader, 1..=3).await;
        let home = copy_of(&leader, "").await;
        extend(&leader, 4..=7).await;
        commit(&mut leader.client().await, &one(8, "alice", "honest")).await;
        extend(&leader, 9..=20).await;

        let relay = Relay::to(&leader);
        relay.with(|rules| rules.replace = Some((b"honest", b"forged")));
        if !sends_digests {
            // The request for blocks 4 to 20, without `with_digests`, as a leader of release 0.1.1 sees it.
            relay.with(|rules| {
                rules.replace_in_requests = Some((b"\x10\x04\x18\x14\x20\x01", b"\x10\x04\x18\x14\x20\x00"))
            });
        }
        let follower = follow(home, &relay.url);
        stops(&follower, "digest mismatch at block 8").await;
        assert_eq!(follower.run("digest URL").ok(), leader.run("digest URL --at 7").ok());
        let asked = leader.metric(r#"colestore_rpc_duration_seconds_count{method="GetBlock",code="OK"}"#);
        assert_eq!(asked >= 5.0, !sends_digests, "{asked} digests were asked for one by one");
    }
}

#[tokio::test]
async fn a_fetch_serves_the_old_blocks_meanwhile_and_goes_on_after_a_kill() {
    let leader = Home::new(SHORT_WINDOW).serve();
    extend(&leader, 1..=3).await;
    let home = copy_of(&leader, "").await;
    add_bulk(&leader, 4).await;
    extend(&leader, 5..=15).await;
    let relay = Relay::to(&leader);
    relay.with(|rules| rules.stall_after = Some(PART_OF_THE_BULK));
    let follower = follow(home, &relay.url);
    eventually("the fetch stalls", async || relay.with(|rules| rules.stalled) >= 1).await;
    assert!(follower.page("/readyz").contains("fetching 12 missed blocks"));
    assert_eq!(follower.run("get URL height --text").ok(), "3");

    let follower = follow(kill(follower).await, &leader.url);
    catches_up(&follower, &leader).await;
    assert_eq!(snapshots(&follower), 0.0);
}

#[tokio::test]
async fn history_that_a_snapshot_costs_is_told_everywhere_or_stops_the_follower() {
    let leader = Home::new("store.keep_blocks = 3").serve();
    extend(&leader, 1..=3).await;
    let archive = copy_of(&leader, "").await;
    let pruned = copy_of(&leader, "store.keep_blocks = 10").await;
    extend(&leader, 4..=20).await;
    let strictly = ["--follow", &leader.url, "--stop-on-history-loss"];

    let pruned = pruned.serve_with(&strictly);
    catches_up(&pruned, &leader).await;
    assert!(!notices(&pruned).await.contains("history"), "it has no block that it would keep");

    let archive = archive.serve_with(&strictly);
    stops(&archive, "would lose the history of blocks 1 to 3").await;
    assert_eq!(archive.run("get URL height --text --at 1").ok(), "1");

    let home = archive.stop().await;
    home.write("log", "");
    let archive = follow(home, &leader.url);
    catches_up(&archive, &leader).await;
    let warning = "has lost the history of blocks 1 to 3";
    assert!(archive.home.log().lines().any(|line| line.contains("WARN") && line.contains(warning)));
    assert!(archive.run("status URL").ok().contains(warning));
    assert!(archive.page("/status.json").contains(warning));
    assert!(archive.page("/healthz").starts_with("HTTP/1.1 200"));
}
