//! `run`: one validator, until a signal stops it or one of its parts fails. Being killed at any moment is safe too.

use std::fs::{File, TryLockError};
use std::net::TcpListener;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{panic, process};

use alloy_consensus::Header;
use anyhow::{Context as _, Result, ensure};
use colestore::Store;
use colestore::server::{self, Embedded, Server};
use commonware_runtime::Runner as _;
use commonware_runtime::tokio::{self as runtime, Context, Runner};
use rustix::process::{Signal, set_parent_process_death_signal};
use tokio::task::spawn_blocking;

use super::files;
use crate::chain::Chain;
use crate::chain::history::{History, Record};
use crate::config::Config;
use crate::consensus::{self, Consensus, Misbehaviour};
use crate::rpc::{self, Api};
use crate::sync;

#[derive(clap::Args)]
pub struct Flags {
    /// One validator's directory, such as net/0
    dir: PathBuf,
    /// Pages that may call JSON-RPC, beside those on localhost and those in node.toml
    #[arg(long, value_name = "ORIGIN", num_args = 1.., value_delimiter = ',', value_parser = crate::origin::parse)]
    cors: Vec<String>,
    /// For `devnet` and tests: end when the parent process does.
    #[arg(long, hide = true)]
    stop_with_parent: bool,
    /// For tests: propose only invalid blocks.
    #[arg(long, hide = true)]
    misbehave: Option<Misbehaviour>,
}

pub fn run(flags: &Flags) -> Result<()> {
    if flags.stop_with_parent {
        set_parent_process_death_signal(Some(Signal::KILL))?;
    }
    let mut config = Config::read(&flags.dir)?;
    config.cors.extend_from_slice(&flags.cors);
    let server_config = server::Config::read(flags.dir.join("server.toml"))?;
    let is_exposed = [config.rpc_listen, config.p2p_listen].iter().any(|address| !address.ip().is_loopback());
    ensure!(
        !(is_exposed && config.funds_test_accounts),
        "this chain funds the test accounts, whose keys are public, so it listens only on loopback; \
         make a chain with `init --genesis FILE`"
    );
    // Commonware would panic at a port that is taken.
    TcpListener::bind(config.p2p_listen)
        .with_context(|| format!("cannot listen for peers on {}", config.p2p_listen))?;

    // The lock keeps a second process out also while there is no store, whose own lock would.
    let lock = File::open(&flags.dir).with_context(|| format!("cannot open {}", flags.dir.display()))?;
    let is_taken = matches!(lock.try_lock(), Err(TryLockError::WouldBlock));
    ensure!(!is_taken, "another process runs the validator in {}", flags.dir.display());
    let key = flags.dir.join("key");
    if key.metadata().is_ok_and(|key| key.mode() & 0o007 != 0) {
        tracing::warn!("all users have access to the secret key; run `chmod 600 {}`", key.display());
    }

    explain_failed_writes(&flags.dir);
    files::as_owner_of(&flags.dir, || {
        let runner = Runner::new(runtime::Config::new().with_storage_directory(config.data("consensus")));
        let outcome = runner.start(|context| validate(context, &config, &server_config, flags));
        outcome.map_err(|error| match files::check_disks(&flags.dir) {
            Ok(()) => error,
            Err(cause) => error.context(format!("{cause:#}")),
        })
    })
}

/// Commonware panics when a write fails. If the disk is why, the validator ends with that as its error.
fn explain_failed_writes(dir: &Path) {
    let dir = dir.to_owned();
    let usual = panic::take_hook();
    panic::set_hook(Box::new(move |panic| match files::check_disks(&dir) {
        Ok(()) => usual(panic),
        Err(cause) => {
            super::report(&cause);
            process::exit(1)
        }
    }));
}

async fn validate(context: Context, config: &Config, server_config: &server::Config, flags: &Flags) -> Result<()> {
    let history = History::open(&context).await?;
    let replay_from = history.newest_range().await?.map_or(0, |range| range.start().saturating_sub(1));
    let store_config = config.clone();
    let store = spawn_blocking(move || sync::open_store(&store_config, replay_from)).await??;
    let anchor = sync::read_anchor(config)?;
    let header = newest_header(config, &store, &history, anchor.as_ref().map(|anchor| &anchor.header)).await?;
    let chain = Arc::new(Chain::new(config.genesis.chain_id, config.block_time(), store, history, header)?);
    chain.replay_history().await?;
    let stop = super::stop_signal()?;

    let (measured, watched) = (chain.clone(), chain.clone());
    let embedded = Embedded::new(&chain.store).extra_metrics(move || measured.render_metrics());
    let server = Server::start_embedded(server_config, embedded.health(move || watched.stall()))?;
    let anchor = anchor.map(|anchor| anchor.finalization);
    let Consensus { marshal, gossip, running } =
        consensus::start(&context, config, &chain, anchor, flags.misbehave).await?;
    let api = Api::new(chain.clone(), Some(marshal), gossip, config.cors.clone());
    let (_rpc_server, rpc) = rpc::start(config.rpc_listen, api).await?;
    tracing::info!(height = chain.height(), %rpc, grpc = %server.grpc_address(), http = %server.http_address(), "started");

    tokio::select! {
        () = stop => Ok(()),
        result = running => result,
        never = chain.watch() => match never {},
    }
}

/// The header of the store's newest block.
async fn newest_header(config: &Config, store: &Store, history: &History, anchor: Option<&Header>) -> Result<Header> {
    let dir = config.dir.display();
    let height = store.snapshot().height().with_context(|| format!("the store in {dir} has no blocks"))?;
    if let Some(record) = history.at(height, height).await? {
        return Ok(record.block.header().clone());
    }
    if height == 0 {
        let block = config.genesis.block();
        history.append(Arc::new(Record { block: block.clone(), senders: Vec::new(), receipts: Vec::new() }), 0).await?;
        return Ok(block.header().clone());
    }
    let restored = anchor.filter(|anchor| anchor.number == height).cloned();
    restored.with_context(|| format!("{dir} lacks block {height}; remove {dir}/data, and it is restored from a peer"))
}
