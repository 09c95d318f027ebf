//! `ExportBlocks`: streams a state or a range of blocks. A thread of its own reads them, only as fast as the client does.

use std::mem::take;

use bytes::Bytes;
use colestore_engine::internal::{BlockPart, Selection, stream_blocks};
use colestore_engine::{Error, Snapshot};
use prost::Message;
use tonic::Status;

use super::replies::{MESSAGE_BYTES, ReplyStream, StreamPermit, ThreadReplies, expire_after};
use crate::state::Session;
use crate::wire::{OrStatus, encode_digest, encode_info, pb};

type Response = pb::ExportBlocksResponse;

pub(super) async fn export_blocks(
    session: &Session,
    request: pb::ExportBlocksRequest,
) -> Result<ReplyStream<Response>, Status> {
    let selection = match request.from_height {
        Some(_) if request.state => return Err(Status::invalid_argument("a state has no `from_height`")),
        _ if request.state && request.with_digests => {
            return Err(Status::invalid_argument("the blocks of a state have no digests"));
        }
        None if request.state => Selection::State(request.to_height),
        from => Selection::Blocks { from, to: request.to_height },
    };
    let permit = StreamPermit::take(session)?;
    let shared = &session.shared;
    let snapshot = shared.store().snapshot();
    let peer = session.peer;
    let end = expire_after("export_age", shared.limits.export_age);
    Ok(permit.run_on_thread(shared.export_slot()?, end, move |replies| {
        tracing::info!(%peer, ?selection, "export of blocks started");
        let last = send_parts(&snapshot, selection, request.with_digests, replies);
        match &last {
            Ok(_) => tracing::info!(%peer, "export of blocks finished"),
            Err(error) => tracing::warn!(%peer, %error, "export of blocks ended early"),
        }
        last.or_status()
    }))
}

/// Sends all messages but the last, which it returns.
fn send_parts(
    snapshot: &Snapshot,
    selection: Selection,
    with_digests: bool,
    replies: &ThreadReplies<Response>,
) -> Result<Response, Error> {
    let mut parts = Vec::new();
    let mut bytes = 0;
    let newest = stream_blocks(snapshot, selection, &mut |part| {
        let mut part = encode_part(part);
        if with_digests && part.write.is_none() {
            let (block, chain_hash) = snapshot.block_with_chain_hash(part.height)?;
            part.digest = encode_digest(block.digest);
            part.chain_hash = chain_hash.map(|hash| Bytes::copy_from_slice(&hash)).unwrap_or_default();
        }
        // Four more bytes for the part's tag and length.
        bytes += parts.push_mut(part).encoded_len() + 4;
        if bytes < MESSAGE_BYTES {
            return Ok(());
        }
        bytes = 0;
        replies.send(Response { parts: take(&mut parts), info: None })
    })?;
    Ok(Response { parts, info: newest.map(encode_info) })
}

fn encode_part(part: BlockPart<'_>) -> pb::BlockPart {
    match part {
        BlockPart::Write { height, key, value } => {
            let write = pb::Write { key: Bytes::copy_from_slice(key), value: value.map(Bytes::copy_from_slice) };
            pb::BlockPart { height, write: Some(write), ..Default::default() }
        }
        BlockPart::End { height, metadata } => {
            pb::BlockPart { height, metadata: Bytes::copy_from_slice(metadata), ..Default::default() }
        }
    }
}
