//! Directories, locks and direct I/O on a real file system.

use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, io};

use rustix::fs::{AtFlags, Dir, FileType, FlockOperation, MemfdFlags, OFlags, StatxFlags};
use rustix::io::Errno;

use super::descriptors::with_room;
use crate::PAGE;

/// A device and an inode.
pub(super) type Identity = (u64, u64);

/// What the file system says of a file or a directory.
#[derive(Clone, Copy)]
pub(super) struct Facts {
    pub(super) identity: Identity,
    pub(super) kind: FileType,
    pub(super) len: u64,
    pub(super) names: u64,
    pub(super) user: u32,
    pub(super) group: u32,
    /// The permission bits.
    pub(super) mode: u32,
}

impl Facts {
    pub(super) fn is_dir(&self) -> bool {
        self.kind == FileType::Directory
    }
}

/// Every commit asks this of the log, so it does not ask for the file's times. Once they have been read, Linux 6.13 and
/// later give the next write a fresh time, which costs that write an update of the file system's journal.
pub(super) fn facts(base: impl AsFd, path: &Path, flags: AtFlags) -> io::Result<Facts> {
    let wanted = StatxFlags::BASIC_STATS - (StatxFlags::ATIME | StatxFlags::MTIME | StatxFlags::CTIME);
    let (identity, mode, len, names, user, group) = match rustix::fs::statx(&base, path, flags, wanted) {
        Err(Errno::NOSYS) => {
            let stat = rustix::fs::statat(&base, path, flags)?;
            #[allow(clippy::useless_conversion, reason = "the count's type differs between processors")]
            let names = u64::from(stat.st_nlink);
            ((stat.st_dev, stat.st_ino), stat.st_mode, stat.st_size as u64, names, stat.st_uid, stat.st_gid)
        }
        result => {
            let stat = result?;
            let identity = (rustix::fs::makedev(stat.stx_dev_major, stat.stx_dev_minor), stat.stx_ino);
            (identity, stat.stx_mode.into(), stat.stx_size, stat.stx_nlink.into(), stat.stx_uid, stat.stx_gid)
        }
    };
    Ok(Facts { identity, kind: FileType::from_raw_mode(mode), len, names, user, group, mode: mode & 0o7777 })
}

pub(super) fn facts_of(file: &fs::File) -> io::Result<Facts> {
    facts(file, Path::new(""), AtFlags::EMPTY_PATH)
}

/// Whether an error says that a path leads nowhere.
pub(super) fn is_missing(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

/// Whether a directory failed to sync because this process cannot have changed it.
pub(super) fn is_not_ours(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem};
    matches!(error.kind(), PermissionDenied | ReadOnlyFilesystem | InvalidInput)
}

pub(super) fn list(dir: fs::File) -> io::Result<Vec<String>> {
    let names = Dir::new(dir)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
    let mut names = names.collect::<io::Result<Vec<_>>>()?;
    names.retain(|name| name != "." && name != "..");
    names.sort_unstable();
    Ok(names)
}

pub(super) fn free_space(file: fs::File) -> io::Result<u64> {
    let stat = rustix::fs::fstatvfs(file)?;
    Ok(stat.f_bavail.saturating_mul(stat.f_frsize))
}

/// A file without a name in `dir`, or in memory if `dir` is missing, not writable, or has no `O_TMPFILE`.
pub(super) fn unnamed_file(dir: &Path) -> io::Result<fs::File> {
    let mut options = fs::OpenOptions::new();
    options.read(true).write(true).mode(0o600).custom_flags(libc::O_TMPFILE);
    with_room(|| options.open(dir).or_else(|_| Ok(rustix::fs::memfd_create("colestore", MemfdFlags::CLOEXEC)?.into())))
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
