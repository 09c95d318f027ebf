//! The gRPC server of colestore. It is not a stable API: `colestore::server` re-exports the public parts.
//!
//! `proto/colestore/v1/store.proto` defines the calls, and `docs/server.md` the settings and limits. Each module uses only
//! the modules below it in this list.
//!
//! | Module | Job |
//! |---|---|
//! | `lifecycle` | The order in which a server starts and stops; opening its store; its CPUs; its scrub; the demo's made-up chain |
//! | `follow` | Being a read replica of another server |
//! | `net` | From a listening socket to a call, and the HTTP port |
//! | `rpc`, `status_page` | The calls of the store's service; the page for a browser |
//! | `state` | What all calls share, such as a follower's lag and the snapshots whose download may go on |
//! | `chain`, `client` | Every change to the blocks; connecting to a server and downloading from it |
//! | `access`, `resources` | Tokens and TLS; memory budgets, pins, proposals and threads |
//! | `metrics`, `backup` | What only the server records; the continuous backup |
//! | `config`, `wire` | Settings; the protobuf messages |
//!
//! These are the server's threads.
//!
//! | Thread | Job |
//! |---|---|
//! | `control` | Gives each new connection to the serving core with the fewest. Serves HTTP. |
//! | `serve-N` | Answers reads on CPU N, on `tokio-uring`, or plain Tokio if io_uring is refused. A call that needs a page from disk waits without holding up the others. |
//! | `writer` | Makes every change to the chain, so that no serving core waits for a sync. |
//! | `colestore-hash` | Helps `writer` to hash a large block. There is one for each CPU beyond the serving cores and the writer, and none is pinned. |
//! | `colestore-merge` | Flushes and merges, on the merge cores. |
//! | `slow-read` | Makes diffs, and proofs about histories, key ranges, more than four keys or past digests. Under `compact`, it also reads archived eras. |
//! | `subscribers` | Reads events and blocks' writes. |
//! | `export`, `check`, `scrub`, `backup` | Run what they are named for. |
//! | `upkeep` | Runs `Prune` and `WaitForMerges`. |
//! | `follower` | Receives the leader's blocks and gives them to `writer`. Restores its snapshots. |

#![forbid(unsafe_code)]
// The server waits for real clients, on real threads and clocks. Only the engine below it runs under simulation.
#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

mod access;
mod backup;
mod chain;
pub mod client;
pub mod config;
mod follow;
mod lifecycle;
mod metrics;
mod net;
mod resources;
mod rpc;
mod state;
mod status_page;
pub mod wire;

use std::net::SocketAddr;

use colestore_engine::{Error, Result};

pub use self::client::download::SnapshotSource;
pub use self::config::Config;
pub use self::lifecycle::open::OPENED_EVENT;
pub use self::state::embedded::Embedded;

/// A running server. Unless it is embedded, it has its store to itself.
///
/// Dropping it does what [`Server::stop`] does.
#[must_use = "the server stops when this is dropped"]
pub struct Server(lifecycle::Running);

impl Server {
    /// Opens or creates the store, and serves it on threads of its own. It also applies `metrics.enabled` to the whole
    /// process.
    pub fn start(config: &Config) -> Result<Self> {
        lifecycle::start(config.0.clone(), None).map(Self)
    }

    /// Serves a store that your program has opened and goes on writing to: reads, proofs, snapshots, subscriptions and
    /// the HTTP pages.
    ///
    /// Every call that would change the store is refused. The settings in `store` that say how to open one are not used.
    pub fn start_embedded(config: &Config, embedded: Embedded) -> Result<Self> {
        let mut settings = config.0.clone();
        if settings.follow.url.is_some() {
            return Err(Error::InvalidInput("an embedded server cannot follow another; remove follow.url".to_owned()));
        }
        settings.store.read_only = true;
        lifecycle::start(settings, Some(embedded)).map(Self)
    }

    /// Where gRPC is served, with the real port if the configuration gave 0.
    pub fn grpc_address(&self) -> SocketAddr {
        self.0.addresses.grpc
    }

    /// Where the status page, `/metrics`, `/healthz` and `/readyz` are served.
    pub fn http_address(&self) -> SocketAddr {
        self.0.addresses.http
    }

    /// Reads the files of the tokens, the certificate and its key again, as `SIGHUP` makes `colestore serve` do.
    ///
    /// New calls need the new tokens, and new connections get the new certificate. Calls in progress go on. If any file
    /// is unusable, this fails and the server keeps all that it had.
    pub fn reload(&self) -> Result<()> {
        self.0.credentials.reload()
    }

    /// Completes if the server ends by itself, which only a follower does, when it cannot install a snapshot. Not part
    /// of the stable API.
    #[doc(hidden)]
    pub async fn failure(&self) -> Error {
        let failure = self.0.failure.clone().wait_for(Option::is_some).await.ok().and_then(|failure| failure.clone());
        failure.unwrap_or_else(|| Error::io("run", "the server", std::io::Error::other("its control thread crashed")))
    }

    /// Stops listening, gives the calls in progress `limits.drain_time` to finish, and closes the store.
    ///
    /// A backup gets as long again to store the last blocks.
    /// A prune that outlasts this is not waited for, and keeps the store open until it ends or the process does.
    pub fn stop(self) {}
}

impl Drop for Server {
    fn drop(&mut self) {
        self.0.stop.send_replace(true);
        std::mem::take(&mut self.0.control).join();
    }
}

impl std::fmt::Debug for Server {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let addresses = self.0.addresses;
        f.debug_struct("Server").field("grpc", &addresses.grpc).field("http", &addresses.http).finish_non_exhaustive()
    }
}
