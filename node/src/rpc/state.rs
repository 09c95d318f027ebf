//! Reads of accounts and slots, at the head or at a past block. A block that the store has pruned is an error.

use alloy_consensus::Header;
use alloy_eips::{BlockId, BlockNumberOrTag};
use alloy_primitives::{Address, B256, Bytes, KECCAK256_EMPTY, U64, U256};
use colestore::Snapshot;
use colestore::evm::{Database, layout};
use revm::DatabaseRef;
use serde::Deserialize;

use super::error::{Error, Result};
use super::{Api, wait};
use crate::chain::{account, nonce};

/// A storage slot: up to 32 bytes of hex.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub struct Slot(pub U256);

impl TryFrom<String> for Slot {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let digits = text.strip_prefix("0x").unwrap_or(&text);
        let slot = format!("{digits:0>64}").parse::<B256>().ok().filter(|_| !digits.contains(['x', 'X']));
        slot.map(|slot| Self(slot.into())).ok_or("a storage key is at most 32 bytes of hex")
    }
}

impl Api {
    pub(super) fn balance(&self, address: Address, block: Option<BlockId>) -> Result<U256> {
        Ok(account(&self.state(block)?, address)?.map_or(U256::ZERO, |account| account.balance))
    }

    pub(super) fn code(&self, address: Address, block: Option<BlockId>) -> Result<Bytes> {
        let state = self.state(block)?;
        let hash = account(&state, address)?.map_or(KECCAK256_EMPTY, |account| account.code_hash);
        Ok(state.get(layout::code_key(hash))?.unwrap_or_default().into())
    }

    pub(super) fn storage(&self, address: Address, Slot(slot): Slot, block: Option<BlockId>) -> Result<B256> {
        Ok(Database::new(&self.state(block)?).storage_ref(address, slot)?.into())
    }

    /// At `pending`, this counts the pool's transactions too.
    pub(super) fn transaction_count(&self, address: Address, block: Option<BlockId>) -> Result<U64> {
        if !block.is_some_and(|block| block.is_pending()) {
            return Ok(U64::from(nonce(&self.state(block)?, address)?));
        }
        // The pool is locked first, so that a transaction that leaves it meanwhile is in the state that is read.
        let pool = self.chain.pool.lock();
        Ok(U64::from(pool.next_nonce(address, nonce(&self.chain.head().state, address)?)))
    }

    pub(super) fn state(&self, block: Option<BlockId>) -> Result<Snapshot> {
        let head = self.chain.head();
        Ok(head.state.at(self.height_of(block, head.header.number)?)?)
    }

    pub(super) fn state_and_header(&self, block: Option<BlockId>) -> Result<(Snapshot, Header)> {
        let head = self.chain.head();
        let height = self.height_of(block, head.header.number)?;
        if height == head.header.number {
            return Ok((head.state.clone(), head.header.clone()));
        }
        Ok((head.state.at(height)?, self.kept_record(height)?.block.header().clone()))
    }

    pub(super) fn height_of(&self, block: Option<BlockId>, head: u64) -> Result<u64> {
        match block.unwrap_or_default() {
            BlockId::Number(number) => Ok(resolve(number, head)),
            BlockId::Hash(hash) => {
                let record = wait(self.chain.history.by_hash(hash.block_hash, head))?;
                Ok(record.ok_or_else(|| Error::refused("header for hash not found"))?.block.number())
            }
        }
    }
}

pub(super) fn resolve(number: BlockNumberOrTag, head: u64) -> u64 {
    match number {
        BlockNumberOrTag::Number(height) => height,
        BlockNumberOrTag::Earliest => 0,
        _ => head,
    }
}
