//! Accepts connections and counts the open ones, for both the gRPC and the HTTP port.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};

use crate::metrics::Held;

const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(250);

/// The next connection, and its client's address. Errors are retried, since they pass: either a client gave up, or the
/// process ran out of file descriptors.
pub(super) async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection; if files ran out, raise `ulimit -n`");
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }
}

/// Counts a connection as open until this is dropped.
pub(super) struct ConnectionGuard {
    count: Arc<AtomicUsize>,
    _metric: Option<Held>,
}

impl ConnectionGuard {
    pub fn new(count: &Arc<AtomicUsize>, metric: Option<Held>) -> Self {
        count.fetch_add(1, Relaxed);
        Self { count: count.clone(), _metric: metric }
    }
}

impl Drop for ConnectionGuard {
    fn drop(&mut self) {
        self.count.fetch_sub(1, Relaxed);
    }
}
