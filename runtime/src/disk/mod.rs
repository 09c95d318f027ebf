//! The only way to files, time and randomness. Each call goes to the operating system or to the simulated disk.

pub(crate) mod descriptors;
mod file;
mod os;
mod ownership;
mod place;
pub(crate) mod progress;

use std::hash::{BuildHasher, RandomState};
use std::panic::Location;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};
use std::{fmt, fs, io};

use parking_lot::Mutex;
use rustix::fs::OFlags;

use self::descriptors::OsFile;
pub use self::file::File;
use self::file::Handle;
use self::ownership::Model;
use self::place::{DirLock, LockedDirs, Place};
use crate::file_kind::{Access, FileKind};
use crate::ring::Ring;
use crate::sim::{Process, SimLock};
use crate::{Error, Op, Result, SimDisk};

/// How reads and writes reach the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    /// io_uring.
    Uring,
    /// `pread` and `pwrite`.
    Sync,
    /// A [`SimDisk`].
    Simulated,
}

/// A function that is told the size and duration of each read, write and sync. A durable write is reported as two
/// operations: a write that took no time, and a sync of no bytes.
pub type Observer = fn(FileKind, Op, u64, Duration);

/// A real or simulated disk. Clones are handles to the same one.
#[derive(Clone)]
pub struct Disk(Arc<Inner>);

struct Inner {
    /// The back end that the disk started with.
    backend: Backend,
    /// Set once io_uring has failed in use. From then on the back end is `Sync`.
    gave_up_rings: AtomicBool,
    sim: Option<Process>,
    observer: Option<Observer>,
    notices: Mutex<Vec<String>>,
    started: Instant,
    locked: LockedDirs,
    model: OnceLock<Model>,
}

/// A lock on a directory, released when dropped.
pub struct Lock {
    _real: Option<Arc<DirLock>>,
    _simulated: Option<SimLock>,
}

impl Disk {
    fn new(backend: Backend, sim: Option<Process>, observer: Option<Observer>) -> Disk {
        Disk(Arc::new(Inner {
            backend,
            gave_up_rings: AtomicBool::new(false),
            sim,
            observer,
            notices: Mutex::default(),
            started: Instant::now(),
            locked: LockedDirs::default(),
            model: OnceLock::new(),
        }))
    }

    /// The machine's own file systems. Where io_uring is preferred but refused, falls back and leaves a notice.
    pub fn real(prefer: Backend, observer: Option<Observer>) -> Disk {
        let probe = (prefer == Backend::Uring).then(Ring::probe);
        let backend = if matches!(probe, Some(Ok(()))) { Backend::Uring } else { Backend::Sync };
        let disk = Disk::new(backend, None, observer);
        if let Some(Err(error)) = probe {
            disk.notice(format!(
                "io_uring is not available ({error}); falling back to pread and pwrite, which is slower. \
                 Check the container's seccomp profile, kernel.io_uring_disabled and `ulimit -l`"
            ));
        }
        disk
    }

    /// One process's view of a simulated disk. It and its files stop working at the next [`SimDisk::restart`].
    pub fn simulated(sim: &SimDisk) -> Disk {
        Disk::new(Backend::Simulated, Some(sim.process()), None)
    }

    /// The back end in use.
    pub fn backend(&self) -> Backend {
        if self.0.gave_up_rings.load(Relaxed) { Backend::Sync } else { self.0.backend }
    }

    /// Whether a ring cancelled a request, which it does when it cannot start a kernel worker for it. Such a request did
    /// nothing, and the caller repeats it as a plain system call. All later I/O goes that way too.
    pub(crate) fn falls_back_after<T>(&self, result: &io::Result<T>) -> bool {
        let cancelled = matches!(result, Err(error) if error.raw_os_error() == Some(libc::ECANCELED));
        if cancelled {
            self.give_up_rings(
                "io_uring cannot start a kernel worker; falling back to pread and pwrite, which is slower. \
                 Raise the limit on tasks: `ulimit -u`, TasksMax or the container's pids limit",
            );
        }
        cancelled
    }

    pub(crate) fn give_up_rings(&self, notice: &str) {
        self.notice(notice.to_owned());
        self.0.gave_up_rings.store(true, Relaxed);
    }

    /// What an operator should know, such as the fallbacks taken so far.
    pub fn notices(&self) -> Vec<String> {
        self.0.notices.lock().clone()
    }

    /// Tells the operator something once, in the log and in [`Disk::notices`].
    pub fn notice(&self, text: String) {
        let mut notices = self.0.notices.lock();
        if !notices.contains(&text) {
            tracing::warn!("{text}");
            notices.push(text);
        }
    }

