//! The ways in which a block or a test case does not pass.

use colestore_evm::Error;

/// Why a block or a case did not pass.
// Hidden, or its conversions would show on the pages of the public error types.
#[doc(hidden)]
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    /// The result is not the one recorded, or the block is invalid.
    #[error("{0}")]
    Failed(String),
    /// It needs rules that are not implemented here.
    #[error("{0}")]
    Skipped(String),
    /// The store could not do its part, so the case neither passed nor failed.
    #[error(transparent)]
    Store(#[from] colestore_engine::Error),
}

#[doc(hidden)]
impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        match error {
            Error::Store(error) => Self::Store(error),
            other => Self::Failed(other.to_string()),
        }
    }
}

/// Fails unless what was computed is what the file records.
pub(crate) fn expect<T: PartialEq + std::fmt::Display>(what: &str, computed: T, recorded: T) -> Result<(), Fault> {
    match computed == recorded {
        true => Ok(()),
        false => Err(Fault::Failed(format!("{what} is {computed}, but should be {recorded}"))),
    }
}
