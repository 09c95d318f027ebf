//! Lets a store have more files than the process has descriptors.
//!
//! Once the open descriptors reach a budget, the one that has been idle longest is closed. Its file is reopened by path
//! when it is next used. The table of files is process-wide, because the limit on descriptors is.
//!
//! Invariant: a descriptor is never closed in these cases.
//!
//! - It is in use.
//! - It has unsynced writes. The kernel could forget their errors.
//! - Its file has been removed or replaced, and so cannot be reopened.

use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf, absolute};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{fs, io};

use parking_lot::{Mutex, RwLock};
use rustix::process::{Resource, getrlimit};

use super::os;
use crate::file_kind::Access;

static FILES: Mutex<Vec<Weak<OsFile>>> = Mutex::new(Vec::new());
static OPEN: AtomicUsize = AtomicUsize::new(0);
static CLOCK: AtomicU64 = AtomicU64::new(0);
/// Stops a file from being reopened between a rename and the update of its handles' paths. Take this lock before any
/// file's `state`.
static NAMES: RwLock<()> = RwLock::new(());

/// How long to wait for a killed process's last write to a log segment.
const DEAD_WRITER_TIMEOUT: Duration = Duration::from_secs(10);

/// The descriptors that files may keep. The rest are for rings, sockets and the embedding program.
pub(crate) fn budget() -> usize {
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX).min(1 << 20);
    (limit as usize * 3 / 8).max(1)
}

pub(crate) struct Descriptor(pub(crate) fs::File);

impl Descriptor {
    fn new(file: fs::File) -> Arc<Descriptor> {
        OPEN.fetch_add(1, Relaxed);
        Arc::new(Descriptor(file))
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        OPEN.fetch_sub(1, Relaxed);
    }
}

pub(crate) struct OsFile {
    state: Mutex<State>,
    /// Device and inode, to notice that the name now means another file.
    identity: (u64, u64),
    writable: bool,
    direct: bool,
    /// Whether this is a writable log segment, which holds a shared `flock`. If the process is killed, the kernel keeps
    /// that lock until its writes in flight have ended. The next process waits for the lock, so no old write can
    /// overtake its own.
    holds_flock: bool,
    last_used: AtomicU64,
    writes: AtomicU64,
    synced_writes: AtomicU64,
}

struct State {
    descriptor: Option<Arc<Descriptor>>,
    /// `None` once the file has been removed or replaced.
    location: Option<PathBuf>,
}

impl OsFile {
    pub(super) fn open(path: &Path, access: Access, is_log: bool) -> io::Result<Arc<OsFile>> {
        let writable = access != Access::Read;
        let create = access == Access::Create;
        trim();
        let file = with_room(|| fs::OpenOptions::new().read(true).write(writable).create(create).open(path))?;
        let metadata = file.metadata()?;
        if metadata.is_dir() {
            return Err(io::ErrorKind::IsADirectory.into());
        }
        let identity = (metadata.dev(), metadata.ino());
        if is_log && !files().iter().any(|other| other.holds_flock && other.identity == identity) {
            os::flock(&file, true, DEAD_WRITER_TIMEOUT)?;
            rustix::fs::flock(&file, rustix::fs::FlockOperation::Unlock)?;
        }
        let holds_flock = is_log && writable;
        if holds_flock {
            os::flock(&file, false, DEAD_WRITER_TIMEOUT)?;
        }
        let truncate = create && metadata.len() > 0;
        if truncate {
            file.set_len(0)?;
        }
        let file = Arc::new(OsFile {
            direct: os::make_direct(&file),
            state: Mutex::new(State { descriptor: Some(Descriptor::new(file)), location: Some(absolute(path)?) }),
            identity,
            writable,
            holds_flock,
            last_used: AtomicU64::new(CLOCK.fetch_add(1, Relaxed)),
            writes: AtomicU64::new(truncate.into()),
            synced_writes: AtomicU64::new(0),
        });
        let mut table = FILES.lock();
        table.retain(|file| file.strong_count() > 0);
        table.push(Arc::downgrade(&file));
        Ok(file)
    }

    /// Takes over a file that has no name. It cannot be reopened, so it keeps its descriptor.
    pub(super) fn unnamed(file: fs::File) -> Arc<OsFile> {
        Arc::new(OsFile {
            direct: os::make_direct(&file),
            state: Mutex::new(State { descriptor: Some(Descriptor::new(file)), location: None }),
            identity: (0, 0),
            writable: true,
            holds_flock: false,
            last_used: AtomicU64::new(0),
            writes: AtomicU64::new(0),
            synced_writes: AtomicU64::new(0),
        })
    }

    pub(super) fn is_direct(&self) -> bool {
        self.direct
    }

