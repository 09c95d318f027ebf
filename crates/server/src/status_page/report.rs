//! What the status page shows. The JSON is private to the page, and may change with it.
//!
//! Heights are strings, since JavaScript's numbers lose digits above 2^53.

use colestore_engine::internal::overview;
use colestore_engine::{Height, Retention, Status};
use colestore_text::{Escaped, Size};
use serde::Serialize;

use super::activity::Charts;
use super::layout::Layout;
use crate::follower_status::{FollowerStatus, Phase};
use crate::state::Shared;

/// The free space to keep beyond what the largest merge needs, as in the alert `ColestoreDiskLow`.
const SPARE_DISK_BYTES: u64 = 1 << 30;

#[derive(Serialize)]
pub(super) struct Report {
    version: &'static str,
    directory: String,
    read_only: bool,
    io_backend: String,
    warnings: Vec<Warning>,

    height: Option<String>,
    digest: String,
    lowest_read: Option<String>,
    lowest_rewind: Option<String>,
    /// `None` for an archive.
    keep_blocks: Option<String>,

    disk_bytes: u64,
    disk_free_bytes: u64,
    cache_bytes: u64,
    cache_budget_bytes: u64,
    layout: Layout,
    follower: Option<Follower>,
    /// `None` if metrics are turned off.
    charts: Option<Charts>,
}

#[derive(Debug, PartialEq, Serialize)]
struct Warning {
    /// Whether `/healthz` fails for it.
    is_failure: bool,
    text: String,
}

#[derive(Serialize)]
struct Follower {
    leader: String,
    phase: String,
    leader_height: Option<String>,
    lag_blocks: u64,
    lag_seconds: f64,
}

impl Report {
    pub fn new(shared: &Shared, charts: Option<Charts>) -> Self {
        let status = shared.store().status();
        let overview = overview(shared.store());
        let follower = shared.follower_status();
        Self {
            version: env!("CARGO_PKG_VERSION"),
            directory: visible(&overview.dir.to_string_lossy()),
            read_only: shared.read_only,
            io_backend: status.io_backend.to_string(),
            warnings: warnings(shared.failure(), &status, follower.as_ref(), shared.read_only),
            height: decimal(status.height),
            digest: status.digest.to_string(),
            lowest_read: decimal(status.lowest_read),
            lowest_rewind: decimal(status.lowest_rewind),
            keep_blocks: match status.retention {
                Retention::Blocks(blocks) => Some(blocks.to_string()),
                _ => None,
            },
            disk_bytes: status.disk_bytes,
            disk_free_bytes: status.disk_free_bytes,
            cache_bytes: status.cache.resident_bytes,
            cache_budget_bytes: status.cache.budget_bytes,
            layout: Layout::new(&status, &overview),
            follower: follower.map(|follower| Follower {
                leader: visible(&follower.leader),
                phase: follower.phase.to_string(),
                leader_height: decimal(follower.leader_height),
                lag_blocks: follower.lag_blocks,
                lag_seconds: follower.lag.as_secs_f64(),
            }),
            charts,
        }
    }
}

/// The failure, if there is one, and then whatever else the operator should know.
fn warnings(
    failure: Option<String>,
    status: &Status,
    follower: Option<&FollowerStatus>,
    read_only: bool,
) -> Vec<Warning> {
    let mut others = status.notices.clone();
    // A follower that has stopped is a failure already.
    if let Some(follower) = follower.filter(|follower| follower.phase != Phase::Stopped)
        && (!follower.caught_up || follower.problem.is_some())
    {
        others.push(format!("this follower is {follower}"));
    }
    // A merge writes its output before its inputs are deleted. A file system that does not tell its free space gives 0.
    let largest_level = status.levels.iter().map(|level| level.bytes).max().unwrap_or(0);
    let compaction = status.eras.map_or(0, |eras| eras.closed.bytes + eras.bottom.bytes);
    let needed = largest_level.max(compaction) + SPARE_DISK_BYTES;
    if !read_only && (1..needed).contains(&status.disk_free_bytes) {
        let free = Size(status.disk_free_bytes);
        others.push(format!("the disk has only {free} free; keep {} free for the largest merge", Size(needed)));
    }
    let failure = failure.iter().map(|text| Warning { is_failure: true, text: visible(text) });
    failure.chain(others.iter().map(|text| Warning { is_failure: false, text: visible(text) })).collect()
}

fn decimal(height: Option<Height>) -> Option<String> {
    height.map(|height| height.to_string())
}

/// Spells out control characters, and those that would reorder the text around them.
fn visible(text: &str) -> String {
    Escaped(text).to_string()
}

#[cfg(test)]
mod tests {
    use colestore_engine::{LevelStatus, Store};

    use super::*;

    #[test]
    fn a_failure_comes_before_fallbacks_and_a_low_disk() {
        let dir = tempfile::tempdir().unwrap();
        let mut status = Store::open(&dir).unwrap().status();
        let mut level = LevelStatus::default();
        level.bytes = 2 << 30;
        status.levels = vec![level];
        status.notices.clear();
        status.disk_free_bytes = 3 << 30;
        assert_eq!(warnings(None, &status, None, false), []);

        status.disk_free_bytes -= 1;
        assert_eq!(warnings(None, &status, None, true), [], "a read-only server never merges");
        status.notices.push("no io_uring".into());
        let found = warnings(Some("cannot sync a\u{202e}b".into()), &status, None, false);
        assert_eq!(found[0], Warning { is_failure: true, text: "cannot sync a\\u{202e}b".into() });
        assert_eq!(found[1], Warning { is_failure: false, text: "no io_uring".into() });
        assert!(found[2].text.starts_with("the disk has only"), "{found:?}");
    }
}
