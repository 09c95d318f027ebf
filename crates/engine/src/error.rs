//! The library's one error type.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::Height;

/// The result of a store operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a store operation failed. [`Error::kind`] sorts the variants by what the caller does next.
///
/// Match on variants or kinds: the wording of messages may change.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A key, value, block, range or setting is outside its limits.
    #[error("{0}")]
    InvalidInput(String),

    /// The block does not follow the newest one.
    #[error("block {height} leaves a gap: the next block must have height {expected}")]
    #[non_exhaustive]
    HeightGap {
        /// The block's height.
        height: Height,
        /// The next block's height.
        expected: Height,
    },

    /// Another block is already committed at this height.
    #[error("a different block is already committed at height {height}; to replace it, `rewind` below it first")]
    #[non_exhaustive]
    Conflict {
        /// The block's height.
        height: Height,
    },

    /// The chain has moved since the proposal was made, or its parent is not committed yet.
    #[error("the proposal for height {height} is not built on the newest committed block")]
    #[non_exhaustive]
    StaleProposal {
        /// The proposal's height.
        height: Height,
    },

    /// The store no longer holds this height.
    #[error("height {height} is pruned; the lowest readable height is {lowest}")]
    #[non_exhaustive]
    Pruned {
        /// The height asked for.
        height: Height,
        /// The lowest readable height.
        lowest: Height,
    },

    /// The chain starts above this height.
    #[error("height {height} is before the first block; the lowest readable height is {lowest}")]
    #[non_exhaustive]
    BeforeFirstBlock {
        /// The height asked for.
        height: Height,
        /// The first block's height.
        lowest: Height,
    },

    /// The history that this rewind needs is not here. Nothing was changed.
    #[error("cannot rewind to height {height}; the lowest reachable height is {lowest}")]
    #[non_exhaustive]
    RewindTooDeep {
        /// The height asked for.
        height: Height,
        /// The lowest height that a rewind can reach.
        lowest: Height,
    },

    /// Only a block in the reorg window can be read back whole, or have proofs made against its digest. A proof against
    /// a newer digest can still answer for this height.
    #[error("block {height} has left the reorg window, whose lowest block is {lowest}")]
    #[non_exhaustive]
    OutsideWindow {
        /// The height asked for.
        height: Height,
        /// The start of the reorg window.
        lowest: Height,
    },

    /// The chain has not reached this height.
    #[error("height {height} is not committed yet; {}", describe_tip(*.tip))]
    #[non_exhaustive]
    NotCommitted {
        /// The height asked for.
        height: Height,
        /// The newest block's height, if there is one.
        tip: Option<Height>,
    },

    /// There is no store in the directory.
    #[error("{} holds no store; create one with `init` or `import`", .path.display())]
    #[non_exhaustive]
    NoStore {
        /// The directory.
        path: PathBuf,
    },

    /// Another process has the store open, or this one still holds a handle, snapshot or proposal of it.
    #[error("{} is in use by another process; stop it, or give its server's URL instead", .path.display())]
    #[non_exhaustive]
    Locked {
        /// The directory, or a file in it.
        path: PathBuf,
    },

    /// The store keeps its log in a directory of its own, and that directory does not hold it. Nothing was changed.
    #[error(
        "the store's log should be in {}, but {cause}; mount its device, or name the log's new place with --log-dir",
        .path.display()
    )]
    #[non_exhaustive]
    LogUnavailable {
        /// The directory that the store remembers.
        path: PathBuf,
        /// What is there instead, for people to read.
        cause: String,
    },

    /// The store was opened read-only.
    #[error("the store is open read-only")]
    ReadOnly,

    /// A newer release wrote this file. It was left untouched.
    #[error("{} has format version {version}, which is newer than this release reads; upgrade colestore", .path.display())]
    #[non_exhaustive]
    NewerFormat {
        /// The file, or `the snapshot` for a stream.
        path: PathBuf,
        /// Its format version.
        version: u32,
    },

    /// Stored bytes are not what was written.
    #[error("{} is damaged at offset {offset}: {cause}; restore the store from a snapshot", .path.display())]
    #[non_exhaustive]
    Damaged {
        /// The file, or the directory if intact files do not fit together.
        path: PathBuf,
        /// Where in the file the damage starts.
        offset: u64,
        /// What is wrong, for people to read.
        cause: &'static str,
    },

    /// A snapshot is incomplete, altered, or does not have the trusted digest. No store was made.
    #[error("the snapshot is rejected: {0}")]
    BadSnapshot(String),

    /// The operating system refused. Try again when the cause, such as a full disk, is gone.
    #[error("cannot {action} {}: {error}{}", .path.display(), remedy(.error))]
    #[non_exhaustive]
    Io {
        /// What was tried, for people to read.
        action: String,
        /// The file or directory, or `the snapshot` for a stream.
        path: PathBuf,
        /// What the system said.
        error: Arc<io::Error>,
    },

    /// A sync failed, so what is on disk is unknown. Reads go on; writes are refused until the store is reopened.
    #[error("writes are refused until the store is reopened, because of an earlier failure: {cause}")]
    #[non_exhaustive]
    Halted {
        /// The failure, for people to read.
        cause: String,
    },

    /// A non-blocking read needs a page. The engine fetches it and tries again; callers never see this.
    #[doc(hidden)]
    #[error("a page is not cached")]
    Miss,
}

