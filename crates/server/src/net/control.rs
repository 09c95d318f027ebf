//! The control thread's work, none of which takes time from a serving core.
//!
//! It gives each new connection to the serving core that has the fewest, expires leases, keeps the health status up to
//! date, and serves HTTP.

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tonic_health::ServingStatus;

use super::accept::{ConnectionGuard, accept};
use super::core::NewConnection;
use super::http::HttpServer;
use super::router::Admission;
use crate::metrics::{self, Exporter, Resource};
use crate::resources::limit::refuse;
use crate::state::{ServerThreads, Shared};
use crate::status_page::StatusPage;
use crate::wire::pb::store_server::SERVICE_NAME;

/// This many connections over the limit are told why they are refused. Any more are closed at once.
const MAX_REFUSED: usize = 64;
const CONNECTION_QUEUE: usize = 64;
const TICK: Duration = Duration::from_millis(250);

/// The health check's names: the whole server, and the store's service.
const HEALTH_NAMES: [&str; 2] = ["", SERVICE_NAME];

/// The server's two ports.
pub(crate) struct Listeners {
    pub grpc: TcpListener,
    pub http: TcpListener,
    pub addresses: Addresses,
}

/// Where the server listens, with the real ports.
#[derive(Clone, Copy)]
pub(crate) struct Addresses {
    pub grpc: SocketAddr,
    pub http: SocketAddr,
}

/// The control thread's handle to one serving core. Dropping it lets that core end once its connections have.
pub(crate) struct CoreHandle {
    queue: mpsc::Sender<NewConnection>,
    connections: Arc<AtomicUsize>,
}

impl CoreHandle {
    pub fn new() -> (Self, mpsc::Receiver<NewConnection>) {
        let (queue, receiver) = mpsc::channel(CONNECTION_QUEUE);
        (Self { queue, connections: Arc::default() }, receiver)
    }

    fn connections(&self) -> usize {
        self.connections.load(Relaxed)
    }
}

pub(crate) struct Control {
    pub shared: Arc<Shared>,
    pub cores: Vec<CoreHandle>,
}

impl Control {
    /// Accepts connections and watches the server's health, until the future is dropped.
    pub async fn run(
        &self,
        listeners: &Listeners,
        exporter: Option<Exporter>,
        page: Rc<StatusPage>,
        threads: &ServerThreads,
    ) {
        let http = HttpServer::new(self.shared.clone(), exporter, page, listeners.addresses.http);
        tokio::select! {
            biased;
            () = self.monitor(threads) => {}
            () = self.distribute(&listeners.grpc) => {}
            () = http.serve(&listeners.http) => {}
        }
    }

    /// Tells the clients of the health service that the server is going down.
    pub async fn close(self) {
        let mut health = self.shared.health.clone();
        for name in HEALTH_NAMES {
            health.set_service_status(name, ServingStatus::NotServing).await;
            // This ends the streams that watch it.
            health.clear_service_status(name).await;
            health.set_service_status(name, ServingStatus::NotServing).await;
        }
    }

    async fn distribute(&self, listener: &TcpListener) {
        let limit = self.shared.limits.connections;
        let refused = Arc::<AtomicUsize>::default();
        loop {
            let (socket, peer) = accept(listener).await;
            let Ok(socket) = socket.into_std() else { continue };
            let Some(core) = self.cores.iter().min_by_key(|core| core.connections()) else { return };
            let connection = if self.cores.iter().map(CoreHandle::connections).sum::<usize>() < limit {
                let guard = ConnectionGuard::new(&core.connections, Some(metrics::hold(Resource::Connection)));
                NewConnection { socket, peer, admission: Admission::Client, guard }
            } else {
                let status = refuse("connections", format_args!("{limit} connections are open already"));
                if refused.load(Relaxed) >= MAX_REFUSED {
                    continue;
                }
                let guard = ConnectionGuard::new(&refused, None);
                NewConnection { socket, peer, admission: Admission::Refused(status), guard }
            };
            // This fails only if the core has crashed, which `monitor` reports.
            let _ = core.queue.send(connection).await;
        }
    }

    async fn monitor(&self, threads: &ServerThreads) {
        let shared = &self.shared;
        let mut reported = None;
        loop {
            shared.kept_exports.expire();
            shared.pins.expire(shared.limits.snapshot_age);
            shared.writer.proposals.expire(shared.limits.snapshot_age);

            if let Some(name) = threads.crashed() {
                shared.crashed_thread.get_or_init(|| name.to_owned());
            }
            let failure = shared.failure();
            let status = if failure.is_some() { ServingStatus::NotServing } else { ServingStatus::Serving };
            if reported.replace(status) != Some(status) {
                if let Some(cause) = &failure {
                    tracing::error!("unhealthy: {}", colestore_text::Escaped(cause));
                }
                for name in HEALTH_NAMES {
                    shared.health.set_service_status(name, status).await;
                }
            }
            tokio::time::sleep(TICK).await;
        }
    }
}
