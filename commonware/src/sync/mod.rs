//! Builds a store from peers that are not trusted, while the chain moves on.
//!
//! ```text
//! targets     T0          T1      T2      T3      T4
//! snapshot    download at T0 ───► restore ─┐
//! blocks           fetch  ..T1    ..T2    ..T3    ..T4      each range is checked, and waits in a file
//! store                                    └► commit ..T1 ..T2 ..T3 ..T4
//! ```
//!
//! Peers serve only their recent blocks. So the blocks are fetched from the start, however long the snapshot takes.
//! If they are gone all the same, as after a long stop, the sync starts over with a newer snapshot.
//!
//! Invariant: the store is given only what has been checked against a target from the glue.

mod attempt;
mod blocks;
mod files;
mod snapshot;
mod targets;

use colestore::{ErrorKind, Options, Params, Store};
use commonware_cryptography::PublicKey;
use commonware_glue::stateful::db::{StateSyncDb, SyncEngineConfig};
use commonware_runtime::{Clock, Supervisor};
use commonware_utils::channel::{mpsc, ring};
use rand::Rng;

use self::attempt::{Attempt, Outcome, Start};
use self::files::Files;
use self::snapshot::Chooser;
use self::targets::Targets;
use crate::p2p::{Mailbox, Peers};
use crate::threads::Threads;
use crate::{Config, Db, Error, Key, Result, Target, Value};

/// What all steps of one state sync share.
struct Session<E, P: PublicKey> {
    peers: Peers<E, P>,
    threads: Threads,
    files: Files,
    options: Options,
    params: Params,
    recent_blocks: u64,
    /// How many pieces of the snapshot may be on their way.
    requests: usize,
}

/// Of the `SyncEngineConfig`, only `max_outstanding_requests` applies. The sizes of pieces are among the
/// [`Limits`](crate::p2p::Limits).
///
/// A store that is in the directory already is brought up to the target if peers still have the blocks after it, and
/// is replaced otherwise.
impl<E, P, K, V> StateSyncDb<E, Mailbox<P>> for Db<E, K, V>
where
    E: Clock + Supervisor + Rng,
    P: PublicKey,
    K: Key,
    V: Value,
{
    type SyncError = Error;

    async fn sync_db(
        mut context: E,
        config: Config<V::Cfg>,
        source: Mailbox<P>,
        target: Target,
        tip_updates: ring::Receiver<Target>,
        finish: Option<mpsc::Receiver<()>>,
        reached_target: Option<ring::Sender<Target>>,
        sync_config: SyncEngineConfig,
    ) -> Result<Self> {
        let threads = Threads::of::<E>();
        let session = Session {
            peers: Peers::new(context.child("peers"), source, &config.params)?,
            threads,
            files: Files::of(&config),
            // A log directory may still hold the log of a store that was abandoned.
            options: config.store_options().replaces_log(true),
            params: config.params,
            recent_blocks: config.recent_blocks,
            requests: sync_config.max_outstanding_requests.get(),
        };
        let mut targets = Targets::new(target, tip_updates, finish, reached_target);

        // A new database needs nothing from peers.
        while targets.current == Target::INITIAL {
            if targets.report_reached() {
                session.with_files(Files::remove_with_store).await?;
                let opening = config.clone();
                let (store, target) = threads.run(move || crate::db::open(&opening, None)).await?;
                return Ok(Self::new(store, target, config));
            }
            targets.changed().await;
        }

        let store = session.sync(&mut targets, &mut context).await?;
        session.with_files(Files::remove).await?;
        tracing::info!(target = %targets.current, "state sync is complete");
        Ok(Self::new(store, targets.current, config))
    }
}

impl<E: Clock, P: PublicKey> Session<E, P> {
    /// Makes attempts until one gives a store at the current target.
    async fn sync(&self, targets: &mut Targets, rng: &mut impl Rng) -> Result<Store> {
        let mut chooser = Chooser::new();
        let mut saved = self.saved_start(targets.current).await?;
        loop {
            let start = match saved.take() {
                Some(start) => start,
                None => self.new_start(&mut chooser, targets, rng).await?,
            };
            match Attempt::new(self, start, targets.current).await?.run(targets, rng).await? {
                Outcome::Synced(store) => return Ok(store),
                Outcome::SnapshotFailed(peer) => chooser.pass_over(peer),
                Outcome::BlocksLost => {
                    tracing::warn!("state sync starts over, for lack of the blocks after its snapshot")
                }
            }
        }
    }

    /// What an earlier process has left to go on from.
    async fn saved_start(&self, target: Target) -> Result<Option<Start<P>>> {
        let options = self.options.clone();
        let find = move |files: &Files| {
            let store = match options.open(&files.store) {
                Err(colestore::Error::NoStore { .. }) => {
                    let offer = files.saved_offer().filter(|offer| may_lead_to(offer.target, target));
                    return Ok(offer.map(|offer| Start::Snapshot { offer, is_resumed: true }));
                }
                opened => opened?,
            };
            files.remove_snapshot()?;
            if store.snapshot().height() > Some(target.height) {
                match store.rewind(target.height) {
                    Err(error) if error.kind() == ErrorKind::Pruned => return Ok(None),
                    rewound => rewound?,
                };
            }
            let is_of_use = store.snapshot().height().is_some() && may_lead_to(Target::of(&store.snapshot()), target);
            Ok(is_of_use.then_some(Start::Store(store)))
        };
        self.with_files(find).await
    }

    /// Clears the directory, and waits for a peer that offers a snapshot at the newest target.
    async fn new_start(&self, chooser: &mut Chooser<P>, targets: &mut Targets, rng: &mut impl Rng) -> Result<Start<P>> {
        self.with_files(Files::remove_with_store).await?;
        loop {
            targets.catch_up();
            if let Some(offer) = chooser.choose(self, rng, targets.current).await? {
                let saved = offer.clone();
                self.with_files(move |files| files.save_offer(&saved)).await?;
                return Ok(Start::Snapshot { offer, is_resumed: false });
            }
            self.peers.pause().await;
        }
    }

    async fn with_files<T: Send + 'static>(&self, work: impl FnOnce(&Files) -> T + Send + 'static) -> T {
        let files = self.files.clone();
        self.threads.run(move || work(&files)).await
    }
}

fn may_lead_to(base: Target, target: Target) -> bool {
    base.height < target.height || base == target
}
