//! What state sync may cost the node that serves it, and the node that syncs.

use std::num::{NonZeroU32, NonZeroU64};
use std::time::Duration;

use commonware_codec::MaxEncodeSize;
use commonware_resolver::p2p::{MAX_RESPONSE_OVERHEAD, REQUEST_OVERHEAD};
use commonware_utils::{NZU32, NZU64};

use super::wire::{ANSWER_OVERHEAD, Request};

/// The limits of an [`Actor`](super::Actor).
///
/// Besides these, it answers one request at a time, and rests for as long as each took. So serving takes at most half
/// of one thread.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// The most bytes of a snapshot or of blocks in one message: 512 KiB by default. Use the same on all nodes, since
    /// a request for more is refused.
    pub piece_bytes: NonZeroU32,
    /// The most bytes that it serves in a second, to all peers together: 32 MiB by default.
    pub served_bytes_per_second: NonZeroU64,
    /// How many snapshots it serves at once: 2 by default. Each keeps files on the disk that merges have replaced.
    pub served_snapshots: usize,
    /// How long it keeps a snapshot that nobody reads, for a peer that restarts: 2 minutes by default.
    pub snapshot_idle_time: Duration,
    /// How long a peer may take over one piece, with all retries, before it is passed over: 20 seconds by default.
    pub peer_timeout: Duration,
    /// The largest snapshot that it downloads: 1 TiB by default. A lying peer can take this much of the disk for a while.
    pub max_snapshot_bytes: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            piece_bytes: NZU32!(512 << 10),
            served_bytes_per_second: NZU64!(32 << 20),
            served_snapshots: 2,
            snapshot_idle_time: Duration::from_secs(120),
            peer_timeout: Duration::from_secs(20),
            max_snapshot_bytes: 1 << 40,
        }
    }
}

impl Limits {
    /// The largest message that an actor with these limits sends. The network must allow it.
    pub fn max_payload_size(&self) -> usize {
        let answer = self.piece_bytes.get() as usize + ANSWER_OVERHEAD + MAX_RESPONSE_OVERHEAD;
        answer.max(Request::MAX_ENCODE_SIZE + REQUEST_OVERHEAD)
    }
}
