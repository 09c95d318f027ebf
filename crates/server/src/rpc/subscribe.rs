//! `Subscribe`: passes on what the store announces, only as fast as the client reads.

use std::time::Duration;

use colestore_engine::{BlockInfo, ChainEvent, Height, Store, Subscription};
use prost::Message;
use tonic::Status;

use super::replies::{ReplyStream, StreamPermit};
use crate::resources::workers::crashed;
use crate::state::Session;
use crate::wire::pb::{self, subscribe_response::Event};
use crate::wire::{OrStatus, decode_info, encode_block, encode_info};

const MAX_KNOWN_BLOCKS: usize = 1024;

/// Events are sent together until there are this many, or they have this many bytes.
const BATCH_EVENTS: usize = 64;
const BATCH_BYTES: usize = 64 << 10;

pub(super) async fn subscribe(
    session: &Session,
    request: pb::SubscribeRequest,
) -> Result<ReplyStream<pb::SubscribeResponse>, Status> {
    let pb::SubscribeRequest { known, from_height, with_writes } = request;
    if known.len() > MAX_KNOWN_BLOCKS || (!known.is_empty() && from_height.is_some()) {
        let message = format!("set `from_height`, or up to {MAX_KNOWN_BLOCKS} blocks in `known`, but not both");
        return Err(Status::invalid_argument(message));
    }
    let known = known.into_iter().map(decode_info).collect::<Result<Vec<_>, _>>()?;
    let permit = StreamPermit::take(session)?;
    let shared = session.shared.clone();
    let store = shared.store().clone();
    let subscription = shared.subscribers.run(move || start(&store, &known, from_height)).await?;
    let mut subscription = if with_writes { subscription.with_writes() } else { subscription };
    let stopping = shared.stopping();
    let end = async {
        stopping.await;
        Status::unavailable("the server is stopping; subscribe again with `known`")
    };
    Ok(permit.run(end, |replies| async move {
        loop {
            subscription.changed().await;
            let events;
            let read = move || ready_events(&mut subscription).map(|events| (events, subscription));
            (events, subscription) = shared.subscribers.run(read).await?;
            replies.send_all(events).await?;
        }
    }))
}

fn start(store: &Store, known: &[BlockInfo], from: Option<Height>) -> Result<Subscription, Status> {
    let Some(newest) = known.iter().map(|info| info.height).max() else {
        return from.map_or_else(|| Ok(store.subscribe()), |height| store.subscribe_from(height)).or_status();
    };
    store.subscribe_after(known).or_status()?.ok_or_else(|| {
        Status::aborted(format!(
            "the subscriber's block {newest} is not on this chain, nor is any other that it names; \
             name older blocks in `known` too"
        ))
    })
}

fn ready_events(subscription: &mut Subscription) -> Result<Vec<pb::SubscribeResponse>, Status> {
    let mut events = Vec::new();
    let mut bytes = 0;
    while events.len() < BATCH_EVENTS
        && bytes < BATCH_BYTES
        && let Some(event) = subscription.next_timeout(Duration::ZERO).or_status()?
    {
        bytes += events.push_mut(encode_event(event)?).encoded_len();
    }
    Ok(events)
}

fn encode_event(event: ChainEvent) -> Result<pb::SubscribeResponse, Status> {
    let (event, block) = match event {
        ChainEvent::Committed { info, block, .. } => (Event::Committed(encode_info(info)), block),
        ChainEvent::Rewound { info, .. } => (Event::Rewound(encode_info(info)), None),
        _ => return Err(crashed()),
    };
    Ok(pb::SubscribeResponse { event: Some(event), block: block.as_ref().map(encode_block) })
}
