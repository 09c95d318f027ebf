//! The order in which a server starts and stops.

use std::net::SocketAddr;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::watch;
use tokio::task::LocalSet;

use super::access::{self, Tokens};
use super::config::Settings;
use super::net::control::{Control, Lane};
use super::net::core::Core;
use super::state::{Crew, Shared};
use super::workers::Threads;
use super::{Server, cpus};
use crate::metrics::{self, Exporter};
use colestore_engine::{Error, Options, Result, Store};

const BACKLOG: u32 = 1024;

/// All of it runs on the control thread, so the caller may be inside an async runtime.
pub(super) fn start(settings: Settings) -> Result<Server> {
    let ((stop, stopping), (report, started)) = (watch::channel(false), mpsc::sync_channel(1));
    let mut control = Threads::default();
    control.spawn("control", None, move || {
        if let Err(error) = run(settings, stopping, &report) {
            drop(report.send(Err(error)));
        }
    })?;
    match started.recv().unwrap_or_else(|_| Err(crashed())) {
        Ok((grpc, http)) => Ok(Server { grpc, http, stop, control }),
        Err(error) => {
            control.join();
            Err(error)
        }
    }
}

type Report = mpsc::SyncSender<Result<(SocketAddr, SocketAddr)>>;

fn run(settings: Settings, stopping: watch::Receiver<bool>, report: &Report) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(|error| Error::io("start", "the server", error))?;
    let (drain_time, mut crew) = (settings.limits.drain_time, Crew::default());
    let result = LocalSet::new().block_on(&runtime, async {
        let (control, addresses) = prepare(settings, stopping, &mut crew)?;
        drop(report.send(Ok(addresses)));
        control.run(&crew).await;
        Ok(())
    });

    // The cores hold the last handles to the workers, and the workers the last to the store.
    let deadline = Instant::now() + drain_time;
    crew.cores.join();
    crew.prompt.join();
    let deadline = deadline.max(Instant::now() + Duration::from_secs(1));
    while !crew.lengthy.all_ended() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(2));
    }
    result
}

/// Whatever can be refused comes before the store is created.
fn prepare(
    mut settings: Settings,
    stopping: watch::Receiver<bool>,
    crew: &mut Crew,
) -> Result<(Control, (SocketAddr, SocketAddr))> {
    let tokens = Tokens::load(&settings.access, &settings.listen)?;
    let tls = access::load_tls(&settings.access)?;
    settings.cores = cpus::assign(&settings.cores)?;
    let (grpc, grpc_address) = listen(settings.listen.grpc, "--listen")?;
    let (http, http_address) = listen(settings.listen.http, "--http")?;
    if !access::is_loopback(&grpc_address) {
        match (&tokens, &tls) {
            (None, _) => tracing::warn!("anyone who reaches {grpc_address} may read, write, rewind and prune"),
            (_, None) => tracing::warn!("{grpc_address} has no TLS, so tokens cross the network in the clear"),
            _ => {}
        }
    }

    metrics::set_enabled(settings.metrics.enabled);
    let exporter = settings.metrics.enabled.then(Exporter::new);
    let store = open_store(&settings)?;
    let shared = Arc::new(Shared::start(store, &settings, tokens, stopping, crew)?);
    let mut lanes = Vec::new();
    for &cpu in &settings.cores.serving.0 {
        let ((lane, arrivals), (ready, started)) = (Lane::new(), mpsc::sync_channel(1));
        let core = Core {
            backend: settings.store.io_backend,
            shared: shared.clone(),
            tls: tls.clone(),
            arrivals,
            demo: settings.demo && lanes.is_empty(),
        };
        crew.cores.spawn(&format!("serve-{cpu}"), Some(cpu), move || core.run(ready))?;
        started.recv().map_err(|_| crashed())?.map_err(|error| Error::io("start", "a serving core", error))?;
        lanes.push(lane);
    }
    let (serving_cores, merge_cores) = (&settings.cores.serving, &settings.cores.merge);
    tracing::info!(grpc = %grpc_address, http = %http_address, %serving_cores, %merge_cores, "started");
    Ok((Control { shared, grpc, http, lanes, exporter }, (grpc_address, http_address)))
}

fn open_store(settings: &Settings) -> Result<Store> {
    let wanted = &settings.store;
    let mut options = Options::new()
        .cache_bytes(wanted.cache_bytes as u64)
        .io_backend(wanted.io_backend)
        .merge_cores(settings.cores.merge.0.iter().copied());
    options = wanted.keep_blocks.into_iter().fold(options, Options::retention);
    options = wanted.reorg_window.into_iter().fold(options, Options::reorg_window);
    if settings.demo {
        return super::demo::open_store(options, wanted.dir());
    }
    options.open_or_create(wanted.dir())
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
