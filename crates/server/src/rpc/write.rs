//! Calls that change the store. The serving core only passes them to the writer thread, or to an upkeep thread.
//!
//! The thread that does the work also logs it, so that the line is written even if the client has left.

use colestore_engine::{Committed, PruneReport};
use prost::Message;
use tonic::Status;

use crate::chain::writer::StoreWriter;
use crate::metrics::{self, Resource};
use crate::resources::limit::refuse;
use crate::state::Session;
use crate::wire::{OrStatus, decode_block, decode_digest, decode_retention, encode_digest, pb, required};

/// Runs `work` on the writer thread. The request stays counted until then, even if its client leaves.
async fn on_writer<R: Message + 'static, T: Send + 'static>(
    session: &Session,
    request: R,
    work: impl FnOnce(&StoreWriter, R) -> Result<T, Status> + Send + 'static,
) -> Result<T, Status> {
    let shared = &session.shared;
    let full = || refuse("write_queue", format_args!("{} writes are waiting; try again", shared.limits.write_queue));
    let slot = shared.writer_thread.try_reserve().ok_or_else(full)?;
    let reservation = shared.write_buffer.reserve_write(request.encoded_len())?;
    let queued = metrics::hold(Resource::QueuedWrite);
    let writer = shared.writer.clone();
    let job = move || {
        let _reservation = reservation;
        let _queued = queued;
        work(&writer, request)
    };
    slot.start(job).await
}

pub(super) async fn commit(session: &Session, request: pb::CommitRequest) -> Result<pb::CommitResponse, Status> {
    let done = on_writer(session, request, |writer, request| {
        let parent = request.parent_digest.as_deref().map(decode_digest).transpose()?;
        writer.commit(&decode_block(required(request.block, "block")?), parent)
    })
    .await?;
    Ok(encode_committed(done))
}

pub(super) async fn commit_many(
    session: &Session,
    request: pb::CommitManyRequest,
) -> Result<pb::CommitManyResponse, Status> {
    let done = on_writer(session, request, |writer, request| {
        let parent = request.parent_digest.as_deref().map(decode_digest).transpose()?;
        let blocks: Vec<_> = request.blocks.into_iter().map(decode_block).collect();
        writer.commit_many(&blocks, parent)
    })
    .await?;
    Ok(pb::CommitManyResponse { blocks: done.into_iter().map(encode_committed).collect() })
}

fn encode_committed(done: Committed) -> pb::CommitResponse {
    pb::CommitResponse { height: done.height, digest: encode_digest(done.digest), repeated: done.repeated }
}

pub(super) async fn propose(session: &Session, request: pb::ProposeRequest) -> Result<pb::ProposeResponse, Status> {
    let (proposal, digest) = on_writer(session, request, |writer, request| {
        let parent = request.parent_digest.as_deref().map(decode_digest).transpose()?;
        writer.propose(&decode_block(required(request.block, "block")?), request.parent_proposal, parent)
    })
    .await?;
    Ok(pb::ProposeResponse { proposal, digest: encode_digest(digest) })
}

pub(super) async fn commit_proposal(
    session: &Session,
    request: pb::CommitProposalRequest,
) -> Result<pb::CommitProposalResponse, Status> {
    let done = on_writer(session, request, |writer, request| writer.commit_proposal(request.proposal)).await?;
    Ok(pb::CommitProposalResponse { height: done.height, digest: encode_digest(done.digest), repeated: done.repeated })
}

pub(super) async fn drop_proposal(
    session: &Session,
    request: pb::DropProposalRequest,
) -> Result<pb::DropProposalResponse, Status> {
    on_writer(session, request, |writer, request| {
        drop(writer.proposals.remove(request.proposal));
        Ok(pb::DropProposalResponse {})
    })
    .await
}

pub(super) async fn rewind(session: &Session, request: pb::RewindRequest) -> Result<pb::RewindResponse, Status> {
    let peer = session.peer;
    let done = on_writer(session, request, move |writer, request| {
        writer.rewind(required(request.height, "height")?, peer).or_status()
    })
    .await?;
    Ok(pb::RewindResponse { height: done.height, digest: encode_digest(done.digest) })
}

pub(super) async fn switch_fork(
    session: &Session,
    request: pb::SwitchForkRequest,
) -> Result<pb::SwitchForkResponse, Status> {
    let peer = session.peer;
    let done = on_writer(session, request, move |writer, request| {
        let blocks: Vec<_> = request.blocks.into_iter().map(decode_block).collect();
        writer.switch_fork(required(request.ancestor, "ancestor")?, &blocks, peer).or_status()
    })
    .await?;
    Ok(pb::SwitchForkResponse { height: done.height, digest: encode_digest(done.digest) })
}

pub(super) async fn set_retention(
    session: &Session,
    request: pb::SetRetentionRequest,
) -> Result<pb::SetRetentionResponse, Status> {
    let peer = session.peer;
    on_writer(session, request, move |writer, request| {
        let lowest_read = writer.store.set_retention(decode_retention(request.keep_blocks)).or_status()?;
        let keep_blocks = request.keep_blocks.map_or_else(|| "all".to_owned(), |blocks| blocks.to_string());
        tracing::info!(%peer, %keep_blocks, lowest_read, "changed the retention");
        Ok(pb::SetRetentionResponse { lowest_read })
    })
    .await
}

pub(super) async fn prune(session: &Session, request: pb::PruneRequest) -> Result<pb::PruneResponse, Status> {
    let store = session.shared.store().clone();
    let peer = session.peer;
    let keep_blocks = request.keep_blocks;
    let prune = move || {
        tracing::info!(%peer, keep_blocks, "prune started");
        let report = store.prune(keep_blocks).inspect_err(|error| tracing::warn!(%peer, %error, "prune failed"));
        let PruneReport { bytes_freed, lowest_read, .. } = report.or_status()?;
        tracing::info!(%peer, keep_blocks, bytes_freed, lowest_read, "pruned");
        Ok(pb::PruneResponse { bytes_freed, lowest_read })
    };
    session.shared.upkeep.run(prune).await
}

pub(super) async fn wait_for_merges(
    session: &Session,
    _: pb::WaitForMergesRequest,
) -> Result<pb::WaitForMergesResponse, Status> {
    let store = session.shared.store().clone();
    session.shared.upkeep.run(move || store.wait_for_merges().or_status()).await?;
    Ok(pb::WaitForMergesResponse {})
}
