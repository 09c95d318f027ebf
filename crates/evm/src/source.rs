//! Typed reads of one block's state, from a snapshot or, for the command line, from a server.

use revm::primitives::{Address, B256, U256};

use super::Result;
use super::layout::{self, Account};
use colestore_engine::{Bytes, Snapshot};

/// Takes a key and its value.
pub type Visit<'a> = dyn FnMut(&[u8], &[u8]) -> Result<()> + 'a;

/// The keys and values of one block's state.
pub trait Source: Sync {
    fn value(&self, key: &[u8]) -> Result<Option<Bytes>>;

    /// Visits the live keys with this prefix, in order, and at most `limit` of them.
    fn scan_up_to(&self, prefix: &[u8], limit: Option<u64>, visit: &mut Visit<'_>) -> Result<()>;

    /// Says that these keys will soon be read. A source may ignore that.
    fn expect_reads(&self, _keys: &mut dyn Iterator<Item = Vec<u8>>) {}

    /// Visits all live keys with this prefix, in order.
    fn visit(&self, prefix: &[u8], visit: &mut Visit<'_>) -> Result<()> {
        self.scan_up_to(prefix, None, visit)
    }

    /// Fails if this is only part of a state dump.
    fn require_complete(&self) -> Result<()> {
        self.value(&layout::INCOMPLETE_KEY)?.map_or(Ok(()), |value| Err(layout::incomplete_error(&value)))
    }

    fn account(&self, address: Address) -> Result<Option<Account>> {
        let key = layout::account_key(address);
        self.value(&key)?.map(|value| layout::account_at(&key, &value)).transpose()
    }

    fn slot(&self, address: Address, slot: U256) -> Result<U256> {
        let key = layout::slot_key(address, slot);
        self.value(&key)?.map_or(Ok(U256::ZERO), |value| layout::slot_at(&key, &value))
    }

    /// The number and hash that are stored under `number`'s key, which it shares with every 256th block.
    fn block_hash(&self, number: u64) -> Result<Option<(u64, B256)>> {
        let key = layout::block_hash_key(number);
        self.value(&key)?.map(|value| layout::block_hash_at(&key, &value)).transpose()
    }
}

// Hidden, or it would show on the public page of `Snapshot`.
#[doc(hidden)]
impl Source for Snapshot {
    fn value(&self, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(self.get(key)?)
    }

    fn expect_reads(&self, keys: &mut dyn Iterator<Item = Vec<u8>>) {
        self.prefetch(keys);
    }

    fn scan_up_to(&self, prefix: &[u8], limit: Option<u64>, visit: &mut Visit<'_>) -> Result<()> {
        self.scan_prefix(prefix).take(limit.map_or(usize::MAX, |limit| limit as usize)).try_for_each(|pair| {
            let (key, value) = pair?;
            visit(&key, &value)
        })
    }
}
