//! The chain on the quickest QMDB, which the glue's own tests use. It has no scans, and proves only that a key once had
//! a value.

#[path = "../chain/mod.rs"]
mod chain;

use commonware_cryptography::sha256::{Digest, Sha256};
use commonware_glue::stateful::db::{ManagedDb, Merkleized};
use commonware_parallel::Rayon;
use commonware_storage::merkle::mmb;
use commonware_storage::qmdb::any;
use commonware_storage::translator::EightCap;
use commonware_utils::non_empty_range;

pub use self::chain::*;
use super::Runtime;
use super::qmdb::{Target, start_resolver};

pub type Db<E> = any::unordered::fixed::Db<mmb::Family, E, Digest, u64, Sha256, EightCap, Rayon>;

fn target<E: Runtime>(batch: &<Db<E> as ManagedDb<E>>::Merkleized) -> Target {
    Target::new(batch.root(), non_empty_range!(batch.bounds().inactivity_floor, batch.bounds().tip.size))
}
