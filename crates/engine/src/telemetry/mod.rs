//! Metrics: what the engine and the server record, and how it reaches a [`metrics`] recorder.
//!
//! Hot paths write only to their own thread's counters and histograms. Nothing is shared until a [`Publisher`] or the
//! server's `/metrics` page collects them, and memory stays bounded if nothing ever does. Timings and counters cover
//! the whole process; gauges describe the store whose status is published. `docs/operations.md` lists every metric.
//!
//! A recorder must be one for version 0.25 of [`metrics`]: one for another version receives nothing.

// Two layers: the engine records through `series` and `shard`, which know nothing of it; the rest reads its status.

// Telemetry reads the real clock even under simulation: nothing that it records feeds back into the engine.
#![allow(clippy::disallowed_methods)]

mod collect;
#[cfg(feature = "server")]
mod exporter;
mod gauges;
mod publish;
mod series;
#[cfg(feature = "server")]
mod serving;
mod shard;

use std::time::Duration;

use colestore_runtime::{FileKind, Op};

#[cfg(feature = "server")]
pub(crate) use self::{
    exporter::Exporter,
    serving::{Held, Resource, hold, limit_hit, record_rpc},
    shard::set_enabled,
};
pub use publish::Publisher;
use series::Series;
pub(crate) use series::{Counter, Timer};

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
