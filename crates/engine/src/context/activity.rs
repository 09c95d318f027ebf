//! What background work knows of the commits, so that it can keep out of their way.
//!
//! A commit's sync waits for whatever the disk is doing, and for all that was written before it. So background I/O
//! comes in *pieces* whose size follows that of the blocks. A write that is short beside a large block's commit would
//! double the time of a small block's.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use colestore_runtime::{Backend, PAGE};

const SMALLEST_PIECE: u64 = 96 << 10;
pub(crate) const LARGEST_PIECE: u64 = 1 << 20;
/// A piece is as long as this many log records.
const RECORDS_PER_PIECE: u64 = 8;

/// Blocks count as arriving for this long after the last.
const QUIET: Duration = Duration::from_millis(50);
/// However small the blocks, work goes on after this long, so that little is owed when large ones come.
const LONGEST_REST: Duration = Duration::from_millis(5);

pub(crate) struct CommitActivity {
    records: AtomicU64,
    piece: AtomicU64,
    limits: (u64, u64),
}

impl CommitActivity {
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

/// Where a slice of background work falls among the commits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CommitPhase {
    /// No blocks are arriving, so work goes at full speed.
    Quiet,
    /// The thread has rested long enough for one slice out of turn.
    Rested,
    /// The first slice after a commit.
    AfterCommit,
    /// A later one.
    Between,
}

/// Tells one merge thread where it stands among the commits.
#[derive(Default)]
pub(crate) struct Pacer {
    records: u64,
    /// When the thread first saw that many records.
    arrived: Option<Duration>,
    worked: Duration,
}

impl Pacer {
    pub(crate) fn phase(&mut self, records: u64, now: Duration) -> CommitPhase {
        let is_new = std::mem::replace(&mut self.records, records) != records;
        self.arrived = is_new.then_some(now).or(self.arrived);
        match self.arrived.filter(|&arrived| now - arrived < QUIET) {
            None => CommitPhase::Quiet,
            Some(_) if now - self.worked >= LONGEST_REST => CommitPhase::Rested,
            Some(_) if is_new => CommitPhase::AfterCommit,
            Some(_) => CommitPhase::Between,
        }
    }

    pub(crate) fn worked(&mut self, now: Duration) {
        self.worked = now;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_follows_the_commits_but_never_stops_for_long() {
        use CommitPhase::{AfterCommit, Between, Quiet, Rested};
        let mut pacer = Pacer::default();
        let moments = [(0, 1), (1, 2), (1, 3), (2, 9), (2, 10), (2, 59)].map(|(records, millis)| {
            let phase = pacer.phase(records, Duration::from_millis(millis));
            pacer.worked(Duration::from_millis(millis));
            phase
        });
        assert_eq!(moments, [Quiet, AfterCommit, Between, Rested, Between, Quiet]);
    }
}
