//! Checks the hashes that a state dump states beside an account, which show whether any of the account is missing.

use alloy_trie::EMPTY_ROOT_HASH;
use revm::primitives::{Address, B256, KECCAK_EMPTY, keccak256};

/// Why an account that has only a hashed address cannot be loaded.
pub(super) const NO_ADDRESS: &str = "the dump has only the hash of this account's address, and the store needs the \
    address itself; dump a node that has recorded preimages since its genesis (geth's --cache.preimages)";

/// The fields `key`, `root` and `codeHash` of an account in geth's dumps. An error is a cause; the caller says where.
#[derive(Default)]
pub(super) struct StatedHashes {
    pub(super) hashed_address: Option<B256>,
    pub(super) storage_root: Option<B256>,
    pub(super) code_hash: Option<B256>,
}

impl StatedHashes {
    /// Returns the hash of the address.
    pub(super) fn check_address(&self, address: Address) -> Result<B256, String> {
        let hash = keccak256(address);
        match self.hashed_address.filter(|stated| *stated != hash) {
            None => Ok(hash),
            // Older versions of geth write zeros for an address that they do not know.
            Some(_) if address.is_zero() => Err(NO_ADDRESS.to_owned()),
            Some(stated) => Err(format!("`key` is {stated}, but the hash of the address is {hash}")),
        }
    }

    pub(super) fn check_storage(&self, root: B256) -> Result<(), String> {
        let Some(stated) = self.storage_root.filter(|stated| *stated != root) else { return Ok(()) };
        Err(match root {
            EMPTY_ROOT_HASH => "`root` shows that the account has storage, but none is given; dump it without \
                --nostorage, from a node that has recorded preimages"
                .to_owned(),
            _ => format!("`root` is {stated}, but the root of `storage` is {root}; slots are missing or changed"),
        })
    }

    pub(super) fn check_code(&self, hash: B256) -> Result<(), String> {
        let Some(stated) = self.code_hash.filter(|stated| *stated != hash) else { return Ok(()) };
        Err(match hash {
            KECCAK_EMPTY => {
                "`codeHash` shows that the account has code, but none is given; dump it without --nocode".into()
            }
            _ => format!("`codeHash` is {stated}, but the hash of `code` is {hash}"),
        })
    }
}
