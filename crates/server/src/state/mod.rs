//! What calls work with: one [`Shared`] for the open store, and one [`Session`] for each connection.

pub(crate) mod embedded;
pub(crate) mod follower_status;
pub(crate) mod kept_exports;

use std::fmt;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::{Arc, OnceLock};

use colestore_engine::{Result, Snapshot, Store};
use tokio::sync::{Notify, Semaphore, watch};
use tonic::Status;
use tonic_health::server::HealthReporter;

use self::embedded::Embedded;
use self::follower_status::{FollowerStatus, Phase, Progress};
use self::kept_exports::KeptExports;
use super::access::Credentials;
use super::config::{Limits, Settings};
use super::wire;
use crate::backup::{Backup, BackupStatus};
use crate::chain::writer::StoreWriter;
use crate::metrics::{Resource, ServerGauges};
use crate::resources::leases::Leases;
use crate::resources::limit::{BytePool, ConnectionBudget, refuse};
use crate::resources::workers::{QueueSlot, Threads, Workers};

/// The state of a server with an open store.
///
/// Dropping it closes the queues of all its workers, which then end. So a queued job must never hold it.
pub(super) struct Shared {
    pub limits: Limits,
    pub credentials: Arc<Credentials>,
    /// Whether calls are timed for the metrics.
    pub timed: bool,
    pub writer: Arc<StoreWriter>,
    pub pins: Leases<Snapshot>,
    pub kept_exports: Arc<KeptExports>,
    pub streams: Arc<Semaphore>,
    pub read_buffer: Arc<BytePool>,
    pub write_buffer: Arc<BytePool>,
    pub health: HealthReporter,
    /// The name of the first thread that was found to have crashed.
    pub crashed_thread: OnceLock<String>,
    pub read_only: bool,
    /// Set if the program around the server has opened the store, and writes to it.
    pub embedded: Option<Embedded>,
    /// Set if the server is a follower.
    pub follower: Option<Arc<Progress>>,
    /// Set if the server backs its store up.
    pub backup: Option<Arc<Backup>>,
    /// The follower signals this when it has a verified snapshot to put in the store's place.
    pub snapshot_ready: Notify,
    stopping: watch::Sender<bool>,

    /// The one thread that makes every change through `writer`.
    pub writer_thread: Workers,
    /// Proofs and past states that take too long for a serving core.
    pub slow_reads: Workers,
    /// Reads of events and of blocks' writes. They have threads of their own, so that proofs do not delay followers.
    pub subscribers: Workers,
    /// Passes over whole runs, which may take hours.
    exports: Workers,
    /// Pruning and waiting for merges, which may take hours.
    pub upkeep: Workers,
    /// The one thread for `Check`.
    pub checker: Workers,
}

/// The threads behind a [`Shared`], sorted by how a stopping server waits for them.
#[derive(Default)]
pub(super) struct ServerThreads {
    /// The serving cores and the follower. They hold the `Shared`, and end once their calls have.
    pub serving: Threads,
    /// Workers whose jobs are short. The server waits for them.
    pub short_jobs: Threads,
    /// Workers whose jobs may take hours, and are safe to cut short. The server waits only a limited time for them.
    pub long_jobs: Threads,
    /// It stops last, so that it gets the last blocks.
    pub backup: Option<Arc<Backup>>,
}

impl ServerThreads {
    /// The name of a thread that has ended although the server is running.
    pub fn crashed(&self) -> Option<&str> {
        [&self.serving, &self.short_jobs, &self.long_jobs].into_iter().find_map(Threads::ended)
    }
}

impl Shared {
    pub fn start(
        store: Store,
        settings: &Settings,
        credentials: Arc<Credentials>,
        follower: Option<Arc<Progress>>,
        threads: &mut ServerThreads,
    ) -> Result<Self> {
        let limits = settings.limits;
        let writer_cpu = settings.cores.writer.0.first().copied().filter(|_| settings.cores.pinned.writer);
        let readers = settings.cores.serving.0.len().max(2);
        Ok(Self {
            limits,
            credentials,
            timed: settings.metrics.enabled,
            writer: Arc::new(StoreWriter::new(store, limits.proposals)),
            pins: Leases::new(Resource::Pin, "pins", limits.pins),
            kept_exports: Arc::new(KeptExports::new(limits)),
            streams: Arc::new(Semaphore::new(limits.streams)),
            read_buffer: BytePool::new(limits.read_buffer_bytes),
            write_buffer: BytePool::new(limits.write_buffer_bytes),
            health: HealthReporter::new(),
            crashed_thread: OnceLock::new(),
            read_only: settings.store.read_only,
            embedded: None,
            follower,
            backup: None,
            snapshot_ready: Notify::new(),
            stopping: watch::Sender::new(false),
            writer_thread: Workers::start("writer", 1, limits.write_queue, writer_cpu, &mut threads.short_jobs)?,
            slow_reads: Workers::start("slow-read", readers, readers, None, &mut threads.short_jobs)?,
            subscribers: Workers::start("subscribers", readers, readers, None, &mut threads.short_jobs)?,
            exports: Workers::start("export", limits.exports, limits.exports, None, &mut threads.long_jobs)?,
            upkeep: Workers::start("upkeep", 2, 2, None, &mut threads.long_jobs)?,
            checker: Workers::start("check", 1, 1, None, &mut threads.long_jobs)?,
        })
    }

