//! An open file, real or simulated, and the single system calls on it.
//!
//! Invariant: once a sync has failed, the file takes no more writes or syncs until it is opened again.

use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{fmt, io};

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::{Errno, retry_on_intr};

use super::Observer;
use super::descriptors::OsFile;
use super::progress::Progress;
use crate::sim::SimFile;
use crate::{AlignedBuf, Error, FileKind, Naming, Op, PAGE, Result};

/// An open file. Clones are handles to the same one. After a failed sync it refuses writes and syncs.
#[derive(Clone)]
pub struct File(Arc<Inner>);

struct Inner {
    path: PathBuf,
    kind: FileKind,
    handle: Handle,
    observer: Option<Observer>,
    synced_once: AtomicBool,
    sync_failed: AtomicBool,
}

pub(super) enum Handle {
    Real(Arc<OsFile>),
    Simulated(SimFile),
}

impl File {
    pub(super) fn new(path: &Path, kind: FileKind, handle: Handle, observer: Option<Observer>) -> File {
        let synced_once = AtomicBool::new(false);
        let sync_failed = AtomicBool::new(false);
        File(Arc::new(Inner { path: path.to_owned(), kind, handle, observer, synced_once, sync_failed }))
    }

    /// The path that the file was opened by.
    pub fn path(&self) -> &Path {
        &self.0.path
    }

    /// The length in bytes.
    #[allow(clippy::len_without_is_empty, reason = "as with a file's metadata, nobody asks that")]
    pub fn len(&self) -> Result<u64> {
        let len = match &self.0.handle {
            Handle::Real(file) => file.descriptor().and_then(|descriptor| Ok(super::os::facts_of(&descriptor.0)?.len)),
            Handle::Simulated(file) => file.len(),
        };
        len.map_err(|source| self.error(Op::Open, source))
    }

    /// Whether the file still lies under its name, with at least `len` bytes.
    pub fn naming(&self, len: u64) -> Result<Naming> {
        let naming = match &self.0.handle {
            Handle::Real(file) => file.naming(len),
            Handle::Simulated(file) => file.naming(self.path(), len),
        };
        naming.map_err(|source| self.error(Op::Open, source))
    }

    /// Reserves space for the first `len` bytes, growing the file with zeros if it is shorter.
    pub fn allocate(&self, len: u64) -> Result<()> {
        let result = self.check_writable().and_then(|()| match &self.0.handle {
            Handle::Real(_) if len == 0 => Ok(()),
            Handle::Real(file) => {
                let descriptor = file.descriptor()?;
                let result = retry_on_intr(|| fallocate(&descriptor.0, FallocateFlags::empty(), 0, len));
                file.note_write();
                match result {
                    Err(Errno::OPNOTSUPP | Errno::NOSYS) => self.write_zeros(descriptor.0.metadata()?.len(), len),
                    result => Ok(result?),
                }
            }
            Handle::Simulated(file) => file.allocate(len),
        });
        result.map_err(|source| self.error(Op::Allocate, source))
    }

    fn write_zeros(&self, from: u64, to: u64) -> io::Result<()> {
        let zeros = AlignedBuf::zeroed(256 * PAGE);
        let (from, to) = (from.next_multiple_of(PAGE as u64), to.next_multiple_of(PAGE as u64));
        (from..to).step_by(zeros.len()).try_for_each(|offset| {
            let zeros = &zeros[..(to - offset).min(zeros.len() as u64) as usize];
            Progress::new(Op::Write, zeros.len()).finish(|done| self.write_once(offset + done as u64, &zeros[done..]))
        })
    }

    pub(crate) fn real(&self) -> Option<&OsFile> {
        match &self.0.handle {
            Handle::Real(file) => Some(file),
            Handle::Simulated(_) => None,
        }
    }

    pub(crate) fn read_once(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        match &self.0.handle {
            Handle::Real(file) => file.descriptor()?.0.read_at(buffer, offset),
            Handle::Simulated(file) => file.read(offset, buffer),
        }
    }

    pub(crate) fn write_once(&self, offset: u64, buffer: &[u8]) -> io::Result<usize> {
        match &self.0.handle {
            Handle::Real(file) => {
                let descriptor = file.descriptor()?;
                let result = descriptor.0.write_at(buffer, offset);
                file.note_write();
                result
            }
            Handle::Simulated(file) => file.write(offset, buffer),
        }
    }

    pub(crate) fn sync_once(&self) -> io::Result<()> {
        match &self.0.handle {
            Handle::Real(file) => {
                let writes = file.writes();
                file.descriptor()?.0.sync_data().inspect(|()| file.note_sync(writes))
            }
            Handle::Simulated(file) => file.sync(self.path()),
        }
    }

    /// Fails if a sync of this file has ever failed. Linux drops the data of a failed sync, so a second one could
    /// report success for data that is gone.
    pub(crate) fn check_writable(&self) -> io::Result<()> {
        if self.0.sync_failed.load(SeqCst) {
            return Err(io::Error::other("an earlier sync of this file failed; it must be reopened"));
        }
        Ok(())
    }

    /// Records how a sync ended.
    pub(crate) fn settle_sync(&self, result: io::Result<()>) -> Result<()> {
        if result.is_ok() { &self.0.synced_once } else { &self.0.sync_failed }.store(true, SeqCst);
        result.map_err(|source| self.error(Op::Sync, source))
    }

    /// Whether all earlier writes, those of a killed process included, are known to be durable.
    pub(crate) fn is_synced(&self) -> bool {
        self.0.synced_once.load(SeqCst) && self.real().is_some_and(|file| !file.is_dirty())
    }

    pub(crate) fn error(&self, op: Op, source: io::Error) -> Error {
        Error::io(op, self.path(), source)
    }

    /// The time at which an operation starts. The clock is read only if there is an observer.
    pub(crate) fn start_timer(&self) -> Option<Instant> {
        self.0.observer.map(|_| Instant::now())
    }

    pub(crate) fn observe(&self, op: Op, bytes: usize, started: Option<Instant>) {
        if let Some(observer) = self.0.observer {
            observer(self.0.kind, op, bytes as u64, started.map_or(Duration::ZERO, |started| started.elapsed()));
        }
    }
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "File({})", self.path().display())
    }
}
