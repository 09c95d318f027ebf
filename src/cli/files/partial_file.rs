//! A file that is written under a temporary name, and gets its real name only when it is complete and synced.
//!
//! An error or a signal removes it. Its writer holds a lock on it, which ends with the process. So a partial file
//! without a lock was left by a kill, and the next writer in that directory removes it.

use std::fs::{self, File, Permissions, TryLockError};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use tempfile::NamedTempFile;

use super::interrupt::SignalGuard;
use super::ownership;

const PREFIX: &str = ".colestore-";
const RANDOM_CHARACTERS: usize = 6;
const SUFFIX: &str = ".partial";

pub(super) struct PartialFile {
    file: NamedTempFile,
    /// Last, so that it lasts until the file is gone.
    _on_signal: SignalGuard,
}

impl PartialFile {
    /// Starts the file that is to be at `path`, which is absolute.
    pub(super) fn create(path: &Path) -> io::Result<Self> {
        let directory = path.parent().unwrap_or(path);
        remove_abandoned(directory);
        // What replaces a file may be as secret as that file, so it is private until it gets that file's permissions.
        let mode = if path.exists() { 0o600 } else { 0o666 };
        let mut builder = tempfile::Builder::new();
        builder.prefix(PREFIX).rand_bytes(RANDOM_CHARACTERS).suffix(SUFFIX).permissions(Permissions::from_mode(mode));
        loop {
            let (_on_signal, file) = SignalGuard::removing(|| builder.tempfile_in(directory))?;
            // Until it is locked, another process may take it for abandoned. On a file system without locks none does.
            let is_taken = matches!(file.as_file().try_lock(), Err(TryLockError::WouldBlock));
            if !is_taken && file.as_file().metadata()?.nlink() > 0 {
                return Ok(Self { file, _on_signal });
            }
        }
    }

    pub(super) fn file(&self) -> &File {
        self.file.as_file()
    }

    /// Gives the file its real name, durably, and the owner and the permissions of any file that had that name.
    pub(super) fn complete(self, path: &Path) -> io::Result<()> {
        ownership::inherit(self.file(), path)?;
        self.file().sync_all()?;
        self.file.persist(path).map_err(|error| error.error)?;
        File::open(path.parent().unwrap_or(path))?.sync_all()
    }
}

/// What cannot be listed, locked or removed is left: it does not stand in the way.
fn remove_abandoned(directory: &Path) {
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        if entry.file_name().to_str().is_some_and(is_partial_name)
            && entry.file_type().is_ok_and(|kind| kind.is_file())
            && let Ok(file) = File::open(entry.path())
            && file.try_lock().is_ok()
        {
            let _ = fs::remove_file(entry.path());
        }
    }
}

fn is_partial_name(name: &str) -> bool {
    let random = name.strip_prefix(PREFIX).and_then(|rest| rest.strip_suffix(SUFFIX)).unwrap_or_default();
    random.len() == RANDOM_CHARACTERS && random.bytes().all(|byte| byte.is_ascii_alphanumeric())
}
