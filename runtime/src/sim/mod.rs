//! A disk in memory that fails when a test tells it to, and in the same way for the same seed.
//!
//! It promises only what POSIX does:
//!
//! - A file's contents and length are durable once the file is synced.
//! - A name is durable once its directory is synced.
//! - A sector is written whole or not at all.
//!
//! Faults are scheduled by counting *steps*. A step is any call that changes the disk.

mod contents;
mod directory;
mod process;
mod state;

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

pub(crate) use self::process::{Process, SimFile, SimLock};
use self::state::State;

/// What happens at a scheduled step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Every call fails from here until [`SimDisk::restart`], which loses some of what was not synced.
    PowerLoss,
    /// The same, but only the process dies: unsynced changes stay visible, and stay unsynced.
    Kill,
    /// This step alone fails with `EIO`. A write may land in part. After a failed sync reads still show the data,
    /// but some of it will never be durable.
    Io,
    /// The disk is full from here, until space is freed or [`SimDisk::set_capacity`] is called.
    NoSpace,
}

/// The syncs that one line of source asks for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SyncSite {
    /// The source file, as `file!` gives it.
    pub file: String,
    /// The line that calls `sync`, `write_durable`, `sync_dir` or `create_dir_all`.
    pub line: u32,
    /// One call may sync several files or directories. Only those whose paths end with this are meant.
    pub path_end: &'static str,
}

/// The controls of a simulated disk. Clones control the same disk; [`SimDisk::fork`] makes another.
#[derive(Clone)]
pub struct SimDisk(Arc<Mutex<State>>);

impl SimDisk {
    /// An empty disk of unlimited size.
    pub fn new(seed: u64) -> SimDisk {
        SimDisk(Arc::new(Mutex::new(State::new(seed))))
    }

    /// An independent disk as a kill would leave this one, with faults drawn from `seed`. Pages are shared, not copied.
    pub fn fork(&self, seed: u64) -> SimDisk {
        SimDisk(Arc::new(Mutex::new(self.0.lock().fork(seed))))
    }

    /// The number of steps so far.
    pub fn steps(&self) -> u64 {
        self.0.lock().steps
    }

    /// Lets `steps` more steps succeed, and injects the fault at the next. Replaces an earlier schedule.
    pub fn schedule(&self, steps: u64, fault: Fault) {
        let mut state = self.0.lock();
        state.scheduled = Some((state.steps + steps, fault));
    }

    /// Lets `reads` more reads pass, and fails the next with `EIO`.
    pub fn schedule_read_error(&self, reads: u64) {
        self.0.lock().reads_until_error = Some(reads);
    }

    /// Cancels the faults that have not happened yet.
    pub fn cancel_faults(&self) {
        let mut state = self.0.lock();
        state.scheduled = None;
        state.reads_until_error = None;
    }

    /// The number of faults so far. Each call that was refused for lack of space counts as one.
    pub fn faults(&self) -> u64 {
        self.0.lock().faults
    }

    /// Cuts the power now.
    pub fn power_off(&self) {
        self.0.lock().down = Some(Fault::PowerLoss);
    }

    /// Whether there has been a power loss or a kill since the last restart.
    pub fn is_down(&self) -> bool {
        self.0.lock().down.is_some()
    }

    /// Brings the disk back for a new process. If there was no power loss, this acts as a kill. Older handles stay
    /// dead, locks are released, and scheduled faults are cancelled.
    pub fn restart(&self) {
        self.0.lock().restart();
    }

    /// Sets the total size of files beyond which the disk answers `ENOSPC`.
    pub fn set_capacity(&self, bytes: Option<u64>) {
        self.0.lock().capacity = bytes;
    }

    /// Makes some reads and writes short, or fail with `EINTR` or `EAGAIN`.
    pub fn set_short_io(&self, on: bool) {
        self.0.lock().short_io = on;
    }

    /// Makes the syncs of one site succeed without doing anything, as if the code had left them out.
    pub fn ignore_syncs(&self, site: Option<SyncSite>) {
        self.0.lock().ignored_syncs = site;
    }

    /// The bytes that were written to files and are not yet synced.
    pub fn unsynced_bytes(&self) -> u64 {
        self.0.lock().unsynced_bytes()
    }

    /// Flips bit number `bit` of a file, durably. Returns false if there is no such file or bit.
    pub fn flip_bit(&self, path: &Path, bit: u64) -> bool {
        let mut state = self.0.lock();
        state.resolve(path).and_then(|id| state.file(id)).is_ok_and(|file| file.flip_bit(bit))
    }

    /// Every file with its length, in order of path.
    pub fn files(&self) -> Vec<(PathBuf, u64)> {
        self.0.lock().files()
    }
}

impl fmt::Debug for SimDisk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SimDisk").field("steps", &self.steps()).finish_non_exhaustive()
    }
}
