//! What all parts of one open store share: its directory, disk, caches and parameters, and whether it has halted.

pub(crate) mod activity;
mod damage;
mod deletion;
mod format;
mod helpers;
mod log_location;
mod scale;
mod signal;

use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use colestore_runtime::{Backend, Disk, Errands, Fetcher, Lock, Pool};

use self::activity::CommitActivity;
use self::damage::KnownDamage;
use self::deletion::RunSpace;
pub(crate) use self::format::{
    COMPACT_VERSION, FORMAT_VERSION, PARTS_VERSION, check_version, era_params, missing_is_damage, preset_of_snapshot,
    snapshot_version,
};
pub(crate) use self::helpers::Helpers;
pub(crate) use self::log_location::LogLocation;
pub(crate) use self::scale::Scale;
use self::signal::WorkSignal;
use crate::cache::Cache;
use crate::{Error, Params, Result};

const MAX_WAITING_HINTS: usize = 8;

pub(crate) struct StoreContext {
    pub(crate) disk: Disk,
    pub(crate) pool: Pool,
    pub(crate) cache: Cache,
    /// Reads the keys that `Snapshot::prefetch` names, and the filters of large runs.
    pub(crate) prefetcher: Errands,
    /// Without merge threads, whoever needs background work done does it.
    pub(crate) has_merge_threads: AtomicBool,
    /// Reads the pages that async reads miss. Its threads start with the first such read.
    pub(crate) async_fetcher: OnceLock<Fetcher>,
    pub(crate) helpers: Helpers,
    pub(crate) scale: Scale,
    pub(crate) dir: PathBuf,
    pub(crate) params: Params,
    /// Random for each store. It seeds key hashes and checksums, and never reaches the digest.
    pub(crate) seed: u64,
    /// Whether the directory must stay as it is. A run that is missing there is then built in temporary files.
    pub(crate) read_only: bool,
    /// The height below which merges may prune. It rises only once the block that allows it is durable.
    pub(crate) floor: AtomicU64,
    pub(crate) next_run_id: AtomicU64,
    pub(crate) work_signal: WorkSignal,
    pub(crate) activity: CommitActivity,
    run_space: RunSpace,
    damage: KnownDamage,
    halted: OnceLock<String>,
    log_location: OnceLock<(LogLocation, Lock)>,
    _lock: Lock,
}

impl StoreContext {
    pub(crate) fn new(
        disk: Disk,
        dir: &Path,
        lock: Lock,
        params: Params,
        seed: u64,
        (cache, pool): (Cache, Pool),
    ) -> Self {
        Self {
            pool,
            cache,
            prefetcher: Errands::new("colestore-prefetch", MAX_WAITING_HINTS),
            has_merge_threads: AtomicBool::new(false),
            async_fetcher: OnceLock::new(),
            helpers: Helpers::new(0, 0, 0),
            scale: Scale::NORMAL,
            activity: CommitActivity::new(disk.backend()),
            disk,
            dir: dir.to_owned(),
            params,
            seed,
            read_only: false,
            floor: AtomicU64::new(0),
            next_run_id: AtomicU64::new(1),
            work_signal: WorkSignal::new(),
            run_space: RunSpace::default(),
            damage: KnownDamage::default(),
            halted: OnceLock::new(),
            log_location: OnceLock::new(),
            _lock: lock,
        }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.join(name)
    }

    pub(crate) fn have_cache_tended(&self) {
        match self.has_merge_threads.load(Relaxed) {
            true => self.work_signal.notify(),
            false => while self.cache.tend() {},
        }
    }

    /// Gives the prefetcher some work, and returns whether it took that. The simulator has no threads, so it is done at once.
    pub(crate) fn send_errand(&self, errand: impl FnOnce() + Send + 'static) -> bool {
        if self.disk.backend() != Backend::Simulated {
            return self.prefetcher.send(errand);
        }
        errand();
        true
    }

    /// Deletes a file that may not exist.
    pub(crate) fn remove(&self, path: &Path) -> Result<()> {
        match self.disk.remove(path) {
            Err(colestore_runtime::Error::Io { source, .. }) if source.kind() == std::io::ErrorKind::NotFound => Ok(()),
            result => Ok(result?),
        }
    }

    /// Passes on the result of a sync or another step whose failure leaves the disk's contents unknown. If it failed,
    /// this also halts the store.
    pub(crate) fn synced<T>(&self, result: colestore_runtime::Result<T>) -> Result<T> {
        result.map_err(Error::from).inspect_err(|error| self.halt(error))
    }

    pub(crate) fn halt(&self, cause: &impl ToString) {
        if self.halted.set(cause.to_string()).is_ok() {
            tracing::error!(cause = cause.to_string(), "writes are refused until the store is reopened");
        }
    }

    /// Halts the store if a look at its files has found one that is no longer in its place.
    pub(crate) fn halt_if_lost(&self, lost: Result<Option<PathBuf>>) -> Result<()> {
        let Some(path) = lost? else { return Ok(()) };
        self.halt(&format!(
            "another program deleted, moved or replaced {}, and the store will not open without it; \
             put it back, or take a snapshot before you stop this process",
            path.display()
        ));
        self.check_running()
    }

    /// Halts a store that is still being restored. That is no failure, so nothing is logged.
    pub(crate) fn cancel(&self) {
        let _ = self.halted.set("the restore was cancelled".to_owned());
    }

    pub(crate) fn check_running(&self) -> Result<()> {
        self.halted.get().map_or(Ok(()), |cause| Err(Error::Halted { cause: cause.clone() }))
    }

    /// The error for files that are each intact but do not fit together.
    pub(crate) fn inconsistent(&self, cause: &'static str) -> Error {
        Error::damaged(&self.dir, 0, cause)
    }
}
