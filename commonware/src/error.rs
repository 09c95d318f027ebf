//! The adapter's one error type.

use std::io;
use std::path::{Path, PathBuf};

use crate::Target;

/// The result of an operation of the adapter.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The store refused or failed.
    #[error(transparent)]
    Store(#[from] colestore::Error),

    /// A stored value is not of the database's value type.
    #[error("a stored value does not decode: {0}")]
    Value(#[from] commonware_codec::Error),

    /// The batch was built on another state than the one that the database has.
    #[error("the batch builds on {parent}, but the database is at {applied}")]
    #[non_exhaustive]
    StaleBatch {
        /// The state that the batch was built on.
        parent: Target,
        /// The database's state.
        applied: Target,
    },

    /// Most peers have other consensus parameters, so none of their state can be used.
    #[error("most peers have other consensus parameters than `Config::params`")]
    OtherParams,

    /// State sync cannot go on, because the [`p2p::Actor`](crate::p2p::Actor) has stopped.
    #[error("the actor that fetches state from peers has stopped")]
    ActorStopped,

    /// The operating system refused an operation on the files of a state sync.
    #[error("cannot use {}: {error}", .path.display())]
    #[non_exhaustive]
    Io {
        /// The file or directory.
        path: PathBuf,
        /// What the system said.
        error: io::Error,
    },
}

impl Error {
    pub(crate) fn at(path: &Path) -> impl Fn(io::Error) -> Self {
        move |error| Self::Io { path: path.to_owned(), error }
    }

    pub(crate) fn invalid(cause: impl ToString) -> Self {
        colestore::Error::InvalidInput(cause.to_string()).into()
    }
}
