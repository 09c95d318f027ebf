//! The consensus parameters of `serve`, as flags and in its file.

use serde_json::Value;

use crate::harness::*;

#[tokio::test]
async fn a_new_store_takes_the_files_parameters_and_the_flags_over_them() {
    let config = "consensus = { hash = 'sha256', group_size = 7, group_bytes = '1KiB', size_ratio = 3 }";
    let server = Home::without_store(config).serve_with(&["--group-size", "9"]);
    let params = status(&mut server.client().await).await.params.unwrap();
    assert_eq!((&*params.preset, &*params.hash, params.eras), ("classic", "sha256", None));
    assert_eq!((params.group_size, params.group_bytes, params.size_ratio, params.merge_delay), (9, 1024, 3, 3));
}

#[tokio::test]
async fn a_store_that_contradicts_the_settings_is_refused_before_it_is_pruned() {
    let server = Home::new("").serve_with(&["--preset", "classic", "--size-ratio", "2"]);
    commit_all(&mut server.client().await, &[one(1, "key", "old"), one(2, "key", "new")]).await;
    let home = server.stop().await;
    home.fail_to_serve("--preset compact --keep 1").fails(2, "its preset is classic, not compact");
    home.fail_to_serve("--group-size 25 --keep 1").fails(2, "the store has other consensus parameters");
    let status: Value = serde_json::from_str(&home.run("status store --json").ok()).unwrap();
    assert_eq!(status["lowest_read"], 1);
}

#[test]
fn wrong_parameters_create_no_store() {
    let home = Home::without_store("consensus.era_ratio = 1");
    home.fail_to_serve("").fails(2, "only the compact preset has an era ratio");
    home.fail_to_serve("--preset compact").fails(2, "the era ratio is 1, but must be from 2 to 64");
    assert!(!home.path("store").exists());
}

#[tokio::test]
async fn a_follower_stops_at_a_leader_that_contradicts_its_settings() {
    let leader = Home::new("").serve();
    commit(&mut leader.client().await, &one(1, "key", "value")).await;
    let follower = Home::without_store("consensus.group_size = 25").serve_with(&["--follow", &leader.url]);
    let cause = "the leader has other consensus parameters";
    eventually("the follower stops", async || follower.page("/healthz").contains(cause)).await;
}
