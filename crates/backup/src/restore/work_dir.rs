//! Where a restore works. It is inside the store's directory, which may be the only place on its volume.
//!
//! ```text
//! DIR/backup-restore/objects/    what has been fetched and is still needed
//!                    store/      the store that is being made
//!                    verified/   the same, renamed once it has the trusted digest
//!                    block       the height and digest of `verified`, which does not open while its files move
//! ```
//!
//! The files of `verified` then move up, the manifest last. So `DIR` is never a store before it is the whole and right one.

use std::collections::HashSet;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use colestore_engine::internal::MANIFEST_NAME;
use colestore_engine::{Digest, Height};
use colestore_runtime::{Backend, Disk};

use crate::error::{Error, Result};
use crate::layout::{BlockId, ObjectRef};
use crate::target::Target;

const WORK: &str = "backup-restore";
const OBJECTS: &str = "objects";
const STORE: &str = "store";
const VERIFIED: &str = "verified";
const BLOCK: &str = "block";

/// Whether a restore into `dir` was interrupted. Calling [`restore`](super::restore) again goes on with it.
pub fn is_unfinished_restore(dir: impl AsRef<Path>) -> bool {
    dir.as_ref().join(WORK).is_dir()
}

#[derive(Clone)]
pub(super) struct WorkDir {
    dir: PathBuf,
    /// Whether `dir` was made for this restore.
    is_new: bool,
    /// Keeps a second restore out.
    _lock: Arc<File>,
}

impl WorkDir {
    /// Fails unless a restore may use `dir`.
    pub(super) fn check_free(dir: &Path) -> Result<()> {
        let refuse =
            |what: &str| Err(Error::invalid(format_args!("{} {what}; choose a new or empty directory", dir.display())));
        let names = names_in(dir)?;
        match names.iter().find(|name| *name != WORK && *name != "lost+found") {
            Some(_) if names.iter().any(|name| name == MANIFEST_NAME) => refuse("already holds a store"),
            Some(other) => refuse(&format!("holds other files, such as {other:?}")),
            None => Ok(()),
        }
    }

