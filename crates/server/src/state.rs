//! What calls work with: one [`Shared`] for the server, and one [`Session`] for each connection.

use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::{Semaphore, watch};
use tonic_health::server::HealthReporter;

use super::access::Tokens;
use super::chain::Chain;
use super::config::Limits;
use super::leases::Leases;
use super::limit::{Account, Pool};
use super::workers::{Threads, Workers};
use crate::metrics::Resource;
use colestore_engine::{Result, Snapshot, Store, internal::NonblockingReader};

/// No job holds this, so dropping it ends each set of workers, whatever the others are doing.
pub(super) struct Shared {
    pub limits: Limits,
    pub tokens: Option<Tokens>,
    pub timed: bool,
    pub chain: Arc<Chain>,
    pub pins: Leases<Snapshot>,
    pub streams: Arc<Semaphore>,
    pub read_buffer: Arc<Pool>,
    pub write_buffer: Arc<Pool>,
    pub health: HealthReporter,
    stopping: watch::Receiver<bool>,

    /// One thread, for every call to `chain`.
    pub writer: Workers,
    /// Proofs and blocks that take too long for a serving core.
    pub slow_reads: Workers,
    /// Apart from `slow_reads`, because they wait for rewinds.
    pub subscribers: Workers,
    pub exports: Workers,
    /// Pruning and waiting for merges, which may take hours.
    pub upkeep: Workers,
}

/// The threads behind a [`Shared`].
#[derive(Default)]
pub(super) struct Crew {
    pub cores: Threads,
    pub prompt: Threads,
    /// A stopping server does not wait long for these. What they do is safe to cut short.
    pub lengthy: Threads,
}

impl Shared {
    pub fn start(
        store: Store,
        settings: &super::config::Settings,
        tokens: Option<Tokens>,
        stopping: watch::Receiver<bool>,
        crew: &mut Crew,
    ) -> Result<Self> {
        let limits = settings.limits;
        let (writer_cpu, readers) = (settings.cores.writer.0.first().copied(), settings.cores.serving.0.len().max(2));
        Ok(Self {
            limits,
            tokens,
            timed: settings.metrics.enabled,
            chain: Arc::new(Chain::new(store, limits.proposals)),
            pins: Leases::new(Resource::Pin, "pins", limits.pins),
            streams: Arc::new(Semaphore::new(limits.streams)),
            read_buffer: Pool::new(limits.read_buffer_bytes),
            write_buffer: Pool::new(limits.write_buffer_bytes),
            health: HealthReporter::new(),
            stopping,
            writer: Workers::start("writer", 1, limits.write_queue, writer_cpu, &mut crew.prompt)?,
            slow_reads: Workers::start("slow-read", readers, readers, None, &mut crew.prompt)?,
            subscribers: Workers::start("subscribers", readers, readers, None, &mut crew.prompt)?,
            exports: Workers::start("export", limits.exports, limits.exports, None, &mut crew.lengthy)?,
            upkeep: Workers::start("upkeep", 2, 2, None, &mut crew.lengthy)?,
        })
    }

    pub fn store(&self) -> &Store {
        &self.chain.store
    }

    /// Completes when the server starts to drain.
    pub fn stopping(&self) -> impl Future<Output = ()> + use<> {
        let mut stopping = self.stopping.clone();
        async move { drop(stopping.wait_for(|&stopping| stopping).await) }
    }
}

/// A connection's view of the server. It stays on the connection's core.
pub(super) struct Session {
    pub shared: Arc<Shared>,
    pub reader: Rc<NonblockingReader>,
    pub account: Arc<Account>,
}

impl Session {
    pub fn new(shared: Arc<Shared>, reader: Rc<NonblockingReader>) -> Rc<Self> {
        Rc::new(Self { account: Account::new(shared.read_buffer.clone()), shared, reader })
    }
}
