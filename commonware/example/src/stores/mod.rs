//! The chain on each store. These files hold all that differs.

#![allow(clippy::duplicate_mod, reason = "each store compiles the same chain against its own `Db`")]

pub mod colestore;
pub mod qmdb;
pub mod qmdb_any;

use std::num::{NonZeroU64, NonZeroUsize};
use std::time::Duration;

use commonware_runtime::Spawner;
use commonware_utils::{NZDuration, NZU64, NZUsize, NonZeroDuration};
use rand::CryptoRng;

pub const MAILBOX: NonZeroUsize = NZUsize!(1024);
pub const FETCH_RETRY: Duration = Duration::from_millis(50);

/// How many operations of a QMDB one message of state sync has.
pub const SYNC_OPERATIONS: NonZeroU64 = NZU64!(128);

pub fn fetch_time() -> NonZeroDuration {
    NZDuration!(Duration::from_secs(1))
}

/// The context of Commonware's real runtime, or of its deterministic one.
pub trait Runtime: commonware_storage::Context + Spawner + CryptoRng {}
impl<E: commonware_storage::Context + Spawner + CryptoRng> Runtime for E {}

/// The controls of the network.
pub struct Network<D, B> {
    pub peers: D,
    pub blocker: B,
}
