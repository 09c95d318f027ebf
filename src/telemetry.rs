//! Metrics: what the engine and the server record, and how it reaches a recorder of the `metrics` crate.
//!
//! Hot paths write only to their own thread's counters and histograms. Nothing is shared until a [`Publisher`] or the
//! server's `/metrics` page collects them, and memory stays bounded if nothing ever does. Timings and counters cover
//! the whole process; gauges describe the store whose status is published. `docs/operations.md` lists every metric.
//!
//! A recorder must be one for version 0.25 of `metrics`: one for another version receives nothing.

#[doc(inline)]
pub use colestore_engine::Publisher;
