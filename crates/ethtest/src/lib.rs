//! Runs recorded mainnet blocks and Ethereum's blockchain tests on a store, for `colestore eth`, the tests and the
//! benchmark. It is not part of the stable API: a chain brings its own block rules.

#![forbid(unsafe_code)]

mod block;
mod case;
mod chain;
mod execute;
mod fork;
mod recording;
mod state;
mod tree;

pub use block::EthBlock;
pub use case::{Case, Entry, read_cases};
pub use chain::Report;
pub use execute::{Receipts, execute};
pub use fork::Fork;
pub use recording::Recording;

use colestore_evm::Error;

/// Why a block or a case did not pass.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    /// The result is not the one recorded, or the block is invalid.
    #[error("{0}")]
    Failed(String),
    /// It needs rules that are not implemented here.
    #[error("{0}")]
    Skipped(String),
    /// The store could not do its part, so there is no verdict.
    #[error(transparent)]
    Store(#[from] colestore_engine::Error),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        match error {
            Error::Store(error) => Self::Store(error),
            other => Self::Failed(other.to_string()),
        }
    }
}

/// Fails unless what was computed is what the file records.
fn expect<T: PartialEq + std::fmt::Display>(what: &str, computed: T, recorded: T) -> Result<(), Fault> {
    match computed == recorded {
        true => Ok(()),
        false => Err(Fault::Failed(format!("{what} is {computed}, but should be {recorded}"))),
    }
}
