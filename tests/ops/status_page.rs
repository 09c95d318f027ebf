//! The status page in headless Chromium. `status_page.cjs` drives the browser, and has the checks.

use std::path::Path;

use colestore::{Block, Options, Params, Retention, Store};
use colestore_needs::needs;
use serde_json::{Value, json};

use crate::process;
use crate::support::{COLESTORE, Server, eventually, http_get, path, succeeds, tool};

fn check_in_browser(scenario: &str, server: &Server, expected: Value) {
    let mut node = tool("node");
    node.env("NODE_PATH", path("target/node/node_modules")).arg(path("tests/ops/status_page.cjs"));
    node.arg(scenario).arg(tool("chromium").get_program());
    succeeds(node.arg(format!("http://{}/", server.http)).arg(expected.to_string()));
}

fn serve(store: &Path, flags: &[&str]) -> Server {
    let mut command = process::command(COLESTORE);
    command.arg("serve").arg(store).args(flags);
    Server::spawn(command)
}

#[needs("chromium", "playwright-core")]
#[test]
fn the_page_shows_the_demo_at_work_wide_and_narrow() {
    let dir = tempfile::tempdir().unwrap();
    check_in_browser("demo", &Server::start(process::command(COLESTORE), dir.path()), Value::Null);
}

#[cfg(feature = "backup")]
#[needs("chromium", "playwright-core")]
#[test]
fn the_page_says_how_far_the_backup_reaches() {
    let dir = tempfile::tempdir().unwrap();
    Store::open(dir.path().join("store")).unwrap().commit(Block::new(1).put("alice", "100")).unwrap();
    let server = serve(&dir.path().join("store"), &["--backup", dir.path().join("backups").to_str().unwrap()]);
    check_in_browser("backup", &server, Value::Null);
}

#[needs("chromium", "playwright-core")]
#[test]
fn the_page_draws_the_eras_that_the_status_reports() {
    let dir = tempfile::tempdir().unwrap();
    let mut params = Params::compact();
    params.group_size = 2;
    let store = Options::new().params(params).retention(Retention::Blocks(30)).create(&dir).unwrap();
    for height in 1..=60 {
        store.commit(Block::new(height).put("alice", "100").put(format!("key {}", height % 4), "1")).unwrap();
    }
    store.wait_for_merges().unwrap();
    let eras = store.status().eras.unwrap();
    assert!(eras.open.runs > 0 && (1..eras.retired_eras).contains(&eras.kept_eras), "{eras:?}");
    drop(store);

    let expected = json!({
        "open": eras.open_index,
        "openRuns": eras.open.runs,
        "closedRuns": eras.closed.runs,
        "liveKeys": 5,
        "retired": eras.retired_eras,
        "kept": eras.kept_eras,
    });
    check_in_browser("eras", &serve(dir.path(), &[]), expected);
}

#[needs("chromium", "playwright-core")]
#[test]
fn a_follower_shows_its_exact_block_its_path_as_text_and_that_it_lost_its_leader() {
    let dir = tempfile::tempdir().unwrap();
    let leader_dir = dir.path().join("leader");
    // JavaScript's numbers cannot hold this height.
    let newest = Store::open(&leader_dir).unwrap().commit(Block::new((1 << 53) + 1).put("alice", "100")).unwrap();
    let leader = serve(&leader_dir, &[]);
    let follower_dir = dir.path().join("<img src=x onerror=alert(1)>&amp;");
    let follower = serve(&follower_dir, &["--follow", &leader.grpc_url]);
    eventually(|| http_get(&follower.http, "/readyz"));
    drop(leader.process);

    let expected = json!({
        "height": "9,007,199,254,740,993",
        "digest": newest.digest.to_string(),
        "directory": follower_dir,
        "leader": leader.grpc_url,
    });
    check_in_browser("followerWithoutLeader", &follower, expected);
}

#[needs("chromium", "playwright-core")]
#[test]
fn the_page_shows_an_empty_store_failures_as_text_and_a_lost_connection() {
    let dir = tempfile::tempdir().unwrap();
    let config = dir.path().join("colestore.toml");
    std::fs::write(&config, "metrics.enabled = false").unwrap();
    let server = serve(&dir.path().join("store"), &["--config", config.to_str().unwrap()]);
    check_in_browser("emptyStoreAndFailures", &server, Value::Null);
}

#[needs("chromium", "playwright-core")]
#[test]
fn the_page_asks_for_a_token_and_keeps_it_for_the_tab() {
    let dir = tempfile::tempdir().unwrap();
    check_in_browser("token", &serve(&dir.path().join("store"), &[]), Value::Null);
}
