//! Measures the store's time in each block, in the same way for any store. A real chain needs none of this.

use std::sync::Arc;
use std::time::{Duration, Instant};

use commonware_cryptography::Digest;
use commonware_glue::stateful::db::{
    Anchor, AttachableResolverSet, Barrier, DatabaseSet, StateSyncSet, SyncEngineConfig, TipUpdate,
};
use commonware_runtime::{Error, Handle};
use commonware_utils::channel::ring;
use futures::FutureExt;
use parking_lot::Mutex;

/// The time for each `Step`.
pub type StoreTime = [Duration; Step::NAMES.len()];

#[derive(Clone, Copy)]
pub enum Step {
    Read,
    Merkleize,
    Apply,
    /// From the call of `finalize` until the state is durable. The next block runs meanwhile.
    Sync,
    Prune,
}

impl Step {
    pub const NAMES: [&str; 5] = ["read", "merkleize", "apply", "sync", "prune"];
}

#[derive(Clone, Default)]
pub struct Meter(Arc<Mutex<StoreTime>>);

impl Meter {
    pub async fn time<T>(&self, step: Step, work: impl Future<Output = T>) -> T {
        let started = Instant::now();
        let output = work.await;
        self.0.lock()[step as usize] += started.elapsed();
        output
    }

    /// The time since the last call.
    pub fn take(&self) -> StoreTime {
        std::mem::take(&mut self.0.lock())
    }
}

/// A set of databases whose changes are timed.
#[derive(Clone)]
pub struct Metered<D> {
    pub databases: D,
    meter: Meter,
}

/// The resolvers of a `Metered` set.
#[derive(Clone)]
pub struct MeteredResolvers<R>(pub R);

impl<E: Send, D: DatabaseSet<E>> DatabaseSet<E> for Metered<D> {
    type Unmerkleized = D::Unmerkleized;
    type Merkleized = D::Merkleized;
    type Readers = D::Readers;
    type Config = (D::Config, Meter);
    type SyncTargets = D::SyncTargets;

    async fn init(context: E, (config, meter): Self::Config, expected: Option<D::SyncTargets>) -> Self {
        Self { databases: D::init(context, config, expected).await, meter }
    }

    fn initial_sync_targets() -> D::SyncTargets {
        D::initial_sync_targets()
    }

    async fn new_batches(&self) -> D::Unmerkleized {
        self.databases.new_batches().await
    }

    fn fork_batches(parent: &D::Merkleized) -> D::Unmerkleized {
        D::fork_batches(parent)
    }

    fn matches_sync_targets(batches: &D::Merkleized, targets: &D::SyncTargets) -> bool {
        D::matches_sync_targets(batches, targets)
    }

    fn readers(&self) -> D::Readers {
        self.databases.readers()
    }

    async fn apply(&self, batches: D::Merkleized) {
        self.meter.time(Step::Apply, self.databases.apply(batches)).await;
    }

    async fn finalize(&self) -> Barrier {
        let barrier = self.meter.time(Step::Sync, self.databases.finalize()).await;
        let meter = self.meter.clone();
        let durable = async move { meter.time(Step::Sync, barrier.durable()).await.then_some(()).ok_or(Error::Closed) };
        // The glue looks at a barrier only between other work. On the real runtime, a task sees at once when it ends.
        Barrier::from_handles::<D>([match tokio::runtime::Handle::try_current() {
            Ok(runtime) => Handle::from_future(runtime.spawn(durable).map(|ended| ended.unwrap_or(Err(Error::Exited)))),
            Err(_) => Handle::from_future(durable),
        }])
    }

    async fn prune(&self, targets: &D::SyncTargets) {
        self.meter.time(Step::Prune, self.databases.prune(targets)).await;
    }

    async fn committed_targets(&self) -> D::SyncTargets {
        self.databases.committed_targets().await
    }
}

impl<E: Send, R: Send, D: StateSyncSet<E, R>> StateSyncSet<E, MeteredResolvers<R>> for Metered<D> {
    type Error = D::Error;

    async fn sync<B: Digest>(
        context: E,
        (config, meter): Self::Config,
        resolvers: MeteredResolvers<R>,
        anchor: Anchor<B>,
        targets: D::SyncTargets,
        tips: ring::Receiver<TipUpdate<B, D::SyncTargets>>,
        sync_config: SyncEngineConfig,
    ) -> Result<(Self, Anchor<B>), D::Error> {
        let (databases, anchor) = D::sync(context, config, resolvers.0, anchor, targets, tips, sync_config).await?;
        Ok((Self { databases, meter }, anchor))
    }
}

impl<D: Send, R: AttachableResolverSet<D>> AttachableResolverSet<Metered<D>> for MeteredResolvers<R> {
    async fn attach_databases(&self, metered: Metered<D>) {
        self.0.attach_databases(metered.databases).await;
    }
}