/// What the caller does about an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Correct the request.
    InvalidInput,
    /// The request does not fit the chain as it is now. Look at the newest block.
    Conflict,
    /// The height is too low for this store. Ask an archive.
    Pruned,
    /// The height is too high for this store. Ask later.
    NotCommitted,
    /// Stored bytes are wrong. Restore from a good copy.
    Damaged,
    /// The store cannot work now. Remove the cause, then retry or reopen.
    Unavailable,
}

impl Error {
    /// What the caller does next.
    pub fn kind(&self) -> ErrorKind {
        match self {
            Self::InvalidInput(_) | Self::HeightGap { .. } | Self::NoStore { .. } => ErrorKind::InvalidInput,
            Self::Conflict { .. } | Self::StaleProposal { .. } => ErrorKind::Conflict,
            Self::Pruned { .. }
            | Self::BeforeFirstBlock { .. }
            | Self::RewindTooDeep { .. }
            | Self::OutsideWindow { .. } => ErrorKind::Pruned,
            Self::NotCommitted { .. } => ErrorKind::NotCommitted,
            Self::Damaged { .. } | Self::BadSnapshot(_) => ErrorKind::Damaged,
            Self::Locked { .. }
            | Self::LogUnavailable { .. }
            | Self::ReadOnly
            | Self::NewerFormat { .. }
            | Self::Io { .. }
            | Self::Halted { .. }
            | Self::Miss => ErrorKind::Unavailable,
        }
    }

    pub(crate) fn is_full_disk(&self) -> bool {
        matches!(self, Self::Io { error, .. } if is_full_disk(error))
    }

    pub(crate) fn damaged(path: &Path, offset: u64, cause: &'static str) -> Self {
        Self::Damaged { path: path.to_owned(), offset, cause }
    }

    #[doc(hidden)]
    pub fn io(action: impl ToString, path: impl Into<PathBuf>, error: io::Error) -> Self {
        Self::Io { action: action.to_string(), path: path.into(), error: Arc::new(error) }
    }
}

/// One damaged place.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Damage {
    /// The file, or the directory if intact files do not fit together.
    pub path: PathBuf,
    /// Where in the file the damage starts.
    pub offset: u64,
    /// What is wrong.
    pub cause: String,
}

impl Damage {
    pub(crate) fn of(error: &Error) -> Option<Self> {
        let Error::Damaged { path, offset, cause } = error else { return None };
        Some(Self { path: path.clone(), offset: *offset, cause: (*cause).to_owned() })
    }
}

impl std::fmt::Display for Damage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} is damaged at offset {}: {}", self.path.display(), self.offset, self.cause)
    }
}

#[doc(hidden)]
impl From<colestore_runtime::Error> for Error {
    #[cold]
    fn from(error: colestore_runtime::Error) -> Self {
        use colestore_runtime::Error as Runtime;
        match error {
            Runtime::Io { path, source, .. } if source.kind() == std::io::ErrorKind::UnexpectedEof => {
                Self::Damaged { path, offset: 0, cause: "the file is shorter than it was written" }
            }
            Runtime::Io { op, path, source } => Self::io(op, path, source),
            Runtime::Damaged { path, offset } => Self::Damaged { path, offset, cause: "a page fails its checksum" },
            Runtime::Locked { path } => Self::Locked { path },
            Runtime::Miss => Self::Miss,
        }
    }
}

fn describe_tip(tip: Option<Height>) -> String {
    tip.map_or_else(|| "the store has no blocks".to_owned(), |tip| format!("the newest block is {tip}"))
}

fn is_full_disk(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

fn remedy(error: &io::Error) -> &'static str {
    if is_full_disk(error) { "; free some space and try again" } else { "" }
}
