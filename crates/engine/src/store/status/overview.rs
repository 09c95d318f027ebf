//! What the server's status page shows of a store beyond its `Status`. None of it is public API.

use std::path::PathBuf;

use super::levels;
use crate::LevelStatus;
use crate::merge::JobKind;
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
    let jobs = unfinished.filter_map(|job| {
        Some(JobOverview { kind: job.kind?, progress: job.progress(), has_failed: job.failure().is_some() })
    });
    Overview {
        dir: state.context.dir.clone(),
        dynamic_entries: state.dynamic.fill().entries,
        dynamic_filled: state.dynamic.fill().share(&state.context.params),
        waiting_entries: state.waiting.as_ref().map(|group| group.fill().entries),
        open_levels: levels(state.layout.runs.open()),
        jobs: jobs.collect(),
    }
}
