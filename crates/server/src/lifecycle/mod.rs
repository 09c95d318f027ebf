//! The order in which a server starts and stops. All of it runs on the control thread.
//!
//! 1. Whatever can be refused comes first, so that a refused start creates no store: credentials, CPUs, targets and ports.
//! 2. The store is opened, and the workers, the backup, the serving cores and the follower are started.
//! 3. When the server is told to stop, the ports are closed, the calls in progress finish, the backup stores the last
//!    blocks, and the store is closed.
//!
//! A follower that has downloaded a snapshot goes through step 3 with its ports left open, puts the snapshot in the
//! store's place, and goes back to step 2. Clients that connect meanwhile wait in the ports' backlog.

mod cpus;
mod demo;
pub(crate) mod open;
mod scrub;

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use colestore_engine::{Error, Result, Store};
use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::Runtime;
use tokio::sync::watch;
use tokio::task::LocalSet;

use self::scrub::Scrub;
use super::access::{self, Credentials};
use super::config::Settings;
use super::follow;
use super::follow::StoreDir;
use super::net::control::{Addresses, Control, CoreHandle, Listeners};
use super::net::core::{Core, LocalTask};
use super::state::{ServerThreads, Shared};
use super::status_page::StatusPage;
use crate::backup::BackupPlan;
use crate::metrics::{self, Exporter};
use crate::resources::workers::Threads;
use crate::state::embedded::Embedded;
use crate::state::follower_status::Progress;

const BACKLOG: u32 = 1024;

/// Before a follower drains, connections that were just accepted get this long to send their first call.
const FIRST_CALL_TIME: Duration = Duration::from_millis(100);

/// What the owner of a running server holds.
pub(super) struct Running {
    pub addresses: Addresses,
    pub credentials: Arc<Credentials>,
    pub stop: watch::Sender<bool>,
    /// Set if the server ends by itself, because it cannot open the store again after a snapshot.
    pub failure: watch::Receiver<Option<Error>>,
    pub control: Threads,
}

/// Returns once the server takes calls. The caller may be inside an async runtime.
pub(super) fn start(mut settings: Settings, embedded: Option<Embedded>) -> Result<Running> {
    settings.validate()?;
    let credentials = Arc::new(Credentials::load(&settings.access, &settings.listen)?);
    settings.cores = cpus::assign(&settings.cores)?;
    let follower = follow::prepare(&settings.follow)?;
    let backup = BackupPlan::new(&settings)?;

    let (stop, stop_requested) = watch::channel(false);
    let (report_failure, failure) = watch::channel(None);
    let (report_start, started) = mpsc::sync_channel(1);
    let mut lifecycle = Lifecycle {
        settings,
        embedded,
        credentials: credentials.clone(),
        follower,
        follower_dir: None,
        backup,
        stop_requested,
        report: Some(report_start),
    };
    let mut control = Threads::default();
    control.spawn("control", None, move || match (lifecycle.run(), lifecycle.report) {
        (Ok(()), _) => {}
        (Err(error), Some(report_start)) => drop(report_start.send(Err(error))),
        (Err(error), None) => {
            tracing::error!(%error, "the server cannot go on");
            report_failure.send_replace(Some(error));
        }
    })?;
    match started.recv().unwrap_or_else(|_| Err(crashed())) {
        Ok(addresses) => Ok(Running { addresses, credentials, stop, failure, control }),
        Err(error) => {
            control.join();
            Err(error)
        }
    }
}

/// What lasts from the server's start to its stop, whichever store is open.
struct Lifecycle {
    settings: Settings,
    embedded: Option<Embedded>,
    credentials: Arc<Credentials>,
    follower: Option<Arc<Progress>>,
    /// A follower's directory, from its first open on.
    follower_dir: Option<Arc<StoreDir>>,
    backup: Option<BackupPlan>,
    stop_requested: watch::Receiver<bool>,
    /// Where `start` waits for the outcome, until it has been told.
    report: Option<mpsc::SyncSender<Result<Addresses>>>,
}

/// Why the server stopped serving a store.
enum Next {
    Stop,
    InstallSnapshot(Listeners),
}

