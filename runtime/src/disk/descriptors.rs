//! Lets a store have more files than the process has descriptors.
//!
//! Once the open descriptors reach a budget, the one that has been idle longest is closed. Its file is reopened by name
//! when it is next used. The table of files is process-wide, because the limit on descriptors is.
//!
//! Invariant: a descriptor is never closed in these cases.
//!
//! - It is in use.
//! - It has unsynced writes. The kernel could forget their errors.
//! - Its file has been removed or replaced, and so cannot be reopened.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{fs, io};

use parking_lot::{Mutex, RwLock};
use rustix::fs::{AtFlags, OFlags};
use rustix::process::{Resource, getrlimit};

use super::os::{self, Identity};
use super::place::Place;
use crate::file_kind::{Access, Naming};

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
    /// Shows when the name has come to mean another file.
    identity: Identity,
    writable: bool,
    direct: bool,
    /// Whether this is a writable log segment, which holds a shared `flock`. If the process is killed, the kernel keeps
    /// that lock until its writes in flight have ended. The next process waits for the lock, so no old write can
    /// overtake its own.
    holds_flock: bool,
    /// Set when somebody else has taken its name away, so that it could not be reopened.
    is_kept_open: AtomicBool,
    last_used: AtomicU64,
    writes: AtomicU64,
    synced_writes: AtomicU64,
}

struct State {
    descriptor: Option<Arc<Descriptor>>,
    /// `None` once the file has been removed or replaced.
    location: Option<Place>,
}

impl OsFile {
    /// If the file is new, it is passed to `created` before anything else happens to it.
    pub(super) fn open(
        place: Place,
        access: Access,
        is_log: bool,
        created: impl FnOnce(&fs::File),
    ) -> io::Result<Arc<OsFile>> {
        let writable = access != Access::Read;
        let create = access == Access::Create;
        trim();
        let file = match create.then(|| place.open(OFlags::RDWR | OFlags::CREATE | OFlags::EXCL)) {
            Some(Err(error)) if error.kind() == io::ErrorKind::AlreadyExists => place.open(OFlags::RDWR)?,
            Some(new) => new.inspect(created)?,
            None => place.open(access_flags(writable))?,
        };
        let facts = os::facts_of(&file)?;
        if facts.is_dir() {
            return Err(io::ErrorKind::IsADirectory.into());
        }
        let identity = facts.identity;
        if is_log && !files().iter().any(|other| other.holds_flock && other.identity == identity) {
            os::flock(&file, true, DEAD_WRITER_TIMEOUT)?;
            rustix::fs::flock(&file, rustix::fs::FlockOperation::Unlock)?;
        }
        let holds_flock = is_log && writable;
        if holds_flock {
            os::flock(&file, false, DEAD_WRITER_TIMEOUT)?;
        }
        let truncate = create && facts.len > 0;
        if truncate {
            file.set_len(0)?;
        }
        let file = Arc::new(OsFile {
            direct: os::make_direct(&file),
            state: Mutex::new(State { descriptor: Some(Descriptor::new(file)), location: Some(place) }),
            identity,
            writable,
            holds_flock,
            is_kept_open: AtomicBool::new(false),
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
            is_kept_open: AtomicBool::new(false),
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
        let direct = if self.direct { OFlags::DIRECT } else { OFlags::empty() };
        let file = location.open(access_flags(self.writable) | direct)?;
        if os::facts_of(&file)?.identity != self.identity {
            return Err(io::Error::new(io::ErrorKind::NotFound, "the file was replaced while it was in use"));
        }
        if self.holds_flock {
            os::flock(&file, false, DEAD_WRITER_TIMEOUT)?;
        }
        Ok(state.descriptor.insert(Descriptor::new(file)).clone())
    }

    /// Looks the file up by its name. If that no longer leads to it, its descriptor stays open from then on.
    pub(super) fn naming(&self, least_len: u64) -> io::Result<Naming> {
        let _names = NAMES.read();
        let Some(location) = self.state.lock().location.clone() else { return Ok(Naming::Lost) };
        let naming = match location.facts() {
            Err(error) if os::is_missing(&error) => Naming::Lost,
            Err(error) => return Err(error),
            Ok(facts) if facts.identity != self.identity => Naming::Replaced,
            Ok(facts) if facts.len < least_len => return Ok(Naming::Shortened),
            Ok(facts) => return Ok(if facts.names > 1 { Naming::Shared } else { Naming::Sole }),
        };
        self.is_kept_open.store(true, SeqCst);
        Ok(naming)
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
        let can_reopen = state.location.is_some() && !self.is_kept_open.load(SeqCst);
        unused && can_reopen && !self.is_dirty() && state.descriptor.take().is_some()
    }
}

fn access_flags(writable: bool) -> OFlags {
    if writable { OFlags::RDWR } else { OFlags::RDONLY }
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

/// Runs `unlink`, which removes or replaces the file at `place`. The file's handles keep their descriptors from then
/// on, since they can no longer reopen it.
fn unlink_keeping_handles(place: &Place, unlink: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    let is_here =
        |location: &Place| location.path.as_os_str() == place.path.as_os_str() && location.below(place).is_some();
    let mut handles = files();
    handles.retain(|file| file.state.lock().location.as_ref().is_some_and(is_here));
    let _held: Vec<_> = handles.iter().map(|file| file.descriptor()).collect();
    unlink()?;
    handles.iter().for_each(|file| file.state.lock().location = None);
    Ok(())
}

pub(super) fn remove(place: &Place) -> io::Result<()> {
    unlink_keeping_handles(place, || Ok(rustix::fs::unlinkat(place.base(), &place.path, AtFlags::empty())?))
}

pub(super) fn rename(from: &Place, to: &Place) -> io::Result<()> {
    unlink_keeping_handles(to, || {
        let _names = NAMES.write();
        rustix::fs::renameat(from.base(), &from.path, to.base(), &to.path)?;
        for file in files() {
            if let Some(location) = &mut file.state.lock().location
                && let Some(rest) = location.below(from)
            {
                *location = to.join(rest);
            }
        }
        Ok(())
    })
}
