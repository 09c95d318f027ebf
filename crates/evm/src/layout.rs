//! Where Ethereum's state lies among the store's keys. This is a stored format, and it enters the digest.
//!
//! | Key | Value |
//! |---|---|
//! | `01` address | The RLP list `[nonce, balance]`, or `[nonce, balance, code hash]` if the account has code. |
//! | `01` address slot | The slot's value, big-endian without leading zeros. A zero slot is absent. |
//! | `02` code hash | The code. It is never deleted, since accounts share it. |
//! | `03` block number modulo 256 | The number (8 bytes, big-endian), then that block's hash. |
//! | `01` alone | Only while a state dump is partly loaded: its state root, then the height that completes it (8 bytes). |
//!
//! So an account is followed by all its slots, in order. Each value has one encoding, and a slot exists only if its
//! account does. Keys that start with any other byte are free for the chain's own use.

use alloy_rlp::{Decodable, Encodable, Header};
use revm::primitives::{Address, B256, KECCAK_EMPTY, U256};
use revm::state::AccountInfo;

use super::{Error, Result};

#[doc(hidden)]
pub const ACCOUNTS: u8 = 1;
pub(super) const CODE: u8 = 2;
const BLOCK_HASHES: u8 = 3;

/// The key that marks a state as incomplete. It sorts before every account, so a scan of them meets it first.
pub(super) const INCOMPLETE_KEY: [u8; 1] = [ACCOUNTS];

/// An account without its code and storage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Account {
    /// The transactions it has sent, or the contracts it has created.
    pub nonce: u64,
    /// In wei.
    pub balance: U256,
    /// The Keccak-256 hash of its code, which is `KECCAK_EMPTY` if it has none.
    pub code_hash: B256,
}

impl Account {
    #[doc(hidden)]
    pub fn of(info: &AccountInfo) -> Self {
        // revm takes a zero hash to mean no code, too.
        let code_hash = if info.code_hash.is_zero() { KECCAK_EMPTY } else { info.code_hash };
        Self { nonce: info.nonce, balance: info.balance, code_hash }
    }

    #[doc(hidden)]
    pub fn info(self) -> AccountInfo {
        AccountInfo { nonce: self.nonce, balance: self.balance, ..AccountInfo::default() }
            .with_code_hash(self.code_hash)
    }

    pub(super) fn has_code(&self) -> bool {
        self.code_hash != KECCAK_EMPTY
    }
}

/// The key of an account, which is also the prefix of all its slots' keys.
pub fn account_key(address: Address) -> [u8; 21] {
    let mut key = [ACCOUNTS; 21];
    key[1..].copy_from_slice(address.as_slice());
    key
}

/// The key of a storage slot.
pub fn slot_key(address: Address, slot: U256) -> [u8; 53] {
    let mut key = [ACCOUNTS; 53];
    key[1..21].copy_from_slice(address.as_slice());
    key[21..].copy_from_slice(&slot.to_be_bytes::<32>());
    key
}

/// The key of the code that has this Keccak-256 hash.
pub fn code_key(code_hash: B256) -> [u8; 33] {
    let mut key = [CODE; 33];
    key[1..].copy_from_slice(code_hash.as_slice());
    key
}

#[doc(hidden)]
pub fn block_hash_key(number: u64) -> [u8; 2] {
    [BLOCK_HASHES, number as u8]
}

/// What a key under the accounts' prefix names: an account, or one of its slots.
pub(super) fn split_key(key: &[u8]) -> Result<(Address, Option<U256>)> {
    match key.len() {
        21 => Ok((Address::from_slice(&key[1..]), None)),
        53 => Ok((Address::from_slice(&key[1..21]), Some(U256::from_be_slice(&key[21..])))),
        _ => Err(Error::layout(key, "its length is neither an account's nor a slot's")),
    }
}

/// Replaces `out` with the account's value.
pub(super) fn encode_account(account: &Account, out: &mut Vec<u8>) {
    let code_hash = account.has_code().then_some(account.code_hash);
    let payload_length = account.nonce.length() + account.balance.length() + code_hash.map_or(0, |hash| hash.length());
    out.clear();
    Header { list: true, payload_length }.encode(out);
    account.nonce.encode(out);
    account.balance.encode(out);
    if let Some(hash) = code_hash {
        hash.encode(out);
    }
}

/// Decodes the value of an account's key, as a scan or a history gives it. `None` if it is not an account.
pub fn decode_account(mut value: &[u8]) -> Option<Account> {
    let fields = &mut Header::decode_bytes(&mut value, true).ok()?;
    let nonce = u64::decode(fields).ok()?;
    let balance = U256::decode(fields).ok()?;
    let code_hash = match fields.is_empty() {
        true => KECCAK_EMPTY,
        false => B256::decode(fields).ok().filter(|hash| *hash != KECCAK_EMPTY && !hash.is_zero())?,
    };
    (fields.is_empty() && value.is_empty()).then_some(Account { nonce, balance, code_hash })
}

/// The value of a slot that is not zero.
pub(super) fn encode_slot(value: U256, buffer: &mut [u8; 32]) -> &[u8] {
    *buffer = value.to_be_bytes();
    &buffer[32 - value.byte_len()..]
}

/// Decodes the value of a slot's key, as a scan or a history gives it. `None` if it is not a slot's value.
pub fn decode_slot(value: &[u8]) -> Option<U256> {
    (matches!(value, [1..=255, ..]) && value.len() <= 32).then(|| U256::from_be_slice(value))
}

#[doc(hidden)]
pub fn encode_block_hash(number: u64, hash: B256) -> Vec<u8> {
    [&number.to_be_bytes(), hash.as_slice()].concat()
}

pub(super) fn encode_incomplete(root: B256, last_height: u64) -> Vec<u8> {
    [root.as_slice(), &last_height.to_be_bytes()].concat()
}

/// The error for a state that has this value under [`INCOMPLETE_KEY`].
pub(super) fn incomplete_error(value: &[u8]) -> Error {
    match value.split_last_chunk() {
        Some((root, last_height)) if root.len() == 32 => Error::IncompleteState(u64::from_be_bytes(*last_height)),
        _ => Error::layout(&INCOMPLETE_KEY, "its value is not a state root and a height"),
    }
}

pub(super) fn account_at(key: &[u8], value: &[u8]) -> Result<Account> {
    decode_account(value).ok_or_else(|| Error::layout(key, "its value is not an account"))
}

pub(super) fn slot_at(key: &[u8], value: &[u8]) -> Result<U256> {
    decode_slot(value).ok_or_else(|| Error::layout(key, "its value is not 1 to 32 bytes without leading zeros"))
}

pub(super) fn block_hash_at(key: &[u8], value: &[u8]) -> Result<(u64, B256)> {
    match value.split_first_chunk() {
        Some((number, hash)) if hash.len() == 32 => Ok((u64::from_be_bytes(*number), B256::from_slice(hash))),
        _ => Err(Error::layout(key, "its value is not a block's number and hash")),
    }
}
