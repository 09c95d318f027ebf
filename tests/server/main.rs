//! The server, as its clients and operators meet it. Each test runs the real binary, on loopback ports of its own.

#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "these tests use real processes and time")]

#[path = "../common/mod.rs"]
mod common;

mod access;
#[cfg(feature = "backup")]
mod backup;
mod check;
mod commands;
mod compact;
mod config;
mod deadlines;
mod embedded;
mod follow;
mod harness;
mod impostor;
mod key_ranges;
mod lifecycle;
mod limits;
mod logging;
mod metered_link;
mod params;
mod proofs;
mod python;
mod read_only;
mod reads;
mod reload;
mod snapshots;
mod state_sync;
mod subscribe;
mod value_cache;
mod writes;