    /// Runs whichever of the two calls suits this disk, and adds the operation and the path to its error.
    fn either<T>(
        &self,
        op: Op,
        path: &Path,
        simulated: impl FnOnce(&Process, &Path) -> io::Result<T>,
        real: impl FnOnce(Place) -> io::Result<T>,
    ) -> Result<T> {
        let result = match &self.0.sim {
            Some(process) => simulated(process, path),
            None => self.0.locked.place(path).and_then(real),
        };
        result.map_err(|source| match (op, source.kind()) {
            (Op::Lock | Op::Open, io::ErrorKind::WouldBlock) => Error::Locked { path: path.to_owned() },
            _ => Error::io(op, path, source),
        })
    }

    /// Tells a simulated disk which line asks for the next sync, so that a test can leave out that one.
    #[track_caller]
    pub(crate) fn announce_sync(&self) {
        if let Some(process) = &self.0.sim {
            process.set_sync_caller(Location::caller());
        }
    }

    /// Creates a directory and its missing parents, durably.
    #[track_caller]
    pub fn create_dir_all(&self, path: &Path) -> Result<()> {
        let is_dir = |path| {
            self.either(Op::Open, path, Process::is_dir, |place| Ok(place.facts().is_ok_and(|facts| facts.is_dir())))
        };
        let Some(parent) = path.parent() else { return Ok(()) };
        let parent = if parent.as_os_str().is_empty() { Path::new(".") } else { parent };
        if is_dir(path)? {
            // The process that made the directory may have died before it synced the parent, so sync it now. If we may
            // not open the parent, we did not make the directory, and need not sync.
            return match self.sync_dir(parent) {
                Err(Error::Io { source, .. }) if os::is_not_ours(&source) => Ok(()),
                other => other,
            };
        }
        if parent != path {
            self.create_dir_all(parent)?;
        }
        let create = |place: Place| place.create_dir().map(|dir| self.follow_model(&dir));
        match self.either(Op::Open, path, Process::create_dir, create) {
            Err(error) if !is_dir(path)? => Err(error),
            _ => self.sync_dir(parent),
        }
    }

    /// The names in a directory, sorted.
    pub fn list(&self, dir: &Path) -> Result<Vec<String>> {
        self.either(Op::List, dir, Process::list, |place| os::list(place.open_dir()?))
    }

    /// Removes a file. Its open handles go on working.
    pub fn remove(&self, path: &Path) -> Result<()> {
        self.either(Op::Remove, path, Process::remove, |place| descriptors::remove(&place))
    }

    /// Frees the last `bytes` of a file that nobody needs any more, in whole pages. Returns false, and does nothing, if
    /// the file has no more than that or has another name too.
    pub fn shorten(&self, path: &Path, bytes: u64) -> Result<bool> {
        self.either(Op::Remove, path, |sim, path| sim.shorten(path, bytes), |place| place.shorten(bytes))
    }

    /// Whether a path is a symbolic link, or its file has more than one hard link.
    pub fn is_linked(&self, path: &Path) -> Result<bool> {
        self.either(Op::Open, path, Process::is_linked, |place| place.is_linked())
    }

    /// Gives a file a second name, on the same file system. Durable only after [`Disk::sync_dir`] of that name's directory.
    pub fn link(&self, from: &Path, to: &Path) -> Result<()> {
        self.either(Op::Open, to, |sim, to| sim.link(from, to), |to| self.0.locked.place(from)?.link_as(&to))
    }

    /// Removes an empty directory.
    pub fn remove_dir(&self, path: &Path) -> Result<()> {
        self.either(Op::Remove, path, Process::remove, |_| self.0.locked.remove_dir(path))
    }

