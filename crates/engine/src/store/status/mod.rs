//! Works out a store's status.

pub(crate) mod overview;
pub mod replies;

use std::sync::Arc;

use colestore_runtime::{Backend, PAGE};

use super::Store;
use crate::run::Run;
use crate::{CacheStatus, IoBackend, LevelStatus, RunsStatus, Status};

/// From level 1 to the deepest. A bottom run is in no level.
fn levels(runs: &[Arc<Run>]) -> Vec<LevelStatus> {
    let in_levels = || runs.iter().filter(|run| run.position().holds_blocks());
    let level = |level| {
        let RunsStatus { runs, keys, bytes } = RunsStatus::of(in_levels().filter(|run| run.position().level == level));
        LevelStatus { level, runs, keys, bytes }
    };
    (1..=in_levels().map(|run| run.position().level).max().unwrap_or(0)).map(level).collect()
}

impl Store {
    /// The store's heights, size and health. Never waits for a commit.
    pub fn status(&self) -> Status {
        let shared = &*self.shared;
        let context = &self.shared.context;
        let tip = shared.tip.load_full();
        let state = &tip.state;
        let window = tip.intervals.iter().map(|interval| &interval.layout.runs);
        let archived_bytes = state.layout.archive().map_or(0, |archive| archive.disk_bytes());
        let failure = context.check_running().err().or_else(|| state.layout.jobs().find_map(|job| job.failure()));
        Status {
            height: state.height(),
            digest: state.digest(),
            lowest_read: state.lowest_read(),
            lowest_rewind: tip.lowest_rewind(),
            lowest_proof: tip.window_start(),
            params: context.params,
            retention: tip.settings.retention,
            reorg_window: tip.settings.window,
            disk_bytes: context.run_bytes() + archived_bytes + shared.segments.disk_bytes() + PAGE as u64,
            disk_free_bytes: context.disk.free_space(&context.dir).unwrap_or(0),
            io_backend: if context.disk.backend() == Backend::Uring { IoBackend::Uring } else { IoBackend::Sync },
            log_dir: context.log_location().map(|location| location.dir.clone()),
            notices: context.disk.notices(),
            failure: failure.or_else(|| shared.maintenance.failure()).map(|error| error.to_string()),
            damage: context.damage(),
            group_memory_bytes: state.groups().map(|group| group.memory()).sum(),
            pending_merges: state.layout.jobs().filter(|job| !job.is_done()).count() as u64,
            levels: levels(state.layout.runs.readable()),
            eras: state.layout.runs.era_status(window, &context.params),
            cache: CacheStatus { warming: shared.caches.warmer.is_running(), ..context.cache.status() },
        }
    }
}
