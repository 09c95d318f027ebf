//! A serving core: one pinned thread with its own runtime, connections and disk reads.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, mpsc::SyncSender};

use colestore_engine::IoBackend;
use colestore_runtime::ThreadFetcher;
use tokio::io::{Interest, unix::AsyncFd};
use tokio::sync::mpsc::Receiver;
use tokio::task::{JoinSet, LocalSet, spawn_local};

use super::accept::ConnectionGuard;
use super::connection;
use super::router::Admission;
use crate::state::{Peer, Session, Shared};

/// tokio-uring's ring only wakes the core. The store's reads go through the core's [`ThreadFetcher`].
const RING_ENTRIES: u32 = 8;

/// A connection on its way from the control thread.
pub(crate) struct NewConnection {
    pub(super) socket: std::net::TcpStream,
    pub(super) peer: SocketAddr,
    pub(super) admission: Admission,
    pub(super) guard: ConnectionGuard,
}

/// Spawns a task that runs on a serving core beside its connections.
pub(crate) type LocalTask = fn(Arc<Shared>);

pub(crate) struct Core {
    pub backend: IoBackend,
    pub shared: Arc<Shared>,
    pub connections: Receiver<NewConnection>,
    pub task: Option<LocalTask>,
}

impl Core {
    /// Reports once to `ready`, then serves until its `CoreHandle` is dropped and the connections have ended.
    pub fn run(self, ready: SyncSender<io::Result<()>>) {
        if self.backend == IoBackend::Uring {
            match tokio_uring::Runtime::new(tokio_uring::builder().entries(RING_ENTRIES)) {
                Ok(runtime) => return runtime.block_on(self.serve(ready)),
                Err(error) => tracing::warn!(%error, "io_uring is refused; serving without it"),
            }
        }
        match tokio::runtime::Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => LocalSet::new().block_on(&runtime, self.serve(ready)),
            Err(error) => drop(ready.send(Err(error))),
        }
    }

    async fn serve(mut self, ready: SyncSender<io::Result<()>>) {
        let started = complete_reads(self.shared.store().fetch_on_this_thread());
        let failed = started.is_err();
        if ready.send(started).is_err() || failed {
            return;
        }
        if let Some(spawn) = self.task {
            spawn(self.shared.clone());
        }

        let mut connections = JoinSet::new();
        while let Some(NewConnection { socket, peer, admission, guard }) = self.connections.recv().await {
            while connections.try_join_next().is_some() {}
            let session = Session::new(self.shared.clone(), Peer::Client(peer));
            connections.spawn_local(async move {
                let _guard = guard;
                match socket.set_nodelay(true).and_then(|()| tokio::net::TcpStream::from_std(socket)) {
                    Ok(socket) => connection::serve(socket, session, admission).await,
                    Err(error) => tracing::debug!(%error, "cannot take a connection"),
                }
            });
        }
        while connections.join_next().await.is_some() {}
    }
}

/// Starts the task that holds the core's fetcher, and wakes calls whose pages have arrived.
fn complete_reads(fetcher: ThreadFetcher) -> io::Result<()> {
    let Some(events) = fetcher.event_fd() else {
        spawn_local(async move {
            let _held = fetcher;
            std::future::pending::<()>().await;
        });
        return Ok(());
    };
    #[allow(deprecated, reason = "its replacement is unsafe, and an `OwnedFd` keeps the contract by itself")]
    let events = AsyncFd::with_interest(events.try_clone_to_owned()?, Interest::READABLE)?;
    spawn_local(async move {
        while let Ok(mut ready) = events.readable().await {
            // Cleared first, so that a read that finishes during `complete` is not missed.
            ready.clear_ready();
            fetcher.complete();
        }
    });
    Ok(())
}
