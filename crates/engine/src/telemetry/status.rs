//! What a store says of itself.

use std::path::PathBuf;

use crate::{Damage, Digest, Height, IoBackend, Params, Retention};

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
    /// The value cache and the buffer pool.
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

/// The value cache and the buffer pool, since the store was opened.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct CacheStatus {
    /// The most memory that they may use together.
    pub budget_bytes: u64,
    /// The memory that they use.
    pub resident_bytes: u64,
    /// Requests to the pool that found their page.
    pub hits: u64,
    /// Requests that did not.
    pub misses: u64,
    /// Pages dropped to make room.
    pub evictions: u64,
    /// Pages read from the disk.
    pub page_reads: u64,
    /// The keys in the value cache, with those that it knows to have no value.
    pub value_keys: u64,
    /// Its part of `resident_bytes`.
    pub value_bytes: u64,
    /// Gets that it answered. A get of a key that was written in the last two groups does not ask it.
    pub value_hits: u64,
    /// Gets that asked it, and had to go to the runs.
    pub value_misses: u64,
    /// Whether it is being filled from the runs.
    pub warming: bool,
}
