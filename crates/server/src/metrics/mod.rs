//! What only the server records: RPCs, what clients hold open, and the limits they meet.

mod exporter;

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

pub use colestore_engine::internal::set_enabled;
use colestore_engine::internal::{Series, observe};
use metrics::{counter, describe_counter, describe_gauge, gauge};
use parking_lot::Mutex;

pub use self::exporter::Exporter;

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
}

/// These start at zero, so that `increase` sees their first hit.
const LIMITS: [&str; 13] = [
    "connections",
    "streams",
    "message_bytes",
    "batch_keys",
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

fn publish() {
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
    if let Some(bytes) = resident_bytes() {
        describe_gauge!("colestore_resident_memory_bytes", "Resident memory of the server process.");
        gauge!("colestore_resident_memory_bytes").set(bytes as f64);
    }
}

fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}
