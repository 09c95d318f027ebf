//! Works out a store's status.

pub(crate) mod overview;
pub mod replies;

use std::sync::Arc;

use colestore_runtime::{Backend, PAGE};

use super::Store;
use crate::directory::Directory;
use crate::reorg::Tip;
use crate::run::Run;
use crate::state::Eras;
use crate::{CacheStatus, EraStatus, IoBackend, LevelStatus, RunsStatus, Status};

impl RunsStatus {
    fn of<'a>(runs: impl IntoIterator<Item = &'a Arc<Run>>) -> Self {
        let add = |sum: Self, run: &Arc<Run>| Self {
            runs: sum.runs + 1,
            keys: sum.keys + run.body.meta.leaves,
            bytes: sum.bytes + run.disk_bytes(),
        };
        runs.into_iter().fold(Self::default(), add)
    }
}

impl EraStatus {
    fn of(eras: &Eras, tip: &Tip) -> Self {
        let retired = &eras.ended[..eras.ended.len().saturating_sub(1)];
        let window = tip.intervals.iter().filter_map(|interval| interval.layout.eras.as_ref());
        Self {
            open_index: eras.open.plan.index,
            open_groups: eras.open.directory.groups,
            expected_groups: eras.open.plan.expected_groups(&tip.state.context.params, eras.open.group_sizes()),
            open: RunsStatus::of(&eras.open.runs),
            closed: RunsStatus::of(eras.closed().into_iter().flat_map(|closed| &closed.era.runs)),
            bottom: RunsStatus::of(eras.closed().and_then(|closed| closed.bottom.as_ref())),
            retired_eras: eras.retired_count(),
            kept_eras: eras.retired_count() - eras.archive.spec.start,
            kept_bytes: eras.archive.disk_bytes()
                + RunsStatus::of(retired.iter().flat_map(|ended| ended.stored_runs())).bytes,
            directory_memory_bytes: Directory::memory(window.map(|eras| &eras.open.directory)),
        }
    }
}

impl Store {
    /// The store's heights, size and health. Never waits for a commit.
    pub fn status(&self) -> Status {
        let shared = &*self.shared;
        let context = &self.shared.context;
        let tip = shared.tip.load_full();
        let state = &tip.state;
        let pool = context.pool.stats();
        let in_levels = || state.layout.readable.iter().filter(|run| run.position().holds_blocks());
        let deepest = in_levels().map(|run| run.position().level).max().unwrap_or(0);
        let level = |level| {
            let RunsStatus { runs, keys, bytes } =
                RunsStatus::of(in_levels().filter(|run| run.position().level == level));
            LevelStatus { level, runs, keys, bytes }
        };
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
            levels: (1..=deepest).map(level).collect(),
            eras: state.layout.eras.as_ref().map(|eras| EraStatus::of(eras, &tip)),
            cache: CacheStatus {
                budget_bytes: shared.cache_budget,
                resident_bytes: pool.resident_bytes,
                hits: pool.hits,
                misses: pool.misses,
                evictions: pool.evictions,
                page_reads: pool.page_reads,
            },
        }
    }
}
