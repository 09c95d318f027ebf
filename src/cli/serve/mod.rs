//! `serve`: turns flags into the server's settings, says where it listens, and passes signals on to it.

mod log;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use colestore_server::config::Settings;
use colestore_server::config::values::{CpuList, parse_address, parse_duration};
use colestore_server::{Config, Server};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;

use super::{Exit, Failure, Output, Result, note};
use crate::cli::args::params::ParamArgs;
use crate::cli::target::open::{IoArgs, require_directory};
use crate::cli::target::remote;
use crate::{Digest, Retention};

#[derive(clap::Args)]
#[command(after_help = "\
Flags override the configuration file, whose settings docs/server.md lists. SIGTERM or Ctrl-C drains and stops.
SIGHUP reads the tokens and the certificate again.

Examples:
  colestore serve
  colestore serve --demo
  colestore serve /var/lib/colestore --config /etc/colestore/colestore.toml
  colestore serve replica --follow http://127.0.0.1:7600 --listen 127.0.0.1:7610 --http 127.0.0.1:7611
  colestore serve state --backup s3://my-bucket/mainnet --backup-keep 2
  colestore serve replica --follow http://leader:7600 --bootstrap s3://my-bucket/mainnet
  colestore serve --listen 0.0.0.0:7600 --read-token-file r.token --write-token-file w.token")]
pub(super) struct Args {
    /// The store, created if it is missing [default: colestore-data, or colestore-demo with --demo]
    dir: Option<PathBuf>,

    /// Where to serve gRPC [default: 127.0.0.1:7600]
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_address)]
    listen: Option<SocketAddr>,

    /// Where to serve the status page, /metrics, /healthz and /readyz [default: 127.0.0.1:7601]
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_address)]
    http: Option<SocketAddr>,

    /// A TOML file of settings
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// Commit, read, rewind and prune a made-up chain, so that there is something to watch
    #[arg(long)]
    demo: bool,

    /// Serve reads, and change nothing in the store
    #[arg(long)]
    read_only: bool,

    /// Keep the history of the last N blocks, from now on [default: as stored; a new store keeps all]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..), conflicts_with = "read_only")]
    keep: Option<u64>,

    /// Read and re-hash the whole store once in each such time, slowly, such as 7d [default: never]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    scrub_interval: Option<Duration>,

    /// The least severe messages to log: off, error, warn, info, debug or trace
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: LevelFilter,

    /// Be a read replica of the server at this URL. An empty DIR starts from its snapshot
    #[arg(long, value_name = "URL", help_heading = "Following")]
    follow: Option<String>,

    /// For an empty DIR, the digest that you trust of one of the leader's recent blocks [default: trust the leader]
    #[arg(long, value_name = "D", help_heading = "Following")]
    digest: Option<Digest>,

    /// Start an empty DIR from the backups in a directory or at an s3:// or http(s):// URL, not from the leader's snapshot
    #[arg(long, value_name = "TARGET", help_heading = "Following")]
    bootstrap: Option<PathBuf>,

    /// Stop following rather than take a snapshot that lacks history which this store keeps
    #[arg(long, help_heading = "Following")]
    stop_on_history_loss: bool,

    #[command(flatten)]
    leader: remote::Args,

    /// Back the store up continuously, to a directory or s3://BUCKET/PREFIX
    #[arg(long, value_name = "TARGET", help_heading = "Backups")]
    backup: Option<PathBuf>,

    /// Keep only the last N full snapshots there, and the blocks that follow them [default: all]
    #[arg(long, value_name = "N", help_heading = "Backups")]
    backup_keep: Option<NonZeroUsize>,

    /// A file with the token that allows reads
    #[arg(long, value_name = "FILE", help_heading = "Access")]
    read_token_file: Option<PathBuf>,

    /// A file with the token that allows everything
    #[arg(long, value_name = "FILE", help_heading = "Access")]
    write_token_file: Option<PathBuf>,

    /// Listen off loopback without tokens
    #[arg(long, help_heading = "Access")]
    allow_unauthenticated: bool,

    /// A PEM certificate chain, to serve gRPC over TLS
    #[arg(long, value_name = "FILE", help_heading = "Access")]
    tls_cert_file: Option<PathBuf>,

    /// Its PEM private key
    #[arg(long, value_name = "FILE", help_heading = "Access")]
    tls_key_file: Option<PathBuf>,

    /// The CPUs that take requests, such as 0-2,6 [default: those that do not merge]
    #[arg(long, value_name = "LIST", help_heading = "Local settings")]
    serving_cores: Option<CpuList>,

    /// The CPUs that flush and merge [default: the last quarter]
    #[arg(long, value_name = "LIST", help_heading = "Local settings")]
    merge_cores: Option<CpuList>,

    /// Pin threads to their CPUs; auto does so for a list that is given, or within a CPU set of its own [default: auto]
    #[arg(long, value_name = "auto|on|off", help_heading = "Local settings")]
    pin: Option<crate::Pinning>,

    #[command(flatten)]
    io: IoArgs,

    #[command(flatten)]
    params: ParamArgs,
}

