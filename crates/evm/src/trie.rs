//! The root of a Merkle Patricia trie whose leaves arrive in any order, in bounded memory.

use alloy_rlp::Encodable;
use alloy_trie::{EMPTY_ROOT_HASH, HashBuilder, Nibbles, TrieAccount};
use colestore_text::Sorter;
use revm::primitives::{B256, U256, keccak256};

use super::Result;
use super::error::sort_error;
use super::layout::Account;

/// The longest value of a leaf, which is an account's RLP.
const MAX_VALUE_LEN: usize = 110;

/// Collects leaves. Each key must be added only once.
#[derive(Default)]
pub(super) struct Trie {
    /// `None` until there is a leaf, since most accounts have no storage.
    leaves: Option<Sorter>,
}

impl Trie {
    #[allow(clippy::field_reassign_with_default, reason = "a feature of alloy-trie adds a field")]
    pub(super) fn add_account(&mut self, hashed_address: B256, account: &Account, storage_root: B256) -> Result<()> {
        let mut leaf = TrieAccount::default();
        leaf.nonce = account.nonce;
        leaf.balance = account.balance;
        leaf.code_hash = account.code_hash;
        leaf.storage_root = storage_root;
        self.add(hashed_address, &leaf)
    }

    /// A zero slot is no part of the trie.
    pub(super) fn add_slot(&mut self, slot: U256, value: U256) -> Result<()> {
        if value.is_zero() { Ok(()) } else { self.add(keccak256(slot.to_be_bytes::<32>()), &value) }
    }

    fn add(&mut self, key: B256, value: &impl Encodable) -> Result<()> {
        let mut rlp = [0; MAX_VALUE_LEN];
        value.encode(&mut &mut rlp[..]);
        self.leaves.get_or_insert_default().push(key.as_slice(), &rlp[..value.length()]).map_err(sort_error)
    }

    /// Leaves the trie empty.
    pub(super) fn take_root(&mut self) -> Result<B256> {
        let Some(leaves) = self.leaves.take() else { return Ok(EMPTY_ROOT_HASH) };
        let mut leaves = leaves.finish().map_err(sort_error)?;
        let mut builder = HashBuilder::default();
        while let Some((key, value)) = leaves.next_record().map_err(sort_error)? {
            builder.add_leaf(Nibbles::unpack(key), value);
        }
        Ok(builder.root())
    }
}

#[cfg(test)]
mod tests {
    use alloy_trie::root::state_root_unsorted;

    use super::*;

    #[test]
    #[allow(clippy::field_reassign_with_default, reason = "a feature of alloy-trie adds a field")]
    fn sorting_on_disk_does_not_change_the_root() {
        let leaf = |index: u64| {
            let mut account = TrieAccount::default();
            account.nonce = u64::MAX >> (index % 64);
            account.balance = U256::MAX >> (index % 256);
            (keccak256(index.to_be_bytes()), account)
        };
        for budget in [1, 5_000, 1 << 20] {
            let mut trie = Trie { leaves: Some(Sorter::with_budget(budget)) };
            for count in [600, 0, 7] {
                (0..count).map(leaf).for_each(|(key, account)| trie.add(key, &account).unwrap());
                assert_eq!(trie.take_root().unwrap(), state_root_unsorted((0..count).map(leaf)));
            }
        }
    }
}