    /// The descriptor, which stays open at least as long as the result is held.
    pub(crate) fn descriptor(&self) -> io::Result<Arc<Descriptor>> {
        self.last_used.store(CLOCK.load(Relaxed), Relaxed);
        if let Some(descriptor) = &self.state.lock().descriptor {
            return Ok(descriptor.clone());
        }
        CLOCK.fetch_add(1, Relaxed);
        trim();
        let _names = NAMES.read();
        let mut state = self.state.lock();
        if let Some(descriptor) = &state.descriptor {
            return Ok(descriptor.clone());
        }
        let location = state.location.as_ref().ok_or(io::ErrorKind::NotFound)?;
        let flags = if self.direct { libc::O_DIRECT } else { 0 };
        let file =
            with_room(|| fs::OpenOptions::new().read(true).write(self.writable).custom_flags(flags).open(location))?;
        let metadata = file.metadata()?;
        if (metadata.dev(), metadata.ino()) != self.identity {
            return Err(io::Error::new(io::ErrorKind::NotFound, "the file was replaced while it was in use"));
        }
        if self.holds_flock {
            os::flock(&file, false, DEAD_WRITER_TIMEOUT)?;
        }
        Ok(state.descriptor.insert(Descriptor::new(file)).clone())
    }

    /// Whether [`OsFile::descriptor`] would stay within the budget. If not, a batch waits for its earlier reads.
    pub(crate) fn fits_budget(&self) -> bool {
        let is_open = self.state.lock().descriptor.is_some();
        is_open || trim()
    }

    /// Call after a write, with its descriptor still held.
    pub(crate) fn note_write(&self) {
        self.writes.fetch_add(1, SeqCst);
    }

    /// Call before a sync, and give the result to [`OsFile::note_sync`] if it succeeds.
    pub(crate) fn writes(&self) -> u64 {
        self.writes.load(SeqCst)
    }

    pub(crate) fn note_sync(&self, writes: u64) {
        self.synced_writes.fetch_max(writes, SeqCst);
    }

    pub(crate) fn is_dirty(&self) -> bool {
        self.synced_writes.load(SeqCst) != self.writes()
    }

    fn close_if_idle(&self) -> bool {
        // The calling thread may hold this very lock, as it makes room to reopen its own file. So it must not wait.
        let Some(mut state) = self.state.try_lock() else { return false };
        let unused = state.descriptor.as_ref().is_some_and(|descriptor| Arc::strong_count(descriptor) == 1);
        std::sync::atomic::fence(SeqCst);
        unused && state.location.is_some() && !self.is_dirty() && state.descriptor.take().is_some()
    }
}

fn files() -> Vec<Arc<OsFile>> {
    FILES.lock().iter().filter_map(Weak::upgrade).collect()
}

fn close_one() -> bool {
    let mut files = files();
    files.sort_by_cached_key(|file| file.last_used.load(Relaxed));
    files.iter().any(|file| file.close_if_idle())
}

/// Makes room in the budget for one more descriptor, and says whether it could.
fn trim() -> bool {
    let budget = budget();
    while OPEN.load(Relaxed) >= budget {
        if !close_one() {
            return false;
        }
    }
    true
}

/// Runs a call that needs a new descriptor, closing idle ones for as long as the process has none to spare.
pub(crate) fn with_room<T>(mut open: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match open() {
            Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
                if !close_one() {
                    return Err(io::Error::other(format!("{error}; raise the limit with `ulimit -n` or LimitNOFILE")));
                }
            }
            result => return result,
        }
    }
}

/// Runs `unlink`, which removes or replaces `path`. The file's handles keep their descriptors from then on, since they
/// can no longer reopen it.
fn unlink_keeping_handles(path: &Path, unlink: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    let mut handles = files();
    handles.retain(|file| file.state.lock().location.as_ref().is_some_and(|at| at.as_os_str() == path.as_os_str()));
    let _held: Vec<_> = handles.iter().map(|file| file.descriptor()).collect();
    unlink()?;
    handles.iter().for_each(|file| file.state.lock().location = None);
    Ok(())
}

pub(super) fn remove(path: &Path) -> io::Result<()> {
    unlink_keeping_handles(&absolute(path)?, || fs::remove_file(path))
}

pub(super) fn rename(from: &Path, to: &Path) -> io::Result<()> {
    let (from, to) = (absolute(from)?, absolute(to)?);
    unlink_keeping_handles(&to, || {
        let _names = NAMES.write();
        fs::rename(&from, &to)?;
        for file in files() {
            if let Some(location) = &mut file.state.lock().location
                && let Ok(rest) = location.strip_prefix(&from)
            {
                *location = to.components().chain(rest.components()).collect();
            }
        }
        Ok(())
    })
}
