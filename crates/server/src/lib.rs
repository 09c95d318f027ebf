//! The gRPC server of colestore. It is not a stable API: `colestore::server` re-exports the public parts.
//!
//! `proto/colestore/v1/store.proto` defines the calls, and `docs/server.md` the settings and limits.

#![forbid(unsafe_code)]
// The server waits for real clients, on real threads and clocks. Only the engine below it runs under simulation.
#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

pub mod access;
mod chain;
pub mod config;
mod cpus;
mod demo;
mod feed;
mod leases;
mod limit;
mod metrics;
mod net;
mod rpc;
mod start;
mod state;
pub mod wire;
mod workers;

use std::net::SocketAddr;

pub use config::Config;
use tokio::sync::watch;

use colestore_engine::Result;

/// A running server. It has its store to itself, so that subscribers hear of every change.
///
/// Dropping it does what [`Server::stop`] does.
#[must_use = "the server stops when this is dropped"]
pub struct Server {
    grpc: SocketAddr,
    http: SocketAddr,
    stop: watch::Sender<bool>,
    control: workers::Threads,
}

impl Server {
    /// Opens or creates the store, and serves it on threads of its own. It also applies `metrics.enabled` to the whole
    /// process.
    pub fn start(config: &Config) -> Result<Self> {
        start::start(config.0.clone())
    }

    /// Where gRPC is served, with the real port if the configuration gave 0.
    pub fn grpc_address(&self) -> SocketAddr {
        self.grpc
    }

    /// Where `/metrics` and `/healthz` are served.
    pub fn http_address(&self) -> SocketAddr {
        self.http
    }

    /// Stops listening, gives the calls in progress `limits.drain_time` to finish, and closes the store.
    ///
    /// A prune that outlasts this is not waited for, and keeps the store open until it ends or the process does.
    pub fn stop(self) {}
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop.send_replace(true);
        std::mem::take(&mut self.control).join();
    }
}

impl std::fmt::Debug for Server {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Server").field("grpc", &self.grpc).field("http", &self.http).finish_non_exhaustive()
    }
}
