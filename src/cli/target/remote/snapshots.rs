//! Downloads a server's snapshot, to a file or into a new store, with a progress bar.

use std::io::Write;
use std::path::Path;

use colestore_server::client::download::{DownloadError, Downloader, Event};

use super::Remote;
use crate::cli::output::progress::{byte_progress, set_byte_total};
use crate::cli::{Failure, Result, note};
use crate::{Cancellation, Committed, Digest, Height, Options, Store};

impl Remote {
    pub(super) fn copy_snapshot(&self, height: Option<Height>, output: &mut dyn Write) -> Result<Committed> {
        self.download(height, &Cancellation::new(), |downloader| downloader.copy_to(output))
    }

    pub(in crate::cli) fn restore(
        &self,
        options: &Options,
        dir: &Path,
        trusted: Digest,
        height: Option<Height>,
        cancellation: &Cancellation,
    ) -> Result<Store> {
        self.download(height, cancellation, |downloader| downloader.restore(options, dir, Some(trusted)))
    }

    fn download<T>(
        &self,
        height: Option<Height>,
        cancellation: &Cancellation,
        work: impl FnOnce(Downloader<'_>) -> Result<T, DownloadError>,
    ) -> Result<T> {
        let bar = byte_progress(None);
        let report = &|event: Event<'_>| match event {
            Event::Progress { received, size } => {
                size.into_iter().for_each(|size| set_byte_total(&bar, size));
                bar.set_position(received);
            }
            Event::Broken(cause) => bar.suspend(|| note(format_args!("note: trying again: {cause}"))),
        };
        work(Downloader { endpoint: &self.endpoint, height, cancellation, report }).map_err(|error| match error {
            DownloadError::Unreachable(message) => Failure::failed(message),
            DownloadError::Server(status) => self.failure(&status),
            DownloadError::Restore(error) => error.into(),
        })
    }
}
