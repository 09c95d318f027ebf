//! One snapshot's bytes, in order and each once, over as many calls as it takes.

use std::error::Error as _;
use std::io;
use std::time::{Duration, Instant};

use bytes::Bytes;
use colestore_engine::{Cancellation, Error};
use tokio::runtime::Runtime;
use tokio::time::{sleep, timeout};
use tonic::{Code, Status, Streaming};

use super::{DownloadError, Downloader, Event, malformed};
use crate::client::Client;
use crate::wire::pb;

/// A broken download is given up once it has tried for this long without getting a byte.
const RETRY_TIME: Duration = Duration::from_secs(30);
/// The pause between two tries doubles from the first to the second of these.
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// A server that answers pings but sends nothing counts as broken after this long. It may be reading up to an offset.
const MAX_SILENCE: Duration = Duration::from_secs(600);
/// How long the server gets to hear that it need not keep the snapshot.
const RELEASE_TIME: Duration = Duration::from_secs(1);
/// Room is reserved for a message as soon as its length is known. An honest server's are far shorter than this.
const MAX_MESSAGE_BYTES: usize = 4 << 20;
/// A wait looks this often whether the download is cancelled.
const POLL: Duration = Duration::from_millis(20);

pub(super) struct Download<'a> {
    source: Downloader<'a>,
    /// `None` while the download is broken.
    call: Option<Call>,
    /// What the server said at the start. A server of the first release says nothing, and cannot resume.
    stated: Option<pb::ExportStart>,
    /// Whether the server may still be keeping the snapshot for this download.
    holds_ticket: bool,
    /// Bytes that have arrived and are not passed on yet.
    unread: Bytes,
    received: u64,
    /// From the last message.
    block: Option<pb::BlockInfo>,
    /// Last, since the call's tasks run on it.
    runtime: Runtime,
}

struct Call {
    client: Client,
    replies: Streaming<pb::ExportResponse>,
}

impl<'a> Download<'a> {
    /// Makes the first call, and waits for its first message. A failure here is not retried.
    pub(super) fn start(source: Downloader<'a>) -> Result<Self, DownloadError> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| DownloadError::Restore(Error::io("download", "the snapshot", error)))?;
        let mut download = Self {
            source,
            call: None,
            stated: None,
            holds_ticket: false,
            unread: Bytes::new(),
            received: 0,
            block: None,
            runtime,
        };
        download.receive()?;
        Ok(download)
    }

    pub(super) fn stated(&self) -> Option<&pb::ExportStart> {
        self.stated.as_ref()
    }

    /// The block that the last message names.
    pub(super) fn block(&self) -> Result<&pb::BlockInfo, DownloadError> {
        self.block.as_ref().ok_or_else(malformed)
    }

