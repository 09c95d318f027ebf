//! What the server's status page shows of a store beyond its `Status`. None of it is public API.

use std::path::PathBuf;
use std::sync::Arc;

use crate::LevelStatus;
use crate::run::{Position, Run};
use crate::store::Store;

/// The groups and the background work of a store at one moment.
pub struct Overview {
    /// The store's directory.
    pub dir: PathBuf,
    /// The entries in the dynamic group.
    pub dynamic_entries: u64,
    /// How near the dynamic group is to its seal, from 0 to 1.
    pub dynamic_filled: f64,
    /// The entries in the waiting group, or `None` before the first seal.
    pub waiting_entries: Option<u64>,
    /// The open era's runs, from level 1 to the deepest. Under `classic` those are all the runs.
    pub open_levels: Vec<LevelStatus>,
    /// The jobs that are not finished.
    pub jobs: Vec<JobOverview>,
}

/// What a job makes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JobKind {
    /// A run from the waiting group.
    Flush,
    /// A run of this level, from the oldest runs of the level before.
    Merge(u8),
    /// The next bottom run.
    Compaction,
    /// The key directory that covers the waiting group too.
    Directory,
}

impl JobKind {
    fn of(position: Position) -> Self {
        match position.level {
            _ if position.is_bottom() => Self::Compaction,
            _ if position.is_checkpoint() => Self::Directory,
            1 => Self::Flush,
            level => Self::Merge(level),
        }
    }
}

/// A job that is not finished.
pub struct JobOverview {
    /// What it makes.
    pub kind: JobKind,
    /// The share of its work that is done, from 0 to 1.
    pub progress: f64,
    /// Whether it has failed, and waits to be tried again.
    pub has_failed: bool,
}

/// Describes the newest state. Never waits for a commit.
pub fn overview(store: &Store) -> Overview {
    let tip = store.shared.tip.load_full();
    let state = &tip.state;
    let unfinished = state.layout.jobs().filter(|job| !job.is_done());
    let jobs = unfinished.map(|job| JobOverview {
        kind: JobKind::of(job.key.position),
        progress: job.progress(),
        has_failed: job.failure().is_some(),
    });
    Overview {
        dir: state.context.dir.clone(),
        dynamic_entries: state.dynamic.fill().entries,
        dynamic_filled: state.dynamic.fill().share(&state.context.params),
        waiting_entries: state.waiting.as_ref().map(|group| group.fill().entries),
        open_levels: levels(&state.layout.runs),
        jobs: jobs.collect(),
    }
}

fn levels(runs: &[Arc<Run>]) -> Vec<LevelStatus> {
    let deepest = runs.iter().map(|run| run.position().level).max().unwrap_or(0);
    let mut levels: Vec<_> = (1..=deepest).map(|level| LevelStatus { level, ..LevelStatus::default() }).collect();
    for run in runs {
        let level = &mut levels[usize::from(run.position().level) - 1];
        level.runs += 1;
        level.keys += run.body.meta.leaves;
        level.bytes += run.disk_bytes();
    }
    levels
}
