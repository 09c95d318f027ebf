//! Directories, locks and direct I/O on a real file system.

use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, io};

use rustix::fs::{AtFlags, FlockOperation, MemfdFlags, OFlags, StatxFlags};
use rustix::io::Errno;

use super::descriptors::with_room;
use crate::PAGE;

pub(super) fn open_dir(dir: &Path) -> io::Result<fs::File> {
    with_room(|| fs::OpenOptions::new().read(true).custom_flags(libc::O_DIRECTORY).open(dir))
}

/// Whether a directory failed to sync because this process cannot have changed it.
pub(super) fn is_not_ours(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem};
    matches!(error.kind(), PermissionDenied | ReadOnlyFilesystem | InvalidInput)
}

pub(super) fn list(dir: &Path) -> io::Result<Vec<String>> {
    let entries = with_room(|| fs::read_dir(dir))?;
    let names = entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
    let mut names = names.collect::<io::Result<Vec<_>>>()?;
    names.sort_unstable();
    Ok(names)
}

pub(super) fn free_space(path: &Path) -> io::Result<u64> {
    let stat = rustix::fs::statvfs(path)?;
    Ok(stat.f_bavail.saturating_mul(stat.f_frsize))
}

pub(super) fn is_linked(path: &Path) -> io::Result<bool> {
    fs::symlink_metadata(path).map(|metadata| metadata.is_symlink() || metadata.nlink() > 1)
}

/// The number of a file's names. Every commit asks this of the log.
///
/// It does not ask for the file's times. Once they have been read, Linux 6.13 and later give the next write a fresh time,
/// which costs that write an update of the file system's journal.
pub(super) fn link_count(file: &fs::File) -> io::Result<u64> {
    match rustix::fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::NLINK) {
        Ok(stat) if stat.stx_mask & StatxFlags::NLINK.bits() != 0 => Ok(stat.stx_nlink.into()),
        _ => Ok(file.metadata()?.nlink()),
    }
}

/// A file without a name in `dir`, or in memory if `dir` is missing, not writable, or has no `O_TMPFILE`.
pub(super) fn unnamed_file(dir: &Path) -> io::Result<fs::File> {
    let mut options = fs::OpenOptions::new();
    options.read(true).write(true).mode(0o600).custom_flags(libc::O_TMPFILE);
    with_room(|| options.open(dir).or_else(|_| Ok(rustix::fs::memfd_create("colestore", MemfdFlags::CLOEXEC)?.into())))
}

pub(super) fn shorten(path: &Path, bytes: u64) -> io::Result<bool> {
    // A hard or symbolic link may be somebody's backup.
    let metadata = fs::symlink_metadata(path)?;
    if !metadata.is_file() || metadata.nlink() > 1 || metadata.len() <= bytes {
        return Ok(false);
    }
    with_room(|| fs::OpenOptions::new().write(true).open(path))?.set_len(metadata.len() - bytes)?;
    Ok(true)
}

/// Switches `file` to `O_DIRECT` if its file system can do that with our pages, and says whether it did.
pub(super) fn make_direct(file: &fs::File) -> bool {
    if let Ok(stat) = rustix::fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN)
        && stat.stx_mask & StatxFlags::DIOALIGN.bits() != 0
        && ![stat.stx_dio_mem_align, stat.stx_dio_offset_align].iter().all(|&align| (1..=PAGE as u32).contains(&align))
    {
        return false;
    }
    rustix::fs::fcntl_setfl(file, OFlags::DIRECT).is_ok()
}

/// Takes an `flock`, or fails with `WouldBlock` once `timeout` has run out.
pub(super) fn flock(file: impl AsFd, exclusive: bool, timeout: Duration) -> io::Result<()> {
    let operation =
        if exclusive { FlockOperation::NonBlockingLockExclusive } else { FlockOperation::NonBlockingLockShared };
    let started = Instant::now();
    loop {
        match rustix::fs::flock(&file, operation) {
            Err(Errno::AGAIN | Errno::INTR) if started.elapsed() < timeout => {
                std::thread::sleep(Duration::from_millis(2))
            }
            result => return Ok(result?),
        }
    }
}

pub(super) struct DirLock(fs::File);

impl DirLock {
    pub(super) fn take(dir: &Path, exclusive: bool) -> io::Result<DirLock> {
        let file = open_dir(dir)?;
        flock(&file, exclusive, Duration::from_secs(1))?;
        Ok(DirLock(file))
    }
}

impl Drop for DirLock {
    fn drop(&mut self) {
        // Closing is not enough while a forked child still has a copy of the descriptor.
        let _ = rustix::fs::flock(&self.0, FlockOperation::Unlock);
    }
}
