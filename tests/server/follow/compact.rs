//! Followers of a leader under the `compact` preset.

use super::*;
use crate::compact::eras;

#[tokio::test]
async fn a_follower_of_an_empty_compact_leader_follows_it_through_eras_and_a_fork() {
    let leader = Home::without_store(TINY_ERAS).serve();
    let follower = follow(Home::without_store(""), &leader.url);
    catches_up(&follower, &leader).await;
    extend(&leader, 1..=12).await;
    catches_up(&follower, &leader).await;

    let blocks = (6..=14).map(|height| encode(&bulky(height, 30, 4))).collect();
    leader.client().await.switch_fork(pb::SwitchForkRequest { ancestor: Some(5), blocks }).await.unwrap();
    catches_up(&follower, &leader).await;
    assert!(eras(&follower).await.retired_eras >= 4);

    // It reopens the store with the leader's parameters, though its own settings name none.
    let follower = follow(kill(follower).await, &leader.url);
    catches_up(&follower, &leader).await;
    assert_eq!(follower.run("prove URL height --at 3 --out proof").ok(), leader.run("digest URL").ok());
    assert_eq!(snapshots(&follower), 0.0);
    follower.stop().await.run("check store").ok();
}

#[tokio::test]
async fn a_snapshot_replaces_a_followers_store_with_its_retired_eras() {
    let leader = Home::without_store(&format!("{TINY_ERAS}store = {{ reorg_window = 2, keep_blocks = 12 }}")).serve();
    extend(&leader, 1..=12).await;
    let mut home = Home::without_store("consensus.preset = 'compact'\nstore.reorg_window = 2");
    for newest in [12, 30] {
        let follower = follow(home, &leader.url);
        catches_up(&follower, &leader).await;
        assert_eq!(snapshots(&follower), 1.0);
        // The leader deletes its old eras in the background.
        let agree = async || eras(&follower).await.kept_eras == eras(&leader).await.kept_eras;
        eventually("both keep the same eras", agree).await;
        assert_eq!(follower.run("history URL height").ok(), leader.run("history URL height").ok());
        home = follower.stop().await;
        home.run("check store").ok();
        // The follower falls behind the leader's history.
        extend(&leader, newest + 1..=newest + 18).await;
    }
}
