//! The chain on colestore.

#[path = "../chain/mod.rs"]
mod chain;

use colestore_commonware::{Target, p2p};
use commonware_cryptography::ed25519::PublicKey;
use commonware_cryptography::sha256::Digest;
use commonware_glue::stateful::db::ManagedDb;
use commonware_p2p::{Blocker, Provider, Receiver, Sender};

pub use self::chain::*;
use super::{FETCH_RETRY, MAILBOX, Network, Runtime, fetch_time};

pub type Db<E> = colestore_commonware::Db<E, Digest, u64>;

fn target<E: Runtime>(batch: &<Db<E> as ManagedDb<E>>::Merkleized) -> Target {
    batch.target()
}

fn start_resolver(
    context: impl Runtime,
    me: &PublicKey,
    network: &Network<impl Provider<PublicKey = PublicKey>, impl Blocker<PublicKey = PublicKey>>,
    channel: (impl Sender<PublicKey = PublicKey>, impl Receiver<PublicKey = PublicKey>),
) -> p2p::Mailbox<PublicKey> {
    let config = p2p::Config {
        peer_provider: network.peers.clone(),
        blocker: network.blocker.clone(),
        mailbox_size: MAILBOX,
        me: Some(me.clone()),
        fetch_timeout: fetch_time(),
        fetch_retry_delay: FETCH_RETRY,
        priority_requests: false,
        priority_responses: false,
        limits: p2p::Limits::default(),
    };
    let (actor, mailbox) = p2p::Actor::new(context, config);
    actor.start(channel);
    mailbox
}
