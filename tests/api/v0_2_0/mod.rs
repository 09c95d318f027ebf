//! The documented items that release 0.2.0 added.

mod changes;
mod consensus;
mod embedding;
mod key_ranges;
mod store;
