//! `Export`: streams a snapshot file. A thread of its own writes it, only as fast as the client reads.
//!
//! A download that breaks can go on from an offset. The server then uses the export that it has kept. If it has none,
//! as after a restart, it makes the export again, and goes on only if that is the very same file.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use colestore_engine::internal::Export;
use colestore_engine::{Committed, ErrorKind, Store};
use tokio::sync::{mpsc, oneshot};
use tonic::Status;

use super::replies::{ReplyStream, StreamPermit};
use crate::resources::limit::expire;
use crate::state::Session;
use crate::state::kept_exports::{Kept, KeptExports, StreamHandle};
use crate::wire::{OrStatus, encode_digest, pb};

const CHUNK_BYTES: usize = 64 << 10;

pub(super) async fn export(
    session: &Session,
    request: pb::ExportRequest,
) -> Result<ReplyStream<pb::ExportResponse>, Status> {
    let shared = &session.shared;
    if request.resume.is_some() && request.height.is_none() {
        return Err(Status::invalid_argument("`resume` needs the `height` of the snapshot that it goes on with"));
    }
    // The old stream is ended first, since it may hold the room that this one needs.
    let (stream, replaced) = oneshot::channel();
    let kept = match &request.resume {
        Some(resume) => shared.kept_exports.take_over(resume.ticket, stream),
        None => Err(stream),
    };
    let made = kept.as_ref().map_or_else(|_| Instant::now(), |kept| kept.made);
    let permit = StreamPermit::take(session)?;
    let slot = shared.export_slot()?;

    let (sender, mut messages) = mpsc::channel(2);
    let job = Job { store: shared.store().clone(), kept_exports: shared.kept_exports.clone(), request, made, sender };
    let peer = session.peer;
    let exported = slot.start(move || {
        match &job.request.resume {
            Some(resume) => tracing::info!(%peer, offset = resume.offset, "export resumed"),
            None => tracing::info!(%peer, "export started"),
        }
        let exported = job.run(kept);
        match &exported {
            Ok(block) => tracing::info!(%peer, height = block.height, digest = %block.digest, "export finished"),
            Err(status) => tracing::warn!(%peer, error = status.message(), "export ended early"),
        }
        exported
    });
    // Ending this task closes the channel, which fails the job's next write and so frees its thread.
    Ok(permit.run(reason_to_end(made, shared.limits.export_age, replaced), |replies| async move {
        while let Some(message) = messages.recv().await {
            replies.send(message).await?;
        }
        let done = exported.await?;
        let info = pb::BlockInfo { height: done.height, digest: encode_digest(done.digest), metadata: Bytes::new() };
        replies.send(pb::ExportResponse { info: Some(info), ..Default::default() }).await
    }))
}

pub(super) async fn release_export(
    session: &Session,
    request: pb::ReleaseExportRequest,
) -> Result<pb::ReleaseExportResponse, Status> {
    session.shared.kept_exports.release(request.ticket);
    Ok(pb::ReleaseExportResponse {})
}

/// Completes when the export is too old, or its client has opened another stream for it or released it.
async fn reason_to_end(made: Instant, max_age: Duration, replaced: oneshot::Receiver<()>) -> Status {
    tokio::select! {
        () = tokio::time::sleep(max_age.saturating_sub(made.elapsed())) => {
            expire("export_age", format_args!("the stream's snapshot expired after {max_age:?}"))
        }
        Ok(()) = replaced => Status::cancelled("another call has resumed or released this export"),
    }
}

/// What an export's thread works with.
struct Job {
    store: Store,
    kept_exports: Arc<KeptExports>,
    request: pb::ExportRequest,
    made: Instant,
    sender: mpsc::Sender<pb::ExportResponse>,
}

impl Job {
    /// `kept` is the export to go on with, or else the handle of the stream that a new one is for.
    fn run(mut self, kept: Result<Kept, StreamHandle>) -> Result<Committed, Status> {
        let resume = self.request.resume.unwrap_or_default();
        let is_resumable = self.request.resumable || self.request.resume.is_some();
        let export = kept.as_ref().map_or_else(|_| self.prepare(), |kept| Ok(kept.export.clone()))?;
        if is_resumable {
            let ticket = match kept {
                Ok(_) => resume.ticket,
                Err(stream) => self.kept_exports.keep(Kept { export: export.clone(), made: self.made }, stream),
            };
            let info = export.info();
            let start = pb::ExportStart {
                ticket,
                snapshot_id: export.id(),
                height: info.height,
                digest: encode_digest(info.digest),
                size: info.bytes,
            };
            let sent = self.send(pb::ExportResponse { start: Some(start), ..Default::default() });
            sent.map_err(|_| Status::cancelled("the client left"))?;
        }
        export.write_from(resume.offset, &mut self).or_status()
    }

    fn prepare(&self) -> Result<Arc<Export>, Status> {
        let export = Export::new(&self.store, self.request.height).map(Arc::new);
        let Some(resume) = &self.request.resume else { return export.or_status() };
        let gone = || {
            Status::not_found(
                "the download cannot go on, since the server no longer has that snapshot: it restarted, or the break \
                 outlasted its limits.export_resume_time",
            )
        };
        match export {
            Ok(export) if export.id() != resume.snapshot_id => Err(gone()),
            Err(error) if matches!(error.kind(), ErrorKind::Pruned | ErrorKind::NotCommitted) => Err(gone()),
            export => export.or_status(),
        }
    }

    fn send(&self, message: pb::ExportResponse) -> io::Result<()> {
        self.sender.blocking_send(message).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }
}

impl Write for Job {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let chunk = &data[..data.len().min(CHUNK_BYTES)];
        self.send(pb::ExportResponse { data: Bytes::copy_from_slice(chunk), ..Default::default() })?;
        Ok(chunk.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
