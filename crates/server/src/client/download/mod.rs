//! The client's side of `Export`: downloads a snapshot, and goes on where it stopped when the connection breaks.
//!
//! The command line and the follower both use this. Its calls block and run a Tokio runtime of their own, so make them
//! from a plain thread.

mod source;
mod stream;

use std::io::{self, Read, Write};
use std::path::Path;

use colestore_engine::internal::replies;
use colestore_engine::{Cancellation, Committed, Digest, Error, Height, Options, RestoreTarget, Store};
use tonic::{Code, Status};

pub use self::source::SnapshotSource;
use self::stream::Download;
use crate::client::Endpoint;
use crate::wire::decode_digest;

/// A restore starts at most this often, if the server keeps losing the snapshot that it was downloading.
const MAX_STARTS: u32 = 3;

/// Why a download failed.
#[derive(Debug)]
pub enum DownloadError {
    /// No connection could be made. The message is for people, and names the server.
    Unreachable(String),
    /// The server refused, or the connection broke for good.
    Server(Status),
    /// The snapshot was rejected or could not be written, or the download was cancelled.
    Restore(Error),
}

impl DownloadError {
    /// A message for people.
    pub fn describe(&self, endpoint: &Endpoint) -> String {
        match self {
            Self::Unreachable(message) => message.clone(),
            Self::Server(status) => endpoint.describe(status),
            Self::Restore(error) => error.to_string(),
        }
    }
}

/// What a download tells its caller on the way.
pub enum Event<'a> {
    /// So many bytes have arrived. A server of the first release does not say of how many.
    Progress { received: u64, size: Option<u64> },
    /// The download broke for this reason, and is about to go on.
    Broken(&'a str),
}

/// Which snapshot to download, and from where.
#[derive(Clone, Copy)]
pub struct Downloader<'a> {
    pub endpoint: &'a Endpoint,
    /// A block in the server's reorg window, or `None` for its newest.
    pub height: Option<Height>,
    pub cancellation: &'a Cancellation,
    pub report: &'a dyn Fn(Event<'_>),
}

impl Downloader<'_> {
    /// Writes the snapshot file as it is, and returns the block that the server says it holds.
    pub fn copy_to(self, output: &mut dyn Write) -> Result<Committed, DownloadError> {
        let unwritable = |error| DownloadError::Restore(Error::io("write", "the snapshot", error));
        let mut download = Download::start(self)?;
        while let Some(data) = download.next_data()? {
            output.write_all(&data).map_err(unwritable)?;
        }
        output.flush().map_err(unwritable)?;
        let block = download.block()?;
        if self.height.is_some_and(|height| height != block.height) {
            return Err(too_old("make a snapshot of an earlier block"));
        }
        Ok(replies::committed(block.height, digest_of(&block.digest)?, false))
    }

    /// Makes a store in `dir` as the snapshot arrives. Without a `trusted` digest, the one that the server states is used.
    pub fn restore(self, options: &Options, dir: &Path, trusted: Option<Digest>) -> Result<Store, DownloadError> {
        for _ in 1..MAX_STARTS {
            match self.restore_once(options, dir, trusted) {
                Err(DownloadError::Server(status)) if status.code() == Code::NotFound => {
                    (self.report)(Event::Broken(&self.endpoint.describe(&status)));
                }
                outcome => return outcome,
            }
        }
        self.restore_once(options, dir, trusted)
    }

    fn restore_once(self, options: &Options, dir: &Path, trusted: Option<Digest>) -> Result<Store, DownloadError> {
        let download = Download::start(self)?;
        let digest = match (trusted, download.stated()) {
            (Some(trusted), _) => trusted,
            (None, Some(stated)) => digest_of(&stated.digest)?,
            (None, None) => return Err(too_old("state a snapshot's digest before sending it")),
        };
        let target = RestoreTarget::new(digest).cancellation(self.cancellation);
        let target = self.height.into_iter().fold(target, RestoreTarget::height);
        let mut input = Input { download, unread: Default::default(), failure: None };
        let restored = options.restore_to(&mut input, dir, &target);
        // To the restore, a download that failed is only an input that failed.
        restored.map_err(|error| input.failure.take().unwrap_or(DownloadError::Restore(error)))
    }
}

/// A download as the input of a restore.
struct Input<'a> {
    download: Download<'a>,
    unread: bytes::Bytes,
    failure: Option<DownloadError>,
}

impl Read for Input<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.unread.is_empty() {
            let data = self.download.next_data().map_err(|failure| {
                self.failure = Some(failure);
                io::Error::other("the download failed")
            })?;
            self.unread = data.unwrap_or_default();
        }
        let part = self.unread.split_to(self.unread.len().min(buffer.len()));
        buffer[..part.len()].copy_from_slice(&part);
        Ok(part.len())
    }
}

fn digest_of(bytes: &[u8]) -> Result<Digest, DownloadError> {
    decode_digest(bytes).map_err(|_| malformed())
}

fn malformed() -> DownloadError {
    DownloadError::Server(Status::data_loss("the stream of the snapshot is incomplete or malformed"))
}

fn too_old(task: &str) -> DownloadError {
    DownloadError::Server(Status::unimplemented(format!("the server's release cannot {task}; upgrade it")))
}
