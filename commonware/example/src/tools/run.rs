//! `run`: one validator on loopback, until it is killed. It prints a line for each final block.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use colestore::{Options, Params};
use commonware_cryptography::ChaCha20Poly1305;
use commonware_cryptography::ed25519::PrivateKey;
use commonware_p2p::authenticated::lookup;
use commonware_p2p::{Address, AddressableManager};
use commonware_runtime::tokio::{Config, Context, Runner};
use commonware_runtime::{Handle, Quota, Runner as _, Strategizer, Supervisor};
use commonware_stream::SakeCups;
use commonware_stream::cups::{self, Cups};
use commonware_stream::sake::{self, Sake};
use commonware_utils::NZU32;
use commonware_utils::ordered::Map;

use super::process::Line;
use crate::block::MAX_TRANSFERS;
use crate::settings::{CHANNELS, Finalized, MAX_MESSAGE_BYTES, NAMESPACE, Settings, public_keys, secret_key};
use crate::stores::{self, MAILBOX, Network, qmdb};

pub const OPENED_PER_BLOCK: u32 = 20_000;
const MAX_MERGE_THREADS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Store {
    /// colestore with the `classic` preset
    Classic,
    /// colestore with the `compact` preset
    Compact,
    /// QMDB's `current::ordered`
    Qmdb,
    /// QMDB's `any::unordered`
    #[cfg(feature = "compare")]
    QmdbAny,
}

/// What `run` and `compare` share.
#[derive(Clone, clap::Args)]
pub struct Load {
    /// How many accounts the first blocks open
    #[arg(long, default_value_t = 1_000_000)]
    pub accounts: u32,
    /// The transfers in each block
    #[arg(long, default_value_t = 5000)]
    pub transfers: usize,
    /// The store's cache, in MiB
    #[arg(long, default_value_t = 512)]
    pub cache_mib: u32,
}

#[derive(clap::Args)]
pub struct Flags {
    /// The validator's directory
    dir: PathBuf,
    #[arg(long, default_value = "classic")]
    store: Store,
    /// The port of each validator
    #[arg(long, value_delimiter = ',', default_value = "7100")]
    ports: Vec<u16>,
    /// Which of them this is, counted from 0
    #[arg(long, default_value_t = 0)]
    index: usize,
    /// Get the first state from the other validators
    #[arg(long)]
    state_sync: bool,
    /// How long to wait before proposing a block, in milliseconds
    #[arg(long, default_value_t = 0)]
    block_ms: u64,
    #[command(flatten)]
    load: Load,
}

pub fn run(flags: &Flags) -> Result<()> {
    let port = *flags.ports.get(flags.index).context("--index must be below the number of --ports")?;
    ensure!(flags.load.transfers <= MAX_TRANSFERS, "a block has at most {MAX_TRANSFERS} transfers");
    ensure!(flags.block_ms < 1000, "--block-ms must be below 1000, after which a leader is passed over");
    // Commonware would panic at a port that is taken, or a directory that cannot be made.
    TcpListener::bind(address(port)).with_context(|| format!("cannot listen on port {port}"))?;
    std::fs::create_dir_all(&flags.dir).with_context(|| format!("cannot make {}", flags.dir.display()))?;
    let cores = std::thread::available_parallelism()?;
    let config = Config::new().with_worker_threads(cores.get()).with_storage_directory(&flags.dir);
    Runner::new(config).start(|context| validate(context, flags, cores))
}

async fn validate(context: Context, flags: &Flags, cores: NonZeroUsize) -> Result<()> {
    let (mut network, mut oracle) = lookup::Network::new(context.child("network"), network_config(flags));
    let addresses = flags.ports.iter().map(|&port| Address::from(address(port)));
    oracle.track(0, Map::from_iter_dedup(public_keys(flags.ports.len()).into_iter().zip(addresses)));
    let quota = Quota::per_second(NZU32!(1024)).allow_burst(NZU32!(64));
    let channels = (0..CHANNELS).map(|channel| network.register(channel, quota)).collect();
    let networking = network.start();
    let network = Network { peers: oracle.clone(), blocker: oracle };

    let settings = Settings {
        index: flags.index,
        validators: flags.ports.len(),
        accounts: flags.load.accounts,
        opened_per_block: OPENED_PER_BLOCK,
        transfers: flags.load.transfers..=flags.load.transfers,
        block_time: Duration::from_millis(flags.block_ms),
        kept_blocks: 128,
        state_sync: flags.state_sync,
        observer: Arc::new(print_block),
    };
    let cache_bytes = u64::from(flags.load.cache_mib) << 20;
    let validator = context.child("validator");
    let task = match flags.store {
        Store::Classic | Store::Compact => {
            let mut config = colestore_commonware::Config::new(flags.dir.join(qmdb::PARTITION), ());
            config.params = if flags.store == Store::Compact { Params::compact() } else { Params::default() };
            // Like QMDB, it gets a thread for each core. With only one, a block that seals a group waits for merges.
            config.options = Options::new().cache_bytes(cache_bytes).merge_threads(cores.get().min(MAX_MERGE_THREADS));
            stores::colestore::start(validator, settings, config, network, channels, |glue| glue).await.task
        }
        Store::Qmdb => {
            let config = qmdb::config(context.strategy(cores), cache_bytes);
            qmdb::start(validator, settings, config, network, channels, |glue| glue).await.task
        }
        #[cfg(feature = "compare")]
        Store::QmdbAny => {
            let config = qmdb::any_config(context.strategy(cores), cache_bytes);
            stores::qmdb_any::start(validator, settings, config, network, channels, |glue| glue).await.task
        }
    };
    Handle::select([networking, task]).await?;
    bail!("the validator has stopped")
}

/// Ends the process when nobody reads its output any more.
fn print_block(block: &Finalized<'_>) {
    let line =
        Line { height: block.height, root: block.root.to_string(), transfers: block.transfers.len(), time: block.time };
    if writeln!(std::io::stdout(), "{line}").is_err() {
        std::process::exit(0);
    }
}

fn address(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

fn network_config(flags: &Flags) -> lookup::Config<SakeCups<PrivateKey, ChaCha20Poly1305>> {
    let handshake = Sake {
        signer: secret_key(flags.index),
        synchrony_bound: Duration::from_secs(5),
        max_handshake_age: Duration::from_secs(10),
        version: sake::Version::V1,
    };
    let stream = Cups::new(handshake, cups::Version::V1);
    let listen = address(flags.ports[flags.index]);
    let validators = NonZeroUsize::new(flags.ports.len()).unwrap_or(NonZeroUsize::MIN);
    lookup::Config {
        dial_frequency: Duration::from_millis(100),
        ..lookup::Config::local(stream, NAMESPACE, listen, validators, MAX_MESSAGE_BYTES, MAILBOX)
    }
}
