//! What a block has read and changed of one account, and the writes that follow from it.
//!
//! A key is written exactly when its value after the block differs from its value before. So the writes, and with them
//! the digest, depend only on the two states: not on what was read, nor on what happened in between.

use revm::primitives::{Address, U256, U256Map};

use super::Result;
use super::layout::{self, Account};
use super::source::Source;
use colestore_engine::Block;

#[derive(Default)]
pub(super) struct Changes {
    /// The account before the block, once it has been read.
    before: Option<Option<Account>>,
    /// The account now, once it has been set.
    after: Option<Option<Account>>,
    /// Whether the storage from before the block is gone.
    wiped: bool,
    slots: U256Map<Slot>,
}

#[derive(Default)]
struct Slot {
    before: Option<U256>,
    now: U256,
}

impl Changes {
    /// The account now, if that is known without the store.
    pub(super) fn account(&self) -> Option<Option<Account>> {
        self.after.or(self.before)
    }

    /// The slot now, if that is known without the store.
    pub(super) fn slot(&self, slot: U256) -> Option<U256> {
        self.slots.get(&slot).map(|slot| slot.now).or(self.starts_blank().then_some(U256::ZERO))
    }

    fn starts_blank(&self) -> bool {
        self.wiped || self.before == Some(None)
    }

    pub(super) fn before(&mut self, address: Address, source: &dyn Source) -> Result<Option<Account>> {
        match self.before {
            Some(account) => Ok(account),
            None => Ok(*self.before.insert(source.account(address)?)),
        }
    }

    pub(super) fn load_slot(&mut self, address: Address, slot: U256, source: &dyn Source) -> Result<U256> {
        if let Some(value) = self.slot(slot) {
            return Ok(value);
        }
        let value = source.slot(address, slot)?;
        self.slots.insert(slot, Slot { before: Some(value), now: value });
        Ok(value)
    }

    pub(super) fn remove(&mut self) {
        self.wipe();
        self.after = Some(None);
    }

    pub(super) fn wipe(&mut self) {
        self.wiped = true;
        self.slots.clear();
    }

    pub(super) fn set(&mut self, account: Account, slots: impl Iterator<Item = (U256, U256)>) {
        self.after = Some(Some(account));
        for (slot, value) in slots {
            self.slots.entry(slot).or_default().now = value;
        }
    }

    /// Adds the account's and its slots' writes to `block`. Returns the account if it has code that it had not before.
    pub(super) fn write(
        &mut self,
        address: Address,
        source: &dyn Source,
        scratch: &mut Vec<u8>,
        block: &mut Block,
    ) -> Result<Option<Account>> {
        let Some(after) = self.after else { return Ok(None) };
        let before = self.before(address, source)?;
        let key = layout::account_key(address);
        if after != before {
            block.write(&key, after.map(|account| encoded(&account, scratch)));
        }
        if self.wiped && before.is_some() {
            source.visit(&key, &mut |key, value| {
                if let (_, Some(slot)) = layout::split_key(key)? {
                    self.slots.entry(slot).or_default().before = Some(layout::slot_at(key, value)?);
                }
                Ok(())
            })?;
        }
        for (&slot, &Slot { before, now }) in &self.slots {
            let before = match before {
                Some(value) => value,
                None if self.starts_blank() => U256::ZERO,
                None => source.slot(address, slot)?,
            };
            if now != before {
                let buffer = &mut [0; 32];
                block.write(
                    &layout::slot_key(address, slot),
                    (!now.is_zero()).then(|| layout::encode_slot(now, buffer)),
                );
            }
        }
        Ok(after.filter(|after| after.has_code() && before.is_none_or(|before| before.code_hash != after.code_hash)))
    }
}

fn encoded<'a>(account: &Account, scratch: &'a mut Vec<u8>) -> &'a [u8] {
    layout::encode_account(account, scratch);
    scratch
}
