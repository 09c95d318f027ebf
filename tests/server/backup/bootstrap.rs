//! `serve --follow URL --bootstrap TARGET`.

use std::fs;
use std::sync::Arc;

use colestore::Digest;
use parking_lot::Mutex;

use super::{digest_at, extend, http, is_backed_up};
use crate::follow::{catches_up, kill};
use crate::harness::*;

/// A leader with the blocks up to 12, and in its `backups` a snapshot of block 4 and two files of the blocks since.
async fn backed_up_leader() -> Served {
    let leader = Home::new("store.reorg_window = 4").serve();
    for heights in [1..=4, 5..=8, 9..=12] {
        extend(&leader, heights, "a").await;
        leader.run("backup create URL backups").ok();
    }
    leader
}

fn backups_of(server: &Served) -> String {
    server.home.path("backups").display().to_string()
}

fn bootstrap(leader: &Served, target: &str, flags: &[&str]) -> Served {
    Home::without_store("").serve_with(&[&["--follow", &leader.url, "--bootstrap", target], flags].concat())
}

async fn logs(server: &Served, line: &str) {
    eventually(&format!("the log has {line:?}"), async || server.home.log().contains(line)).await;
}

#[tokio::test]
async fn a_follower_starts_below_a_fork_that_the_backups_have_missed_and_takes_no_snapshot_of_its_leader() {
    let leader = backed_up_leader().await;
    rewind(&mut leader.client().await, 10).await.unwrap();
    extend(&leader, 11..=30, "b").await;
    let follower = bootstrap(&leader, &backups_of(&leader), &["--backup", "its-own"]);
    catches_up(&follower, &leader).await;
    extend(&leader, 31..=32, "b").await;
    catches_up(&follower, &leader).await;
    assert!(follower.home.log().contains(&format!("height=10 digest={}", digest_at(&leader, 10))));
    assert!(!follower.home.log().contains("downloading") && !follower.home.path("store/snapshot.bootstrap").exists());
    is_backed_up(&follower, "its-own").await;

    // Once it has blocks, the flag does nothing.
    let follower = follower.stop().await.serve_with(&["--follow", &leader.url, "--bootstrap", "absent"]);
    extend(&leader, 33..=33, "b").await;
    catches_up(&follower, &leader).await;
}

#[tokio::test]
async fn a_trusted_digest_is_found_in_the_backups_or_waited_for_and_any_other_stops_the_follower() {
    let leader = backed_up_leader().await;
    extend(&leader, 13..=20, "a").await;
    let target = backups_of(&leader);
    let old = bootstrap(&leader, &target, &["--digest", &digest_at(&leader, 7)]);
    let recent = bootstrap(&leader, &target, &["--digest", &digest_at(&leader, 19)]);
    let wrong = bootstrap(&leader, &target, &["--digest", &Digest([7; 32]).to_string()]);

    catches_up(&old, &leader).await;
    assert!(old.home.log().contains("height=7 digest="));
    logs(&wrong, "STOPPED FOLLOWING").await;
    assert_eq!(status(&mut wrong.client().await).await.height, None);
    logs(&recent, "to reach block 19").await;
    leader.run("backup create URL backups").ok();
    catches_up(&recent, &leader).await;
    assert!(recent.home.log().contains("height=19 digest=") && !recent.home.log().contains("downloading"));
}

#[tokio::test]
async fn another_chains_backups_stop_a_follower_and_those_that_the_leader_has_outrun_give_way_to_its_snapshot() {
    let leader = backed_up_leader().await;
    let stranger = Home::new("").serve();
    extend(&stranger, 1..=12, "other").await;
    let misled = bootstrap(&stranger, &backups_of(&leader), &[]);
    logs(&misled, "are not of the leader's chain").await;
    assert!(misled.home.log().contains("STOPPED FOLLOWING") && misled.home.log().contains(&leader.url));

    extend(&leader, 13..=40, "a").await;
    leader.run("prune URL --keep 5").ok();
    let follower = bootstrap(&leader, &backups_of(&leader), &[]);
    catches_up(&follower, &leader).await;
    assert!(follower.home.log().contains("starts from the leader's snapshot"));
}

#[tokio::test]
async fn a_bootstrap_from_a_web_server_goes_on_after_a_kill_without_fetching_again() {
    let leader = backed_up_leader().await;
    let dir = leader.home.path("backups");
    // Each `backup create` is a term, so this is the snapshot, which is fetched after the first block file.
    let refused = Arc::new(Mutex::new(Some("/objects/1-")));
    let served = Arc::new(Mutex::new(Vec::new()));
    let port = http::serve({
        let refused = refused.clone();
        let served = served.clone();
        move |request| match fs::read(dir.join(&request.path[1..])) {
            _ if refused.lock().is_some_and(|path| request.path.starts_with(path)) => http::reply("503 Busy", b""),
            Ok(bytes) => {
                served.lock().push(request.path.clone());
                http::reply("200 OK", &bytes)
            }
            Err(_) => http::reply("404 Not Found", b""),
        }
    });
    let target = format!("http://127.0.0.1:{port}");
    let follower = bootstrap(&leader, &target, &[]);
    logs(&follower, "a fetch from the backups failed").await;
    assert!(follower.page("/readyz").contains("restoring a backup") && follower.page("/healthz").contains("200 OK"));

    let home = kill(follower).await;
    assert!(served.lock().drain(..).any(|path| path.starts_with("/objects/2-")));
    *refused.lock() = None;
    let follower = home.serve_with(&["--follow", &leader.url, "--bootstrap", &target]);
    catches_up(&follower, &leader).await;
    assert!(!served.lock().iter().any(|path| path.starts_with("/objects/2-")), "the blocks were fetched again");
}
