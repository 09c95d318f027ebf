//! A colestore and a QMDB in one set.

use std::pin::pin;
use std::time::Duration;

use commonware_consensus::types::{Height, Round};
use commonware_cryptography::sha256::{Digest, Sha256};
use commonware_cryptography::{Digest as _, Hasher};
use commonware_glue::stateful::db::{
    Anchor, DatabaseSet, ManagedDb, Shared, StateSyncSet, TipUpdate, Unmerkleized, p2p,
};
use commonware_macros::select;
use commonware_parallel::Sequential;
use commonware_runtime::buffer::paged::CacheRef;
use commonware_runtime::deterministic::Context;
use commonware_runtime::{Clock, Supervisor};
use commonware_storage::journal::contiguous::fixed;
use commonware_storage::mmr;
use commonware_storage::qmdb::any;
use commonware_storage::translator::TwoCap;
use commonware_utils::channel::ring;
use commonware_utils::{NZDuration, NZU16, NZU64, NZUsize};

use crate::peers::{BLOCK_TIME, JOINER, Peers, SYNC_CONFIG, key, limits, with_peers};
use crate::{Set, execute};

type Qmdb = any::unordered::fixed::Db<mmr::Family, Context, Digest, u64, Sha256, TwoCap, Sequential>;
type Pair = (Set<Context>, Shared<Qmdb>);
type QmdbResolver = p2p::Mailbox<Qmdb, mmr::Family, any::unordered::fixed::Operation<mmr::Family, Digest, u64>, Digest>;

fn qmdb_config(name: &str) -> any::FixedConfig<TwoCap, Sequential> {
    let page_cache = CacheRef::new(NZU16!(1024), NZUsize!(16));
    let buffer = NZUsize!(4096);
    any::FixedConfig {
        merkle_config: mmr::full::Config {
            journal_partition: format!("{name}-merkle"),
            metadata_partition: format!("{name}-metadata"),
            items_per_blob: NZU64!(64),
            write_buffer: buffer,
            replay_buffer: buffer,
            strategy: Sequential,
            page_cache: page_cache.clone(),
        },
        journal_config: fixed::Config {
            partition: format!("{name}-log"),
            items_per_blob: NZU64!(64),
            page_cache,
            write_buffer: buffer,
            replay_buffer: buffer,
        },
        translator: TwoCap,
        init_cache: None,
        init_buffer: buffer,
        init_concurrency: (),
    }
}

async fn start_qmdb_resolver(peers: &Peers, node: usize) -> QmdbResolver {
    let config = p2p::Config {
        peer_provider: peers.oracle.manager(),
        blocker: peers.oracle.control(key(node)),
        database: None,
        mailbox_size: NZUsize!(64),
        me: Some(key(node)),
        fetch_timeout: NZDuration!(Duration::from_millis(100)),
        fetch_retry_delay: Duration::from_millis(10),
        max_serve_ops: SYNC_CONFIG.fetch_batch_size,
        priority_requests: false,
        priority_responses: false,
    };
    let (actor, mailbox) = p2p::Actor::new(peers.context.child("qmdb_resolver").with_attribute("index", node), config);
    actor.start(peers.channel(node, 1).await);
    mailbox
}

async fn execute_on_qmdb(
    batch: <Qmdb as ManagedDb<Context>>::Unmerkleized,
    height: u64,
) -> <Qmdb as ManagedDb<Context>>::Merkleized {
    batch.write(Sha256::hash(&[&height.to_be_bytes()]), Some(height)).merkleize().await.unwrap()
}

fn anchor(height: u64) -> Anchor<Digest> {
    Anchor { height: Height::new(height), round: Round::zero(), digest: Digest::EMPTY }
}

#[test]
fn a_set_with_a_qmdb_syncs_to_a_moving_tip_runs_blocks_and_recovers() {
    with_peers(1, limits(), async |mut peers| {
        let qmdb = Shared::<Qmdb>::init(peers.context.child("qmdb"), qmdb_config("peer"), None).await;
        start_qmdb_resolver(&peers, 0).await.attach_database(qmdb.clone());
        let mut qmdb_targets = vec![qmdb.committed_targets().await];
        let mut add_qmdb_block = async || {
            qmdb.apply(execute_on_qmdb(qmdb.new_batches().await, qmdb_targets.len() as u64).await).await;
            assert!(qmdb.finalize().await.durable().await);
            qmdb_targets.push(qmdb.committed_targets().await);
            qmdb_targets.clone()
        };
        let mut known = Vec::new();
        for _ in 0..40 {
            known = add_qmdb_block().await;
        }

        let resolver = peers.start_resolver(peers.context.child("resolver"), JOINER).await;
        let resolvers = (resolver, start_qmdb_resolver(&peers, JOINER).await);
        let config = (peers.joiner_config.clone(), qmdb_config("joiner"));
        let (tips, tip_receiver) = ring::channel(NZUsize!(1));
        let targets = (peers.newest(), known[40].clone());
        let context = peers.context.child("sync");
        let mut sync =
            pin!(Pair::sync(context, config.clone(), resolvers, anchor(40), targets, tip_receiver, SYNC_CONFIG));
        let (pair, synced) = loop {
            select! {
                synced = &mut sync => break synced.unwrap(),
                () = peers.context.sleep(BLOCK_TIME) => {},
            }
            peers.add_blocks(1).await;
            known = add_qmdb_block().await;
            tips.send_lossy(TipUpdate::new(
                anchor(peers.newest().height),
                (peers.newest(), known[known.len() - 1].clone()),
            ));
        };
        let height = synced.height.get();
        assert!(height > 40);
        let synced = (peers.targets[height as usize], known[height as usize].clone());
        assert_eq!(pair.committed_targets().await, synced);

        // The tasks that synced the databases have ended, and the set goes on without them.
        peers.add_blocks(1).await;
        let known = add_qmdb_block().await;
        let (batch, qmdb_batch) = pair.new_batches().await;
        let block = (execute(batch, height + 1).await, execute_on_qmdb(qmdb_batch, height + 1).await);
        let next = (peers.targets[height as usize + 1], known[height as usize + 1].clone());
        assert!(Pair::matches_sync_targets(&block, &next));
        pair.apply(block).await;
        assert!(pair.finalize().await.durable().await);
        pair.prune(&synced).await;
        drop(pair);

        let pair = Pair::init(peers.context.child("reopened"), config, Some(synced.clone())).await;
        assert_eq!(pair.committed_targets().await, synced);
    });
}
