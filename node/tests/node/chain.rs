//! Building, checking and committing blocks, and taking in gossip, in this process and without consensus.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use alloy_consensus::{Header, TxEip1559};
use alloy_eips::eip2930::AccessListItem;
use alloy_primitives::{Address, B256, Bytes};
use colestore::{Options, Params};
use colestore_node::chain::block::Block;
use colestore_node::chain::history::History;
use colestore_node::chain::rules::{Choices, next_header};
use colestore_node::chain::{Chain, Turn, Verdict};
use colestore_node::consensus::gossip;
use colestore_node::wallet::{self, TEST_KEYS};
use commonware_cryptography::ed25519::PublicKey;
use commonware_runtime::Runner as _;
use commonware_runtime::tokio::{Config, Runner};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;

use crate::network::{ALONE, Network, RECIPIENT, eventually, transfer};

/// Runs a test on a validator's chain, which is at block 0.
fn with_chain(network: &Network, index: usize, test: impl AsyncFnOnce(Arc<Chain>)) {
    let config = network.config(index);
    Runner::new(Config::new().with_storage_directory(config.data("consensus"))).start(async |context| {
        let store = config.store_options().open(config.data("state")).unwrap();
        let history = History::open(&context).await.unwrap();
        let header = config.genesis.block().header().clone();
        test(Arc::new(Chain::new(31337, config.block_time(), store, history, header).unwrap())).await;
    });
}

async fn build(chain: &Arc<Chain>, parent: &Header, timestamp: u64, follows_failure: bool) -> Arc<Block> {
    let header = next_header(parent, Choices { timestamp, fee_recipient: Address::ZERO, leader: Bytes::new() });
    // Due so late that no load on this host can make the leader give up.
    let turn = Turn { due: Instant::now() + Duration::from_secs(600), follows_failure };
    Arc::new(chain.build(header, turn).await.unwrap().unwrap())
}

#[test]
fn a_heavy_transaction_waits_after_a_failed_view_and_a_slow_one_gets_no_second_block() {
    with_chain(&Network::init(ALONE), 0, async |leader| {
        let genesis = leader.head().header.clone();
        let heavy =
            leader.admit(&wallet::sign(TEST_KEYS[0], TxEip1559 { gas_limit: 2_000_000, ..transfer(0) })).unwrap();
        assert!(build(&leader, &genesis, 1, true).await.transactions().is_empty());
        assert_eq!(build(&leader, &genesis, 2, false).await.transactions(), std::slice::from_ref(&heavy.bytes));

        heavy.was_slow.store(true, Relaxed);
        assert!(build(&leader, &genesis, 3, false).await.transactions().is_empty());
        let dropped: Vec<_> = leader.pool.lock().dropped.after(0).copied().collect();
        assert!(matches!(dropped[..], [(hash, reason)] if hash == heavy.hash() && reason.contains("too slow")));
    });
}

#[test]
fn a_block_executes_while_its_parent_commits_and_its_parents_rival_loses_quietly() {
    let network = Network::init("--validators 2");
    let mut heights = Vec::new();
    with_chain(&network, 0, async |leader| {
        let mut parent = leader.head().header.clone();
        for height in 1..=40 {
            let rival = build(&leader, &parent, 2 * height, false).await;
            leader.admit(&wallet::sign(TEST_KEYS[0], transfer(height - 1))).unwrap();
            let block = build(&leader, &parent, 2 * height + 1, false).await;
            parent = block.header().clone();
            heights.push((block, rival));
        }
    });
    with_chain(&network, 1, async |voter| {
        let mut parent = voter.head().header.clone();
        let mut uncommitted = None;
        for (block, rival) in heights {
            let commit_parent = async {
                let Some((checked, rival, grandparent)): Option<(_, Arc<Block>, Header)> = uncommitted.take() else {
                    return;
                };
                let checker = voter.clone();
                let checking = spawn_blocking(move || checker.check(&grandparent, &rival).unwrap());
                voter.commit(checked).await.unwrap();
                assert!(!matches!(checking.await.unwrap(), Verdict::Invalid(_)));
            };
            let (checked, ()) = tokio::join!(voter.check_final(parent.clone(), block.clone()), commit_parent);
            uncommitted = Some((checked.unwrap(), rival, std::mem::replace(&mut parent, block.header().clone())));
        }
        voter.commit(uncommitted.unwrap().0).await.unwrap();
        assert_eq!(voter.store.snapshot().digest().0, parent.state_root);
    });
}

