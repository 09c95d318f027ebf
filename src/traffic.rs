//! What background work knows of the commits, so that it can keep out of their way.
//!
//! A commit's sync waits for whatever the disk is doing, and then for all that was written before it. So background I/O
//! comes in pieces that are sized by the blocks: small blocks feel a piece that large ones would not notice.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use colestore_runtime::{Backend, PAGE};

const SMALLEST_PIECE: u64 = 96 << 10;
pub(crate) const LARGEST_PIECE: u64 = 1 << 20;
/// A piece is as long as this many log records.
const RECORDS_PER_PIECE: u64 = 8;

pub(crate) struct Traffic {
    records: AtomicU64,
    piece: AtomicU64,
    limits: (u64, u64),
}

impl Traffic {
    pub(crate) fn new(backend: Backend) -> Self {
        // Small pieces make the simulator crash between them often.
        let limits = match backend {
            Backend::Simulated => (4 * PAGE as u64, 16 * PAGE as u64),
            _ => (SMALLEST_PIECE, LARGEST_PIECE),
        };
        Self { records: AtomicU64::new(0), piece: AtomicU64::new(limits.1), limits }
    }

    /// Notes a durable log record of `len` bytes, in whole pages.
    pub(crate) fn note_record(&self, len: u64) {
        self.piece.store((len * RECORDS_PER_PIECE).clamp(self.limits.0, self.limits.1), Relaxed);
        self.records.fetch_add(1, Relaxed);
    }

    /// How many log records have been written. Each has emptied the disk's cache.
    pub(crate) fn records(&self) -> u64 {
        self.records.load(Relaxed)
    }

    /// The bytes of one background write, in whole pages.
    pub(crate) fn piece(&self) -> u64 {
        self.piece.load(Relaxed)
    }
}