    /// Renames atomically, replacing `to`. Open handles go on working. Durable only after [`Disk::sync_dir`].
    pub fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        let rename = |from: Place| descriptors::rename(&from, &self.0.locked.place(to)?);
        self.either(Op::Rename, from, |sim, from| sim.rename(from, to), rename)
    }

    /// Makes the names in a directory durable.
    #[track_caller]
    pub fn sync_dir(&self, dir: &Path) -> Result<()> {
        self.announce_sync();
        self.either(Op::Sync, dir, Process::sync_dir, |place| place.open_dir()?.sync_all())
    }

    /// The absolute path of something that exists, without symbolic links.
    pub fn canonicalize(&self, path: &Path) -> Result<PathBuf> {
        self.either(
            Op::Open,
            path,
            |sim, path| sim.size(path).map(|_| path.components().collect()),
            |_| fs::canonicalize(path),
        )
    }

    /// The length of a file.
    pub fn size(&self, path: &Path) -> Result<u64> {
        self.either(Op::Open, path, Process::size, |place| Ok(place.facts()?.len))
    }

    /// The bytes that an unprivileged user may still write on the file system of `path`.
    pub fn free_space(&self, path: &Path) -> Result<u64> {
        self.either(Op::Open, path, |sim, _| sim.free_space(), |place| os::free_space(place.open(OFlags::PATH)?))
    }

    /// Locks the directory itself. Tries for about a second, since a killed process takes a moment to let go.
    ///
    /// While the lock is held, this disk's paths at or below `dir` lead into that directory, even if it is moved.
    pub fn lock(&self, dir: &Path, exclusive: bool) -> Result<Lock> {
        self.either(
            Op::Lock,
            dir,
            |sim, dir| Ok(Lock { _real: None, _simulated: Some(sim.lock(dir, exclusive)?) }),
            |_| Ok(Lock { _real: Some(self.0.locked.lock(dir, exclusive)?), _simulated: None }),
        )
    }

    /// Whether a locked directory's path no longer leads other programs to it.
    pub fn has_moved(&self, dir: &Path) -> Result<bool> {
        self.either(Op::Open, dir, |_, _| Ok(false), |_| self.0.locked.has_moved(dir))
    }

    /// From now on, new files get the owner and the permissions of the file `name` in `dir`, and new directories those
    /// of `dir`. While there is no such file, what root creates belongs to the owner of `dir`.
    pub fn model_new_files_on(&self, dir: &Path, name: &str) -> Result<()> {
        let set = |dir: Place| {
            self.0.model.get_or_init(|| Model { file: dir.join(Path::new(name)), dir });
            Ok(())
        };
        self.either(Op::Open, dir, |_, _| Ok(()), set)
    }

    fn follow_model(&self, created: &fs::File) {
        if let Some(Err(error)) = self.0.model.get().map(|model| model.apply(created)) {
            self.notice(format!(
                "cannot give new files the owner and the permissions of the store's other files ({error}); \
                 run this as the store's owner, or use `chown -R` afterwards"
            ));
        }
    }

    /// Creates a file, or empties it, for reading and writing.
    pub fn create(&self, path: &Path, kind: FileKind) -> Result<File> {
        self.file(path, kind, Access::Create)
    }

    /// Creates a file that has no name and vanishes with its last handle. It lies in the system's temporary directory,
    /// or in memory if that is not possible. A simulated one lies on a disk of its own.
    pub fn create_temporary(&self, kind: FileKind) -> Result<File> {
        let dir = std::env::temp_dir();
        let handle = self.either(
            Op::Open,
            &dir,
            |_, _| SimDisk::new(0).process().open(Path::new("/temporary"), Access::Create).map(Handle::Simulated),
            |_| os::unnamed_file(&dir).map(|file| Handle::Real(OsFile::unnamed(file))),
        )?;
        Ok(File::new(&dir, kind, handle, self.0.observer))
    }

    /// Opens a file that exists. For a log segment, this waits until the kernel has finished every write that a killed
    /// process left in flight.
    pub fn open(&self, path: &Path, kind: FileKind, writable: bool) -> Result<File> {
        self.file(path, kind, if writable { Access::Write } else { Access::Read })
    }

    fn file(&self, path: &Path, kind: FileKind, access: Access) -> Result<File> {
        let handle = self.either(
            Op::Open,
            path,
            |sim, path| sim.open(path, access).map(Handle::Simulated),
            |place| OsFile::open(place, access, kind == FileKind::Log, |new| self.follow_model(new)).map(Handle::Real),
        )?;
        if matches!(&handle, Handle::Real(file) if !file.is_direct()) {
            self.notice("the file system lacks O_DIRECT for 4 KiB pages; falling back to the kernel's cache".into());
        }
        Ok(File::new(path, kind, handle, self.0.observer))
    }

    /// A new ring, if this disk uses them and one can be had.
    pub(crate) fn ring(&self, depth: usize, waited_on: bool) -> Option<Ring> {
        if self.backend() != Backend::Uring {
            return None;
        }
        descriptors::with_room(|| Ring::new(depth, waited_on))
            .inspect_err(|error| {
                self.notice(format!(
                    "cannot set up another io_uring ({error}); some I/O falls back to pread and pwrite"
                ))
            })
            .ok()
    }

    /// A random number, for salts and identities but not for secrets. Follows from the seed when simulated.
    pub fn entropy(&self) -> u64 {
        match &self.0.sim {
            Some(process) => process.entropy(),
            None => RandomState::new().hash_one(SystemTime::now()),
        }
    }

    /// Monotonic time since an arbitrary start. Follows from the seed when simulated.
    pub fn now(&self) -> Duration {
        self.0.sim.as_ref().map_or_else(|| self.0.started.elapsed(), Process::now)
    }
}

impl fmt::Debug for Disk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Disk({:?})", self.0.backend)
    }
}

impl fmt::Debug for Lock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Lock")
    }
}
