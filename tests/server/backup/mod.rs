//! The `backup` commands, `serve --backup` and `serve --bootstrap`. The tests of `crates/backup` cover the library.

mod bootstrap;
mod commands;
mod continuous;
#[allow(dead_code, reason = "the library's tests use the rest")]
#[path = "../../../crates/backup/tests/backup/support/http.rs"]
mod http;
#[allow(dead_code, reason = "the library's tests use the rest")]
#[path = "../../../crates/backup/tests/backup/support/seaweed.rs"]
mod seaweed;

use std::ops::RangeInclusive;

use colestore::Height;
use serde_json::Value;

use crate::harness::*;

/// Commits blocks that each fill a group. Another `fork` gives other blocks.
async fn extend(server: &Served, heights: RangeInclusive<Height>, fork: &str) {
    let block = |height| bulky(height, 24, 8).put("fork", fork).clone();
    commit_all(&mut server.client().await, &heights.map(block).collect::<Vec<_>>()).await;
}

fn json(ran: Ran) -> Value {
    serde_json::from_str(&ran.ok()).unwrap()
}

fn digest_at(server: &Served, height: Height) -> String {
    server.run(&format!("digest URL --at {height}")).ok()
}

/// Waits until the target's newest block is the server's.
async fn is_backed_up(server: &Served, target: &str) {
    let digest = server.run("digest URL").ok();
    let is_listed = |ran: Ran| ran.code == Some(0) && json(ran)["digest"] == digest;
    eventually("the backup has the newest block", async || {
        is_listed(server.run(&format!("backup list {target} --json")))
    })
    .await;
}
