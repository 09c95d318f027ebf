//! How to open a store: its parameters if it is new, and the local settings.

use std::fmt;
use std::path::PathBuf;

use colestore_runtime::{Backend, Disk, Pool, SimDisk, cores};

use crate::cache::Cache;
use crate::context::{Helpers, Scale};
use crate::settings::{Pinning, Settings, validate_retention};
use crate::{Error, IoBackend, Params, Result, Retention, telemetry};

const MAX_MERGE_THREADS: usize = 256;
const DEFAULT_WINDOW: u64 = 128;
const DEFAULT_CACHE_BYTES: u64 = 256 << 20;
/// More threads than this gain little by default, since part of a commit is serial.
const MAX_DEFAULT_HASH_THREADS: usize = 7;
const MAX_HASH_THREADS_PER_CPU: usize = 4;
/// By default, background work leaves most CPUs to the program that executes blocks.
const CPUS_PER_MERGE_THREAD: usize = 4;
/// More threads than these would wait for the disk.
const MAX_DEFAULT_MERGE_THREADS: usize = 8;
const MAX_DEFAULT_BULK_THREADS: usize = 15;

/// Opens, creates, restores or checks a store. Only [`params`](Self::params) affects digests.
#[derive(Clone, Default)]
#[must_use]
pub struct Options {
    pub(crate) params: Option<Params>,
    retention: Option<Retention>,
    window: Option<u64>,
    cache_bytes: Option<u64>,
    caches_values: Option<bool>,
    pub(crate) warms_cache: Option<bool>,
    backend: Option<IoBackend>,
    merge_cores: Option<Vec<usize>>,
    merge_threads: Option<usize>,
    hash_threads: Option<usize>,
    pinning: Pinning,
    pub(crate) log_dir: Option<PathBuf>,
    pub(crate) replaces_log: bool,
    pub(crate) read_only: bool,
    simulated: Option<SimDisk>,
}

impl Options {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// The consensus parameters of a new store. An existing store with others is refused.
    pub fn params(self, params: Params) -> Self {
        Self { params: Some(params), ..self }
    }

    /// How much history to keep. The store remembers it; a new one is an archive.
    pub fn retention(self, retention: Retention) -> Self {
        Self { retention: Some(retention), ..self }
    }

    /// How many blocks can be rewound without rebuilding runs, and have proofs made against their digests. The store
    /// remembers it; a new one has 128. A shorter retention shortens it.
    pub fn reorg_window(self, blocks: u64) -> Self {
        Self { window: Some(blocks), ..self }
    }

    /// Keeps the log in this directory. On a device of its own, flushes and merges cannot delay a commit's sync.
    ///
    /// The store remembers it, so later opens need not name it. A writer moves the log to a directory that is new or
    /// empty, or back to the store's own. A directory that already holds this store's log is taken as its new place.
    /// Without its log a store does not open, and fails with [`Error::LogUnavailable`].
    pub fn log_dir(self, dir: impl Into<PathBuf>) -> Self {
        Self { log_dir: Some(dir.into()), ..self }
    }

    /// Lets the log replace that of an earlier store in the same directory, as a follower must after it has installed a
    /// snapshot. Not part of the stable API.
    #[doc(hidden)]
    pub fn replaces_log(self, replaces_log: bool) -> Self {
        Self { replaces_log, ..self }
    }

    /// The memory for cached values and pages together: 256 MiB by default. A value that the caller holds may keep its
    /// 4 KiB page alive.
    pub fn cache_bytes(self, bytes: u64) -> Self {
        Self { cache_bytes: Some(bytes), ..self }
    }

    /// Whether keys' latest values are cached, which they are by default. If not, the buffer pool gets their memory.
    pub fn value_cache(self, is_on: bool) -> Self {
        Self { caches_values: Some(is_on), ..self }
    }

    /// With `true`, a merge thread fills the value cache from the newest runs as soon as the store opens. With `false`,
    /// only reads fill it. By default, the thread starts once a thousand reads have missed.
    pub fn warm_cache(self, at_once: bool) -> Self {
        Self { warms_cache: Some(at_once), ..self }
    }

    /// The I/O back end: io_uring by default. Where the kernel refuses that, the store falls back and its status says so.
    pub fn io_backend(self, backend: IoBackend) -> Self {
        Self { backend: Some(backend), ..self }
    }

    /// One merge thread is pinned to each of these CPUs. See [`merge_threads`](Self::merge_threads) for the default.
    pub fn merge_cores(self, cpus: impl IntoIterator<Item = usize>) -> Self {
        Self { merge_cores: Some(cpus.into_iter().collect()), ..self }
    }

    /// How many threads flush and merge: 1 to 256. Each runs on a CPU of its own, counted from the last, if
    /// [`pinning`](Self::pinning) allows. With [`merge_cores`](Self::merge_cores), the threads take those CPUs in turn.
    ///
    /// The default is one for every four CPUs that the process may use, from one to eight. A compaction uses that many at once.
    pub fn merge_threads(self, threads: usize) -> Self {
        Self { merge_threads: Some(threads), ..self }
    }

    /// How many threads help the caller to hash a block of more than a thousand writes. They start with the first such
    /// block, and are never pinned. The default is one for each further CPU that the process may use, up to seven.
    pub fn hash_threads(self, threads: usize) -> Self {
        Self { hash_threads: Some(threads), ..self }
    }

