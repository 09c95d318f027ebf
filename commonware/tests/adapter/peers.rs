//! Peers with the same chain on a simulated network, and a node that joins them.

use std::sync::Arc;
use std::time::Duration;

use colestore::Params;
use colestore_commonware::p2p::{self, Limits};
use colestore_commonware::{Result, Target};
use colestore_runtime::SimDisk;
use commonware_cryptography::Signer;
use commonware_cryptography::ed25519::{PrivateKey, PublicKey};
use commonware_glue::stateful::db::{AttachableResolver, DatabaseSet, StateSyncDb, SyncEngineConfig};
use commonware_p2p::simulated::{self, Link, Network, Oracle};
use commonware_p2p::{Manager, Message, Receiver};
use commonware_runtime::deterministic::{self, Context};
use commonware_runtime::{Clock, Handle, Quota, Runner, Spawner, Supervisor};
use commonware_utils::channel::{mpsc, ring};
use commonware_utils::ordered::Set as KeySet;
use commonware_utils::{NZDuration, NZU32, NZU64, NZUsize, probability};
use futures::FutureExt;
use parking_lot::Mutex;
use tempfile::TempDir;

use crate::{Db, DbConfig, Set, config, execute, temp_dir};

pub const PEERS: usize = 3;
pub const JOINER: usize = PEERS;
pub const PIECE_BYTES: usize = 4096;
pub const BLOCK_TIME: Duration = Duration::from_millis(200);

pub const SYNC_CONFIG: SyncEngineConfig = SyncEngineConfig {
    fetch_batch_size: NZU64!(8),
    apply_batch_size: NZU64!(8),
    max_outstanding_requests: NZUsize!(4),
};