/// Runs a test on a chain whose genesis state lies on the disk, with an empty cache.
fn with_cold_chain(network: &Network, index: usize, test: impl AsyncFnOnce(Arc<Chain>)) {
    with_chain(network, index, async |warm| {
        let mut params = Params::default();
        params.group_size = 2;
        let options = Options::new().params(params).warm_cache(false);
        let store = options.create(network.dir(index).join("cold")).unwrap();
        let mut writes = colestore::Block::new(0);
        for (key, value) in warm.store.snapshot().scan().map(Result::unwrap) {
            writes.put(key, value);
        }
        store.commit(&writes).unwrap();
        for height in 1..=8 {
            store.commit(colestore::Block::new(height).put("a", "1").put("b", "2")).unwrap();
        }
        let header = Header { number: 8, state_root: store.snapshot().digest().0.into(), ..warm.head().header.clone() };
        let history = Arc::into_inner(warm).unwrap().history;
        test(Arc::new(Chain::new(31337, Duration::from_secs(1), store, history, header).unwrap())).await;
    });
}

#[test]
fn a_leader_and_a_voter_have_the_store_read_an_access_list_ahead() {
    const SLOTS: u8 = 200;
    // The transfer reads none of these slots, so only a hint can bring them into the cache.
    let item = AccessListItem { address: RECIPIENT, storage_keys: (0..SLOTS).map(B256::repeat_byte).collect() };
    let listing = TxEip1559 { gas_limit: 900_000, access_list: vec![item].into(), ..transfer(0) };
    let signed = wallet::sign(TEST_KEYS[0], listing);
    let has_slots = |chain: &Chain| (chain.store.status().cache.value_keys >= u64::from(SLOTS)).then_some(());

    let network = Network::init("--validators 2");
    let mut built = None;
    for index in [0, 1] {
        with_cold_chain(&network, index, async |chain| {
            let parent = chain.head().header.clone();
            chain.admit(&signed).unwrap();
            assert_eq!(has_slots(&chain), None);
            match &built {
                None => built = Some(build(&chain, &parent, 1, false).await),
                Some(block) => assert!(matches!(chain.check(&parent, block).unwrap(), Verdict::Valid)),
            }
            eventually("the slots in the cache", || has_slots(&chain));
        });
    }
}

/// The gossip channel, with the messages that the test puts in.
#[derive(Debug)]
struct Peers(mpsc::Receiver<(PublicKey, bytes::Bytes)>);

impl commonware_p2p::Receiver for Peers {
    type Error = std::io::Error;
    type PublicKey = PublicKey;

    async fn recv(&mut self) -> Result<commonware_p2p::Message<PublicKey>, Self::Error> {
        self.0.recv().await.map(|(peer, message)| (peer, message.into())).ok_or(std::io::ErrorKind::BrokenPipe.into())
    }

    fn capacity(&self) -> std::num::NonZeroUsize {
        std::num::NonZeroUsize::MIN
    }
}

/// A message whose holders can be counted.
struct Counted(Arc<Vec<u8>>);

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

#[test]
fn a_flood_of_gossip_is_bounded_and_costs_no_other_validator_a_message() {
    let network = Network::init("--validators 2");
    with_chain(&network, 0, async |chain| {
        let [flooder, honest] = [0, 1].map(|index| network.config(0).validators[index].key().unwrap());
        let junk = Arc::new(alloy_rlp::encode(vec![Bytes::from(vec![1; 500 << 10])]));
        let paying = wallet::sign(TEST_KEYS[0], transfer(0));
        let hash: B256 = alloy_primitives::keccak256(&paying);
        let (channel, messages) = mpsc::channel(1);
        let receiving = tokio::spawn(gossip::receive(chain.clone(), Peers(messages)));

        let blocked = chain.clone();
        let flood = move || {
            // No message is worked off while the pool is locked.
            let _pool = blocked.pool.lock();
            for _ in 0..1000 {
                channel.blocking_send((flooder.clone(), bytes::Bytes::from_owner(Counted(junk.clone())))).unwrap();
            }
            channel.blocking_send((honest, alloy_rlp::encode(vec![paying]).into())).unwrap();
            (Arc::strong_count(&junk) - 1) * junk.len()
        };
        let held_bytes = spawn_blocking(flood).await.unwrap();
        assert!((3 << 20..5 << 20).contains(&held_bytes), "{held_bytes}");
        receiving.await.unwrap().unwrap();
        assert!(chain.pool.lock().get(&hash).is_some());
    });
}
