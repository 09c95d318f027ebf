//! Puts a verified store in the place of a follower's old one, so that a crash at any point leaves one or the other.
//!
//! The store's directory may be a mount point, or the only place where the server may write. So the new store is built in
//! a subdirectory, and its files are moved up. The subdirectory's name records how far that has got:
//!
//! | Name | Means | After a crash |
//! |---|---|---|
//! | `snapshot.incoming` | The new store is being built. | It is deleted. |
//! | `snapshot.verified` | The new store is whole. The old one's files are being deleted, its manifest first. | It is deleted if the old manifest is still there. Otherwise the installation goes on. |
//! | `snapshot.installing` | The old files are gone. The new ones are being moved up, the manifest last. | The installation goes on. |
//!
//! The directory has no manifest while it mixes the two stores or lacks a file, so nothing can open it then. Files in it
//! that are not the store's are left alone.
//!
//! This relies on a rename between the two directories being atomic, and durable once the upper one is synced.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::Duration;

use colestore_engine::internal::{MANIFEST_NAME, is_store_file};
use colestore_engine::{Error, Result};

use super::ownership;
use crate::follow::store_dir::StoreDir;

pub(super) const INCOMING: &str = "snapshot.incoming";
/// Where a backup is restored before it becomes `INCOMING`. Unlike that, it is kept after a crash.
pub(super) const BOOTSTRAP: &str = "snapshot.bootstrap";
const VERIFIED: &str = "snapshot.verified";
const INSTALLING: &str = "snapshot.installing";

/// Syncs the store's directory.
type SyncDir<'a> = &'a dyn Fn() -> io::Result<()>;

const LOCK_RETRY_PAUSE: Duration = Duration::from_millis(20);

/// Deletes what an earlier attempt has left.
pub(super) fn remove_incoming(dir: &StoreDir) -> Result<()> {
    remove_tree(&dir.route().join(INCOMING)).map_err(|error| Error::io("delete", dir.name().join(INCOMING), error))
}

/// Makes an empty subdirectory, and returns the path at which to build the new store.
pub(super) fn create_incoming(dir: &StoreDir) -> Result<PathBuf> {
    remove_incoming(dir)?;
    let incoming = dir.route().join(INCOMING);
    fs::create_dir(&incoming).map_err(|error| Error::io("create", dir.name().join(INCOMING), error))?;
    // The store's owner must be able to delete what a kill leaves here.
    ownership::adopt(dir, INCOMING);
    Ok(incoming)
}

pub(super) fn remove_bootstrap(dir: &StoreDir) -> Result<()> {
    remove_tree(&dir.route().join(BOOTSTRAP)).map_err(|error| Error::io("delete", dir.name().join(BOOTSTRAP), error))
}

/// Makes the subdirectory for a backup's restore, unless an earlier attempt has left it, and returns its path.
#[cfg(feature = "backup")]
pub(super) fn keep_bootstrap(dir: &StoreDir) -> Result<PathBuf> {
    let path = dir.route().join(BOOTSTRAP);
    fs::create_dir_all(&path).map_err(|error| Error::io("create", dir.name().join(BOOTSTRAP), error))?;
    ownership::adopt(dir, BOOTSTRAP);
    Ok(path)
}

/// Installs the store that was built in the subdirectory, once the old store is closed. Returns false, with nothing
/// changed, if `give_up` returns true before that.
pub(crate) fn install_snapshot(dir: &StoreDir, give_up: impl Fn() -> bool) -> Result<bool> {
    let install = || loop {
        if let Some(lock) = try_lock(dir.route())? {
            begin(dir.route(), &|| lock.sync_all())?;
            while step(dir.route(), &|| lock.sync_all())? {}
            return Ok(true);
        }
        if give_up() {
            return Ok(false);
        }
        std::thread::sleep(LOCK_RETRY_PAUSE);
    };
    dir.check_in_place()?;
    install().map_err(|error| Error::io("install a snapshot in", dir.name(), error))
}

/// Finishes or undoes what a follower was doing when it was killed. Call this before opening the store.
pub(crate) fn recover_directory(dir: &Path) -> Result<()> {
    if ![INCOMING, VERIFIED, INSTALLING].iter().any(|name| dir.join(name).is_dir()) {
        return Ok(());
    }
    let held = StoreDir::open(dir)?;
    let recover = || {
        // If another process has the store, opening it will say so.
        let Some(lock) = try_lock(held.route())? else { return Ok(()) };
        resume(held.route(), &|| lock.sync_all())
    };
    recover().map_err(|error| Error::io("finish installing a snapshot in", dir, error))
}

