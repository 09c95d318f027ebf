//! Followers of a leader under the `compact` preset.

use super::*;
use crate::compact::{TINY_ERAS, eras};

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