    /// Whether merge threads are pinned to their CPUs: [`Pinning::Auto`] by default.
    pub fn pinning(self, pinning: Pinning) -> Self {
        Self { pinning, ..self }
    }

    /// Opens without writes or lasting threads. Many read-only handles can share a store, but none can share it with a writer.
    ///
    /// It needs no permission to write, also after a crash. A run that the crash left unrecorded is built again in
    /// unnamed files in the system's temporary directory, or in memory if that cannot hold such files.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// Puts the store on a simulated disk, without threads. Not part of the stable API.
    #[doc(hidden)]
    pub fn simulated(self, disk: &SimDisk) -> Self {
        Self { simulated: Some(disk.clone()), ..self }
    }

    pub(crate) fn validate(&self) -> Result<()> {
        self.params.unwrap_or_default().validate().map_err(|error| Error::InvalidInput(error.to_string()))?;
        self.retention.map_or(Ok(()), validate_retention)?;
        if let Some(threads) = self.merge_threads.filter(|threads| !(1..=MAX_MERGE_THREADS).contains(threads)) {
            return Err(Error::InvalidInput(format!(
                "there must be 1 to {MAX_MERGE_THREADS} merge threads, not {threads}"
            )));
        }
        let (Some(cpus), allowed) = (&self.merge_cores, cores::allowed()) else { return Ok(()) };
        match cpus.iter().find(|cpu| !allowed.contains(cpu)) {
            Some(cpu) => {
                Err(Error::InvalidInput(format!("merge core {cpu} is not among this process's CPUs, {allowed:?}")))
            }
            None if cpus.is_empty() => Err(Error::InvalidInput("at least one merge core is needed".to_owned())),
            None => Ok(()),
        }
    }

    /// The settings asked for, or else the stored ones, or else the defaults.
    pub(crate) fn settings(&self, stored: Option<Settings>) -> Settings {
        let base = stored.unwrap_or(Settings { retention: Retention::Archive, window: DEFAULT_WINDOW });
        Settings { retention: self.retention.unwrap_or(base.retention), window: self.window.unwrap_or(base.window) }
    }

    pub(crate) fn caches(&self, disk: &Disk, seed: u64) -> (Cache, Pool) {
        Cache::with_pool(disk, self.cache_bytes.unwrap_or(DEFAULT_CACHE_BYTES), self.caches_values != Some(false), seed)
    }

    /// For each merge thread, the CPU to pin it to, if any.
    pub(crate) fn merge_thread_cpus(&self) -> Vec<Option<usize>> {
        if self.read_only || self.simulated.is_some() {
            return Vec::new();
        }
        let pins = self.pinning.pins(self.merge_cores.is_some());
        let cpus = self.merge_cores.clone().unwrap_or_else(|| cores::allowed().into_iter().rev().collect());
        cpus.into_iter().cycle().take(self.merge_thread_count()).map(|cpu| pins.then_some(cpu)).collect()
    }

    fn merge_thread_count(&self) -> usize {
        let for_machine = || match self.simulated {
            Some(_) => 1,
            None => (cores::usable() / CPUS_PER_MERGE_THREAD).clamp(1, MAX_DEFAULT_MERGE_THREADS),
        };
        self.merge_threads.or(self.merge_cores.as_ref().map(Vec::len)).unwrap_or_else(for_machine)
    }

    pub(crate) fn helpers(&self) -> Helpers {
        let further_cpus = if self.simulated.is_some() { 0 } else { cores::usable() - 1 };
        let for_blocks = match self.hash_threads {
            Some(threads) => threads.min(MAX_HASH_THREADS_PER_CPU * cores::allowed().len()),
            None if self.read_only => 0,
            None => further_cpus.min(MAX_DEFAULT_HASH_THREADS),
        };
        let for_jobs = if self.read_only { 0 } else { self.merge_thread_count() - 1 };
        Helpers::new(
            for_blocks,
            for_jobs,
            further_cpus.min(MAX_DEFAULT_BULK_THREADS).max(self.merge_thread_count() - 1),
        )
    }

    pub(crate) fn scale(&self, params: &Params) -> Scale {
        if self.simulated.is_some() { Scale::simulated(params) } else { Scale::NORMAL }
    }

    pub(crate) fn disk(&self) -> Disk {
        let backend = if self.backend == Some(IoBackend::Sync) { Backend::Sync } else { Backend::Uring };
        self.simulated.as_ref().map_or_else(|| Disk::real(backend, Some(telemetry::observe_io)), Disk::simulated)
    }
}

impl fmt::Debug for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            params,
            retention,
            window,
            cache_bytes,
            caches_values,
            warms_cache,
            backend,
            merge_cores,
            merge_threads,
            hash_threads,
            pinning,
            log_dir,
            replaces_log: _,
            read_only,
            simulated: _,
        } = self;
        (f.debug_struct("Options").field("params", params).field("retention", retention).field("reorg_window", window))
            .field("cache_bytes", cache_bytes)
            .field("value_cache", caches_values)
            .field("warm_cache", warms_cache)
            .field("io_backend", backend)
            .field("merge_cores", merge_cores)
            .field("merge_threads", merge_threads)
            .field("hash_threads", hash_threads)
            .field("pinning", pinning)
            .field("log_dir", log_dir)
            .field("read_only", read_only)
            .finish()
    }
}