impl Args {
    fn into_config(self) -> Result<Config> {
        let Config(mut settings) = self.config.map(Config::read).transpose()?.unwrap_or_default();
        let Settings { store, access, follow, backup, .. } = &mut settings;
        store.dir = self.dir.or(store.dir.take()).or(self.demo.then(|| "colestore-demo".into()));
        store.log_dir = self.io.log_dir.or(store.log_dir.take());
        store.io_backend = self.io.io.unwrap_or(store.io_backend);
        store.cache_bytes = self.io.cache.map_or(store.cache_bytes, |bytes| bytes as usize);
        store.read_only |= self.read_only;
        store.keep_blocks = self.keep.map(Retention::Blocks).or(store.keep_blocks);
        store.scrub_interval = self.scrub_interval.or(store.scrub_interval);
        follow.url = self.follow.or(follow.url.take());
        follow.digest = self.digest.or(follow.digest);
        follow.bootstrap = self.bootstrap.or(follow.bootstrap.take());
        follow.stop_on_history_loss |= self.stop_on_history_loss;
        follow.token_file = self.leader.token_file.or(follow.token_file.take());
        follow.ca_file = self.leader.ca_file.or(follow.ca_file.take());
        backup.target = self.backup.or(backup.target.take());
        backup.keep = self.backup_keep.or(backup.keep);
        access.read_token_file = self.read_token_file.or(access.read_token_file.take());
        access.write_token_file = self.write_token_file.or(access.write_token_file.take());
        access.allow_unauthenticated |= self.allow_unauthenticated;
        access.tls_cert_file = self.tls_cert_file.or(access.tls_cert_file.take());
        access.tls_key_file = self.tls_key_file.or(access.tls_key_file.take());
        settings.listen.grpc = self.listen.unwrap_or(settings.listen.grpc);
        settings.listen.http = self.http.unwrap_or(settings.listen.http);
        settings.cores.serving = self.serving_cores.unwrap_or(settings.cores.serving);
        settings.cores.merge = self.merge_cores.unwrap_or(settings.cores.merge);
        settings.cores.pin = self.pin.unwrap_or(settings.cores.pin);
        settings.consensus = self.params.over(settings.consensus);
        settings.demo = self.demo;
        require_directory(settings.store.dir(), "serve")?;
        Ok(Config(settings))
    }
}

pub(super) fn run(args: Args, out: &mut Output) -> Result<()> {
    let held_lines = log::start(args.log_level);
    let config = args.into_config()?;
    raise_file_limit(config.0.limits.connections);

    // Listening starts first, so that a signal during recovery still ends in a clean stop.
    let failed = |error| Failure::failed(format_args!("cannot listen for signals: {error}"));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build().map_err(failed)?;
    let listen = |kind| runtime.block_on(async { signal(kind) }).map_err(failed);
    let mut terminate = listen(SignalKind::terminate())?;
    let mut interrupt = listen(SignalKind::interrupt())?;
    let mut hang_up = listen(SignalKind::hangup())?;

    let is_new = !config.0.store.dir().exists();
    let server = Server::start(&config)?;
    drop(held_lines);
    match announce(&server, &config, is_new, out) {
        // Nobody reading the addresses is no reason to stop serving.
        Err(failure) if failure.exit != Exit::Done => return Err(failure),
        _ => {}
    }
    runtime.block_on(async {
        loop {
            tokio::select! {
                _ = terminate.recv() => return Ok(()),
                _ = interrupt.recv() => return Ok(()),
                // The server logs the outcome, and keeps its credentials if the new ones are unusable.
                _ = hang_up.recv() => drop(server.reload()),
                error = server.failure() => return Err(Failure::failed(error)),
            }
        }
    })?;
    tracing::info!("draining");
    server.stop();
    tracing::info!("stopped");
    Ok(())
}

/// Clients must not be able to use up the descriptors that the store needs.
fn raise_file_limit(connections: usize) {
    const OTHER_FILES: u64 = 512;
    let maximum = getrlimit(Resource::Nofile).maximum;
    // If this is refused, the warning below still applies.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let wanted = connections as u64 + OTHER_FILES;
    if let Some(limit) = getrlimit(Resource::Nofile).current.filter(|&limit| limit < wanted) {
        tracing::warn!("only {limit} files may be open; raise `ulimit -n` to {wanted}, or lower limits.connections");
    }
}

fn announce(server: &Server, Config(settings): &Config, is_new: bool, out: &mut Output) -> Result<()> {
    let scheme = if settings.access.tls_cert_file.is_some() { "https" } else { "http" };
    let grpc = format!("{scheme}://{}", server.grpc_address());
    let http = format!("http://{}", server.http_address());
    let dir = settings.store.dir().display().to_string();
    let rows = [("store", dir.clone()), ("grpc", grpc.clone()), ("http", http.clone())];
    out.table(&rows, || json!({ "dir": dir, "grpc": grpc, "http": http }))?;
    out.flush()?;
    if out.is_json() {
        return Ok(());
    }

    let program = std::env::args_os().next().unwrap_or_else(|| "colestore".into());
    let program = program.display();
    let url = format!("{scheme}://{}", reachable(server.grpc_address()));
    let token = if settings.access.write_token_file.is_some() { ", with --token-file" } else { "" };
    note("");
    note(format_args!("Try these in another terminal{token}. Ctrl-C stops the server."));
    note(format_args!("  {program} status {url}"));
    if settings.demo {
        note(format_args!("  {program} history {url} account-0 --text"));
    } else if settings.follow.url.is_some() {
        note(format_args!("  curl http://{}/readyz", reachable(server.http_address())));
    } else if is_new {
        let block = r#"{"height": 1, "writes": {"alice": "100"}}"#;
        note(format_args!("  echo '{block}' | {program} import {url} -"));
        note(format_args!("  {program} get {url} alice --text"));
    }
    note(format_args!("  curl http://{}/metrics", reachable(server.http_address())));
    note(format_args!("The status page, for a browser: http://{}/", reachable(server.http_address())));
    Ok(())
}

/// An address to call, for one that may mean "every interface".
fn reachable(mut address: SocketAddr) -> SocketAddr {
    match address.ip() {
        IpAddr::V4(ip) if ip.is_unspecified() => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(ip) if ip.is_unspecified() => address.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    address
}
