//! The part of the report that `assets/layout.js` draws: the groups, the levels, the eras and the jobs.

use colestore_engine::internal::{JobKind, JobOverview, Overview};
use colestore_engine::{EraStatus, RunsStatus, Status};
use serde::Serialize;

#[derive(Serialize)]
pub(super) struct Layout {
    size_ratio: u32,
    merge_delay: u32,
    group_memory_bytes: u64,
    dynamic_entries: u64,
    dynamic_filled: f64,
    waiting_entries: Option<u64>,
    /// From level 1 down. With eras, only the open era's runs are here.
    levels: Vec<Runs>,
    /// `None` under the `classic` preset.
    eras: Option<Eras>,
    jobs: Vec<Job>,
}

#[derive(Serialize)]
struct Runs {
    runs: u64,
    keys: u64,
    bytes: u64,
}

#[derive(Serialize)]
struct Eras {
    open_index: u64,
    open_groups: u64,
    expected_groups: u64,
    closed: Runs,
    bottom: Runs,
    retired: u64,
    kept: u64,
    kept_bytes: u64,
}

#[derive(Serialize)]
struct Job {
    kind: &'static str,
    /// For a merge, the level of the run that it makes.
    level: Option<u8>,
    progress: f64,
    has_failed: bool,
}

impl Layout {
    pub fn new(status: &Status, overview: &Overview) -> Self {
        let levels = overview.open_levels.iter();
        Self {
            size_ratio: status.params.size_ratio,
            merge_delay: status.params.merge_delay,
            group_memory_bytes: status.group_memory_bytes,
            dynamic_entries: overview.dynamic_entries,
            dynamic_filled: overview.dynamic_filled,
            waiting_entries: overview.waiting_entries,
            levels: levels.map(|level| Runs { runs: level.runs, keys: level.keys, bytes: level.bytes }).collect(),
            eras: status.eras.map(Eras::new),
            jobs: overview.jobs.iter().map(Job::new).collect(),
        }
    }
}

impl Eras {
    fn new(eras: EraStatus) -> Self {
        let runs = |status: RunsStatus| Runs { runs: status.runs, keys: status.keys, bytes: status.bytes };
        Self {
            open_index: eras.open_index,
            open_groups: eras.open_groups,
            expected_groups: eras.expected_groups,
            closed: runs(eras.closed),
            bottom: runs(eras.bottom),
            retired: eras.retired_eras,
            kept: eras.kept_eras,
            kept_bytes: eras.kept_bytes,
        }
    }
}

impl Job {
    fn new(job: &JobOverview) -> Self {
        let (kind, level) = match job.kind {
            JobKind::Flush => ("flush", None),
            JobKind::Merge(level) => ("merge", Some(level)),
            JobKind::Compaction => ("compaction", None),
            JobKind::Directory => ("directory", None),
        };
        Self { kind, level, progress: job.progress, has_failed: job.has_failed }
    }
}
