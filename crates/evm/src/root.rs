//! Recomputes Ethereum's Merkle Patricia state root from the keys in order.
//!
//! An account's slots follow it, so one storage trie is open at a time. Code follows all accounts.

use std::collections::BTreeSet;

use alloy_trie::TrieAccount;
use revm::primitives::alloy_primitives::U512;
use revm::primitives::{Address, B256, keccak256};

use super::layout::{self, ACCOUNTS, Account, CODE};
use super::source::Source;
use super::trie::{AccountTrie, StorageTrie};
use super::{Error, Result};
use colestore_engine::{Block, Snapshot};

/// The state root that an Ethereum node would compute for this state. It is not the store's digest.
///
/// This scans every account, slot and contract, and fails if any code is missing or does not match its hash. A state
/// of more than about a million accounts is sorted in a temporary file under `TMPDIR`.
pub fn state_root(snapshot: &Snapshot) -> Result<B256> {
    Ok(summarise(snapshot)?.root)
}

#[derive(Clone, Copy, Debug)]
pub struct Summary {
    pub root: B256,
    pub accounts: u64,
    /// Wider than a balance, since test networks give several accounts the maximum.
    pub balance: U512,
}

pub fn summarise(source: &dyn Source) -> Result<Summary> {
    let mut builder = RootBuilder::default();
    source.visit(&[ACCOUNTS], &mut |key, value| builder.add_state(key, value))?;
    source.visit(&[CODE], &mut |key, value| builder.add_code(key, value))?;
    builder.finish()
}

/// For a block that holds a whole state: each account followed by its slots, and then the code.
pub fn summarise_block(block: &Block) -> Result<Summary> {
    let mut builder = RootBuilder::default();
    block.writes().try_for_each(|(key, value)| match key[0] {
        ACCOUNTS => builder.add_state(key, value.unwrap_or_default()),
        _ => builder.add_code(key, value.unwrap_or_default()),
    })?;
    builder.finish()
}

#[derive(Default)]
struct RootBuilder {
    accounts: AccountTrie,
    count: u64,
    balance: U512,
    /// The account whose slots are arriving.
    open: Option<(Address, Account)>,
    slots: StorageTrie,
    unseen_code: BTreeSet<B256>,
}

impl RootBuilder {
    fn add_state(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        match layout::split_key(key)? {
            (address, None) => {
                let account = layout::account_at(key, value)?;
                self.close()?;
                self.open = Some((address, account));
                self.balance += U512::from(account.balance);
                self.unseen_code.extend(account.has_code().then_some(account.code_hash));
            }
            (address, Some(slot)) if self.open.is_some_and(|(open, _)| open == address) => {
                self.slots.add(keccak256(slot.to_be_bytes::<32>()), &layout::slot_at(key, value)?)?;
            }
            _ => return Err(Error::layout(key, "it is a slot of an account that does not exist")),
        }
        Ok(())
    }

    fn add_code(&mut self, key: &[u8], code: &[u8]) -> Result<()> {
        let hash = keccak256(code);
        if key != layout::code_key(hash) {
            return Err(Error::layout(key, "its value is not the code with that hash"));
        }
        self.unseen_code.remove(&hash);
        Ok(())
    }

    fn close(&mut self) -> Result<()> {
        if let Some((address, Account { nonce, balance, code_hash })) = self.open.take() {
            let mut leaf = TrieAccount::default();
            (leaf.nonce, leaf.balance, leaf.code_hash) = (nonce, balance, code_hash);
            leaf.storage_root = self.slots.take_root()?;
            self.accounts.add(keccak256(address), &leaf)?;
            self.count += 1;
        }
        Ok(())
    }

    fn finish(mut self) -> Result<Summary> {
        self.close()?;
        if let Some(hash) = self.unseen_code.first() {
            return Err(Error::MissingCode(*hash));
        }
        Ok(Summary { root: self.accounts.take_root()?, accounts: self.count, balance: self.balance })
    }
}
