//! Followers of followers. Readiness and lag rest on the server that takes the writes.

use super::*;

const IMPATIENT: &str = "follow.max_lag = '1s'";

async fn is_told(follower: &Served, cause: &str) {
    eventually(cause, async || follower.page("/readyz").contains(cause)).await;
}

#[tokio::test]
async fn followers_in_a_loop_are_not_ready_until_one_follows_a_server_that_takes_writes() {
    let writer = Home::new("").serve();
    extend(&writer, 1..=3).await;
    let relay = Relay::to(&writer);
    let mut first = follow(Home::without_store(IMPATIENT), &relay.url);
    let to_first = Relay::to(&first);
    let second = follow(Home::without_store(IMPATIENT), &to_first.url);
    catches_up(&second, &writer).await;

    // The leader's address comes to mean another server, as a virtual address does after a change of leader.
    for (target, cause) in [(&second, "one of 2 that follow each other"), (&first, "follows itself")] {
        relay.redirect(target);
        relay.hang_up();
        is_told(&first, cause).await;
        eventually("the second is not ready", async || !is_ready(&second)).await;
        assert!(first.run("status URL").ok().contains(cause));
    }
    to_first.close();
    relay.close();
    first = follow(first.stop().await, &relay.url);
    relay.redirect(&first);
    to_first.redirect(&first);
    is_told(&first, "follows itself").await;
    assert!(!is_ready(&second));

    relay.redirect(&writer);
    extend(&writer, 4..=5).await;
    catches_up(&second, &writer).await;
}

#[tokio::test]
async fn an_empty_follower_of_itself_says_so() {
    let relay = Relay::closed();
    let follower = follow(Home::without_store(""), &relay.url);
    relay.redirect(&follower);
    is_told(&follower, "follows itself").await;
    follower.run("get URL alice").fails(4, "no state yet");
}

#[tokio::test]
async fn a_cut_at_the_head_of_a_line_shows_at_its_end() {
    let writer = Home::new("").serve();
    extend(&writer, 1..=3).await;
    let relay = Relay::to(&writer);
    let first = follow(Home::without_store(""), &relay.url);
    let second = follow(Home::without_store(""), &first.url);
    let last = follow(Home::without_store(IMPATIENT), &second.url);
    catches_up(&last, &writer).await;

    relay.with(|rules| rules.cut = true);
    extend(&writer, 4..=5).await;
    is_told(&last, "out of touch with the server that takes the writes").await;
    assert!(last.metric("colestore_follower_lag_seconds") > 1.0);

    relay.with(|rules| rules.cut = false);
    catches_up(&last, &writer).await;
    eventually("the lag is gone", async || last.metric("colestore_follower_lag_seconds") == 0.0).await;
}
