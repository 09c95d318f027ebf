//! Starts Commonware's parts and connects them to the chain.
//!
//! ```text
//! simplex (votes) ─► marshal (keeps, fetches and orders blocks) ─► delivery    ─► Chain::commit
//!                                                               └► application ─► Chain::build, Chain::check
//! ```

mod application;
pub mod certificate;
mod delivery;
pub mod gossip;
mod network;

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::Bytes;
use anyhow::{Context as _, Result, bail};
use commonware_broadcast::buffered;
use commonware_consensus::marshal::standard::{Inline, Standard};
use commonware_consensus::marshal::{self, Start, resolver};
use commonware_consensus::simplex::elector::RoundRobin;
use commonware_consensus::simplex::{self, Floor, ForwardPolicy, SkipBudget, SkipPolicy};
use commonware_consensus::types::{Epoch, FixedEpocher, ViewDelta};
use commonware_cryptography::certificate::ConstantProvider;
use commonware_cryptography::{Digested, Digestible, Sha256, Signer};
use commonware_p2p::AddressableManager;
use commonware_p2p::authenticated::lookup;
use commonware_parallel::Sequential;
use commonware_runtime::Supervisor;
use commonware_runtime::tokio::Context;
use commonware_utils::{NZU64, NZUsize, NonZeroDuration};
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use self::application::Application;
pub use self::application::Misbehaviour;
use self::certificate::{Finalization, Scheme};
use self::delivery::Inbox;
use self::network::quota;
use crate::chain::Chain;
use crate::chain::block::Block;
use crate::chain::history::{open_archive, page_cache};
use crate::config::Config;

pub type Marshal = marshal::core::Mailbox<Scheme, Standard<Block>>;

const MAILBOX: NonZeroUsize = NZUsize!(1024);
const BUFFER_BYTES: NonZeroUsize = NZUsize!(1 << 20);
const FETCH_TIME: Duration = Duration::from_secs(2);
const FETCH_RETRY: Duration = Duration::from_millis(100);

/// How many views' votes and undecided blocks are kept for peers that ask.
const VIEWS_KEPT: ViewDelta = ViewDelta::new(64);

/// How many transactions may wait to be passed on to the peers.
const GOSSIP_QUEUE: usize = 4096;

pub struct Consensus {
    pub marshal: Marshal,
    /// Takes transactions for the other validators.
    pub gossip: mpsc::Sender<Bytes>,
    /// Runs the validator, and ends only if a part of it fails.
    pub running: BoxFuture<'static, Result<()>>,
}

