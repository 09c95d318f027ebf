//! Reads with a stream of replies. Each produces only as fast as its client reads.

use std::mem::take;
use std::ops::Bound;

use bytes::Bytes;
use colestore_engine::internal::after_prefix;
use colestore_engine::{Diff, KeyChange};
use prost::Message;
use tonic::Status;

use super::read::resolve;
use super::replies::{ReplyStream, StreamPermit, expire_after};
use crate::state::Session;
use crate::wire::{OrStatus, decode_key_range, pb, required};

/// A message is sent once this much was read for it. Larger ones would delay the core's other calls.
const CHUNK_BYTES: usize = 32 << 10;

/// About what an entry takes besides its key and value.
const ENTRY_BYTES: usize = 16;

/// A diff gives its thread back after this many pieces, however few changes they had.
const PIECES_PER_TURN: usize = 16;

pub(super) async fn scan(session: &Session, request: pb::ScanRequest) -> Result<ReplyStream<pb::ScanResponse>, Status> {
    let permit = StreamPermit::take(session)?;
    let snapshot = resolve(session, request.view).await?;
    let height = snapshot.height();
    let reverse = request.reverse;
    let start = request.start.max(request.prefix.clone());
    let end = after_prefix(&request.prefix)
        .map(Bytes::from)
        .into_iter()
        .chain([request.end])
        .filter(|end| !end.is_empty())
        .min();
    let mut left = if request.limit == 0 { u64::MAX } else { request.limit };
    let mut scan = snapshot.scan_range((Bound::Included(start), end.map_or(Bound::Unbounded, Bound::Excluded)));
    Ok(permit.run(expire_after("snapshot_age", session.shared.limits.snapshot_age), |replies| async move {
        let mut pairs = Vec::new();
        let mut bytes = 0;
        while left > 0
            && let Some((key, value)) = scan.next_key_async(reverse).await.or_status()?
        {
            // Keys without a value count too, or a long stretch of them would keep the core.
            bytes += key.len() + value.as_ref().map_or(0, Bytes::len) + ENTRY_BYTES;
            if let Some(value) = value {
                left -= 1;
                pairs.push(pb::Pair { key, value });
            }
            if bytes >= CHUNK_BYTES {
                bytes = 0;
                replies.send(pb::ScanResponse { pairs: take(&mut pairs), height, reverse }).await?;
            }
        }
        drop(scan);
        replies.send(pb::ScanResponse { pairs, height, reverse }).await
    }))
}

pub(super) async fn history(
    session: &Session,
    request: pb::HistoryRequest,
) -> Result<ReplyStream<pb::HistoryResponse>, Status> {
    let permit = StreamPermit::take(session)?;
    let bound = |height: Option<u64>| height.map_or(Bound::Unbounded, Bound::Included);
    let heights = (bound(request.from_height), bound(request.to_height));
    let mut history = resolve(session, request.view).await?.history(&request.key, heights).or_status()?;
    let shared = session.shared.clone();
    Ok(permit.run(expire_after("snapshot_age", session.shared.limits.snapshot_age), |replies| async move {
        let mut versions = Vec::new();
        let mut bytes = 0;
        loop {
            let next;
            if history.reads_archive() {
                (next, history) = shared.slow_reads.run(move || Ok((history.next().transpose(), history))).await?;
            } else {
                next = history.next_async().await.transpose();
            }
            let Some(version) = next.or_status()? else { break };
            bytes += version.value.as_ref().map_or(0, Bytes::len) + ENTRY_BYTES;
            versions.push(pb::Version { height: version.height, value: version.value });
            if bytes >= CHUNK_BYTES {
                bytes = 0;
                replies.send(pb::HistoryResponse { versions: take(&mut versions) }).await?;
            }
        }
        drop(history);
        replies.send(pb::HistoryResponse { versions }).await
    }))
}

pub(super) async fn diff(session: &Session, request: pb::DiffRequest) -> Result<ReplyStream<pb::DiffResponse>, Status> {
    let from = required(request.from_height, "from_height")?;
    let permit = StreamPermit::take(session)?;
    let shared = session.shared.clone();
    let newest = shared.store().snapshot();
    let to_height = request.to_height.unwrap_or(from.max(newest.height().unwrap_or(0)));
    let range = decode_key_range(request.keys);
    let mut diff = shared.slow_reads.run(move || newest.diff(&range, from, to_height).or_status()).await?;
    Ok(permit.run(expire_after("snapshot_age", shared.limits.snapshot_age), |replies| async move {
        loop {
            let (changes, rest) = shared.slow_reads.run(move || next_changes(diff)).await?;
            if !changes.is_empty() || rest.is_none() {
                let messages = in_chunks(changes).into_iter().map(|changes| pb::DiffResponse { changes, to_height });
                for message in messages {
                    replies.send(message).await?;
                }
            }
            let Some(rest) = rest else { return Ok(()) };
            diff = rest;
        }
    }))
}

/// The next changes, and the diff unless it has ended.
fn next_changes(mut diff: Diff) -> Result<(Vec<pb::KeyChange>, Option<Diff>), Status> {
    let mut changes = Vec::new();
    for _ in 0..PIECES_PER_TURN {
        let Some(piece) = diff.next_piece().or_status()? else { return Ok((changes, None)) };
        let encode = |KeyChange { key, old, new, .. }| pb::KeyChange { key, old_value: old, new_value: new };
        changes.extend(piece.into_iter().map(encode));
        if changes.iter().map(Message::encoded_len).sum::<usize>() >= CHUNK_BYTES {
            break;
        }
    }
    Ok((changes, Some(diff)))
}

/// Splits changes among at least one message, so that a few long values do not make one too long.
fn in_chunks(changes: Vec<pb::KeyChange>) -> Vec<Vec<pb::KeyChange>> {
    let mut chunks = Vec::new();
    let mut chunk = Vec::new();
    let mut bytes = 0;
    for change in changes {
        if bytes >= CHUNK_BYTES {
            chunks.push(take(&mut chunk));
            bytes = 0;
        }
        bytes += chunk.push_mut(change).encoded_len();
    }
    chunks.push(chunk);
    chunks
}
