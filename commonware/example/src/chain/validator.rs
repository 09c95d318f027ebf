//! Starts Commonware's parts and connects them to the application.
//!
//! ```text
//! simplex (votes) ─► marshal (keeps and orders blocks) ─► stateful ─► the application and its database
//!                    probe (finds a block to sync to) ──┘        └──► the database's resolver
//! ```

use std::num::NonZeroUsize;
use std::time::Duration;

use commonware_broadcast::buffered;
use commonware_consensus::Reporter;
use commonware_consensus::marshal::standard::{Deferred, Standard};
use commonware_consensus::marshal::{self, Update};
use commonware_consensus::simplex::elector::RoundRobin;
use commonware_consensus::simplex::{self, Floor, ForwardPolicy, SkipBudget, SkipPolicy};
use commonware_consensus::types::{Epoch, FixedEpocher, ViewDelta};
use commonware_cryptography::certificate::ConstantProvider;
use commonware_cryptography::ed25519::PublicKey;
use commonware_cryptography::{Digested, Digestible, Sha256, Signer};
use commonware_glue::stateful::db::{DatabaseSet, ManagedDb, SyncEngineConfig};
use commonware_glue::stateful::probe::{self, Probe};
use commonware_glue::stateful::{self, PruneConfig, Stateful, SyncPlan};
use commonware_p2p::{Blocker, Provider, Receiver, Sender};
use commonware_parallel::Sequential;
use commonware_runtime::Handle;
use commonware_runtime::buffer::paged::CacheRef;
use commonware_storage::archive::prunable;
use commonware_storage::translator::EightCap;
use commonware_utils::ordered::Set;
use commonware_utils::{NZU16, NZU64, NZUsize};

use super::super::{Db, start_resolver};
use super::{Accounts, Block, Transfers};
use crate::meter::{Meter, MeteredResolvers};
use crate::settings::{NAMESPACE, Scheme, Settings, public_keys, secret_key};
use crate::stores::{FETCH_RETRY, MAILBOX, Network, Runtime, SYNC_OPERATIONS, fetch_time};

const BUFFER: NonZeroUsize = NZUsize!(1 << 20);
const VIEWS_KEPT: ViewDelta = ViewDelta::new(32);

pub struct Validator<E: Runtime> {
    /// Aborting it stops all of the validator.
    pub task: Handle<()>,
    pub marshal: marshal::core::Mailbox<Scheme, Standard<Block>>,
    pub stateful: stateful::Mailbox<E, Transfers>,
}

