//! The node, as its users meet it: real processes on loopback ports of their own, and real clients.
//!
//! `.ci/install` installs those clients. Set `COLESTORE_PYTHON` to its `target/python/bin/python`, as a whole path.
//! `COLESTORE_KILLS=N` makes the crash tests kill N times. No test asserts a timing.

#[path = "../../../tests/common/process.rs"]
mod process;

mod browser;
mod calls;
mod chain;
mod clients;
mod commands;
mod crashes;
mod directories;
mod events;
mod liveness;
mod network;
mod pool;
mod rpc;
mod spec_cases;
mod state_sync;
mod tools;
