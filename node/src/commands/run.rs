//! `run`: one validator, until a signal stops it or one of its parts fails. Being killed at any moment is safe too.

use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::Arc;

use alloy_consensus::Header;
use anyhow::{Context as _, Result, ensure};
use colestore::Store;
use colestore::server::{self, Embedded, Server};
use commonware_runtime::Runner as _;
use commonware_runtime::tokio::{self as runtime, Context, Runner};
use rustix::process::{Signal, set_parent_process_death_signal};

use crate::chain::Chain;
use crate::chain::history::{History, Record};
use crate::config::Config;
use crate::consensus::certificate::FinalHeader;
use crate::consensus::{self, Consensus, Misbehaviour};
use crate::origin::Origin;
use crate::rpc::{self, Api};
use crate::sync;

#[derive(clap::Args)]
pub struct Flags {
    /// One validator's directory, such as net/0
    dir: PathBuf,
    /// Pages that may call JSON-RPC, beside those on localhost and those in node.toml
    #[arg(long, value_name = "ORIGIN", num_args = 1.., value_delimiter = ',')]
    cors: Vec<Origin>,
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

    let store = sync::open_store(&config)?;
    let runner = Runner::new(runtime::Config::new().with_storage_directory(config.data("consensus")));
    runner.start(|context| validate(context, &config, &server_config, store, flags.misbehave))
}

async fn validate(
    context: Context,
    config: &Config,
    server_config: &server::Config,
    store: Store,
    misbehaviour: Option<Misbehaviour>,
) -> Result<()> {
    let stop = super::stop_signal()?;
    let anchor = sync::read_anchor(config)?;
    let history = History::open(&context).await?;
    let header = newest_header(config, &store, &history, anchor.as_ref()).await?;
    let chain = Arc::new(Chain::new(config.genesis.chain_id, store, history, header)?);

    let measured = chain.clone();
    let metrics = move || measured.metrics.render(measured.pool.lock().count());
    let server = Server::start_embedded(server_config, Embedded::new(&chain.store).extra_metrics(metrics))?;
    let anchor = anchor.map(|anchor| anchor.finalization);
    let Consensus { marshal, gossip, running } =
        consensus::start(&context, config, &chain, anchor, misbehaviour).await?;
    let api = Api { chain: chain.clone(), marshal: Some(marshal), gossip };
    let (_rpc_server, rpc) = rpc::start(config.rpc_listen, &config.cors, api).await?;
    tracing::info!(height = chain.height(), %rpc, grpc = %server.grpc_address(), http = %server.http_address(), "started");

    tokio::select! {
        () = stop => Ok(()),
        result = running => result,
    }
}

/// The header of the store's newest block.
async fn newest_header(
    config: &Config,
    store: &Store,
    history: &History,
    anchor: Option<&FinalHeader>,
) -> Result<Header> {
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
    let restored = anchor.filter(|anchor| anchor.header.number == height).map(|anchor| anchor.header.clone());
    restored.with_context(|| format!("{dir} lacks block {height}; remove {dir}/data, and it is restored from a peer"))
}