/// Starts a validator. Marshal reports to what `reporter` makes of the glue's mailbox.
pub async fn start<E: Runtime, R: Reporter<Activity = Update<Block>>>(
    context: E,
    settings: Settings,
    db_config: <Db<E> as ManagedDb<E>>::Config,
    network: Network<impl Provider<PublicKey = PublicKey>, impl Blocker<PublicKey = PublicKey>>,
    channels: Vec<(impl Sender<PublicKey = PublicKey>, impl Receiver<PublicKey = PublicKey>)>,
    reporter: impl FnOnce(stateful::Mailbox<E, Transfers>) -> R,
) -> Validator<E> {
    let Ok([votes, certificates, missed_votes, blocks, missed_blocks, probes, state]) = <[_; _]>::try_from(channels)
    else {
        panic!("a validator needs seven channels");
    };
    let secret_key = secret_key(settings.index);
    let me = secret_key.public_key();
    let validators = Set::from_iter_dedup(public_keys(settings.validators));
    let scheme = Scheme::signer(NAMESPACE, validators, secret_key).expect("the index must be a validator's");
    let schemes = ConstantProvider::<_, Epoch>::new(scheme.clone());
    let epochs = FixedEpocher::new(NZU64!(u64::MAX));
    let prefix = format!("validator-{}", settings.index);
    let page_cache = CacheRef::new(NZU16!(4084), NZUsize!(256));
    let genesis = Block::genesis(Accounts::<E>::initial_sync_targets());
    let genesis_digest = genesis.digest();

    let probe_config = probe::Config {
        context: context.child("probe"),
        provider: schemes.clone(),
        strategy: Sequential,
        mailbox_size: MAILBOX,
        blocker: network.blocker.clone(),
        minimum_epoch: Epoch::zero(),
        retry_timeout: fetch_time(),
    };
    let (probe_actor, probe) = Probe::new(probe_config);
    probe_actor.start(probes);
    let mut plan = SyncPlan::init(context.child("plan"), prefix.clone()).await;
    if plan.should_sync(settings.state_sync) {
        plan = plan.set_floor(probe.subscribe().await.expect("the probe must run")).await;
    }

    let marshal_config = marshal::Config {
        provider: schemes,
        epocher: epochs.clone(),
        start: plan.marshal_start(Digested::precomputed(genesis, genesis_digest)),
        partition_prefix: prefix.clone(),
        mailbox_size: MAILBOX,
        view_retention: VIEWS_KEPT,
        prunable_items_per_section: NZU64!(64),
        page_cache: page_cache.clone(),
        replay_buffer: BUFFER,
        key_write_buffer: BUFFER,
        value_write_buffer: BUFFER,
        block_codec_config: (),
        max_repair: NZUsize!(32),
        // During a state sync, the target moves each time that this many blocks wait.
        max_pending_acks: NZUsize!(8),
        strategy: Sequential,
    };
    let final_certificates = archive_config(format!("{prefix}-certificates"), &page_cache, settings.validators);
    let final_certificates = prunable::Archive::init(context.child("certificates"), final_certificates).await;
    let final_blocks = archive_config(format!("{prefix}-blocks"), &page_cache, ());
    let final_blocks = prunable::Archive::init(context.child("blocks"), final_blocks).await;
    let (marshal_actor, marshal, floor) = marshal::core::Actor::<_, Standard<Block>, _, _, _, _, _>::init(
        context.child("marshal"),
        final_certificates.expect("the certificates must open"),
        final_blocks.expect("the blocks must open"),
        marshal_config,
    )
    .await;

    let meter = Meter::default();
    let stateful_config = stateful::Config {
        db_config: (db_config, meter.clone()),
        provider: (),
        marshal: (marshal.clone(), floor),
        mailbox_size: MAILBOX,
        plan,
        resolvers: MeteredResolvers(start_resolver(context.child("state"), &me, &network, state)),
        sync_config: SyncEngineConfig {
            fetch_batch_size: SYNC_OPERATIONS,
            apply_batch_size: SYNC_OPERATIONS,
            max_outstanding_requests: NZUsize!(8),
        },
        prune_config: Some(PruneConfig {
            maintenance_interval: NZUsize!((settings.kept_blocks / 4).max(4)),
            retained_marshal_blocks: settings.kept_blocks,
            retained_qmdb_blocks: settings.kept_blocks,
        }),
        strategy: Sequential,
        application: Transfers { settings, meter },
    };
    let (stateful_actor, stateful) = Stateful::new(context.child("stateful"), stateful_config);

    let broadcast_config = buffered::Config {
        public_key: me.clone(),
        mailbox_size: MAILBOX,
        deque_size: 8,
        priority: true,
        codec_config: (),
        peer_provider: network.peers.clone(),
        strategy: Sequential,
    };
    let (broadcast, block_buffer) = buffered::Engine::new(context.child("broadcast"), broadcast_config);
    let backfill_config = marshal::resolver::p2p::Config {
        public_key: me,
        peer_provider: network.peers,
        blocker: network.blocker.clone(),
        mailbox_size: MAILBOX,
        fetch_timeout: fetch_time(),
        fetch_retry_delay: FETCH_RETRY,
        priority_requests: false,
        priority_responses: false,
    };
    let backfill = marshal::resolver::p2p::init(context.child("backfill"), backfill_config, missed_blocks);
    broadcast.start(blocks);
    marshal_actor.start(reporter(stateful.clone()), block_buffer, backfill);
    probe.attach(marshal.clone());
    stateful_actor.start();

    let application = Deferred::new(context.child("application"), stateful.clone(), marshal.clone(), epochs);
    let simplex_config = simplex::Config {
        scheme,
        elector: RoundRobin::<Sha256>::default(),
        blocker: network.blocker,
        automaton: application.clone(),
        relay: application.clone(),
        reporter: application,
        strategy: Sequential,
        partition: format!("{prefix}-votes"),
        mailbox_size: MAILBOX,
        epoch: Epoch::zero(),
        floor: Floor::Genesis(genesis_digest),
        replay_buffer: BUFFER,
        write_buffer: NZUsize!(16 << 10),
        page_cache,
        leader_timeout: Duration::from_secs(1),
        certification_timeout: Duration::from_secs(3),
        timeout_retry: Duration::from_millis(500),
        view_retention: VIEWS_KEPT,
        skip: SkipPolicy::Enabled { timeout: Duration::from_secs(4), budget: SkipBudget::Participants },
        fetch_timeout: fetch_time(),
        fetch_retry_delay: FETCH_RETRY,
        forward: ForwardPolicy::SilentLeader,
        track_historical_votes: false,
    };
    // All other parts were spawned from children of this context, so they end with its task.
    let task = simplex::Engine::new(context, simplex_config).start(votes, certificates, missed_votes);
    Validator { task, marshal, stateful }
}

fn archive_config<C>(name: String, page_cache: &CacheRef, codec_config: C) -> prunable::Config<EightCap, C> {
    prunable::Config {
        translator: EightCap,
        metadata_partition: format!("{name}-metadata"),
        key_partition: format!("{name}-keys"),
        key_page_cache: page_cache.clone(),
        value_partition: format!("{name}-values"),
        compression: None,
        codec_config,
        items_per_section: NZU64!(256),
        key_write_buffer: BUFFER,
        value_write_buffer: BUFFER,
        replay_buffer: BUFFER,
    }
}
