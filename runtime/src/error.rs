//! What can go wrong, with the operation and the file that it concerns.

use std::path::{Path, PathBuf};
use std::{fmt, io};

/// The result of an operation on the disk.
pub type Result<T> = std::result::Result<T, Error>;

/// An operation on the disk. Displays as a verb.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Op {
    /// Opening, creating or measuring a file or directory.
    Open,
    /// Reading pages.
    Read,
    /// Writing pages.
    Write,
    /// Making writes or names durable.
    Sync,
    /// Reserving space.
    Allocate,
    /// Renaming.
    Rename,
    /// Removing.
    Remove,
    /// Listing a directory.
    List,
    /// Locking.
    Lock,
}

impl Op {
    /// The verb, in lower case.
    pub fn name(self) -> &'static str {
        match self {
            Op::Open => "open",
            Op::Read => "read",
            Op::Write => "write",
            Op::Sync => "sync",
            Op::Allocate => "allocate",
            Op::Rename => "rename",
            Op::Remove => "remove",
            Op::List => "list",
            Op::Lock => "lock",
        }
    }
}

impl fmt::Display for Op {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A failed operation on the disk.
#[derive(Debug)]
pub enum Error {
    /// The system refused or failed. Reading past the end of a file is `UnexpectedEof`.
    Io {
        /// [`Op::Sync`] for every failure that leaves durability unknown, durable writes included.
        op: Op,
        /// The file or directory.
        path: PathBuf,
        /// The cause.
        source: io::Error,
    },
    /// A page failed its checksum, or the file is too short to hold it.
    Damaged {
        /// The file.
        path: PathBuf,
        /// Where the page starts, in bytes.
        offset: u64,
    },
    /// Someone else holds the lock.
    Locked {
        /// The directory or log file.
        path: PathBuf,
    },
    /// The page is not cached. Only a deferred [`Pages`](crate::Pages) says this: fetch, then try again.
    Miss,
}

impl Error {
    pub(crate) fn io(op: Op, path: &Path, source: impl Into<io::Error>) -> Error {
        Error::Io { op, path: path.to_owned(), source: source.into() }
    }

    /// A copy for another request that waited for the same read.
    pub(crate) fn duplicate(&self) -> Error {
        match self {
            Error::Io { op, path, source } => match source.raw_os_error() {
                Some(code) => Error::io(*op, path, io::Error::from_raw_os_error(code)),
                None => Error::io(*op, path, io::Error::new(source.kind(), source.to_string())),
            },
            Error::Damaged { path, offset } => Error::Damaged { path: path.clone(), offset: *offset },
            Error::Locked { path } => Error::Locked { path: path.clone() },
            Error::Miss => Error::Miss,
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Error::Io { op, path, source } => write!(f, "cannot {op} {}: {source}", path.display()),
            Error::Damaged { path, offset } => write!(f, "{} is damaged at offset {offset}", path.display()),
            Error::Locked { path } => write!(f, "{} is in use by another process", path.display()),
            Error::Miss => f.write_str("the page is not cached"),
        }
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match self {
            Error::Io { source, .. } => Some(source),
            _ => None,
        }
    }
}