    pub(super) fn open(dir: &Path) -> Result<Self> {
        let is_new = !dir.exists();
        let work = dir.join(WORK);
        let disk = Disk::real(Backend::Sync, None);
        disk.create_dir_all(&work.join(OBJECTS)).map_err(|error| Error::Store(error.into()))?;
        let lock = File::open(&work).map_err(|error| Error::io("open", &work, error))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { dir: dir.to_owned(), is_new, _lock: Arc::new(lock) }),
            Err(TryLockError::WouldBlock) => Err(Error::InUse(format!("another restore is using {}", dir.display()))),
            Err(error) => Err(Error::io("lock", &work, error.into())),
        }
    }

    /// Completes a restore that was interrupted after its store had been verified, and returns whether there was one.
    /// A store of another block than the trusted one is not moved up.
    pub(super) fn finish_earlier(dir: &Path, digest: Digest, height: Option<Height>) -> Result<bool> {
        let is_moved = is_unfinished_restore(dir) && dir.join(MANIFEST_NAME).exists();
        let is_verified = is_moved || dir.join(WORK).join(VERIFIED).join(MANIFEST_NAME).exists();
        if is_verified {
            let work = Self::open(dir)?;
            if !is_moved {
                work.check_verified_block(digest, height)?;
            }
            work.move_up(is_moved)?;
        }
        Ok(is_verified)
    }

    fn check_verified_block(&self, digest: Digest, height: Option<Height>) -> Result<()> {
        let path = self.path(BLOCK);
        let text = fs::read(&path).map_err(|error| Error::io("read", &path, error))?;
        let block: BlockId = serde_json::from_slice(&text).map_err(|error| Error::io("read", &path, error.into()))?;
        if block.digest == digest && height.is_none_or(|height| height == block.height) {
            return Ok(());
        }
        Err(Error::invalid(format_args!(
            "{} holds a nearly finished restore of block {} with the digest {}; restore that, or choose a new or empty \
             directory",
            self.dir.display(),
            block.height,
            block.digest
        )))
    }

    fn path(&self, name: &str) -> PathBuf {
        self.dir.join(WORK).join(name)
    }

    pub(super) fn store_dir(&self) -> PathBuf {
        self.path(STORE)
    }

    /// Removes the store, and the objects that are not `needed`.
    pub(super) fn start_again(&self, needed: &[&ObjectRef]) -> Result<()> {
        // The manifest goes first, so that a kill leaves nothing that opens.
        remove(&self.store_dir().join(MANIFEST_NAME), |path| fs::remove_file(path))?;
        remove(&self.store_dir(), |path| fs::remove_dir_all(path))?;
        let needed: HashSet<String> = needed.iter().map(|object| object.name()).collect();
        let mut unneeded = names_in(&self.path(OBJECTS))?.into_iter().filter(|name| !needed.contains(name));
        unneeded.try_for_each(|name| remove(&self.path(OBJECTS).join(name), |path| fs::remove_file(path)))
    }

    /// An object's stored bytes, from an earlier attempt if it left them whole. So they need no sync.
    pub(super) fn fetch(&self, target: &Target, object: &ObjectRef, max_len: usize) -> Result<Bytes> {
        let path = self.path(OBJECTS).join(object.name());
        if let Some(stored) = fs::read(&path).ok().filter(|stored| object.check(stored).is_ok()) {
            return Ok(stored.into());
        }
        let stored = target.fetch(object, max_len)?;
        fs::write(&path, &stored).map_err(|error| Error::io("write", &path, error))?;
        Ok(stored)
    }

    pub(super) fn forget(&self, object: &ObjectRef) -> Result<()> {
        remove(&self.path(OBJECTS).join(object.name()), |path| fs::remove_file(path))
    }

    /// Leaves the directory as the first attempt found it.
    pub(super) fn remove(self) -> Result<()> {
        remove(&self.dir.join(WORK), |path| fs::remove_dir_all(path))?;
        if self.is_new { remove(&self.dir, |path| fs::remove_dir(path)) } else { Ok(()) }
    }

    /// Makes the store, which is closed and ends at the trusted `block`, that of the directory.
    pub(super) fn finish(self, block: BlockId) -> Result<()> {
        // Something else may have made a store there meanwhile, and none of its files may be replaced.
        Self::check_free(&self.dir)?;
        let path = self.path(BLOCK);
        let write = |mut file: File| file.write_all(&serde_json::to_vec(&block)?).and_then(|()| file.sync_all());
        File::create(&path).and_then(write).map_err(|error| Error::io("write", &path, error))?;
        sync(&self.dir.join(WORK))?;
        rename(&self.store_dir(), &self.path(VERIFIED))?;
        sync(&self.dir.join(WORK))?;
        self.move_up(false)
    }

    fn move_up(self, is_moved: bool) -> Result<()> {
        let verified = self.path(VERIFIED);
        if !is_moved {
            let mut others = names_in(&verified)?.into_iter().filter(|name| name != MANIFEST_NAME);
            others.try_for_each(|name| rename(&verified.join(&name), &self.dir.join(name)))?;
            sync(&self.dir)?;
            rename(&verified.join(MANIFEST_NAME), &self.dir.join(MANIFEST_NAME))?;
        }
        sync(&self.dir)?;
        remove(&self.dir.join(WORK), |path| fs::remove_dir_all(path))?;
        sync(&self.dir)
    }
}

fn names_in(dir: &Path) -> Result<Vec<String>> {
    let name = |entry: io::Result<fs::DirEntry>| Ok(entry?.file_name().to_string_lossy().into_owned());
    match fs::read_dir(dir).and_then(|entries| entries.map(name).collect()) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        names => names.map_err(|error| Error::io("list", dir, error)),
    }
}

/// What is already gone is no error.
fn remove(path: &Path, how: fn(&Path) -> io::Result<()>) -> Result<()> {
    match how(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(Error::io("remove", path, error)),
        _ => Ok(()),
    }
}

fn rename(from: &Path, to: &Path) -> Result<()> {
    fs::rename(from, to).map_err(|error| Error::io("rename", from, error))
}

fn sync(dir: &Path) -> Result<()> {
    File::open(dir).and_then(|dir| dir.sync_all()).map_err(|error| Error::io("sync", dir, error))
}