    /// The next bytes, which are never empty, or `None` at the end.
    pub(super) fn next_data(&mut self) -> Result<Option<Bytes>, DownloadError> {
        let mut broken_since = None;
        let mut pause = FIRST_PAUSE;
        while self.unread.is_empty() {
            if self.block.is_some() {
                // Rebuilding the runs may take long, and the server need not keep its files meanwhile.
                self.release();
                return Ok(None);
            }
            let Err(error) = self.receive() else { continue };
            if self.stated.is_none() || !is_passing(&error) {
                return Err(error);
            }
            self.call = None;
            let since = broken_since.get_or_insert_with(|| {
                (self.source.report)(Event::Broken(&error.describe(self.source.endpoint)));
                Instant::now()
            });
            if since.elapsed() >= RETRY_TIME {
                return Err(error);
            }
            wait(&self.runtime, self.source.cancellation, async { sleep(pause).await })?;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
        Ok(Some(std::mem::take(&mut self.unread)))
    }

    /// Takes in one message. If there is no call, it first makes one that starts after the bytes received.
    fn receive(&mut self) -> Result<(), DownloadError> {
        let request = self.request();
        let is_first = self.call.is_none();
        let Self { source, call, runtime, .. } = self;
        let message = wait(runtime, source.cancellation, async {
            let call = match call {
                Some(call) => call,
                None => {
                    let client = source.endpoint.connect().await.map_err(DownloadError::Unreachable)?;
                    let mut client = client.max_decoding_message_size(MAX_MESSAGE_BYTES);
                    let replies = client.export(source.endpoint.request(request)).await;
                    call.insert(Call { client, replies: replies.map_err(DownloadError::Server)?.into_inner() })
                }
            };
            call.replies.message().await.map_err(DownloadError::Server)
        })??;
        let cut_short = || DownloadError::Server(Status::unavailable("the stream of the snapshot ended early"));
        let pb::ExportResponse { data, info, start } = message.ok_or_else(cut_short)?;

        // Messages that bring nothing could keep a download waiting for ever.
        if data.is_empty() && info.is_none() && !(is_first && start.is_some()) {
            return Err(malformed());
        }
        if let Some(start) = start {
            if self.stated.as_ref().is_some_and(|stated| stated.snapshot_id != start.snapshot_id) {
                return Err(malformed());
            }
            self.stated = Some(start);
            self.holds_ticket = true;
        }
        self.received += data.len() as u64;
        let size = self.stated.as_ref().map(|stated| stated.size);
        if size.is_some_and(|size| self.received > size || info.is_some() && self.received < size) {
            return Err(malformed());
        }
        self.unread = data;
        self.block = info;
        (self.source.report)(Event::Progress { received: self.received, size });
        Ok(())
    }

    fn request(&self) -> pb::ExportRequest {
        let Some(stated) = &self.stated else {
            return pb::ExportRequest { height: self.source.height, resumable: true, ..Default::default() };
        };
        let resume = pb::ExportResume { ticket: stated.ticket, snapshot_id: stated.snapshot_id, offset: self.received };
        pb::ExportRequest { height: Some(stated.height), resume: Some(resume), ..Default::default() }
    }

    /// Tells the server that it need not keep the snapshot. If that fails, the snapshot expires by itself.
    fn release(&mut self) {
        let holds_ticket = std::mem::take(&mut self.holds_ticket);
        let Some((Call { mut client, replies }, stated)) = self.call.take().zip(self.stated.as_ref()) else { return };
        drop(replies);
        if holds_ticket {
            let request = pb::ReleaseExportRequest { ticket: stated.ticket };
            let call = client.release_export(self.source.endpoint.request(request));
            let _ = self.runtime.block_on(async { timeout(RELEASE_TIME, call).await });
        }
    }
}

impl Drop for Download<'_> {
    fn drop(&mut self) {
        self.release();
    }
}

/// Runs `work` until it ends, is cancelled, or has waited too long.
fn wait<T>(runtime: &Runtime, cancellation: &Cancellation, work: impl Future<Output = T>) -> Result<T, DownloadError> {
    let cancelled = async {
        while !cancellation.is_cancelled() {
            sleep(POLL).await;
        }
    };
    runtime.block_on(async {
        tokio::select! {
            biased;
            () = cancelled => {
                Err(DownloadError::Restore(Error::io("download", "the snapshot", io::ErrorKind::Interrupted.into())))
            }
            outcome = timeout(MAX_SILENCE, work) => outcome.map_err(|_| {
                DownloadError::Server(Status::unavailable(format!("the server sent nothing for {MAX_SILENCE:?}")))
            }),
        }
    })
}

/// Whether another call may get further.
fn is_passing(error: &DownloadError) -> bool {
    match error {
        DownloadError::Unreachable(_) => true,
        // A status with a source comes from the connection, and not from the server.
        DownloadError::Server(status) if status.source().is_some() => true,
        DownloadError::Server(status) => match status.code() {
            Code::Unavailable | Code::Unknown | Code::Cancelled | Code::Internal | Code::ResourceExhausted => true,
            // A reader that was too slow can go on, but not an export that is too old.
            Code::DeadlineExceeded => !status.message().contains("limits.export_age"),
            _ => false,
        },
        DownloadError::Restore(_) => false,
    }
}
