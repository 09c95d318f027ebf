//! `check URL`, and a server that scrubs itself.

use std::fs;
use std::os::unix::fs::FileExt;

use colestore::Options;
use serde_json::Value;

use crate::common::presets::compact;
use crate::harness::*;

/// A home whose store has archived eras.
fn home_with_archive(config: &str) -> Home {
    let home = Home::with_params(compact(small_params()), config);
    let store = Options::new().reorg_window(2).open(home.path("store")).unwrap();
    store.commit_many(&(1..=30).map(|height| bulky(height, 24, 100)).collect::<Vec<_>>()).unwrap();
    store.wait_for_merges().unwrap();
    home
}

/// Damages the hash file of an archived run, which no read or merge would meet. Returns the file's name.
fn damage_archive(home: &Home) -> String {
    let entries = |dir| fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let mut files = entries(home.path("store/retired")).flat_map(entries);
    let path = files.find(|path| path.extension().is_some_and(|extension| extension == "hash")).unwrap();
    let file = fs::File::options().write(true).open(&path).unwrap();
    file.write_all_at(b"damage", 100).unwrap();
    file.sync_data().unwrap();
    path.file_name().unwrap().to_str().unwrap().to_owned()
}

#[tokio::test]
async fn a_running_server_is_checked_like_a_directory_and_then_knows_its_damage() {
    let home = home_with_archive("");
    let offline: Value = home.run("check store --json").ok().parse().unwrap();
    let server = home.serve();
    server.run("check store").fails(4, "give its server's URL");
    let live: Value = server.run("check URL --json").ok().parse().unwrap();
    assert!(["ok", "height", "digest"].iter().all(|field| live[field] == offline[field]), "{live} {offline}");
    // Only the log's spare segments are not read.
    let [live_files, files] = [&live, &offline].map(|report| report["files"].as_u64().unwrap());
    assert!(live_files > 50 && (live_files..live_files + 4).contains(&files), "{live} {offline}");

    let name = damage_archive(&server.home);
    assert!(server.page("/healthz").starts_with("HTTP/1.1 200"));
    let checked = server.run("check URL");
    checked.fails(1, "the store is damaged");
    assert!(checked.stdout.contains(&format!("{name} at offset 0")), "{checked:?}");
    let health = server.page("/healthz");
    assert!(health.starts_with("HTTP/1.1 503") && health.contains(&name), "{health}");
    commit(&mut server.client().await, &one(31, "a", "1")).await;
}

#[tokio::test]
async fn a_scrub_starts_again_and_finds_damage_that_came_after_its_last_pass() {
    let server = home_with_archive("store.scrub_interval = '100ms'").serve();
    eventually("two scrubs finish", async || server.home.log().matches("scrub finished").count() >= 2).await;
    let name = damage_archive(&server.home);
    eventually("a scrub finds the damage", async || server.home.log().contains("scrub found damage")).await;
    assert!(server.page("/healthz").contains(&name));
    server.stop().await;
}

#[tokio::test]
async fn a_slow_scrub_does_not_keep_a_server_from_stopping() {
    let server = home_with_archive("").serve_with(&["--scrub-interval", "365d", "--read-only"]);
    server.run("check URL").ok();
    assert!(!server.stop().await.log().contains("ended early"));
}
