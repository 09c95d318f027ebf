//! Why an Ethereum operation fails.

use std::convert::Infallible;

use revm::database_interface::DBErrorMarker;
use revm::primitives::B256;

use colestore_engine::VerifyError;
use colestore_text::{Hex, InputError};

/// The result of an Ethereum operation.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an Ethereum operation failed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The store failed, or does not hold that height.
    #[error(transparent)]
    Store(#[from] colestore_engine::Error),

    /// A proof is rejected.
    #[error(transparent)]
    Proof(#[from] VerifyError),

    /// A file cannot be read or is malformed. The message names the line, the field and the cause.
    #[error("{0}")]
    InvalidFile(String),

    /// Something other than this module wrote under the layout's prefixes.
    #[error("key {} does not follow the Ethereum key layout: {cause}", Hex(.key))]
    #[non_exhaustive]
    Layout {
        /// The key at fault.
        key: Vec<u8>,
        /// What is wrong with it or its value.
        cause: &'static str,
    },

    /// An account has this code hash, but the state lacks the code.
    #[error("an account has the code hash {0}, but the state holds no such code")]
    MissingCode(B256),

    /// `BLOCKHASH` asked for a block that was never given to [`Database::set_block_hash`](super::Database::set_block_hash).
    #[error("the state holds no hash for block {0}; record each block's parent with `set_block_hash`")]
    MissingBlockHash(u64),

    /// A state dump is loaded as several blocks, and this block is not the last of them.
    #[error(
        "this is only part of a state dump, which is whole at height {0}; \
         if its load was interrupted, run `colestore eth genesis` again"
    )]
    IncompleteState(u64),
}

impl Error {
    pub(super) fn layout(key: &[u8], cause: &'static str) -> Self {
        Self::Layout { key: key.to_vec(), cause }
    }
}

/// For a failure of the temporary file in which a large state is sorted.
pub(super) fn sort_error(error: std::io::Error) -> Error {
    colestore_engine::Error::io("sort the state in", std::env::temp_dir(), error).into()
}

impl From<Infallible> for Error {
    fn from(never: Infallible) -> Self {
        match never {}
    }
}

impl DBErrorMarker for Error {}

#[doc(hidden)]
impl From<InputError> for Error {
    fn from(error: InputError) -> Self {
        Self::InvalidFile(error.0)
    }
}
