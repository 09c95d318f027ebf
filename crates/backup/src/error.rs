//! Why a backup or a restore failed.

use std::fmt::Display;
use std::io;
use std::path::Path;

use colestore_engine::ErrorKind;

/// The result of this crate's calls.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Sorted by what the caller does next. No message holds a credential.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// A location, a setting or the credentials cannot be used, or the target holds no backup.
    #[error("{0}")]
    InvalidInput(String),

    /// Another writer, whom the message names, is adding to the target.
    #[error("{0}")]
    InUse(String),

    /// The target holds the backups of another chain, or of one that cannot be shown to be this one.
    #[error("{0}")]
    OtherChain(String),

    /// No backup covers that height.
    #[error("{0}")]
    NotCovered(String),

    /// The backup does not lead to the trusted digest. No store was made.
    #[error("the backup is rejected: {0}")]
    Rejected(String),

    /// An object is missing, or is not what was written.
    #[error("{object} is damaged: {cause}")]
    Damaged {
        /// Where the object is.
        object: String,
        /// What is wrong with it.
        cause: String,
    },

    /// A newer release wrote the backups. They were left untouched.
    #[error("{target} has format version {version}, which is newer than this release reads; upgrade colestore")]
    NewerFormat {
        /// Where the backups are.
        target: String,
        /// Their format version.
        version: u32,
    },

    /// The target, or a source that is a server, did not answer or refused. Try again when the cause is gone.
    #[error("{0}")]
    Unavailable(String),

    /// The source pruned or rewound a block while it was being read. A writer looks at the source again by itself.
    #[error("the store changed while it was being read: {0}")]
    Moved(String),

    /// The store that is read, or the one that is made, failed.
    #[error(transparent)]
    Store(colestore_engine::Error),

    /// The call was stopped from another thread.
    #[error("interrupted")]
    Cancelled,
}

impl Error {
    pub(crate) fn io(action: &str, path: impl AsRef<Path>, error: io::Error) -> Self {
        Self::Store(colestore_engine::Error::io(action, path.as_ref(), error))
    }

    pub(crate) fn invalid(message: impl Display) -> Self {
        Self::InvalidInput(message.to_string())
    }

    pub(crate) fn is_damage(&self) -> bool {
        matches!(self, Self::Damaged { .. })
    }
}

impl From<colestore_engine::Error> for Error {
    fn from(error: colestore_engine::Error) -> Self {
        match error {
            colestore_engine::Error::BadSnapshot(cause) => Self::Rejected(cause),
            _ if matches!(error.kind(), ErrorKind::Pruned | ErrorKind::NotCommitted) => Self::Moved(error.to_string()),
            _ => Self::Store(error),
        }
    }
}
