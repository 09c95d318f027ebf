//! The library's way to restore a store from a server.

use std::path::Path;
use std::{fmt, io};

use colestore_engine::{Cancellation, Digest, Error, Height, Options, Result, Store};

use super::DownloadError;
use crate::client::Endpoint;

/// A server to restore a store from, as a new validator does from a peer. The server need not be trusted.
pub struct SnapshotSource {
    endpoint: Endpoint,
}

impl SnapshotSource {
    /// Checks the URL and reads the files, but does not connect. Without `ca_file`, TLS trusts the system's certificates.
    pub fn new(url: &str, token_file: Option<&Path>, ca_file: Option<&Path>) -> Result<Self> {
        Ok(Self { endpoint: Endpoint::new(url, token_file, ca_file)? })
    }

    /// Downloads the snapshot of a block in the server's reorg window, and does with it what [`Options::restore`] does.
    /// A download that breaks goes on where it stopped. This blocks, so do not call it from an async task.
    ///
    /// A snapshot without the `trusted` digest is an [`Error::BadSnapshot`]. A server that refuses, or cannot be
    /// reached, is an [`Error::Io`].
    pub fn restore(&self, options: &Options, dir: impl AsRef<Path>, height: Height, trusted: &Digest) -> Result<Store> {
        let never = Cancellation::new();
        let restored = super::restore(&self.endpoint, options, dir.as_ref(), Some(*trusted), Some(height), &never);
        restored.map_err(|error| match error {
            DownloadError::Restore(error) => error,
            other => Error::io("download", "the snapshot", io::Error::other(other.describe(&self.endpoint))),
        })
    }
}

impl fmt::Debug for SnapshotSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SnapshotSource").field(&self.endpoint.url()).finish()
    }
}
