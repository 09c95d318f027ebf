//! The library's way to restore a store from a server.

use std::io;
use std::path::{Path, PathBuf};

use colestore_engine::{Error, Options, RestoreTarget, Result, Store};

use super::{DownloadError, Downloader, Event};
use crate::client::Endpoint;

/// A server to restore a store from, as a new validator does from a peer. The server need not be trusted.
#[derive(Clone, Debug)]
#[must_use]
pub struct SnapshotSource {
    url: String,
    token_file: Option<PathBuf>,
    ca_file: Option<PathBuf>,
}

impl SnapshotSource {
    /// The server at an `http` or `https` URL. Nothing is checked or read before [`restore`](Self::restore).
    pub fn new(url: impl Into<String>) -> Self {
        Self { url: url.into(), token_file: None, ca_file: None }
    }

    /// A file with the server's read token.
    pub fn token_file(self, path: impl Into<PathBuf>) -> Self {
        Self { token_file: Some(path.into()), ..self }
    }

    /// A file with the certificates that TLS trusts, in place of the system's.
    pub fn ca_file(self, path: impl Into<PathBuf>) -> Self {
        Self { ca_file: Some(path.into()), ..self }
    }

    /// Downloads a snapshot, and does with it what [`Options::restore_to`] does. The target's height must lie in the
    /// server's reorg window; without one, the server sends its newest block.
    ///
    /// This blocks, so do not call it from an async task. A download that breaks goes on where it stopped. A server may
    /// also send very slowly, so give the target a [`Cancellation`](colestore_engine::Cancellation) if you need a deadline.
    ///
    /// A snapshot of another block is an [`Error::BadSnapshot`]. A server that refuses, or cannot be reached, is an
    /// [`Error::Io`].
    pub fn restore(&self, options: &Options, dir: impl AsRef<Path>, target: &RestoreTarget) -> Result<Store> {
        let endpoint = &Endpoint::new(&self.url, self.token_file.as_deref(), self.ca_file.as_deref())?;
        let (digest, height, cancellation) = target.parts();
        let downloader = Downloader { endpoint, height, cancellation, report: &log_breaks };
        downloader.restore(options, dir.as_ref(), Some(digest)).map_err(|error| match error {
            DownloadError::Restore(error) => error,
            other => Error::io("download", "the snapshot", io::Error::other(other.describe(endpoint))),
        })
    }
}

fn log_breaks(event: Event<'_>) {
    if let Event::Broken(cause) = event {
        tracing::warn!("a download broke, and will go on: {}", colestore_text::Escaped(cause));
    }
}
