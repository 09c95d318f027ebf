//! The chain on the QMDB that, like colestore, scans in order and proves current values and absence.
//!
//! The types and settings are those of its authors' benchmark `constantinople`. Only its files are smaller, since it
//! prunes whole files, and those of the benchmark would never be pruned in a short run.

#[path = "../chain/mod.rs"]
mod chain;

use std::num::{NonZeroU64, NonZeroUsize};

use commonware_codec::Codec;
use commonware_cryptography::ed25519::PublicKey;
use commonware_cryptography::sha256::{Digest, Sha256};
use commonware_glue::stateful::db::{ManagedDb, Shared, p2p};
use commonware_p2p::{Blocker, Provider, Receiver, Sender};
use commonware_parallel::Rayon;
use commonware_runtime::BLOB_PAGE_SIZE;
use commonware_runtime::buffer::paged::{CacheRef, page_size};
use commonware_storage::journal::contiguous::fixed;
use commonware_storage::merkle::{full, mmb};
use commonware_storage::qmdb::sync::{self, Source};
use commonware_storage::qmdb::{any, current};
use commonware_storage::translator::EightCap;
use commonware_utils::{NZU64, NZUsize, non_empty_range};

pub use self::chain::*;
use super::{FETCH_RETRY, MAILBOX, Network, Runtime, SYNC_OPERATIONS, fetch_time};

pub type Db<E> = current::ordered::fixed::Db<mmb::Family, E, Digest, u64, Sha256, EightCap, 32, Rayon>;

pub(super) type Target = sync::Target<mmb::Family, Digest>;

/// The names of its partitions start with this.
pub const PARTITION: &str = "accounts";

const BUFFER: NonZeroUsize = NZUsize!(2 << 20);
const ITEMS_PER_FILE: NonZeroU64 = NZU64!(1_000_000);

fn target<E: Runtime>(batch: &<Db<E> as ManagedDb<E>>::Merkleized) -> Target {
    Target::new(batch.ops_root(), non_empty_range!(batch.sync_boundary(), batch.bounds().tip.size))
}

pub(super) fn start_resolver<DB: Send + Sync + 'static>(
    context: impl Runtime,
    me: &PublicKey,
    network: &Network<impl Provider<PublicKey = PublicKey>, impl Blocker<PublicKey = PublicKey>>,
    channel: (impl Sender<PublicKey = PublicKey>, impl Receiver<PublicKey = PublicKey>),
) -> p2p::Mailbox<DB, mmb::Family, <Shared<DB> as Source>::Op, Digest>
where
    Shared<DB>: Source<Family = mmb::Family, Digest = Digest, Op: Codec<Cfg = ()> + Clone + Send + 'static>,
{
    let config = p2p::Config {
        peer_provider: network.peers.clone(),
        blocker: network.blocker.clone(),
        mailbox_size: MAILBOX,
        me: Some(me.clone()),
        fetch_timeout: fetch_time(),
        fetch_retry_delay: FETCH_RETRY,
        priority_requests: false,
        priority_responses: false,
        database: None,
        max_serve_ops: SYNC_OPERATIONS,
    };
    let (actor, mailbox) = p2p::Actor::new(context, config);
    actor.start(channel);
    mailbox
}

pub fn config(strategy: Rayon, cache_bytes: u64) -> current::FixedConfig<EightCap, Rayon> {
    let any::FixedConfig { merkle_config, journal_config, translator, init_cache, init_buffer, init_concurrency } =
        any_config(strategy, cache_bytes);
    current::FixedConfig {
        merkle_config,
        journal_config,
        grafted_metadata_partition: format!("{PARTITION}-grafted"),
        translator,
        init_cache,
        init_buffer,
        init_concurrency,
    }
}

pub fn any_config(strategy: Rayon, cache_bytes: u64) -> any::FixedConfig<EightCap, Rayon> {
    let pages = NonZeroUsize::new((cache_bytes / u64::from(BLOB_PAGE_SIZE)) as usize).unwrap_or(NonZeroUsize::MIN);
    let page_cache = CacheRef::new(page_size(BLOB_PAGE_SIZE), pages);
    any::FixedConfig {
        merkle_config: full::Config {
            journal_partition: format!("{PARTITION}-merkle"),
            metadata_partition: format!("{PARTITION}-metadata"),
            items_per_blob: ITEMS_PER_FILE,
            write_buffer: BUFFER,
            replay_buffer: BUFFER,
            strategy,
            page_cache: page_cache.clone(),
        },
        journal_config: fixed::Config {
            partition: format!("{PARTITION}-log"),
            items_per_blob: ITEMS_PER_FILE,
            page_cache,
            write_buffer: BUFFER,
            replay_buffer: BUFFER,
        },
        translator: EightCap,
        init_cache: Some(NZUsize!(1 << 18)),
        init_buffer: BUFFER,
        init_concurrency: (),
    }
}
