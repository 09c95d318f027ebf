//! Lets the Ethereum code read one block's state from a `STORE` argument, whether that is a directory or a server.

use std::sync::OnceLock;

use crate::cli::target::{Keys, Start};
use crate::cli::{Failure, Result, Target};
use crate::{Bytes, Error, Height};
use colestore_evm::{self as evm, Source, Visit};

/// Calls `read` with the state at the end of block `at`, or of the newest.
pub(in crate::cli) fn with_state<T>(
    target: &dyn Target,
    at: Option<Height>,
    read: impl FnOnce(&dyn Source) -> Result<T>,
) -> Result<T> {
    if let Some(store) = target.local() {
        return read(&at.map_or_else(|| Ok(store.snapshot()), |height| store.snapshot_at(height))?);
    }
    let remote = Remote { target, at, failure: OnceLock::new() };
    let outcome = read(&remote);
    remote.failure.into_inner().map_or(outcome, Err)
}

struct Remote<'a> {
    target: &'a dyn Target,
    at: Option<Height>,
    /// The first call that failed. It is kept here because an `evm::Error` cannot carry its exit code.
    failure: OnceLock<Failure>,
}

impl Remote<'_> {
    fn stop(&self, failure: Failure) -> evm::Error {
        Error::InvalidInput(self.failure.get_or_init(|| failure).to_string()).into()
    }
}

impl Source for Remote<'_> {
    fn value(&self, key: &[u8]) -> evm::Result<Option<Bytes>> {
        self.target.get(key, self.at).map_err(|failure| self.stop(failure))
    }

    fn scan_up_to(&self, prefix: &[u8], limit: Option<u64>, visit: &mut Visit<'_>) -> evm::Result<()> {
        let keys = Keys::new(Start::Prefix(prefix), limit);
        self.target.scan(keys, self.at, &mut |key, value| Ok(visit(key, value)?)).map_err(|failure| self.stop(failure))
    }
}