impl Lifecycle {
    fn run(&mut self) -> Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| Error::io("start", "the server", error))?;
        let mut listeners = bind(&runtime, &self.settings)?;
        let page = Rc::default();
        loop {
            let mut threads = ServerThreads::default();
            let next = LocalSet::new().block_on(&runtime, self.serve(listeners, &page, &mut threads));
            let drain_time = self.settings.limits.drain_time;
            // Clients wait while a snapshot is installed, and the backup goes on from the new store anyway.
            let backup_time = if matches!(next, Ok(Next::Stop)) { drain_time } else { Duration::ZERO };
            join(threads, drain_time, backup_time);
            match next? {
                Next::Stop => return Ok(()),
                Next::InstallSnapshot(kept) => listeners = kept,
            }
            let dir = self.follower_dir.as_ref().expect("only a follower takes a snapshot");
            if !follow::install_snapshot(dir, || *self.stop_requested.borrow())? {
                return Ok(());
            }
            self.follower.iter().for_each(|progress| progress.count_snapshot());
        }
    }

    /// Opens the store and serves it. On return, the connections are draining.
    async fn serve(
        &mut self,
        listeners: Listeners,
        page: &Rc<StatusPage>,
        threads: &mut ServerThreads,
    ) -> Result<Next> {
        metrics::set_enabled(self.settings.metrics.enabled);
        let exporter = self.settings.metrics.enabled.then(Exporter::new);
        let store = self.open_store()?;
        let settings = &self.settings;
        let mut shared = Shared::start(store, settings, self.credentials.clone(), self.follower.clone(), threads)?;
        shared.embedded = self.embedded.clone();
        shared.backup = self.backup.as_ref().map(|plan| plan.start(shared.store())).transpose()?.map(Arc::new);
        threads.backup.clone_from(&shared.backup);
        let shared = Arc::new(shared);
        let control = Control { cores: start_cores(settings, &shared, threads)?, shared: shared.clone() };
        if let Some(dir) = &self.follower_dir {
            follow::start(settings, &shared, dir.clone(), threads)?;
        }
        let start_scrub = |interval| Scrub::start(shared.store(), interval, &mut threads.short_jobs);
        let _scrub = settings.store.scrub_interval.map(start_scrub).transpose()?;
        if let Some(report) = self.report.take() {
            self.log_start(listeners.addresses);
            drop(report.send(Ok(listeners.addresses)));
        }

        let has_snapshot = tokio::select! {
            biased;
            _ = self.stop_requested.wait_for(|&stop| stop) => false,
            () = shared.snapshot_ready.notified() => true,
            () = control.run(&listeners, exporter, page.clone(), threads) => false,
        };
        let next = if has_snapshot {
            tokio::time::sleep(FIRST_CALL_TIME).await;
            Next::InstallSnapshot(listeners)
        } else {
            drop(listeners);
            Next::Stop
        };
        control.close().await;
        shared.start_draining();
        Ok(next)
    }

    fn open_store(&mut self) -> Result<Store> {
        match (&self.embedded, &self.follower) {
            (Some(embedded), _) => Ok(embedded.store.clone()),
            (None, Some(_)) => open::open_followers_store(&self.settings, &mut self.follower_dir),
            (None, None) => open::open_store(&self.settings),
        }
    }

    fn log_start(&self, Addresses { grpc, http }: Addresses) {
        let cores = &self.settings.cores;
        tracing::info!(%grpc, %http, serving_cores = %cores.serving, merge_cores = %cores.merge, pinned = ?cores.pinned, "started");
        if access::is_loopback(&grpc) {
            return;
        }
        if self.settings.access.write_token_file.is_none() {
            tracing::warn!("anyone who reaches {grpc} may read, write, rewind and prune");
        } else if self.settings.access.tls_cert_file.is_none() {
            tracing::warn!("{grpc} has no TLS, so tokens cross the network in the clear");
        }
    }
}

fn start_cores(settings: &Settings, shared: &Arc<Shared>, threads: &mut ServerThreads) -> Result<Vec<CoreHandle>> {
    let mut handles = Vec::new();
    for &cpu in &settings.cores.serving.0 {
        let (handle, connections) = CoreHandle::new();
        let (ready, started) = mpsc::sync_channel(1);
        let task = (settings.demo && handles.is_empty()).then_some(demo::spawn as LocalTask);
        let core = Core { backend: settings.store.io_backend, shared: shared.clone(), connections, task };
        threads
            .serving
            .spawn(&format!("serve-{cpu}"), settings.cores.pinned.serving.then_some(cpu), move || core.run(ready))?;
        started.recv().map_err(|_| crashed())?.map_err(|error| Error::io("start", "a serving core", error))?;
        handles.push(handle);
    }
    Ok(handles)
}

/// The serving threads hold the last handles to the workers' queues, and the workers hold the last to the store. So the
/// store is closed on return, unless a long job has outlasted `drain_time`.
fn join(threads: ServerThreads, drain_time: Duration, backup_time: Duration) {
    let deadline = Instant::now() + drain_time;
    threads.serving.join();
    threads.short_jobs.join();
    threads.backup.iter().for_each(|backup| backup.stop(backup_time));
    let deadline = deadline.max(Instant::now() + Duration::from_secs(1));
    while !threads.long_jobs.all_ended() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(2));
    }
}

fn bind(runtime: &Runtime, settings: &Settings) -> Result<Listeners> {
    let _context = runtime.enter();
    let (grpc, grpc_address) = listen(settings.listen.grpc, "--listen")?;
    let (http, http_address) = listen(settings.listen.http, "--http")?;
    Ok(Listeners { grpc, http, addresses: Addresses { grpc: grpc_address, http: http_address } })
}

fn listen(address: SocketAddr, flag: &str) -> Result<(TcpListener, SocketAddr)> {
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // Lets a restart take the port at once. Unlike SO_REUSEPORT, it never lets two servers share it.
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        let listener = socket.listen(BACKLOG)?;
        let address = listener.local_addr()?;
        Ok((listener, address))
    };
    bind().map_err(|error: std::io::Error| {
        let advice = std::io::Error::new(error.kind(), format!("{error}; choose another address with {flag}"));
        Error::io("listen on", address.to_string(), advice)
    })
}

fn crashed() -> Error {
    Error::io("start", "the server", std::io::Error::other("a thread crashed"))
}
