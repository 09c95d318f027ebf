//! Records counters and timings. `Publisher` and the server publish them, with a store's status.
//!
//! Hot paths write only to their own thread's counters and histograms. Nothing is shared until somebody collects them,
//! and memory stays bounded if nobody ever does. The numbers cover the whole process.

// Telemetry reads the real clock even under simulation: nothing that it records feeds back into the engine.
#![allow(clippy::disallowed_methods)]

mod collect;
mod era_gauges;
mod gauges;
mod publisher;
mod series;
mod shard;
mod status;

use std::time::Duration;

use colestore_runtime::{FileKind, Op};

pub(crate) use self::collect::STATS;
pub use self::collect::{Timing, Traffic, collect, collect_traffic};
pub use self::publisher::Publisher;
pub(crate) use self::series::{COUNTERS, Counter, Timer};
pub use self::series::{Family, Series};
pub(crate) use self::shard::entry;
pub use self::shard::{Samples, observe, set_enabled};
pub use self::status::{CacheStatus, EraStatus, LevelStatus, RunsStatus, Status};

/// Records how long one operation took.
#[inline]
pub(crate) fn record(timer: Timer, elapsed: Duration) {
    shard::observe(Series::Timer(timer), elapsed, 0);
}

/// Adds to a counter.
#[inline]
pub(crate) fn add(counter: Counter, amount: u64) {
    shard::add(counter, amount);
}

/// Records one finished disk operation.
#[inline]
pub(crate) fn observe_io(kind: FileKind, op: Op, bytes: u64, elapsed: Duration) {
    shard::observe(Series::Io(kind, op), elapsed, bytes);
}
