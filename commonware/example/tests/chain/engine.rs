//! The example chain as `commonware_glue::simulate` starts it.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use colestore::{Options, Params};
use colestore_commonware::Config;
use colestore_runtime::SimDisk;
use commonware_consensus::marshal;
use commonware_consensus::marshal::standard::Standard;
use commonware_cryptography::ed25519::PublicKey;
use commonware_glue::simulate::engine::{EngineDefinition, InitContext};
use commonware_glue::simulate::processed::ProcessedHeight;
use commonware_glue::simulate::property::Property;
use commonware_glue::simulate::reporter::MonitorReporter;
use commonware_glue::simulate::tracker::ProgressTracker;
use commonware_glue::stateful;
use commonware_runtime::deterministic::Context;
use commonware_runtime::{Clock, Handle, Quota, Spawner, Supervisor};
use commonware_utils::NZU32;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tempfile::TempDir;
use transfers::settings::{CHANNELS, MAX_MESSAGE_BYTES, Scheme, Settings, public_keys};
use transfers::stores::Network;
use transfers::stores::colestore::{Block, Transfers, start};

use crate::ledger::{ACCOUNTS, Ledger, OPENED_PER_BLOCK};

pub const VALIDATORS: usize = 4;

#[derive(Clone, Copy)]
pub enum Disk {
    /// Without threads. A crash is a power loss.
    Simulated,
    /// With the store's own threads. A crash closes the store.
    Real,
}

#[derive(Clone)]
pub struct Chain {
    params: Params,
    dir: Arc<TempDir>,
    /// Empty for real disks.
    disks: Vec<SimDisk>,
    pub ledger: Arc<Mutex<Ledger>>,
    /// Whether a validator crashes in the first download of a snapshot.
    pub crashes_in_sync: bool,
    /// How often a validator has started on the files of an unfinished state sync.
    pub resumed_syncs: Arc<AtomicUsize>,
    /// The lowest readable height of each validator at the end.
    pub floors: Arc<Mutex<Vec<u64>>>,
}

pub struct Running {
    marshal: marshal::core::Mailbox<Scheme, Standard<Block>>,
    stateful: stateful::Mailbox<Context, Transfers>,
}

impl Chain {
    /// Odd seeds have the `compact` preset. Groups are so small that a short chain has seals, merges and eras.
    pub fn new(seed: u64, disk: Disk) -> Self {
        let mut params = if seed % 2 == 1 { Params::compact() } else { Params::default() }.with_size_ratio(2);
        params.group_size = 16;
        let disks = match disk {
            Disk::Simulated => (0..VALIDATORS as u64).map(|index| SimDisk::new(seed << 8 | index)).collect(),
            Disk::Real => Vec::new(),
        };
        let dir = Arc::new(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap());
        Self {
            params,
            dir,
            disks,
            ledger: Arc::default(),
            crashes_in_sync: false,
            resumed_syncs: Arc::default(),
            floors: Arc::default(),
        }
    }

    fn db_config(&self, index: usize) -> Config {
        let mut config = Config::new(self.dir.path().join(index.to_string()), ());
        config.params = self.params;
        config.recent_blocks = 48;
        config.options = Options::new().cache_bytes(64 << 10);
        if let Some(disk) = self.disks.get(index) {
            disk.power_off();
            disk.restart();
            config.options = config.options.simulated(disk);
        }
        self.resumed_syncs.fetch_add(config.dir.join("sync").exists().into(), Relaxed);
        config
    }
}

impl EngineDefinition for Chain {
    type PublicKey = PublicKey;
    type Engine = Handle<()>;
    type State = Running;

    fn participants(&self) -> Vec<PublicKey> {
        public_keys(VALIDATORS)
    }

    fn channels(&self) -> Vec<(u64, Quota)> {
        (0..CHANNELS).map(|channel| (channel, Quota::per_second(NZU32!(1024)))).collect()
    }

    fn max_message_size(&self) -> u32 {
        MAX_MESSAGE_BYTES
    }

    async fn init(&self, init: InitContext<'_, PublicKey>) -> (Handle<()>, Running) {
        let InitContext { context, index, delayed, public_key, oracle, channels, monitor, .. } = init;
        let ledger = self.ledger.clone();
        let settings = Settings {
            index,
            validators: VALIDATORS,
            accounts: ACCOUNTS,
            opened_per_block: OPENED_PER_BLOCK,
            // Some blocks are empty.
            transfers: 0..=5,
            block_time: Duration::from_millis(100),
            kept_blocks: 8,
            state_sync: delayed,
            observer: Arc::new(move |block| ledger.lock().record(index, block)),
        };
        let network = Network { peers: oracle.manager(), blocker: oracle.control(public_key.clone()) };
        let monitored = |glue| MonitorReporter::new(public_key.clone(), monitor, glue);
        let config = self.db_config(index);
        let download = config.dir.join("sync/snapshot");
        let crashes = self.crashes_in_sync && delayed && !download.exists();
        let validator = start(context.child("node"), settings, config, network, channels, monitored).await;
        // The validator's tasks end with this one.
        let task = context.spawn(move |clock| async move {
            if !crashes {
                return validator.task.await.unwrap_or_default();
            }
            while !download.exists() {
                clock.sleep(Duration::from_millis(5)).await;
            }
        });
        (task, Running { marshal: validator.marshal, stateful: validator.stateful })
    }

    fn start(task: Handle<()>) -> Handle<()> {
        task
    }
}

impl ProcessedHeight for Running {
    async fn processed_height(&self) -> u64 {
        self.marshal.get_processed().await.map_or(0, |processed| processed.height().get())
    }
}

impl Property<PublicKey, Running> for Chain {
    fn name(&self) -> &str {
        "every store has the ledger's balances"
    }

    fn check<'a>(
        &'a self,
        _: &'a ProgressTracker<PublicKey>,
        validators: &'a [&'a Running],
    ) -> BoxFuture<'a, Result<(), String>> {
        Box::pin(async move {
            assert_eq!(validators.len(), VALIDATORS);
            for validator in validators {
                let view = validator.stateful.subscribe_databases().await.databases.read().await.view();
                self.ledger.lock().check(&view);
                self.floors.lock().extend(view.snapshot().lowest_read());
            }
            Ok(())
        })
    }
}
