//! A state written out in JSON, as a map from addresses to accounts: a genesis `alloc`, or a test's pre-state.

use std::collections::{BTreeMap, HashSet};

use revm::primitives::{Address, B256, Bytes, KECCAK_EMPTY, U256, keccak256};

use super::Result;
use super::json::Json;
use super::layout::{self, Account};
use super::scalar;
use colestore_engine::{Block, MAX_BLOCK_BYTES, MAX_VALUE_LEN};

const FIELDS: [&str; 5] = ["balance", "nonce", "code", "code_hash", "storage"];

/// Notes that geth's and Besu's development networks keep beside an account.
const NOTES: [&str; 4] = ["comment", "_comment", "privateKey", "secretKey"];

/// The least that an account and a slot add to a block. Counting them stops an oversized file early.
const MIN_ACCOUNT_BYTES: usize = 21 + 3 + 16;
const MIN_SLOT_BYTES: usize = 53 + 16;

/// An account's storage, with the slots that are listed as zero.
pub type Slots = BTreeMap<U256, U256>;

/// Code by its hash.
pub type Code = BTreeMap<B256, Bytes>;

/// Visits the accounts in the file's order, holding one at a time, and returns all code.
///
/// An account may name one of `code` by its `code_hash`.
pub fn read(json: Json<'_>, code: Code, mut visit: impl FnMut(Address, Account, Slots)) -> Result<Code> {
    let mut reader = Reader { code, bytes: 0 };
    let mut seen = HashSet::new();
    json.members(|name, value| {
        let address = scalar::fixed(name).map_err(|cause| value.error(format_args!("not an address: {cause}")))?;
        let (account, slots) = reader.account(value)?;
        if !seen.insert(address) {
            return Err(value.error("this address is listed twice; keep one"));
        }
        visit(Address(address), account, slots);
        Ok(())
    })?;
    Ok(reader.code)
}

/// Writes an account, then its slots. An empty account is part of the state; a zero slot is not.
pub fn put_account(block: &mut Block, address: Address, account: &Account, slots: &Slots) {
    let mut value = Vec::new();
    layout::encode_account(account, &mut value);
    block.put(layout::account_key(address), value);
    for (&slot, &value) in slots.iter().filter(|(_, value)| !value.is_zero()) {
        block.put(layout::slot_key(address, slot), layout::encode_slot(value, &mut [0; 32]));
    }
}

pub fn put_code(block: &mut Block, code: &Code) {
    for (&hash, code) in code {
        block.put(layout::code_key(hash), code);
    }
}

struct Reader {
    code: Code,
    /// The least that a block of what was read would have.
    bytes: usize,
}

impl Reader {
    fn account(&mut self, json: Json<'_>) -> Result<(Account, Slots)> {
        self.count(MIN_ACCOUNT_BYTES, json)?;
        let fields = json.fields()?;
        let known = |name: &str| FIELDS.iter().chain(&NOTES).any(|known| known.eq_ignore_ascii_case(name));
        if let Some((_, value)) = fields.iter().find(|(name, _)| !known(name)) {
            return Err(value.error("unknown field; an account has `balance`, `nonce`, `code` and `storage`"));
        }
        let mut account = Account {
            balance: fields.require("balance")?.number()?,
            nonce: fields.optional("nonce", Json::number)?.unwrap_or(0),
            code_hash: fields.optional("code", |code| self.add_code(code))?.unwrap_or(KECCAK_EMPTY),
        };
        if let Some(field) = fields.get("code_hash") {
            let hash = field.fixed()?;
            if fields.get("code").is_some() && hash != account.code_hash {
                return Err(field.error(format_args!("`code` has another hash, {}", account.code_hash)));
            } else if hash != KECCAK_EMPTY && !self.code.contains_key(&hash) {
                return Err(field.error("no code with this hash is given"));
            }
            account.code_hash = hash;
        }
        Ok((account, fields.optional("storage", |storage| self.storage(storage))?.unwrap_or_default()))
    }

    fn add_code(&mut self, json: Json<'_>) -> Result<B256> {
        let code = json.bytes()?;
        if code.len() > MAX_VALUE_LEN {
            return Err(json.error(format_args!("the code has {} bytes, but the limit is 16 MiB", code.len())));
        }
        let hash = keccak256(&code);
        let len = code.len();
        if len > 0 && self.code.insert(hash, code).is_none() {
            self.count(len, json)?;
        }
        Ok(hash)
    }

    fn storage(&mut self, json: Json<'_>) -> Result<Slots> {
        let mut slots = BTreeMap::new();
        json.members(|name, value| {
            self.count(MIN_SLOT_BYTES, value)?;
            let slot = scalar::word(name).map_err(|cause| value.error(format_args!("not a slot: {cause}")))?;
            match slots.insert(slot, value.word()?) {
                Some(_) => Err(value.error("this slot is listed twice; keep one")),
                None => Ok(()),
            }
        })?;
        Ok(slots)
    }

    fn count(&mut self, bytes: usize, json: Json<'_>) -> Result<()> {
        self.bytes += bytes;
        match self.bytes {
            0..=MAX_BLOCK_BYTES => Ok(()),
            _ => Err(json.error("the state is larger than the limit of one block, 256 MiB")),
        }
    }
}
