//! The pre-state or post-state of a test, held whole so that it can be looked up and compared.

use std::collections::BTreeMap;

use revm::primitives::Address;

use colestore_engine::{Block, Height};
use colestore_evm::Result;
use colestore_evm::alloc::{self, Code, Slots};
use colestore_evm::json::Json;
use colestore_evm::layout::Account;

pub(super) struct State {
    pub(super) accounts: BTreeMap<Address, (Account, Slots)>,
    pub(super) code: Code,
}

impl State {
    /// An account may name one of `code` by its `code_hash`.
    pub(super) fn parse(json: Json<'_>, code: Code) -> Result<Self> {
        let mut accounts = BTreeMap::new();
        let alloc =
            alloc::read(json, code, |address, account, slots| drop(accounts.insert(address, (account, slots))))?;
        Ok(Self { accounts, code: alloc.code })
    }

    /// The whole state, in the order of its keys.
    pub(super) fn block(&self, height: Height) -> Result<Block> {
        let mut block = Block::new(height);
        for (&address, (account, slots)) in &self.accounts {
            alloc::put_account(&mut block, address, account, slots);
        }
        alloc::put_code(&mut block, &self.code);
        block.validate()?;
        Ok(block)
    }
}