    pub fn store(&self) -> &Store {
        &self.writer.store
    }

    /// Room for one of the calls that `limits.exports` counts.
    pub fn export_slot(&self) -> Result<QueueSlot, Status> {
        let full = || refuse("exports", format_args!("{} exports are running already; try again", self.limits.exports));
        self.exports.try_reserve().ok_or_else(full)
    }

    /// Tells the connections to finish their calls and close.
    pub fn start_draining(&self) {
        self.stopping.send_replace(true);
    }

    /// Completes when the server starts to drain.
    pub fn stopping(&self) -> impl Future<Output = ()> + use<> {
        let mut stopping = self.stopping.subscribe();
        async move { drop(stopping.wait_for(|&stopping| stopping).await) }
    }

    /// How far this server is behind, if it is a follower.
    pub fn follower_status(&self) -> Option<FollowerStatus> {
        self.follower.as_ref().map(|progress| progress.status())
    }

    pub fn backup_status(&self) -> Option<BackupStatus> {
        self.backup.as_ref().map(|backup| backup.status())
    }

    /// Why the server needs its operator, if it does.
    pub fn failure(&self) -> Option<String> {
        let status = self.store().status();
        let damage = || status.damage.first().map(|damage| format!("{damage}; restore the store from a backup"));
        let own = self.crash().or(status.failure).or_else(damage).or_else(|| self.follower_status()?.failure());
        own.or_else(|| self.embedded.as_ref()?.failure())
    }

    /// Whether reads should be sent here, or else why not. A store that refuses writes still takes reads.
    pub fn readiness(&self) -> Result<(), String> {
        let behind = || self.follower_status().filter(|status| !status.caught_up).map(|status| status.to_string());
        self.crash().or_else(behind).map_or(Ok(()), Err)
    }

    fn crash(&self) -> Option<String> {
        self.crashed_thread.get().map(|name| format!("the thread `{name}` has crashed; restart the server"))
    }

    pub fn gauges(&self) -> ServerGauges {
        // An embedded store takes blocks, though not through the server, so it should be watched as one that does.
        let read_only = self.read_only && self.embedded.is_none();
        let backup = self.backup_status().unwrap_or_default();
        let mut gauges = ServerGauges { ready: self.readiness().is_ok(), read_only, backup, ..ServerGauges::default() };
        if let Some(status) = self.follower_status() {
            gauges.follows = true;
            gauges.stopped_following = status.phase == Phase::Stopped;
            gauges.lag_blocks = status.lag_blocks;
            gauges.lag = status.lag;
            gauges.snapshots = status.snapshots;
        }
        gauges
    }

    /// Refuses reads on a follower that has no state yet, where every key would wrongly look absent.
    pub fn check_has_state(&self) -> Result<(), Status> {
        match &self.follower {
            Some(progress) if self.store().snapshot().height().is_none() && !progress.has_reached_source() => {
                Err(Status::unavailable(format!("this follower has no state yet: {}", progress.status())))
            }
            _ => Ok(()),
        }
    }

    /// Refuses a call that changes the store in any way, if the store is open read-only.
    pub fn check_writable(&self) -> Result<(), Status> {
        if self.read_only { Err(wire::read_only("this server is read-only", None)) } else { Ok(()) }
    }

    /// Refuses a call that adds or removes blocks, if only the leader may do that.
    pub fn check_takes_blocks(&self) -> Result<(), Status> {
        self.check_writable()?;
        let Some(progress) = &self.follower else { return Ok(()) };
        let leader = progress.leader();
        Err(wire::read_only(format!("this server is a follower; send writes to its leader, {leader}"), Some(leader)))
    }
}

/// A connection's view of the server. It stays on the connection's core.
pub(super) struct Session {
    pub shared: Arc<Shared>,
    pub budget: Arc<ConnectionBudget>,
    pub peer: Peer,
}

impl Session {
    pub fn new(shared: Arc<Shared>, peer: Peer) -> Rc<Self> {
        Rc::new(Self { budget: ConnectionBudget::new(shared.read_buffer.clone()), shared, peer })
    }
}

/// Who makes a session's calls, as the log shows it.
#[derive(Clone, Copy)]
pub(super) enum Peer {
    Client(SocketAddr),
    Demo,
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Client(address) => address.fmt(f),
            Self::Demo => f.write_str("demo"),
        }
    }
}
