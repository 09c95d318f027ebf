//! Reads with one reply.
//!
//! They run on the serving core. One that needs a page from disk waits for it while the core runs other calls. Reads
//! whose work has no small bound, such as reading a block's writes, go to other threads. So do reads of
//! archived eras, which block.

use colestore_engine::Snapshot;
use colestore_engine::internal::replies;
use tonic::Status;

use crate::resources::limit::refuse;
use crate::state::Session;
use crate::wire::pb::{self, view::Base};
use crate::wire::{OrStatus, encode_block, encode_digest, encode_info, encode_status, status_of};

/// Keys looked up together: enough to keep a disk busy, few enough to notice a reply that outgrows its limit.
const KEYS_AT_ONCE: usize = 32;

/// After this many of those, a batch lets the core's other calls run.
const LOOKUPS_PER_TURN: usize = 8;

/// The state that a view names.
pub(super) async fn resolve(session: &Session, view: Option<pb::View>) -> Result<Snapshot, Status> {
    let shared = &session.shared;
    let view = view.unwrap_or_default();
    let base = match view.base {
        None => shared.store().snapshot(),
        Some(Base::Proposal(name)) => shared.writer.proposals.get(name)?.snapshot,
        Some(Base::Pin(name)) => shared.pins.get(name)?,
    };
    match view.height {
        None => Ok(base),
        Some(height) if base.reads_archive(Some(height)) => {
            shared.slow_reads.run(move || base.at(height).or_status()).await
        }
        Some(height) => base.at_async(height).await.or_status(),
    }
}

pub(super) async fn status(session: &Session, _: pb::StatusRequest) -> Result<pb::StatusResponse, Status> {
    // The lag comes first, so that the newest block is at least as new as the lag says.
    let follower = session.shared.follower_status();
    let mut status = session.shared.store().status();
    if let Some(follower) = &follower {
        status.failure = status.failure.or_else(|| follower.failure());
        status.notices.extend(follower.warnings());
    }
    status.notices.extend(session.shared.backup_status().and_then(|backup| backup.warning()));
    Ok(pb::StatusResponse { follower: follower.map(|follower| follower.encode()), ..encode_status(status) })
}

pub(super) async fn get_block(session: &Session, request: pb::GetBlockRequest) -> Result<pb::GetBlockResponse, Status> {
    let shared = &session.shared;
    let snapshot = shared.store().snapshot();
    let height = request.height.or(snapshot.height());
    let height = height.ok_or_else(|| status_of(replies::not_committed(0, None)))?;
    if !request.with_writes {
        let info = match snapshot.reads_archive(Some(height)) {
            true => shared.slow_reads.run(move || snapshot.block(height).or_status()).await?,
            false => snapshot.block_async(height).await.or_status()?,
        };
        return Ok(pb::GetBlockResponse { info: Some(encode_info(info)), block: None });
    }
    drop(snapshot);
    let store = shared.store().clone();
    let needs_pass_over_run = Some(height) < store.status().lowest_proof;
    let read = move || store.read_block_with_info(height).or_status();
    let (info, block) = match needs_pass_over_run {
        true => shared.export_slot()?.start(read).await?,
        false => shared.subscribers.run(read).await?,
    };
    Ok(pb::GetBlockResponse { info: Some(encode_info(info)), block: Some(encode_block(&block)) })
}

pub(super) async fn get(session: &Session, request: pb::GetRequest) -> Result<pb::GetResponse, Status> {
    let snapshot = resolve(session, request.view).await?;
    let height = snapshot.height();
    let value = match snapshot.reads_archive(None) {
        true => session.shared.slow_reads.run(move || snapshot.get(&request.key).or_status()).await?,
        false => snapshot.get_async(&request.key).await.or_status()?,
    };
    Ok(pb::GetResponse { value, height })
}

pub(super) async fn get_many(session: &Session, request: pb::GetManyRequest) -> Result<pb::GetManyResponse, Status> {
    let limits = &session.shared.limits;
    let count = request.keys.len();
    if count > limits.batch_keys {
        return Err(refuse("batch_keys", format_args!("a batch has {count} keys, but may have {}", limits.batch_keys)));
    }
    let mut reservations = vec![session.budget.reserve(request.keys.iter().map(|key| key.len() + 64).sum())?];
    let snapshot = resolve(session, request.view).await?;
    let mut results = Vec::with_capacity(count);
    let mut total = 0;
    for (index, keys) in request.keys.chunks(KEYS_AT_ONCE).enumerate() {
        if index > 0 && index.is_multiple_of(LOOKUPS_PER_TURN) {
            tokio::task::yield_now().await;
        }
        let values = if snapshot.reads_archive(None) {
            let snapshot = snapshot.clone();
            let keys = keys.to_vec();
            session.shared.slow_reads.run(move || snapshot.get_many(&keys).or_status()).await?
        } else {
            snapshot.get_many_async(keys).await.or_status()?
        };
        let bytes: usize = values.iter().flatten().map(|value| value.len()).sum();
        total += bytes;
        if total > limits.message_bytes {
            let cause = format_args!("the values exceed {} bytes; ask for fewer keys", limits.message_bytes);
            return Err(refuse("message_bytes", cause));
        }
        reservations.push(session.budget.reserve(bytes)?);
        results.extend(values.into_iter().map(|value| pb::Lookup { value }));
    }
    Ok(pb::GetManyResponse { results, height: snapshot.height() })
}

pub(super) async fn pin(session: &Session, request: pb::PinRequest) -> Result<pb::PinResponse, Status> {
    let shared = &session.shared;
    shared.pins.check_room()?;
    let snapshot = match request.height {
        None => shared.store().snapshot(),
        Some(height) => snapshot_at(session, height).await?,
    };
    let digest = encode_digest(snapshot.digest());
    let height = snapshot.height();
    Ok(pb::PinResponse { pin: shared.pins.insert(snapshot)?, height, digest })
}

pub(super) async fn unpin(session: &Session, request: pb::UnpinRequest) -> Result<pb::UnpinResponse, Status> {
    drop(session.shared.pins.remove(request.pin));
    Ok(pb::UnpinResponse {})
}

/// The state after block `height`, able to prove against that block's digest, which the one from `resolve` is not. Making
/// it may mean reading a group back from disk.
pub(super) async fn snapshot_at(session: &Session, height: u64) -> Result<Snapshot, Status> {
    let store = session.shared.store().clone();
    session.shared.slow_reads.run(move || store.snapshot_at(height).or_status()).await
}
