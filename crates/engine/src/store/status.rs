//! What a store says of itself.

use std::path::PathBuf;
use std::sync::Arc;

use colestore_runtime::{Backend, PAGE};

use super::{IoBackend, Store};
use crate::directory::Directory;
use crate::reorg::Tip;
use crate::run::Run;
use crate::state::Eras;
use crate::{Damage, Digest, Height, Params, Retention};

/// A store at one moment. Its heights are `None` before the first block.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// The newest block.
    pub height: Option<Height>,
    /// Its digest.
    pub digest: Digest,
    /// The lowest height that can be read.
    pub lowest_read: Option<Height>,
    /// The lowest height that a rewind can reach.
    pub lowest_rewind: Option<Height>,
    /// The start of the reorg window: the lowest block whose digest proofs can be made against.
    pub lowest_proof: Option<Height>,
    /// The consensus parameters.
    pub params: Params,
    /// How much history is kept.
    pub retention: Retention,
    /// The setting for the reorg window, in blocks.
    pub reorg_window: u64,
    /// The size of the store's files.
    pub disk_bytes: u64,
    /// The space left on their file system, or 0 if it does not tell.
    pub disk_free_bytes: u64,
    /// The log's directory, unless that is the store's own.
    pub log_dir: Option<PathBuf>,
    /// The back end in use.
    pub io_backend: IoBackend,
    /// What the operator should know, in words, such as the fallbacks in force.
    pub notices: Vec<String>,
    /// Why writes are refused or background work is failing, if so.
    pub failure: Option<String>,
    /// The damage that reads and background work have met since the store was opened: the first in each file, for up to
    /// 16 files.
    pub damage: Vec<Damage>,
    /// The memory of the dynamic and the waiting group.
    pub group_memory_bytes: u64,
    /// Flushes and merges that are not finished.
    pub pending_merges: u64,
    /// The runs that the digest covers, from level 1 to the deepest. Under `compact`, those of the open and the closed era.
    pub levels: Vec<LevelStatus>,
    /// The eras, under the `compact` preset.
    pub eras: Option<EraStatus>,
    /// The buffer pool.
    pub cache: CacheStatus,
}

/// The runs of one level.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct LevelStatus {
    /// The level, from 1.
    pub level: u8,
    /// How many runs it has.
    pub runs: u64,
    /// Their keys. A key counts once for each run that has it.
    pub keys: u64,
    /// The size of their files.
    pub bytes: u64,
}

/// The eras of a `compact` store.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct EraStatus {
    /// The index of the open era, from 0.
    pub open_index: u64,
    /// The groups that have arrived in the open era.
    pub open_groups: u64,
    /// The groups that it will have when it ends, if the rest are like those so far.
    pub expected_groups: u64,
    /// The runs of the open era.
    pub open: RunsStatus,
    /// The runs of the closed era.
    pub closed: RunsStatus,
    /// The bottom run beneath the closed era.
    pub bottom: RunsStatus,
    /// How many eras have retired, including those that are deleted.
    pub retired_eras: u64,
    /// How many of them are still on disk.
    pub kept_eras: u64,
    /// Their disk space, with their bottom runs and directories.
    pub kept_bytes: u64,
    /// The memory of the key directories, for all states in the reorg window.
    pub directory_memory_bytes: u64,
}

/// Some runs, added up.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct RunsStatus {
    /// How many there are.
    pub runs: u64,
    /// Their keys. A key counts once for each run that has it.
    pub keys: u64,
    /// The size of their files.
    pub bytes: u64,
}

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

/// The buffer pool since the store was opened.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct CacheStatus {
    /// The most memory that it may use.
    pub budget_bytes: u64,
    /// The memory that it uses.
    pub resident_bytes: u64,
    /// Requests that found their page.
    pub hits: u64,
    /// Requests that did not.
    pub misses: u64,
    /// Pages dropped to make room.
    pub evictions: u64,
    /// Pages read from the disk.
    pub page_reads: u64,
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
