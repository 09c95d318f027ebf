//! The control thread: hands each connection to the serving core that has the fewest, expires leases, keeps the health
//! status, and serves HTTP. None of that takes time from a serving core.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tonic_health::ServingStatus;

use super::core::Arrival;
use super::http::Pages;
use super::router::Standing;
use crate::limit::refuse;
use crate::metrics::{self, Exporter, Held, Resource};
use crate::state::{Crew, Shared};
use crate::wire::pb::store_server::SERVICE_NAME;

/// Connections over the limit that are told so. Any more are closed at once.
const MAX_REFUSED: usize = 64;
const ARRIVAL_QUEUE: usize = 64;
const TICK: Duration = Duration::from_millis(250);

/// The health check's names: the whole server, and the store's service.
const HEALTH_NAMES: [&str; 2] = ["", SERVICE_NAME];

/// Counts a connection while it is open.
pub(super) struct Ticket {
    count: Arc<AtomicUsize>,
    _held: Option<Held>,
}

impl Ticket {
    pub fn new(count: &Arc<AtomicUsize>, held: Option<Held>) -> Self {
        count.fetch_add(1, Relaxed);
        Self { count: count.clone(), _held: held }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.count.fetch_sub(1, Relaxed);
    }
}

/// The way to one serving core.
pub(crate) struct Lane {
    arrivals: mpsc::Sender<Arrival>,
    connections: Arc<AtomicUsize>,
}

impl Lane {
    pub fn new() -> (Self, mpsc::Receiver<Arrival>) {
        let (arrivals, receiver) = mpsc::channel(ARRIVAL_QUEUE);
        (Self { arrivals, connections: Arc::default() }, receiver)
    }
}

pub(crate) struct Control {
    pub shared: Arc<Shared>,
    pub grpc: TcpListener,
    pub http: TcpListener,
    pub lanes: Vec<Lane>,
    pub exporter: Option<Exporter>,
}

impl Control {
    /// Runs until the server is told to stop. Returning closes the listeners and lets the cores drain.
    pub async fn run(mut self, crew: &Crew) {
        let failure = Rc::new(RefCell::new(None));
        let pages = Pages { shared: self.shared.clone(), exporter: self.exporter.take(), failure: failure.clone() };
        tokio::select! {
            biased;
            () = self.shared.stopping() => {}
            () = self.keep_watch(crew, &failure) => {}
            () = self.hand_out() => {}
            () = pages.serve(&self.http) => {}
        }
        let mut health = self.shared.health.clone();
        for name in HEALTH_NAMES {
            health.set_service_status(name, ServingStatus::NotServing).await;
            // This ends the streams that watch it.
            health.clear_service_status(name).await;
            health.set_service_status(name, ServingStatus::NotServing).await;
        }
    }

    async fn hand_out(&self) {
        let (limit, refused) = (self.shared.limits.connections, Arc::<AtomicUsize>::default());
        let load = |lane: &Lane| lane.connections.load(Relaxed);
        loop {
            let Ok(socket) = accept(&self.grpc).await.into_std() else { continue };
            let Some(lane) = self.lanes.iter().min_by_key(|lane| load(lane)) else { return };
            let (standing, ticket) = if self.lanes.iter().map(load).sum::<usize>() < limit {
                (Standing::Client, Ticket::new(&lane.connections, Some(metrics::hold(Resource::Connection))))
            } else {
                let status = refuse("connections", format_args!("{limit} connections are open already"));
                if refused.load(Relaxed) >= MAX_REFUSED {
                    continue;
                }
                (Standing::Refused(status), Ticket::new(&refused, None))
            };
            // A core that has died shows in the health status.
            let _ = lane.arrivals.send(Arrival { socket, standing, ticket }).await;
        }
    }

    async fn keep_watch(&self, crew: &Crew, failure: &RefCell<Option<String>>) {
        let shared = &self.shared;
        let mut reported = None;
        loop {
            shared.pins.expire(shared.limits.snapshot_age);
            shared.chain.proposals.expire(shared.limits.snapshot_age);

            let dead = [&crew.cores, &crew.prompt, &crew.lengthy].into_iter().find_map(|threads| threads.ended());
            let dead = dead.map(|name| format!("the thread `{name}` has crashed; restart the server"));
            let now = dead.or_else(|| shared.store().status().failure);
            let status = if now.is_some() { ServingStatus::NotServing } else { ServingStatus::Serving };
            if reported.replace(status) != Some(status) {
                if let Some(cause) = &now {
                    tracing::error!("unhealthy: {}", colestore_text::Escaped(cause));
                }
                for name in HEALTH_NAMES {
                    shared.health.set_service_status(name, status).await;
                }
            }
            failure.replace(now);
            tokio::time::sleep(TICK).await;
        }
    }
}

/// The next connection. Errors pass: a client gave up, or descriptors ran out.
pub(super) async fn accept(listener: &TcpListener) -> TcpStream {
    loop {
        match listener.accept().await {
            Ok((socket, _)) => return socket,
            Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection; if files ran out, raise `ulimit -n`");
                tokio::time::sleep(TICK).await;
            }
        }
    }
}
