//! What the status page shows. The JSON is private to the page, and may change with it.
//!
//! Heights are strings, since JavaScript's numbers lose digits above 2^53.

use colestore_engine::internal::overview;
use colestore_engine::{Height, Retention, Status};
use colestore_text::{Escaped, Size};
use serde::Serialize;

use super::activity::Charts;
use super::layout::Layout;
use crate::backup::BackupStatus;
use crate::state::Shared;
use crate::state::follower_status::{Contact, FollowerStatus};

/// The free space to keep beyond what the largest merge needs, as in the alert `ColestoreDiskLow`.
const SPARE_DISK_BYTES: u64 = 1 << 30;

#[derive(Serialize)]
pub(super) struct Report {
    version: &'static str,
    directory: String,
    /// `None` for a server that would take writes, but has failed.
    role: Option<&'static str>,
    preset: String,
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
    cached_values: u64,
    cache_is_warming: bool,
    layout: Layout,
    follower: Option<Follower>,
    backup: Option<Backup>,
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
    /// Seconds since the leader last answered, unless it is answering now or never has.
    silent_seconds: Option<f64>,
    /// `None` unless the leader is answering.
    leader_height: Option<String>,
    /// The leader answers, but is itself out of touch with the server that takes the writes.
    leader_is_cut_off: bool,
    /// `None` unless the whole line is in touch.
    lag_blocks: Option<u64>,
    lag_seconds: f64,
}

#[derive(Serialize)]
struct Backup {
    target: String,
    height: Option<String>,
    age_seconds: f64,
}

impl Report {
    pub fn new(shared: &Shared, charts: Option<Charts>) -> Self {
        let status = shared.store().status();
        let overview = overview(shared.store());
        let follower = shared.follower_status();
        let failure = shared.failure();
        let backup = shared.backup_status();
        let mut warnings = warnings(failure, &status, follower.as_ref(), shared.read_only);
        let backup_warning = backup.as_ref().and_then(BackupStatus::warning);
        warnings.extend(backup_warning.map(|text| Warning { is_failure: false, text: visible(&text) }));
        Self {
            version: env!("CARGO_PKG_VERSION"),
            directory: visible(&overview.dir.to_string_lossy()),
            role: role(shared, status.failure.is_some() || shared.crashed_thread.get().is_some()),
            preset: status.params.preset().to_string(),
            io_backend: status.io_backend.to_string(),
            warnings,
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
            cached_values: status.cache.value_keys,
            cache_is_warming: status.cache.warming,
            layout: Layout::new(&status, &overview),
            follower: follower.map(Follower::new),
            backup: backup.map(|backup| Backup {
                target: visible(&backup.target),
                height: decimal(backup.height),
                age_seconds: backup.age.as_secs_f64(),
            }),
            charts,
        }
    }
}

impl Follower {
    fn new(status: FollowerStatus) -> Self {
        let hears_leader = status.contact != Contact::None;
        Self {
            leader: visible(&status.leader),
            phase: status.phase.to_string(),
            silent_seconds: status.last_heard.filter(|_| !hears_leader).map(|time| time.as_secs_f64()),
            leader_height: decimal(status.leader_height).filter(|_| hears_leader),
            leader_is_cut_off: status.contact == Contact::LeaderOnly,
            lag_blocks: (status.contact == Contact::Source).then_some(status.lag_blocks),
            lag_seconds: status.lag.as_secs_f64(),
        }
    }
}

fn role(shared: &Shared, has_failed: bool) -> Option<&'static str> {
    if shared.follower.is_some() {
        Some("follower")
    } else if shared.embedded.is_some() {
        Some("embedded")
    } else if shared.read_only {
        Some("read-only")
    } else {
        (!has_failed).then_some("takes writes")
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
    others.extend(follower.into_iter().flat_map(FollowerStatus::warnings));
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