/// An answer on its way to the joiner.
pub enum Answer<'a> {
    Offer {
        bytes: &'a mut [u8],
    },
    Piece(&'a mut [u8]),
    /// One byte, which says why.
    Refusal(&'a mut u8),
}

/// Sees each answer with its peer's number, may change it, and says whether it arrives.
pub type Tamper = Box<dyn FnMut(usize, Answer<'_>) -> bool + Send>;

pub struct Peers {
    pub context: Context,
    pub oracle: Oracle<PublicKey, Context>,
    pub databases: Vec<Set<Context>>,
    /// By height.
    pub targets: Vec<Target>,
    pub limits: Limits,
    pub joiner_config: DbConfig,
    pub tamper: Arc<Mutex<Tamper>>,
    _dir: TempDir,
}

/// A state sync under way.
pub struct Joiner {
    pub task: Handle<Result<Db<Context>>>,
    pub updates: ring::Sender<Target>,
    pub finish: mpsc::Sender<()>,
    pub reached: ring::Receiver<Target>,
}

struct Tampered {
    inner: simulated::Receiver<PublicKey>,
    tamper: Arc<Mutex<Tamper>>,
}

pub fn key(index: usize) -> PublicKey {
    PrivateKey::from_seed(index as u64).public_key()
}

pub fn limits() -> Limits {
    let mut limits = Limits::default();
    limits.piece_bytes = NZU32!(PIECE_BYTES as u32);
    limits.peer_timeout = Duration::from_secs(2);
    limits
}

/// Runs a test on peers that have 40 blocks. Odd seeds have the `compact` preset.
pub fn with_peers(seed: u64, limits: Limits, test: impl AsyncFnOnce(Peers)) {
    let runtime = deterministic::Config::new().with_seed(seed).with_timeout(Some(Duration::from_secs(300)));
    deterministic::Runner::new(runtime).start(|context| async move {
        let preset = if seed % 2 == 1 { Params::compact() } else { Params::default() };
        let mut peers = Peers::new(context, preset, limits).await;
        peers.add_blocks(40).await;
        test(peers).await;
    });
}

impl Peers {
    async fn new(context: Context, preset: Params, limits: Limits) -> Self {
        let network_config = simulated::Config {
            max_size: limits.max_payload_size().max(64 << 10) as u32,
            max_peers_per_set: NZUsize!(PEERS + 1),
            disconnect_on_block: true,
            tracked_peer_sets: NZUsize!(1),
        };
        let (network, oracle) = Network::new(context.child("network"), network_config);
        network.start();
        oracle.manager().track(0, KeySet::from_iter_dedup((0..=PEERS).map(key)));
        let link = Link {
            latency: Duration::from_millis(10),
            jitter: Duration::from_millis(5),
            success_rate: probability!(1.0),
        };
        for peer in 0..PEERS {
            oracle.add_link(key(peer), key(JOINER), link.clone()).await.unwrap();
            oracle.add_link(key(JOINER), key(peer), link.clone()).await.unwrap();
        }

        let dir = temp_dir();
        let mut peers = Self {
            context,
            oracle,
            databases: Vec::new(),
            targets: vec![Target::INITIAL],
            limits,
            joiner_config: config(&dir, preset),
            tamper: Arc::new(Mutex::new(Box::new(|_, _| true))),
            _dir: dir,
        };
        for peer in 0..PEERS {
            let context = peers.context.child("peer").with_attribute("index", peer);
            let mut config = config("/peer", preset);
            config.options = config.options.simulated(&SimDisk::new(peer as u64));
            let database = Set::init(context.child("db"), config, None).await;
            peers.start_resolver(context, peer).await.attach_database(database.clone()).await;
            peers.databases.push(database);
        }
        peers
    }

    pub async fn channel(
        &self,
        node: usize,
        channel: u64,
    ) -> (simulated::Sender<PublicKey, Context>, simulated::Receiver<PublicKey>) {
        self.oracle.control(key(node)).register(channel, Quota::per_second(NZU32!(10_000))).await.unwrap()
    }

    pub async fn start_resolver(&self, context: Context, node: usize) -> p2p::Mailbox<PublicKey> {
        let config = p2p::Config {
            peer_provider: self.oracle.manager(),
            blocker: self.oracle.control(key(node)),
            mailbox_size: NZUsize!(64),
            me: Some(key(node)),
            fetch_timeout: NZDuration!(Duration::from_millis(500)),
            fetch_retry_delay: Duration::from_millis(20),
            priority_requests: false,
            priority_responses: false,
            limits: self.limits,
        };
        let (actor, mailbox) = p2p::Actor::new(context, config);
        let (sender, inner) = self.channel(node, 0).await;
        actor.start((sender, Tampered { inner, tamper: self.tamper.clone() }));
        mailbox
    }

    pub fn newest(&self) -> Target {
        self.targets[self.targets.len() - 1]
    }

    /// Adds blocks to every peer, and prunes all that it may.
    pub async fn add_blocks(&mut self, count: u64) {
        for _ in 0..count {
            let height = self.targets.len() as u64;
            for database in &self.databases {
                database.apply(execute(database.new_batches().await, height).await).await;
                assert!(database.finalize().await.durable().await);
                if height.is_multiple_of(4) {
                    database.prune(&database.committed_targets().await).await;
                }
            }
            self.targets.push(self.databases[0].committed_targets().await);
        }
    }

    pub fn set_tamper(&self, tamper: impl FnMut(usize, Answer<'_>) -> bool + Send + 'static) {
        *self.tamper.lock() = Box::new(tamper);
    }

    pub async fn join(&self, target: Target) -> Joiner {
        let context = self.context.child("joiner");
        let resolver = self.start_resolver(context.child("resolver"), JOINER).await;
        let (updates, update_receiver) = ring::channel(NZUsize!(1));
        let (finish, finish_receiver) = mpsc::channel(1);
        let (reached_sender, reached) = ring::channel(NZUsize!(1000));
        let config = self.joiner_config.clone();
        let task = context.spawn(move |context| {
            let (finish, reached) = (Some(finish_receiver), Some(reached_sender));
            Db::sync_db(context, config, resolver, target, update_receiver, finish, reached, SYNC_CONFIG)
        });
        Joiner { task, updates, finish, reached }
    }

    /// Adds one block, tells the joiner, and lets a block's time pass.
    pub async fn move_on(&mut self, joiner: &Joiner) {
        self.add_blocks(1).await;
        joiner.updates.send_lossy(self.newest());
        self.context.sleep(BLOCK_TIME).await;
    }

    /// Moves the chain on until the joiner has caught up, and checks all of its state.
    pub async fn finish(&mut self, mut joiner: Joiner) -> Db<Context> {
        while std::iter::from_fn(|| joiner.reached.try_recv().ok()).last() != Some(self.newest()) {
            if let Some(ended) = (&mut joiner.task).now_or_never() {
                panic!("the sync has ended early: {:?}", ended.unwrap().err());
            }
            self.move_on(&joiner).await;
        }
        joiner.finish.send(()).await.unwrap();
        let database = joiner.task.await.unwrap().unwrap();
        self.check(&database).await;
        database
    }

    pub async fn check(&self, database: &Db<Context>) {
        let view = database.view();
        assert_eq!(view.target(), self.newest());
        let expected = self.databases[0].read().await.view();
        assert!(view.snapshot().scan().map(Result::unwrap).eq(expected.snapshot().scan().map(Result::unwrap)));
        assert!(!self.joiner_config.dir.join("sync").exists());
    }

    /// The numbers of the peers that the joiner has blocked.
    pub async fn blocked(&self) -> Vec<usize> {
        let pairs = self.oracle.blocked().await.unwrap();
        (0..PEERS).filter(|&peer| pairs.contains(&(key(JOINER), key(peer)))).collect()
    }
}

impl std::fmt::Debug for Tampered {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.inner.fmt(f)
    }
}

impl Receiver for Tampered {
    type Error = simulated::Error;
    type PublicKey = PublicKey;

    fn capacity(&self) -> std::num::NonZeroUsize {
        self.inner.capacity()
    }

    async fn recv(&mut self) -> Result<Message<PublicKey>, simulated::Error> {
        loop {
            let (peer, message) = self.inner.recv().await?;
            let mut message = message.as_ref().to_vec();
            // A response of the resolver is an id, the tag 1, a varint length, and our answer.
            if message[8] == 1 {
                let start = 10 + message[9..].iter().take_while(|&&byte| byte >= 128).count();
                let answer = match &mut message[start..] {
                    [0, offer @ ..] => Answer::Offer { bytes: &mut offer[8..] },
                    [1, piece @ ..] => Answer::Piece(piece),
                    refusal => Answer::Refusal(&mut refusal[0]),
                };
                if !(self.tamper.lock())((0..PEERS).find(|&number| key(number) == peer).unwrap(), answer) {
                    continue;
                }
            }
            return Ok((peer, message.into()));
        }
    }
}
