//! What a block has read and changed of one account, and the writes that follow from it.
//!
//! A key is written exactly when its value after the block differs from its value before. So the writes, and with them
//! the digest, depend only on the two states: not on what was read, nor on what happened in between.
//!
//! # When the old storage goes
//!
//! A commit for each transaction and a bundle for the whole block must give the same writes. A commit says whether an
//! account was created, but a bundle does not: revm gives a created account the status `InMemoryChange`, and gives the
//! same to any changed account that had no nonce and no code. So the rule uses only what both can tell. An account
//! loses the storage that it had before the block if:
//!
//! - it was destroyed, or
//! - it had neither a nonce nor code, and now has both, as a new contract does. An EIP-7702 delegation is no such code.
//!
//! Under EIP-7610 no transaction creates a contract over storage, so the second case then has nothing to delete.

use revm::primitives::{Address, B256, U256, U256Map};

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
    /// Whether the storage from before the block is deleted.
    wiped: bool,
    /// Whether a transaction created the account. Its old slots then read as zero, as they do in revm's `State`.
    created: bool,
    slots: U256Map<Slot>,
}

#[derive(Default)]
struct Slot {
    /// The value in the store, once it has been read.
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
        self.slots.get(&slot).map(|slot| slot.now).or(self.hides_stored_slots().then_some(U256::ZERO))
    }

    fn hides_stored_slots(&self) -> bool {
        self.wiped || self.created || self.before == Some(None)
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

    /// Whether any slot is not zero now.
    pub(super) fn has_storage(&self, address: Address, source: &dyn Source) -> Result<bool> {
        let mut found = self.slots.values().any(|slot| !slot.now.is_zero());
        if !found && !self.hides_stored_slots() {
            // The scan must get past the account's own key, and past the slots that this block has cleared.
            let limit = 2 + self.slots.len() as u64;
            source.scan_up_to(&layout::account_key(address), Some(limit), &mut |key, _| {
                found |= layout::split_key(key)?.1.is_some_and(|slot| !self.slots.contains_key(&slot));
                Ok(())
            })?;
        }
        Ok(found)
    }

    pub(super) fn remove(&mut self) {
        self.wipe();
        self.after = Some(None);
    }

    pub(super) fn wipe(&mut self) {
        self.wiped = true;
        self.slots.clear();
    }

    pub(super) fn mark_created(&mut self) {
        self.created = true;
        self.slots.clear();
    }

    pub(super) fn set(&mut self, account: Account, slots: impl Iterator<Item = (U256, U256)>) {
        self.after = Some(Some(account));
        for (slot, value) in slots {
            self.slots.entry(slot).or_default().now = value;
        }
    }

    /// Applies the module's rule for an account that was not destroyed. Call it once, before `write`.
    pub(super) fn settle_storage(
        &mut self,
        address: Address,
        source: &dyn Source,
        is_delegation: impl FnOnce(B256) -> Result<bool>,
    ) -> Result<()> {
        let Some(Some(after)) = self.after.filter(|_| !self.wiped) else { return Ok(()) };
        let Some(before) = self.before(address, source)? else { return Ok(()) };
        if before.nonce > 0 || before.has_code() {
            // No transaction can create such an account. A caller who marks it as created is replacing its storage.
            self.wiped = self.created;
        } else if after.nonce > 0 && after.has_code() && !is_delegation(after.code_hash)? {
            self.wiped = true;
            self.slots.retain(|_, slot| slot.before != Some(slot.now));
        } else if self.created {
            // The old slots stay. To the contract they were zero, so storing a zero changed nothing.
            self.slots.retain(|_, slot| !slot.now.is_zero());
        }
        Ok(())
    }

    /// Adds the account's and its slots' writes to `block`. Returns the account's code hash if its code is new.
    pub(super) fn write(
        &mut self,
        address: Address,
        source: &dyn Source,
        scratch: &mut Vec<u8>,
        block: &mut Block,
    ) -> Result<Option<B256>> {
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
        let knows_all_stored_slots = self.wiped || before.is_none();
        for (&slot, &Slot { before, now }) in &self.slots {
            debug_assert!(after.is_some() || now.is_zero(), "a slot exists only if its account does");
            let before = match before {
                Some(value) => value,
                None if knows_all_stored_slots => U256::ZERO,
                None => source.slot(address, slot)?,
            };
            if now != before {
                let buffer = &mut [0; 32];
                let value = (!now.is_zero()).then(|| layout::encode_slot(now, buffer));
                block.write(&layout::slot_key(address, slot), value);
            }
        }
        let code_hash = after.filter(Account::has_code).map(|after| after.code_hash);
        Ok(code_hash.filter(|hash| before.is_none_or(|before| before.code_hash != *hash)))
    }
}

fn encoded<'a>(account: &Account, scratch: &'a mut Vec<u8>) -> &'a [u8] {
    layout::encode_account(account, scratch);
    scratch
}
