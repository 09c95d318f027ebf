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
use crate::chain::{account, funds};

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
        Ok(funds(&self.state(block)?, address)?.balance)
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
            return Ok(U64::from(funds(&self.state(block)?, address)?.nonce));
        }
        // The pool is locked first, so that a transaction that leaves it meanwhile is in the state that is read.
        let pool = self.chain.pool.lock();
        Ok(U64::from(pool.next_nonce(address, funds(&self.chain.head().state, address)?.nonce)))
    }

    pub(super) fn state(&self, block: Option<BlockId>) -> Result<Snapshot> {
        let head = self.chain.head();
        Ok(head.state.at(self.height_of(block, &head.state)?)?)
    }

    pub(super) fn state_and_header(&self, block: Option<BlockId>) -> Result<(Snapshot, Header)> {
        let head = self.chain.head();
        let mut height = self.height_of(block, &head.state)?;
        if block.is_some_and(|block| block.is_earliest()) {
            height = height.max(self.block_number(BlockNumberOrTag::Earliest, head.header.number)?);
        }
        if height == head.header.number {
            return Ok((head.state.clone(), head.header.clone()));
        }
        Ok((head.state.at(height)?, self.kept_record(height)?.block.header().clone()))
    }

    /// Here `earliest` is the lowest block that can be read from the state `newest`.
    pub(super) fn height_of(&self, block: Option<BlockId>, newest: &Snapshot) -> Result<u64> {
        let head = newest.height().unwrap_or(0);
        match block.unwrap_or_default() {
            BlockId::Number(BlockNumberOrTag::Earliest) => Ok(newest.lowest_read().unwrap_or(0)),
            BlockId::Number(number) => Ok(number.as_number().unwrap_or(head)),
            BlockId::Hash(hash) => {
                let record = wait(self.chain.history.by_hash(hash.block_hash, head))?;
                Ok(record.ok_or_else(|| Error::refused("header for hash not found"))?.block.number())
            }
        }
    }
}
