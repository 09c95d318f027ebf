//! What only the server records: RPCs, what clients hold open, and the limits they meet.

mod exporter;
mod process;

use std::{
    collections::BTreeMap,
    sync::LazyLock,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

pub use colestore_engine::internal::set_enabled;
use colestore_engine::internal::{Samples, Series, observe};
use metrics::{counter, describe_counter, describe_gauge, gauge};
use parking_lot::Mutex;

pub use self::exporter::Exporter;
use crate::backup::BackupStatus;

/// gRPC's status codes, by number.
const CODES: [&str; 17] = [
    "OK",
    "CANCELLED",
    "UNKNOWN",
    "INVALID_ARGUMENT",
    "DEADLINE_EXCEEDED",
    "NOT_FOUND",
    "ALREADY_EXISTS",
    "PERMISSION_DENIED",
    "RESOURCE_EXHAUSTED",
    "FAILED_PRECONDITION",
    "ABORTED",
    "OUT_OF_RANGE",
    "UNIMPLEMENTED",
    "INTERNAL",
    "UNAVAILABLE",
    "DATA_LOSS",
    "UNAUTHENTICATED",
];

/// Records one RPC with its gRPC status code. `method` comes from a fixed list, never from the request.
pub fn record_rpc(method: &'static str, code: i32, elapsed: Duration) {
    let code = usize::try_from(code).ok().and_then(|code| CODES.get(code)).unwrap_or(&"UNKNOWN");
    observe(Series::Rpc { method, code }, elapsed, 0);
    if (method, *code) == ("GetMany", "OK") {
        GET_MANY.lock().record(elapsed, 0);
    }
}

/// The `GetMany` calls that succeeded, since the process began, for the status page.
pub fn get_many_timings() -> Samples {
    GET_MANY.lock().clone()
}

static GET_MANY: LazyLock<Mutex<Samples>> = LazyLock::new(Mutex::default);

/// These start at zero, so that `increase` sees their first hit.
const LIMITS: [&str; 14] = [
    "connections",
    "streams",
    "message_bytes",
    "batch_keys",
    "proof_keys",
    "read_buffer_bytes",
    "write_buffer_bytes",
    "write_queue",
    "proposals",
    "pins",
    "exports",
    "snapshot_age",
    "export_age",
    "stall_time",
];
static LIMIT_HITS: Mutex<BTreeMap<&str, u64>> = Mutex::new(BTreeMap::new());

/// Counts a client that was refused or cut off. `limit` is the setting's name in the configuration file.
pub fn limit_hit(limit: &'static str) {
    *LIMIT_HITS.lock().entry(limit).or_default() += 1;
}

/// Something that a client holds open.
#[derive(Clone, Copy, Debug)]
pub enum Resource {
    Connection,
    Stream,
    Proposal,
    Pin,
    QueuedWrite,
}

/// In the enum's order.
const RESOURCES: [(&str, &str); 5] = [
    ("colestore_open_connections", "Client connections that are open."),
    ("colestore_open_streams", "Streaming RPCs in progress."),
    ("colestore_open_proposals", "Proposals neither committed nor dropped."),
    ("colestore_open_pins", "Snapshots that clients have pinned."),
    ("colestore_queued_writes", "Write requests queued or in progress."),
];
static OPEN: [AtomicU64; RESOURCES.len()] = [const { AtomicU64::new(0) }; RESOURCES.len()];

/// Counts a resource as open until dropped.
#[derive(Debug)]
#[must_use]
pub struct Held(Resource);

pub fn hold(resource: Resource) -> Held {
    OPEN[resource as usize].fetch_add(1, Relaxed);
    Held(resource)
}

impl Drop for Held {
    fn drop(&mut self) {
        OPEN[self.0 as usize].fetch_sub(1, Relaxed);
    }
}

/// What the server says of itself at one moment. On a server that follows no other, the fields from `follows` on stay at zero.
#[derive(Default)]
pub struct ServerGauges {
    /// What `/readyz` says.
    pub ready: bool,
    /// The store is open read-only.
    pub read_only: bool,
    /// All zero on a server that makes no backup.
    pub backup: BackupStatus,
    /// The server is a follower.
    pub follows: bool,
    /// It has given up on its leader.
    pub stopped_following: bool,
    /// The blocks that it has heard of and not applied.
    pub lag_blocks: u64,
    /// How long it has been behind.
    pub lag: Duration,
    /// Snapshots that it has installed.
    pub snapshots: u64,
}

fn publish(server: &ServerGauges) {
    let backup = &server.backup;
    let backup_height = backup.height.map_or(f64::NAN, |height| height as f64);
    for (name, help, value) in [
        ("colestore_ready", "1 while /readyz answers 200.", server.ready.into()),
        ("colestore_read_only", "1 if the store is open read-only.", server.read_only.into()),
        ("colestore_follower", "1 if the server follows another.", server.follows.into()),
        ("colestore_follower_stopped", "1 if it has stopped following for good.", server.stopped_following.into()),
        ("colestore_follower_lag_blocks", "Known blocks that are not applied.", server.lag_blocks as f64),
        ("colestore_follower_lag_seconds", "How long it has been behind or out of touch.", server.lag.as_secs_f64()),
        ("colestore_backup_age_seconds", "How far the backup is behind the store.", backup.age.as_secs_f64()),
        ("colestore_backup_max_lag_seconds", "The age that it may have; 0 without one.", backup.max_lag.as_secs_f64()),
        ("colestore_backup_height", "The highest block that the backup covers; NaN if none.", backup_height),
    ] {
        describe_gauge!(name, help);
        gauge!(name).set::<f64>(value);
    }
    describe_counter!("colestore_follower_snapshots_total", "Snapshots that the follower has installed.");
    counter!("colestore_follower_snapshots_total").absolute(server.snapshots);
    describe_counter!("colestore_backup_errors_total", "Failed requests and attempts of the backup.");
    counter!("colestore_backup_errors_total").absolute(backup.errors);
    describe_counter!("colestore_limit_hits_total", "Requests and connections refused or cut off by a limit.");
    let hits = LIMIT_HITS.lock().clone();
    for (limit, hits) in LIMITS.map(|limit| (limit, 0)).into_iter().chain(hits) {
        // A counter keeps the greatest value that it is given.
        counter!("colestore_limit_hits_total", "limit" => limit).absolute(hits);
    }
    for ((name, help), open) in RESOURCES.into_iter().zip(&OPEN) {
        describe_gauge!(name, help);
        gauge!(name).set(open.load(Relaxed) as f64);
    }
    if let Some(bytes) = process::resident_bytes() {
        describe_gauge!("colestore_resident_memory_bytes", "Resident memory of the server process.");
        gauge!("colestore_resident_memory_bytes").set(bytes as f64);
    }
}
