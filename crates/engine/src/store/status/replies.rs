//! Builds the engine's result types from their fields.
//!
//! These types may gain fields, so other crates cannot write them as literals. The server and its client need to,
//! since they send such results over the network.

use std::path::PathBuf;

use bytes::Bytes;

use crate::store::{BlockInfo, Committed, PruneReport};
use crate::{CacheStatus, Damage, Digest, Error, Height, IoBackend, Params, Retention, Status};

/// The result of a commit.
pub fn committed(height: Height, digest: Digest, repeated: bool) -> Committed {
    Committed { height, digest, repeated }
}

/// What a store remembers of a block.
pub fn block_info(height: Height, digest: Digest, metadata: Bytes) -> BlockInfo {
    BlockInfo { height, digest, metadata }
}

/// The result of a prune.
pub fn prune_report(bytes_freed: u64, lowest_read: Option<Height>) -> PruneReport {
    PruneReport { bytes_freed, lowest_read }
}

/// One damaged place.
pub fn damage(path: PathBuf, offset: u64, cause: String) -> Damage {
    Damage { path, offset, cause }
}

/// The error for a height above the newest block.
pub fn not_committed(height: Height, tip: Option<Height>) -> Error {
    Error::NotCommitted { height, tip }
}

/// The error for a proposal that is not built on the newest block.
pub fn stale_proposal(height: Height) -> Error {
    Error::StaleProposal { height }
}

/// A status with nothing but its parameters, for a client to fill in.
pub fn blank_status(params: Params) -> Status {
    Status {
        height: None,
        digest: Digest([0; 32]),
        lowest_read: None,
        lowest_rewind: None,
        lowest_proof: None,
        params,
        retention: Retention::Archive,
        reorg_window: 0,
        disk_bytes: 0,
        disk_free_bytes: 0,
        log_dir: None,
        io_backend: IoBackend::Sync,
        notices: Vec::new(),
        failure: None,
        damage: Vec::new(),
        group_memory_bytes: 0,
        pending_merges: 0,
        levels: Vec::new(),
        eras: None,
        cache: CacheStatus::default(),
    }
}