fn resume(dir: &Path, sync: SyncDir<'_>) -> io::Result<()> {
    // The process may have been killed between a change and its sync.
    sync()?;
    remove_tree(&dir.join(INCOMING))?;
    if dir.join(MANIFEST_NAME).try_exists()? {
        remove_tree(&dir.join(VERIFIED))?;
    }
    while step(dir, sync)? {}
    Ok(())
}

/// Takes the lock that an open store holds on its directory. The file is the directory, and also serves to sync it.
fn try_lock(dir: &Path) -> io::Result<Option<File>> {
    let file = File::open(dir)?;
    match file.try_lock() {
        Ok(()) => Ok(Some(file)),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

/// Deleting the old manifest is the moment at which the new store takes over.
fn begin(dir: &Path, sync: SyncDir<'_>) -> io::Result<()> {
    fs::metadata(dir.join(INCOMING).join(MANIFEST_NAME))?;
    fs::rename(dir.join(INCOMING), dir.join(VERIFIED))?;
    sync()?;
    fs::remove_file(dir.join(MANIFEST_NAME))?;
    sync()
}

/// Does the next step of an installation that has begun, judging only by what is on disk. Returns false if none is left.
fn step(dir: &Path, sync: SyncDir<'_>) -> io::Result<bool> {
    let verified = dir.join(VERIFIED);
    let installing = dir.join(INSTALLING);
    if verified.try_exists()? {
        debug_assert!(!dir.join(MANIFEST_NAME).exists(), "the old store is deleted only after its manifest");
        if let Some(old) = find_file(dir, is_store_file)? {
            let old = dir.join(old);
            if old.is_dir() { remove_tree(&old) } else { fs::remove_file(old) }?;
        } else {
            sync()?;
            fs::rename(verified, installing)?;
            sync()?;
        }
    } else if !installing.try_exists()? {
        return Ok(false);
    } else if let Some(name) = find_file(&installing, |name| name != MANIFEST_NAME)? {
        fs::rename(installing.join(&name), dir.join(&name))?;
    } else if installing.join(MANIFEST_NAME).try_exists()? {
        sync()?;
        fs::rename(installing.join(MANIFEST_NAME), dir.join(MANIFEST_NAME))?;
        sync()?;
    } else {
        fs::remove_dir(installing)?;
    }
    Ok(true)
}

fn find_file(dir: &Path, wanted: impl Fn(&str) -> bool) -> io::Result<Option<String>> {
    for entry in fs::read_dir(dir)? {
        if let Some(name) = entry?.file_name().into_string().ok().filter(|name| wanted(name)) {
            return Ok(Some(name));
        }
    }
    Ok(None)
}

fn remove_tree(path: &Path) -> io::Result<()> {
    fs::remove_dir_all(path).or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

#[cfg(test)]
mod tests {
    use super::*;
    use colestore_engine::{Block, Digest, Options, Params};

    /// A closed store with a few runs, and a directory like those of archived eras.
    fn make_store(dir: &Path, value: &str) -> Digest {
        let mut params = Params::default();
        params.group_size = 2;
        let store = Options::new().params(params).create(dir).unwrap();
        for height in 1..=3 {
            store.commit(Block::new(height).put("a", value).put("b", value)).unwrap();
        }
        store.wait_for_merges().unwrap();
        fs::create_dir_all(dir.join("retired").join(value)).unwrap();
        store.snapshot().digest()
    }

    fn recovered_digest(dir: &Path) -> Digest {
        recover_directory(dir).unwrap();
        assert_eq!(find_file(dir, |name| name.starts_with("snapshot.")).unwrap(), None);
        assert!(Options::new().check(dir).unwrap().damage.is_empty());
        Options::new().open(dir).unwrap().snapshot().digest()
    }

    #[test]
    fn a_crash_before_the_old_manifest_is_deleted_keeps_the_old_store() {
        for name in [INCOMING, VERIFIED] {
            let dir = tempfile::tempdir().unwrap();
            let old = make_store(dir.path(), "old");
            make_store(&dir.path().join(name), "new");
            assert_eq!(recovered_digest(dir.path()), old);
        }
    }

    #[test]
    fn a_crash_after_any_later_step_gives_the_new_store_and_spares_other_files() {
        for steps in 0.. {
            let dir = tempfile::tempdir().unwrap();
            let dir = dir.path();
            make_store(dir, "old");
            let new = make_store(&dir.join(INCOMING), "new");
            fs::write(dir.join("notes.txt"), "the operator's").unwrap();

            begin(dir, &|| Ok(())).unwrap();
            let is_unfinished = (0..steps).all(|_| step(dir, &|| Ok(())).unwrap());
            if let Ok(store) = Options::new().read_only(true).open(dir) {
                assert_eq!(store.snapshot().digest(), new, "a half-installed store must not open");
            }
            assert_eq!(recovered_digest(dir), new, "after {steps} steps");
            assert!(dir.join("notes.txt").exists());
            assert!(dir.join("retired/new").exists() && !dir.join("retired/old").exists());
            if !is_unfinished {
                assert!(steps > 8, "the stores have too few files to show anything");
                break;
            }
        }
    }

    /// A directory with an old store, and a new one that waits to be installed.
    fn old_store_with_incoming() -> tempfile::TempDir {
        let dir = tempfile::tempdir().unwrap();
        make_store(dir.path(), "old");
        make_store(&dir.path().join(INCOMING), "new");
        dir
    }

    /// Unsynced changes may survive a power loss in any combination, so a sync must lie between each two stages.
    #[test]
    fn each_stage_is_synced_before_the_next_begins() {
        let dir = old_store_with_incoming();
        let dir = dir.path();
        let synced = std::cell::RefCell::new(Vec::new());
        let sync = || {
            let names = [VERIFIED, INSTALLING, MANIFEST_NAME, "retired/old", "retired/new"];
            let present: Vec<_> = names.into_iter().filter(|name| dir.join(name).exists()).collect();
            synced.borrow_mut().push(present.join(" "));
            Ok(())
        };
        begin(dir, &sync).unwrap();
        while step(dir, &sync).unwrap() {}
        let stages = [
            "snapshot.verified MANIFEST retired/old",
            "snapshot.verified retired/old",
            "snapshot.verified",
            "snapshot.installing",
            "snapshot.installing retired/new",
            "snapshot.installing MANIFEST retired/new",
        ];
        assert_eq!(synced.into_inner(), stages);
    }

    #[test]
    fn what_a_killed_installation_did_is_synced_before_it_goes_on() {
        let dir = old_store_with_incoming();
        let dir = dir.path();
        begin(dir, &|| Ok(())).unwrap();
        let had_old_files = std::cell::OnceCell::new();
        let sync = || {
            had_old_files.get_or_init(|| dir.join("retired/old").exists());
            Ok(())
        };
        resume(dir, &sync).unwrap();
        assert_eq!(had_old_files.get(), Some(&true), "the old files went before the first sync");
    }

    #[test]
    fn a_store_that_takes_the_name_in_the_middle_of_an_installation_is_left_alone() {
        let parent = tempfile::tempdir().unwrap();
        let [named, moved, other] = ["store", "moved", "other"].map(|name| parent.path().join(name));
        make_store(&named, "old");
        let new = make_store(&named.join(INCOMING), "new");
        let others = make_store(&other, "other");
        make_store(&other.join(INCOMING), "other's next");

        // The installation waits for the old store to close, and the directories are swapped meanwhile.
        let lock = std::cell::Cell::new(try_lock(&named).unwrap());
        let swap = || {
            if lock.take().is_some() {
                fs::rename(&named, &moved).unwrap();
                fs::rename(&other, &named).unwrap();
            }
            false
        };
        let dir = StoreDir::open(&named).unwrap();
        assert!(install_snapshot(&dir, swap).unwrap());
        assert!(dir.check_in_place().unwrap_err().to_string().contains("moved or replaced"));
        assert!(named.join(INCOMING).is_dir());
        assert_eq!([recovered_digest(&moved), recovered_digest(&named)], [new, others]);
    }

    #[test]
    fn an_open_store_is_not_replaced() {
        let dir = old_store_with_incoming();
        let _open = Options::new().open(dir.path()).unwrap();
        assert!(!install_snapshot(&StoreDir::open(dir.path()).unwrap(), || true).unwrap());
        recover_directory(dir.path()).unwrap();
        assert!(dir.path().join(INCOMING).is_dir());
    }
}
