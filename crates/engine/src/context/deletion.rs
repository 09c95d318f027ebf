//! Deletes the files of runs that nothing refers to any more, and counts the disk space of all runs.
//!
//! A run gets here when its `RunFilesGuard` is dropped. Any thread may drop a run, so the files are only queued, and a
//! merge thread deletes them a slice at a time.
//!
//! Invariants:
//!
//! - By then no state, job or manifest names the run.
//! - A store that is read-only or has halted deletes nothing.

use std::collections::{BTreeMap, VecDeque};
use std::path::{Path, PathBuf};

use colestore_runtime::PagedFile;
use parking_lot::Mutex;

use super::StoreContext;
use crate::Result;

/// Freeing this many pieces takes a disk about as long as writing one.
const PIECES_PER_DELETION: u64 = 4;

/// Each commit meets one slice for this many pieces that wait to be deleted, within a limit.
const BACKLOG_PIECES_PER_SLICE: u64 = 16;
const MAX_SLICES_PER_COMMIT: u64 = 8;

/// The disk space of a store's runs, and the runs that wait to be deleted. A run is known here by its number.
#[derive(Default)]
pub(super) struct RunSpace {
    /// The bytes on disk of each run, until its files are deleted.
    bytes: Mutex<BTreeMap<u64, u64>>,
    discarded: Mutex<VecDeque<DiscardedRun>>,
    /// Held while deleting, so that whoever finds nothing left to delete knows that the space is free.
    deleting: Mutex<()>,
}

struct DiscardedRun {
    number: u64,
    /// The files that are still on disk.
    paths: VecDeque<PathBuf>,
    /// The files that may have pages in the buffer pool.
    cached: Vec<PagedFile>,
}

impl StoreContext {
    /// Queues the files of a run for deletion, unless the store is read-only.
    pub(crate) fn discard_run(&self, number: u64, paths: Vec<PathBuf>, cached: Vec<PagedFile>) {
        if self.read_only {
            return;
        }
        self.run_space.discarded.lock().push_back(DiscardedRun { number, paths: paths.into(), cached });
        self.work_signal.notify();
    }

    /// Deletes one file of a discarded run, or only the end of a large one. Returns whether there was any.
    ///
    /// The slices are small because a disk that discards freed blocks does nothing else meanwhile.
    pub(crate) fn delete_slice(&self) -> Result<bool> {
        // After a halt it is unknown which manifest is on disk, so nothing may be deleted.
        self.check_running()?;
        let space = &self.run_space;
        let _deleting = space.deleting.lock();
        let Some(mut run) = space.discarded.lock().pop_front() else { return Ok(false) };
        run.cached.drain(..).for_each(|file| self.pool.forget(&file));
        match run.paths.front().map_or(Ok(false), |path| self.delete_part(path)) {
            Ok(is_gone) => drop(run.paths.pop_front_if(|_| is_gone)),
            Err(error) => {
                space.discarded.lock().push_back(run);
                return Err(error);
            }
        }
        if run.paths.is_empty() {
            space.bytes.lock().remove(&run.number);
        } else {
            space.discarded.lock().push_front(run);
        }
        Ok(true)
    }

    /// Does the slices that are due after one commit. Returns whether there was any.
    ///
    /// A whole era can be discarded at once. One slice for each commit would then leave it on disk for half the next era.
    pub(crate) fn delete_slices(&self) -> Result<bool> {
        let waiting: Vec<u64> = self.run_space.discarded.lock().iter().map(|run| run.number).collect();
        let bytes = self.run_space.bytes.lock();
        let backlog: u64 = waiting.iter().filter_map(|number| bytes.get(number)).sum();
        drop(bytes);
        let slices = (backlog / (BACKLOG_PIECES_PER_SLICE * self.activity.piece())).clamp(1, MAX_SLICES_PER_COMMIT);
        (0..slices).try_fold(false, |any, _| Ok(self.delete_slice()? | any))
    }

    /// Frees the end of a large file that nobody needs, or removes a small one. Returns whether the file is gone.
    pub(crate) fn delete_part(&self, path: &Path) -> Result<bool> {
        // A file that cannot be shortened may still be removed whole.
        if self.disk.shorten(path, PIECES_PER_DELETION * self.activity.piece()).unwrap_or(false) {
            return Ok(false);
        }
        self.remove(path).map(|()| true)
    }

    /// How many runs wait to be deleted.
    pub(crate) fn discarded_runs(&self) -> usize {
        self.run_space.discarded.lock().len()
    }

    /// Notes the disk space of a run that was opened.
    pub(crate) fn set_run_bytes(&self, number: u64, bytes: u64) {
        self.run_space.bytes.lock().insert(number, bytes);
    }

    /// Adds to the disk space of a run that is being written. A read-only store's temporary files do not count.
    pub(crate) fn count_run_bytes(&self, number: u64, bytes: u64) {
        if !self.read_only {
            *self.run_space.bytes.lock().entry(number).or_default() += bytes;
        }
    }

    /// The disk space of all runs, including those that are being written or deleted.
    pub(crate) fn run_bytes(&self) -> u64 {
        self.run_space.bytes.lock().values().sum()
    }
}
