//! `Export`: streams a snapshot file. A thread of its own writes it, only as fast as the client reads.

use std::io::{self, Write};

use bytes::Bytes;
use tokio::sync::mpsc;
use tonic::Status;

use super::replies::{ReplyStream, StreamPermit, expire_after};
use crate::limit::refuse;
use crate::state::Session;
use crate::wire::{OrStatus, encode_digest, pb};

const CHUNK_BYTES: usize = 64 << 10;

pub(super) async fn export(session: &Session, _: pb::ExportRequest) -> Result<ReplyStream<pb::ExportResponse>, Status> {
    let permit = StreamPermit::take(session)?;
    let shared = &session.shared;
    let full = || refuse("exports", format_args!("{} exports are running already; try again", shared.limits.exports));
    let slot = shared.exports.try_reserve().ok_or_else(full)?;
    let store = shared.store().clone();
    let peer = session.peer;
    let (sender, mut chunks) = mpsc::channel(2);
    let exported = slot.start(move || {
        tracing::info!(%peer, "export started");
        let exported = store.export(ChunkWriter(sender));
        match &exported {
            Ok(block) => tracing::info!(%peer, height = block.height, digest = %block.digest, "export finished"),
            Err(error) => tracing::warn!(%peer, %error, "export ended early"),
        }
        exported.or_status()
    });
    // Ending this task closes the channel, which fails the export's next write and so frees its snapshot.
    Ok(permit.run(expire_after("export_age", shared.limits.export_age), |replies| async move {
        while let Some(data) = chunks.recv().await {
            replies.send(pb::ExportResponse { data, info: None }).await?;
        }
        let done = exported.await?;
        let info = pb::BlockInfo { height: done.height, digest: encode_digest(done.digest), metadata: Bytes::new() };
        replies.send(pb::ExportResponse { data: Bytes::new(), info: Some(info) }).await
    }))
}

struct ChunkWriter(mpsc::Sender<Bytes>);

impl Write for ChunkWriter {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let chunk = &data[..data.len().min(CHUNK_BYTES)];
        self.0.blocking_send(Bytes::copy_from_slice(chunk)).map_err(|_| io::ErrorKind::BrokenPipe)?;
        Ok(chunk.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
