//! Applies one of the leader's events to a store, and checks its digest before anything is changed.

use std::iter::successors;

use colestore_engine::{Digest, Height, Store};

use super::interruption::Interruption;
use crate::chain::writer::StoreWriter;
use crate::state::follower_status::Tip;
use crate::wire::pb::{self, subscribe_response::Event};
use crate::wire::{decode_block, decode_digest, encode_info};

/// A subscription names this many of the newest blocks one by one, so that after a rewind of up to this depth the leader
/// finds the exact block where the forks part. Older blocks are named at doubling distances.
const CONSECUTIVE_KNOWN: u64 = 256;

/// The blocks to name when subscribing, newest first.
pub(super) fn known_blocks(store: &Store) -> Result<Vec<pb::BlockInfo>, Interruption> {
    let snapshot = store.snapshot();
    let Some((newest, lowest)) = snapshot.height().zip(snapshot.lowest_read()) else { return Ok(Vec::new()) };
    let deeper = |&depth: &u64| if depth < CONSECUTIVE_KNOWN { Some(depth + 1) } else { depth.checked_mul(2) };
    let depths = successors(Some(0), deeper).take_while(|&depth| depth < newest - lowest);
    let heights = depths.map(|depth| newest - depth).chain([lowest]);
    heights.map(|height| Ok(encode_info(snapshot.block(height)?))).collect()
}

/// Returns the store's newest block after the event. `leader` is its URL, for the log.
pub(super) fn apply(writer: &StoreWriter, event: pb::SubscribeResponse, leader: &str) -> Result<Tip, Interruption> {
    let newest = match (event.event, event.block) {
        (Some(Event::Committed(info)), Some(block)) if block.height == info.height => {
            // A proposal has its digest before any reader sees it, or any byte of it is written.
            let proposal = writer.store.propose(&decode_block(block))?;
            compare(info.height, proposal.digest(), &info.digest)?;
            writer.commit_prepared(proposal)?
        }
        (Some(Event::Rewound(info)), _) => {
            compare(info.height, writer.store.snapshot().block(info.height)?.digest, &info.digest)?;
            writer.rewind(info.height, leader)?
        }
        _ => return Err(Interruption::Stop("the leader sent an event that this release cannot read".to_owned())),
    };
    Ok(Tip { height: Some(newest.height), digest: newest.digest })
}

fn compare(height: Height, own: Digest, leaders: &[u8]) -> Result<(), Interruption> {
    let leaders = decode_digest(leaders).map_err(|status| Interruption::Stop(status.message().to_owned()))?;
    if own != leaders {
        let cause = format!("digest mismatch at block {height}: the leader has {leaders}, but this store gets {own}");
        return Err(Interruption::Stop(cause));
    }
    Ok(())
}
