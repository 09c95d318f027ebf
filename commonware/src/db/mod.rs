//! The database that the glue manages.
//!
//! ```text
//! Unmerkleized ─merkleize─► Merkleized ─apply─► Db::unsynced ─finalize─► the store
//! a write buffer            a proposal          a line of proposals      one commit, with one sync
//! ```
//!
//! Invariant: the store's newest block, the proposals being committed, and `unsynced` form one line that ends at `applied`.

mod batch;
mod scan;
mod view;

use std::io;
use std::marker::PhantomData;
use std::sync::Arc;

use colestore::{Block, ErrorKind, Proposal, Store};
use commonware_codec::CodecShared;
use commonware_cryptography::sha256::Digest;
use commonware_glue::stateful::db::{BatchContext, InitError, ManagedDb};
use commonware_runtime::Handle;

pub use self::batch::{Merkleized, Staged, Unmerkleized};
pub use self::scan::Scan;
pub use self::view::View;
use crate::threads::Threads;
use crate::{Config, Error, Result, Target};

/// A key. It is stored as the 1 to 1,024 bytes that `as_ref` gives, and scans go in their order.
pub trait Key: AsRef<[u8]> + Send + Sync + 'static {}
impl<K: AsRef<[u8]> + Send + Sync + 'static> Key for K {}

/// A value. It is stored in Commonware's encoding, which may take up to 16 MiB.
pub trait Value: CodecShared + 'static {}
impl<V: CodecShared + 'static> Value for V {}

/// A colestore that [`Stateful`](commonware_glue::stateful::Stateful) manages. Its reads see every applied batch.
///
/// `E` is the runtime's context, as for a QMDB.
pub struct Db<E, K, V: Value> {
    applied: View<K, V>,
    /// The batches applied since the last `finalize`, oldest first.
    unsynced: Vec<Proposal>,
    kept_blocks: u64,
    runtime: PhantomData<fn(E)>,
}

impl<E: 'static, K: Key, V: Value> Db<E, K, V> {
    pub(crate) fn new(store: Store, target: Target, config: Config<V::Cfg>) -> Self {
        let kept_blocks = config.kept_blocks();
        let applied = View::newest(store, target, config.codec_config, Threads::of::<E>());
        Self { applied, unsynced: Vec::new(), kept_blocks, runtime: PhantomData }
    }

    /// The applied state. Later batches do not affect it, so it can be read after the database's lock is released.
    pub fn view(&self) -> View<K, V> {
        self.applied.committed_if_possible()
    }

    /// A key's value.
    pub async fn get(&self, key: &K) -> Result<Option<V>> {
        self.view().get(key).await
    }

    /// The values of many keys, in their order.
    pub async fn get_many(&self, keys: &[&K]) -> Result<Vec<Option<V>>> {
        self.view().get_many(keys).await
    }

    /// The root of the applied state.
    pub fn root(&self) -> Digest {
        self.applied.target().root
    }

    /// The store, for its status, its metrics or an embedded server. It has only the durable blocks. Never write to it.
    pub fn store(&self) -> &Store {
        self.applied.store()
    }

    pub(crate) fn threads(&self) -> Threads {
        self.applied.threads()
    }
}

impl<E: Send + 'static, K: Key, V: Value> ManagedDb<E> for Db<E, K, V> {
    type Unmerkleized = Unmerkleized<K, V>;
    type Merkleized = Merkleized<K, V>;
    type Error = Error;
    type Config = Config<V::Cfg>;
    type SyncTarget = Target;

    async fn init(_: E, config: Self::Config, expected: Option<Target>) -> Result<Self, InitError<Error, Target>> {
        let threads = Threads::of::<E>();
        let opening = config.clone();
        let (store, recovered) = threads.run(move || open(&opening, expected)).await.map_err(InitError::Database)?;
        match expected {
            Some(expected) if expected != recovered => Err(InitError::TargetMismatch { expected, recovered }),
            _ => Ok(Self::new(store, recovered, config)),
        }
    }

    fn initial_sync_target() -> Target {
        Target::INITIAL
    }

    fn new_batch(database: BatchContext<'_, Self>) -> Unmerkleized<K, V> {
        Unmerkleized::new(database.into_parts().0.view())
    }

    fn matches_sync_target(batch: &Merkleized<K, V>, target: &Target) -> bool {
        batch.target() == *target
    }

    async fn apply(mut self, batch: Merkleized<K, V>) -> Result<Self> {
        let batch = batch.moved_onto(self.view()).await?;
        self.unsynced.push(batch.proposal().share());
        self.applied = View::clone(&batch);
        Ok(self)
    }

    async fn finalize(mut self) -> Result<(Self, Handle<()>)> {
        let store = self.store().clone();
        let proposals = std::mem::take(&mut self.unsynced);
        let committed = self.threads().start(move || store.commit_proposals(proposals));
        let durable = Handle::from_future(async move {
            // The glue takes `Closed` for a shutdown, so a thread that has panicked must not look like that.
            let committed = committed.await.map_err(|_| commonware_runtime::Error::Exited)?;
            committed.map(drop).map_err(|error| commonware_runtime::Error::Io(Arc::new(io::Error::other(error))))
        });
        Ok((self, durable))
    }

    async fn prune(self, target: &Target) -> Result<Self> {
        let store = self.store().clone();
        let floor = target.height.min(self.applied.target().height.saturating_sub(self.kept_blocks));
        self.threads().run(move || store.prune_below(floor)).await?;
        Ok(self)
    }

    fn sync_target(&self) -> Target {
        self.applied.target()
    }
}

/// Opens or creates the store, and rewinds it to `expected` if it has that block. Returns the target that it found at
/// that height, or else its newest.
pub(crate) fn open<C>(config: &Config<C>, expected: Option<Target>) -> Result<(Store, Target)> {
    let store = config.store_options().open_or_create(config.store_dir())?;
    // A rewind needs a block to go back to, also when it undoes the first batch.
    let newest = match store.snapshot().height() {
        Some(newest) => newest,
        None => store.commit(&Block::new(0))?.height,
    };
    let found = match target_at(&store, expected.map_or(newest, |expected| expected.height.min(newest))) {
        Err(error) if error.kind() == ErrorKind::Pruned => target_at(&store, newest),
        found => found,
    }?;
    if Some(found) == expected {
        store.rewind(found.height)?;
    }
    Ok((store, found))
}

fn target_at(store: &Store, height: u64) -> colestore::Result<Target> {
    let snapshot = store.snapshot().at(height)?;
    let is_new = height == 0 && snapshot.chain_hash(0)?.is_none();
    Ok(if is_new { Target::INITIAL } else { Target::of(&snapshot) })
}
