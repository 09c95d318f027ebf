//! `Prove`, `ProveMany` and `ProveKeyRange`.
//!
//! A proof with a small bound on its work is made on the serving core, like any other read. The rest go to other threads.

use colestore_engine::{PageLimits, Query, Snapshot};
use tonic::Status;

use super::read::{resolve, snapshot_at};
use crate::resources::limit::refuse;
use crate::state::Session;
use crate::wire::pb::{self, prove_key_range_request, prove_many_request, prove_request};
use crate::wire::{OrStatus, decode_key_range, encode_digest};

/// The longest list that is proved on the serving core. There a proof starts again after each page that it has waited
/// for, so on a cold cache its work grows with the square of the number of keys.
const KEYS_ON_SERVING_CORE: usize = 4;

/// More than a reply takes besides its proof.
const REPLY_OVERHEAD: usize = 128;

pub(super) async fn prove(session: &Session, request: pb::ProveRequest) -> Result<pb::ProveResponse, Status> {
    let query = match request.query {
        None => Query::Latest,
        Some(prove_request::Query::AtHeight(height)) => Query::At(height),
        Some(prove_request::Query::Range(range)) => range_query(range),
    };
    let snapshot = state_to_prove(session, request.against).await?;
    let digest = encode_digest(snapshot.digest());
    let height = snapshot.height();
    let proof = if is_slow(&snapshot, query) {
        session.shared.slow_reads.run(move || snapshot.prove(&request.key, query).or_status()).await?
    } else {
        snapshot.prove_async(&request.key, query).await.or_status()?
    };
    Ok(pb::ProveResponse { proof: proof.into(), digest, height })
}

pub(super) async fn prove_many(session: &Session, request: pb::ProveManyRequest) -> Result<pb::ProveResponse, Status> {
    let keys = request.keys;
    let limit = session.shared.limits.proof_keys;
    if keys.len() > limit {
        return Err(refuse("proof_keys", format_args!("a proof is about at most {limit} keys, not {}", keys.len())));
    }
    let _reservation = session.budget.reserve(keys.iter().map(|key| key.len() + 64).sum())?;
    let query = match request.query {
        None => Query::Latest,
        Some(prove_many_request::Query::AtHeight(height)) => Query::At(height),
        Some(prove_many_request::Query::Range(range)) => range_query(range),
    };
    let snapshot = state_to_prove(session, request.against).await?;
    let digest = encode_digest(snapshot.digest());
    let height = snapshot.height();
    let proof = if is_slow(&snapshot, query) || keys.len() > KEYS_ON_SERVING_CORE {
        session.shared.slow_reads.run(move || snapshot.prove_many(&keys, query).or_status()).await?
    } else {
        snapshot.prove_many_async(&keys, query).await.or_status()?
    };
    Ok(pb::ProveResponse { proof: proof.into(), digest, height })
}

pub(super) async fn prove_key_range(
    session: &Session,
    request: pb::ProveKeyRangeRequest,
) -> Result<pb::ProveResponse, Status> {
    let query = match request.query {
        None => Query::Latest,
        Some(prove_key_range_request::Query::AtHeight(height)) => Query::At(height),
        Some(prove_key_range_request::Query::Heights(range)) => range_query(range),
    };
    let within = |asked: u64, most: usize| if asked == 0 { most } else { asked.min(most as u64) as usize };
    let limits = &session.shared.limits;
    let limits = PageLimits::new()
        .keys(within(request.max_keys, limits.range_keys))
        .bytes(within(request.max_bytes, limits.message_bytes - REPLY_OVERHEAD));
    let range = decode_key_range(request.keys);
    let snapshot = state_to_prove(session, request.against).await?;
    let digest = encode_digest(snapshot.digest());
    let height = snapshot.height();
    let proof =
        session.shared.slow_reads.run(move || snapshot.prove_key_page(&range, query, limits).or_status()).await?;
    Ok(pb::ProveResponse { proof: proof.into(), digest, height })
}

/// Whether a proof may block, or has no small bound on its work.
fn is_slow(snapshot: &Snapshot, query: Query) -> bool {
    let is_slow_query = match query {
        Query::Latest => false,
        Query::At(height) => snapshot.reads_archive(Some(height)),
        _ => true,
    };
    is_slow_query || snapshot.must_load_to_prove()
}

fn range_query(range: pb::HeightRange) -> Query {
    Query::Range { from: range.from_height, to: range.to_height }
}

/// The state whose digest the proof is to answer to.
async fn state_to_prove(session: &Session, against: Option<pb::View>) -> Result<Snapshot, Status> {
    match against.unwrap_or_default() {
        pb::View { base: Some(_), height: Some(_) } => {
            Err(Status::invalid_argument("`against` may name a height, a proposal or a pin, but only one"))
        }
        pb::View { height: Some(height), .. } => snapshot_at(session, height).await,
        view => resolve(session, Some(view)).await,
    }
}