/// `anchor` is the certificate of the block that the state was restored at, if it was.
pub async fn start(
    context: &Context,
    config: &Config,
    chain: &Arc<Chain>,
    anchor: Option<Finalization>,
    misbehaviour: Option<Misbehaviour>,
) -> Result<Consensus> {
    let secret_key = config.secret_key()?;
    let public_key = secret_key.public_key();
    let scheme = Scheme::signer(&certificate::namespace(config), certificate::validators(config)?, secret_key.clone())
        .context("the file `key` is not the key of a validator in node.toml")?;

    let (mut network, mut peers) = lookup::Network::new(context.child("network"), network::config(config, secret_key));
    peers.track(0, network::addresses(config)?);
    let votes = network.register(0, quota(512, 32));
    let certificates = network.register(1, quota(512, 32));
    let missed_certificates = network.register(2, quota(128, 32));
    let proposals = network.register(3, quota(128, 8));
    let missed_blocks = network.register(4, quota(256, 64));
    let transactions = network.register(5, quota(64, 8));

    let broadcast_config = buffered::Config {
        public_key: public_key.clone(),
        mailbox_size: MAILBOX,
        deque_size: 8,
        priority: true,
        codec_config: (),
        peer_provider: peers.clone(),
        strategy: Sequential,
    };
    let (broadcast, block_buffer) =
        buffered::Engine::<_, _, Block, _, _>::new(context.child("broadcast"), broadcast_config);

    // The validators never change, so there is one epoch that never ends.
    let epochs = FixedEpocher::new(NZU64!(u64::MAX));
    let genesis = config.genesis.block();
    let genesis_hash = genesis.digest();
    let marshal_config = marshal::Config {
        provider: ConstantProvider::<_, Epoch>::new(scheme.clone()),
        epocher: epochs.clone(),
        start: anchor.clone().map_or(Start::Genesis(Digested::precomputed(genesis, genesis_hash)), Start::Floor),
        partition_prefix: "marshal".to_owned(),
        mailbox_size: MAILBOX,
        view_retention: VIEWS_KEPT,
        prunable_items_per_section: NZU64!(256),
        page_cache: page_cache(),
        replay_buffer: BUFFER_BYTES,
        key_write_buffer: BUFFER_BYTES,
        value_write_buffer: BUFFER_BYTES,
        block_codec_config: (),
        max_repair: NZUsize!(32),
        max_pending_acks: NZUsize!(8),
        strategy: Sequential,
    };
    let finalizations = open_archive::<Finalization>(context, "certificates", config.validators.len()).await?;
    let blocks = open_archive::<Arc<Block>>(context, "blocks", ()).await?;
    let (marshal_actor, marshal, _): (_, Marshal, _) =
        marshal::core::Actor::init(context.child("marshal"), finalizations, blocks, marshal_config).await;

    let resolver_config = resolver::p2p::Config {
        public_key,
        peer_provider: peers.clone(),
        blocker: peers.clone(),
        mailbox_size: MAILBOX,
        fetch_timeout: NonZeroDuration::new_panic(FETCH_TIME),
        fetch_retry_delay: FETCH_RETRY,
        priority_requests: false,
        priority_responses: false,
    };
    let resolver = resolver::p2p::init(context.child("backfill"), resolver_config, missed_blocks);

    let application = Application {
        chain: chain.clone(),
        fee_recipient: config.fee_recipient,
        misbehaviour,
        last_proposal: Arc::new(Mutex::new(tokio::time::Instant::now())),
    };
    let application = Inline::new(context.child("application"), application, marshal.clone(), epochs);
    let leader_timeout = config.block_time() + Duration::from_secs(2);
    let simplex_config = simplex::Config {
        scheme,
        elector: RoundRobin::<Sha256>::default(),
        blocker: peers,
        automaton: application.clone(),
        relay: application.clone(),
        reporter: application,
        track_historical_votes: false,
        strategy: Sequential,
        partition: "votes".to_owned(),
        mailbox_size: MAILBOX,
        epoch: Epoch::zero(),
        floor: anchor.map_or(Floor::Genesis(genesis_hash), Floor::Finalized),
        replay_buffer: BUFFER_BYTES,
        write_buffer: NZUsize!(16 << 10),
        page_cache: page_cache(),
        leader_timeout,
        certification_timeout: leader_timeout + Duration::from_secs(2),
        timeout_retry: Duration::from_secs(1),
        view_retention: VIEWS_KEPT,
        skip: SkipPolicy::Enabled {
            timeout: leader_timeout + Duration::from_secs(3),
            budget: SkipBudget::Participants,
        },
        fetch_timeout: NonZeroDuration::new_panic(FETCH_TIME),
        fetch_retry_delay: FETCH_RETRY,
        forward: ForwardPolicy::SilentLeader,
    };
    let simplex = simplex::Engine::new(context.child("simplex"), simplex_config);

    let (deliver, delivered) = mpsc::unbounded_channel();
    let actors = futures::future::select_all([
        network.start(),
        broadcast.start(proposals),
        marshal_actor.start(Inbox { chain: chain.clone(), blocks: deliver }, block_buffer, resolver),
        simplex.start(votes, certificates, missed_certificates),
    ]);
    let (gossip, taken) = mpsc::channel(GOSSIP_QUEUE);
    let committing = delivery::commit_all(chain.clone(), delivered, marshal.clone());
    let receiving = gossip::receive(chain.clone(), transactions.1);
    let running = async move {
        tokio::select! {
            biased;
            result = committing => result?,
            result = receiving => result?,
            result = gossip::send(taken, transactions.0) => result?,
            (result, ..) = actors => result?,
        }
        bail!("consensus has stopped")
    };
    Ok(Consensus { marshal, gossip, running: running.boxed() })
}
