//! What background work knows of the commits, so that it can keep out of their way.
//!
//! A commit's sync waits for whatever the disk is doing, and for all that was written before it. So background I/O
//! comes in *pieces* whose size follows that of the blocks. A write that is short beside a large block's commit would
//! double the time of a small block's.
//!
//! While there is time to spare, background work is *gentle*: its pieces are small, and it syncs each one itself. A read
//! then waits for one small piece at most, and a commit's sync finds nothing of others to write.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use colestore_runtime::{Backend, PAGE};
use parking_lot::Mutex;

const SMALLEST_PIECE: u64 = 96 << 10;
pub(crate) const LARGEST_PIECE: u64 = 1 << 20;
const LARGEST_GENTLE_PIECE: u64 = 192 << 10;
/// A piece is as long as this many log records.
const RECORDS_PER_PIECE: u64 = 8;

pub(crate) struct CommitActivity {
    piece: AtomicU64,
    limits: (u64, u64),
    is_gentle: AtomicBool,
    times: Mutex<RecordTimes>,
}

/// When the latest log records were written.
#[derive(Clone, Copy, Default)]
pub(crate) struct RecordTimes {
    /// How many have been written. Each has emptied the disk's cache.
    pub(crate) count: u64,
    /// When the record that is being written was started.
    pub(crate) writing_since: Option<Duration>,
    /// When the newest became durable, and how long that took.
    pub(crate) ended: Option<Duration>,
    pub(crate) took: Duration,
    /// The pauses before the last three.
    gaps: [Duration; 3],
}

impl RecordTimes {
    pub(crate) fn start(&mut self, now: Duration) {
        self.gaps = [self.ended.map_or(Duration::ZERO, |ended| now.saturating_sub(ended)), self.gaps[0], self.gaps[1]];
        self.writing_since = Some(now);
    }

    pub(crate) fn end(&mut self, now: Duration) {
        self.count += 1;
        self.took = now.saturating_sub(self.writing_since.take().unwrap_or(now));
        self.ended = Some(now);
    }

    /// The usual pause between two records. It is a median, so one odd pause does not change it.
    pub(crate) fn gap(mut self) -> Duration {
        self.gaps.sort_unstable();
        self.gaps[1]
    }
}

impl CommitActivity {
    pub(crate) fn new(backend: Backend) -> Self {
        // Small pieces make the simulator crash between them often.
        let limits = match backend {
            Backend::Simulated => (4 * PAGE as u64, 16 * PAGE as u64),
            _ => (SMALLEST_PIECE, LARGEST_PIECE),
        };
        Self { piece: AtomicU64::new(limits.1), limits, is_gentle: AtomicBool::new(false), times: Mutex::default() }
    }

    /// Notes that a log record of `len` bytes, in whole pages, goes to the disk now.
    pub(crate) fn start_record(&self, len: u64, now: Duration) {
        self.piece.store((len * RECORDS_PER_PIECE).clamp(self.limits.0, self.limits.1), Relaxed);
        self.times.lock().start(now);
    }

    pub(crate) fn end_record(&self, now: Duration) {
        self.times.lock().end(now);
    }

    pub(crate) fn records(&self) -> RecordTimes {
        *self.times.lock()
    }

    pub(crate) fn set_gentle(&self, is_gentle: bool) {
        self.is_gentle.store(is_gentle, Relaxed);
    }

    pub(crate) fn is_gentle(&self) -> bool {
        self.is_gentle.load(Relaxed)
    }

    /// The bytes of one background write, in whole pages.
    pub(crate) fn piece(&self) -> u64 {
        self.piece.load(Relaxed).min(if self.is_gentle() { LARGEST_GENTLE_PIECE } else { LARGEST_PIECE })
    }
}
