//! The names, labels and help texts of timings and counters. Dashboards and alerts rely on them: add, never rename.

use colestore_runtime::{FileKind, Op};
use metrics::Label;

/// A timed operation of the engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timer {
    Commit,
    /// Waiting for a flush or merge that is due.
    CommitWait,
    CommitHash,
    CommitSync,
    /// Sleeping, so that background work keeps up.
    CommitThrottle,
    Flush,
    Merge,
    Rewind,
    Prune,
}

impl Timer {
    pub const ALL: [Self; 9] = [
        Self::Commit,
        Self::CommitWait,
        Self::CommitHash,
        Self::CommitSync,
        Self::CommitThrottle,
        Self::Flush,
        Self::Merge,
        Self::Rewind,
        Self::Prune,
    ];
}

/// A count kept by the engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Counter {
    Blocks,
    Writes,
    CommittedBytes,
    FilterFalsePositives,
    FilterTruePositives,
    MergeStalls,
    RewoundBlocks,
    PrunedBytes,
    BackgroundErrors,
}

/// Each counter with its name and help text, in the enum's order.
pub const COUNTERS: [(Counter, &str, &str); 9] = [
    (Counter::Blocks, "colestore_committed_blocks_total", "Blocks committed."),
    (Counter::Writes, "colestore_committed_writes_total", "Puts and deletes committed."),
    (Counter::CommittedBytes, "colestore_committed_bytes_total", "Bytes of keys and values committed."),
    (Counter::FilterFalsePositives, "colestore_filter_false_positives_total", "Runs searched in vain for a key."),
    (Counter::FilterTruePositives, "colestore_filter_true_positives_total", "Runs searched that held the key."),
    (Counter::MergeStalls, "colestore_merge_stalls_total", "Commits that had to wait for a flush or merge."),
    (Counter::RewoundBlocks, "colestore_rewound_blocks_total", "Blocks undone by rewinds."),
    (Counter::PrunedBytes, "colestore_pruned_bytes_total", "Disk space freed by prune calls."),
    (
        Counter::BackgroundErrors,
        "colestore_background_errors_total",
        "Flushes, merges and other background work that failed.",
    ),
];

/// One histogram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Series {
    Timer(Timer),
    Io(FileKind, Op),
    Rpc { method: &'static str, code: &'static str },
}

/// The two metrics that a timing gives.
#[derive(Clone, Copy)]
pub struct Family {
    pub histogram: &'static str,
    pub help: &'static str,
    pub recent: &'static str,
    pub recent_help: &'static str,
}

macro_rules! family {
    ($stem:literal, $what:literal) => {
        Family {
            histogram: concat!("colestore_", $stem, "_duration_seconds"),
            help: concat!("Time taken by ", $what, "."),
            recent: concat!("colestore_", $stem, "_recent_seconds"),
            recent_help: concat!("Percentiles and maximum, over the last minute, of the time taken by ", $what, "."),
        }
    };
}

impl Series {
    pub fn family(self) -> Family {
        match self {
            Self::Timer(Timer::Commit) => family!("commit", "a commit"),
            Self::Timer(Timer::CommitWait | Timer::CommitHash | Timer::CommitSync | Timer::CommitThrottle) => {
                family!("commit_phase", "a phase of a commit")
            }
            Self::Timer(Timer::Flush) => family!("flush", "a flush"),
            Self::Timer(Timer::Merge) => family!("merge", "a merge"),
            Self::Timer(Timer::Rewind) => family!("rewind", "a rewind"),
            Self::Timer(Timer::Prune) => family!("prune", "a prune call"),
            Self::Io(..) => family!("io", "a disk operation"),
            Self::Rpc { .. } => family!("rpc", "an RPC"),
        }
    }

    pub fn labels(self) -> Vec<Label> {
        let phase = |name: &'static str| vec![Label::new("phase", name)];
        match self {
            Self::Timer(Timer::CommitWait) => phase("wait"),
            Self::Timer(Timer::CommitHash) => phase("hash"),
            Self::Timer(Timer::CommitSync) => phase("sync"),
            Self::Timer(Timer::CommitThrottle) => phase("throttle"),
            Self::Timer(_) => Vec::new(),
            Self::Io(kind, op) => vec![Label::new("file", kind.name()), Label::new("op", op.name())],
            Self::Rpc { method, code } => vec![Label::new("method", method), Label::new("code", code)],
        }
    }
}
