//! What a validator is started with.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;
use std::time::Duration;

use commonware_consensus::simplex;
use commonware_cryptography::Signer;
use commonware_cryptography::ed25519::{PrivateKey, PublicKey};
use commonware_cryptography::sha256::Digest;

use crate::block::Transfer;
use crate::meter::StoreTime;

pub const NAMESPACE: &[u8] = b"colestore-transfers";
pub const OPENING_BALANCE: u64 = 1_000_000;

/// The channels of the network that a validator needs.
pub const CHANNELS: u64 = 7;

/// The largest message, which is a full block or a piece of a snapshot.
pub const MAX_MESSAGE_BYTES: u32 = 1 << 20;

pub type Scheme = simplex::scheme::ed25519::Scheme;

/// Hears of each final block.
pub type Observer = Arc<dyn Fn(&Finalized<'_>) + Send + Sync>;

#[derive(Clone)]
pub struct Settings {
    /// This validator's number, counted from 0.
    pub index: usize,
    pub validators: usize,
    /// The first blocks open this many accounts. This and the next setting are the chain's rules.
    pub accounts: u32,
    pub opened_per_block: u32,
    /// How many transfers this validator puts in a block.
    pub transfers: RangeInclusive<usize>,
    /// How long it waits before it proposes.
    pub block_time: Duration,
    /// How many blocks it keeps, with their state, when it prunes.
    pub kept_blocks: usize,
    /// Whether it gets its first state from peers.
    pub state_sync: bool,
    pub observer: Observer,
}

/// A block whose state has been applied.
pub struct Finalized<'a> {
    pub height: u64,
    /// What the database gives as its root.
    pub root: Digest,
    pub transfers: &'a [Transfer],
    /// The store's time since the block before.
    pub time: StoreTime,
}

impl Settings {
    /// The accounts that the block at `height` opens.
    pub fn opened_by(&self, height: u64) -> Range<u32> {
        let open_after =
            |height: u64| height.saturating_mul(self.opened_per_block.into()).min(self.accounts.into()) as u32;
        open_after(height.saturating_sub(1))..open_after(height)
    }
}

pub fn secret_key(index: usize) -> PrivateKey {
    PrivateKey::from_seed(index as u64)
}

pub fn public_keys(validators: usize) -> Vec<PublicKey> {
    (0..validators).map(|index| secret_key(index).public_key()).collect()
}
