//! Where a real file lies.
//!
//! A path can come to name another directory, as when an operator moves a store aside and restores a backup under its
//! name. So a path below a directory that this disk has locked is resolved from that directory's descriptor.

use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf, absolute};
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{fs, io};

use parking_lot::Mutex;
use rustix::fs::{AtFlags, CWD, FileType, FlockOperation, Mode, OFlags};

use super::descriptors::with_room;
use super::os::{self, Facts, Identity};

/// A directory that was opened to be locked.
struct Anchor {
    dir: fs::File,
    identity: Identity,
}

/// A path that is relative to a locked directory, or else absolute.
#[derive(Clone)]
pub(super) struct Place {
    anchor: Option<Arc<Anchor>>,
    pub(super) path: PathBuf,
}

impl Place {
    /// The descriptor that `path` starts from.
    pub(super) fn base(&self) -> BorrowedFd<'_> {
        self.anchor.as_ref().map_or(CWD, |anchor| anchor.dir.as_fd())
    }

    /// What follows `ancestor` in this place's path, if this lies at or below it.
    pub(super) fn below(&self, ancestor: &Place) -> Option<&Path> {
        let identity = |place: &Place| place.anchor.as_ref().map(|anchor| anchor.identity);
        self.path.strip_prefix(&ancestor.path).ok().filter(|_| identity(self) == identity(ancestor))
    }

    pub(super) fn join(&self, rest: &Path) -> Place {
        Place { anchor: self.anchor.clone(), path: self.path.components().chain(rest.components()).collect() }
    }

    pub(super) fn open(&self, flags: OFlags) -> io::Result<fs::File> {
        let mode = Mode::from_raw_mode(0o666);
        with_room(|| Ok(rustix::fs::openat(self.base(), &self.path, flags | OFlags::CLOEXEC, mode)?.into()))
    }

    pub(super) fn open_dir(&self) -> io::Result<fs::File> {
        self.open(OFlags::RDONLY | OFlags::DIRECTORY)
    }

    /// What lies here. A symbolic link is followed.
    pub(super) fn facts(&self) -> io::Result<Facts> {
        os::facts(self.base(), &self.path, AtFlags::empty())
    }

    /// What lies here. A symbolic link is not followed.
    pub(super) fn own_facts(&self) -> io::Result<Facts> {
        os::facts(self.base(), &self.path, AtFlags::SYMLINK_NOFOLLOW)
    }

    pub(super) fn is_linked(&self) -> io::Result<bool> {
        self.own_facts().map(|facts| facts.kind == FileType::Symlink || facts.names > 1)
    }

    pub(super) fn link_as(&self, to: &Place) -> io::Result<()> {
        Ok(rustix::fs::linkat(self.base(), &self.path, to.base(), &to.path, AtFlags::empty())?)
    }

    /// Makes a directory here, and opens it.
    pub(super) fn create_dir(&self) -> io::Result<fs::File> {
        rustix::fs::mkdirat(self.base(), &self.path, Mode::from_raw_mode(0o777))?;
        self.open(OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW)
    }

    pub(super) fn shorten(&self, bytes: u64) -> io::Result<bool> {
        // A hard or symbolic link may be somebody's backup.
        let facts = self.own_facts()?;
        if facts.kind != FileType::RegularFile || facts.names > 1 || facts.len <= bytes {
            return Ok(false);
        }
        self.open(OFlags::WRONLY | OFlags::NOFOLLOW)?.set_len(facts.len - bytes)?;
        Ok(true)
    }
}

/// The lock on a real directory.
pub(super) struct DirLock {
    anchor: Arc<Anchor>,
    /// The directory's absolute path when it was locked: as it was given, and without symbolic links.
    paths: [PathBuf; 2],
}

impl Drop for DirLock {
    fn drop(&mut self) {
        // Closing is not enough while a file or a forked child still has the descriptor.
        let _ = rustix::fs::flock(&self.anchor.dir, FlockOperation::Unlock);
    }
}

/// The directories that one disk has locked.
#[derive(Default)]
pub(super) struct LockedDirs(Mutex<Vec<Weak<DirLock>>>);

impl LockedDirs {
    pub(super) fn lock(&self, path: &Path, exclusive: bool) -> io::Result<Arc<DirLock>> {
        let dir = self.place(path)?.open_dir()?;
        os::flock(&dir, exclusive, Duration::from_secs(1))?;
        let identity = os::facts_of(&dir)?.identity;
        let paths = [absolute(path)?, fs::canonicalize(path)?];
        let lock = Arc::new(DirLock { anchor: Arc::new(Anchor { dir, identity }), paths });
        let mut locks = self.0.lock();
        locks.retain(|lock| lock.strong_count() > 0);
        locks.push(Arc::downgrade(&lock));
        Ok(lock)
    }

    /// Resolves a path from the innermost locked directory that it lies in.
    pub(super) fn place(&self, path: &Path) -> io::Result<Place> {
        let path = absolute(path)?;
        let within = |lock: Arc<DirLock>| {
            let rest = lock.paths.iter().find_map(|dir| path.strip_prefix(dir).ok())?;
            Some(Place { anchor: Some(lock.anchor.clone()), path: Path::new(".").join(rest) })
        };
        let locks = self.0.lock();
        let candidates = locks.iter().filter_map(Weak::upgrade).filter_map(within);
        Ok(candidates.min_by_key(|place| place.path.components().count()).unwrap_or(Place { anchor: None, path }))
    }

    /// Whether a path now leads somewhere else than it does from the locked directories.
    pub(super) fn has_moved(&self, path: &Path) -> io::Result<bool> {
        let ours = self.place(path)?.facts()?.identity;
        match os::facts(CWD, path, AtFlags::empty()) {
            Err(error) if os::is_missing(&error) => Ok(true),
            named => Ok(named?.identity != ours),
        }
    }

    /// Removes an empty directory. A locked one can only be removed by its path, so that must still lead to it.
    pub(super) fn remove_dir(&self, path: &Path) -> io::Result<()> {
        let place = self.place(path)?;
        if place.path != Path::new(".") {
            return Ok(rustix::fs::unlinkat(place.base(), &place.path, AtFlags::REMOVEDIR)?);
        }
        if self.has_moved(path)? { Ok(()) } else { fs::remove_dir(path) }
    }
}
