//! Calls that change the store. The serving core only hands them on.

use prost::Message;
use tonic::Status;

use crate::chain::Chain;
use crate::limit::refuse;
use crate::metrics::{self, Resource};
use crate::state::Session;
use crate::wire::{OrStatus, decode_block, decode_digest, decode_retention, encode_digest, pb, required};

/// Runs `work` on the writer thread. The request stays counted until then, even if its client leaves.
async fn on_writer<R: Message + 'static, T: Send + 'static>(
    session: &Session,
    request: R,
    work: fn(&Chain, R) -> Result<T, Status>,
) -> Result<T, Status> {
    let shared = &session.shared;
    let full = || refuse("write_queue", format_args!("{} writes are waiting; try again", shared.limits.write_queue));
    let place = shared.writer.try_place().ok_or_else(full)?;
    let held = (shared.write_buffer.charge_write(request.encoded_len())?, metrics::hold(Resource::QueuedWrite));
    let chain = shared.chain.clone();
    let job = move || {
        let _held = held;
        work(&chain, request)
    };
    place.start(job).await
}

pub(super) async fn commit(session: &Session, request: pb::CommitRequest) -> Result<pb::CommitResponse, Status> {
    let done = on_writer(session, request, |chain, request| {
        let parent = request.parent_digest.as_deref().map(decode_digest).transpose()?;
        chain.commit(&decode_block(required(request.block, "block")?), parent)
    })
    .await?;
    Ok(pb::CommitResponse { height: done.height, digest: encode_digest(done.digest), repeated: done.repeated })
}

pub(super) async fn propose(session: &Session, request: pb::ProposeRequest) -> Result<pb::ProposeResponse, Status> {
    let (proposal, digest) = on_writer(session, request, |chain, request| {
        let parent = request.parent_digest.as_deref().map(decode_digest).transpose()?;
        chain.propose(&decode_block(required(request.block, "block")?), request.parent_proposal, parent)
    })
    .await?;
    Ok(pb::ProposeResponse { proposal, digest: encode_digest(digest) })
}

pub(super) async fn commit_proposal(
    session: &Session,
    request: pb::CommitProposalRequest,
) -> Result<pb::CommitProposalResponse, Status> {
    let done = on_writer(session, request, |chain, request| chain.commit_proposal(request.proposal)).await?;
    Ok(pb::CommitProposalResponse { height: done.height, digest: encode_digest(done.digest), repeated: done.repeated })
}

pub(super) async fn drop_proposal(
    session: &Session,
    request: pb::DropProposalRequest,
) -> Result<pb::DropProposalResponse, Status> {
    on_writer(session, request, |chain, request| {
        drop(chain.proposals.remove(request.proposal));
        Ok(pb::DropProposalResponse {})
    })
    .await
}

pub(super) async fn rewind(session: &Session, request: pb::RewindRequest) -> Result<pb::RewindResponse, Status> {
    let done = on_writer(session, request, |chain, request| chain.rewind(required(request.height, "height")?)).await?;
    Ok(pb::RewindResponse { height: done.height, digest: encode_digest(done.digest) })
}

pub(super) async fn switch_fork(
    session: &Session,
    request: pb::SwitchForkRequest,
) -> Result<pb::SwitchForkResponse, Status> {
    let done = on_writer(session, request, |chain, request| {
        let blocks: Vec<_> = request.blocks.into_iter().map(decode_block).collect();
        chain.switch_fork(required(request.ancestor, "ancestor")?, &blocks)
    })
    .await?;
    Ok(pb::SwitchForkResponse { height: done.height, digest: encode_digest(done.digest) })
}

pub(super) async fn set_retention(
    session: &Session,
    request: pb::SetRetentionRequest,
) -> Result<pb::SetRetentionResponse, Status> {
    on_writer(session, request, |chain, request| {
        let lowest_read = chain.store.set_retention(decode_retention(request.keep_blocks)).or_status()?;
        Ok(pb::SetRetentionResponse { lowest_read })
    })
    .await
}

pub(super) async fn prune(session: &Session, request: pb::PruneRequest) -> Result<pb::PruneResponse, Status> {
    let store = session.shared.store().clone();
    let report = session.shared.upkeep.run(move || store.prune(request.keep_blocks).or_status()).await?;
    Ok(pb::PruneResponse { bytes_freed: report.bytes_freed, lowest_read: report.lowest_read })
}

pub(super) async fn wait_for_merges(
    session: &Session,
    _: pb::WaitForMergesRequest,
) -> Result<pb::WaitForMergesResponse, Status> {
    let store = session.shared.store().clone();
    session.shared.upkeep.run(move || store.wait_for_merges().or_status()).await?;
    Ok(pb::WaitForMergesResponse {})
}
