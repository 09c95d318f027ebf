//! What all parts of one open store share: its directory, disk, buffer pool and parameters, and whether it has halted.

#![deny(clippy::disallowed_methods)]

use std::collections::{BTreeMap, VecDeque};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use colestore_runtime::{Disk, Lock, PagedFile, Pool};
use crossbeam_channel::{Receiver, Sender};
use parking_lot::Mutex;

use crate::run::{KINDS, RunId};
use crate::traffic::Traffic;
use crate::{Error, Params, Result};

/// The version of every file and snapshot that this release writes.
pub(crate) const FORMAT_VERSION: u32 = 1;

/// Freeing this many pieces takes a disk about as long as writing one.
const PIECES_PER_DELETION: u64 = 4;

pub(crate) fn check_version(path: &Path, version: u32) -> Result<()> {
    match version {
        0 => Err(Error::damaged(path, 0, "it has no format version")),
        FORMAT_VERSION => Ok(()),
        _ => Err(Error::NewerFormat { path: path.to_owned(), version }),
    }
}

pub(crate) struct Home {
    pub(crate) disk: Disk,
    pub(crate) pool: Pool,
    pub(crate) dir: PathBuf,
    pub(crate) params: Params,
    /// Random for each store. It seeds key hashes and checksums, and never reaches the digest.
    pub(crate) seed: u64,
    /// The height below which merges may prune. It rises only once the block that allows it is durable.
    pub(crate) floor: AtomicU64,
    pub(crate) next_run_id: AtomicU64,
    pub(crate) bell: Bell,
    pub(crate) traffic: Traffic,
    /// The bytes on disk of each run, until its files are deleted.
    run_bytes: Mutex<BTreeMap<RunId, u64>>,
    discarded: Mutex<VecDeque<Discarded>>,
    /// Held while deleting, so that whoever finds nothing left to delete knows that the space is free.
    deleting: Mutex<()>,
    halted: OnceLock<String>,
    _lock: Lock,
}

/// A run on its way out.
struct Discarded {
    id: RunId,
    /// The files that may have pages in the buffer pool.
    cached: Vec<PagedFile>,
    /// How many of its files are gone.
    removed: usize,
}

/// Wakes one idle merge thread. Rings that nobody waits for collapse into one.
pub(crate) struct Bell(Sender<()>, pub(crate) Receiver<()>);

impl Bell {
    pub(crate) fn ring(&self) {
        let _ = self.0.try_send(());
    }
}

impl Home {
    pub(crate) fn new(disk: Disk, dir: &Path, lock: Lock, params: Params, seed: u64, cache_bytes: u64) -> Self {
        let (ring, rung) = crossbeam_channel::bounded(1);
        Self {
            pool: Pool::new(&disk, cache_bytes),
            traffic: Traffic::new(disk.backend()),
            disk,
            dir: dir.to_owned(),
            params,
            seed,
            floor: AtomicU64::new(0),
            next_run_id: AtomicU64::new(1),
            bell: Bell(ring, rung),
            run_bytes: Mutex::default(),
            discarded: Mutex::default(),
            deleting: Mutex::default(),
            halted: OnceLock::new(),
            _lock: lock,
        }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.join(name)
    }

    pub(crate) fn next_run_id(&self) -> RunId {
        RunId(self.next_run_id.fetch_add(1, Relaxed))
    }

    /// Notes that nothing needs a run's files any more. Any thread may drop a run, so the deletion waits for a merge core.
    pub(crate) fn discard_run(&self, id: RunId, cached: Vec<PagedFile>) {
        self.discarded.lock().push_back(Discarded { id, cached, removed: 0 });
        self.bell.ring();
    }

    /// Deletes one file of a discarded run, or the end of a large one: a disk that discards freed blocks does nothing else
    /// meanwhile. Returns whether there was any.
    pub(crate) fn delete_slice(&self) -> Result<bool> {
        // After a halt it is unknown which manifest is on disk, so nothing may go.
        self.check_running()?;
        let _turn = self.deleting.lock();
        let Some(mut run) = self.discarded.lock().pop_front() else { return Ok(false) };
        run.cached.drain(..).for_each(|file| self.pool.forget(&file));
        let path = run.id.path(self, KINDS[run.removed].0);
        // A file that cannot be shortened may still be removed whole.
        if !self.disk.shorten(&path, PIECES_PER_DELETION * self.traffic.piece()).unwrap_or(false) {
            if let Err(error) = self.remove(&path) {
                self.discarded.lock().push_back(run);
                return Err(error);
            }
            run.removed += 1;
        }
        match run.removed == KINDS.len() {
            true => drop(self.run_bytes.lock().remove(&run.id)),
            false => self.discarded.lock().push_front(run),
        }
        Ok(true)
    }

    /// The runs that wait to be deleted.
    pub(crate) fn discarded_runs(&self) -> usize {
        self.discarded.lock().len()
    }

    pub(crate) fn count_run_bytes(&self, id: RunId, bytes: u64) {
        *self.run_bytes.lock().entry(id).or_default() += bytes;
    }

    pub(crate) fn run_bytes(&self) -> u64 {
        self.run_bytes.lock().values().sum()
    }

    /// Deletes a file that may not exist.
    pub(crate) fn remove(&self, path: &Path) -> Result<()> {
        match self.disk.remove(path) {
            Err(colestore_runtime::Error::Io { source, .. }) if source.kind() == std::io::ErrorKind::NotFound => Ok(()),
            result => Ok(result?),
        }
    }

    /// Takes the result of a step whose failure leaves the disk's state unknown, and halts the store if it failed.
    pub(crate) fn synced<T>(&self, result: colestore_runtime::Result<T>) -> Result<T> {
        result.map_err(Error::from).inspect_err(|error| self.halt(error))
    }

    pub(crate) fn halt(&self, cause: &impl ToString) {
        if self.halted.set(cause.to_string()).is_ok() {
            tracing::error!(cause = cause.to_string(), "writes are refused until the store is reopened");
        }
    }

    pub(crate) fn check_running(&self) -> Result<()> {
        self.halted.get().map_or(Ok(()), |cause| Err(Error::Halted { cause: cause.clone() }))
    }

    /// The error for files that are each intact but do not fit together.
    pub(crate) fn inconsistent(&self, cause: &'static str) -> Error {
        Error::damaged(&self.dir, 0, cause)
    }
}

#[doc(hidden)]
impl From<colestore_runtime::Error> for Error {
    #[cold]
    fn from(error: colestore_runtime::Error) -> Self {
        use colestore_runtime::Error as Runtime;
        match error {
            Runtime::Io { path, source, .. } if source.kind() == std::io::ErrorKind::UnexpectedEof => {
                Self::Damaged { path, offset: 0, cause: "the file is shorter than it was written" }
            }
            Runtime::Io { op, path, source } => Self::io(op, path, source),
            Runtime::Damaged { path, offset } => Self::Damaged { path, offset, cause: "a page fails its checksum" },
            Runtime::Locked { path } => Self::Locked { path },
            Runtime::Miss => Self::Miss,
        }
    }
}
