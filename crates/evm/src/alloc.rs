//! A state written out in JSON, as a map from addresses to accounts: a genesis `alloc`, the `accounts` of a chainspec or
//! a dump, or a test's pre-state.

use std::collections::{BTreeMap, HashSet};

use revm::primitives::{Address, B256, Bytes, KECCAK_EMPTY, U256, keccak256};

use super::Result;
use super::json::{Fields, Json};
use super::layout::{self, Account};
use super::scalar;
use super::stated::{NO_ADDRESS, StatedHashes};
use super::trie::Trie;
use colestore_engine::{Block, MAX_BLOCK_BYTES, MAX_VALUE_LEN};

/// The fields that make an account. A missing one is zero or empty.
const FIELDS: [&str; 5] = ["balance", "nonce", "code", "code_hash", "storage"];

/// What geth's dumps add to an account. All of it is checked.
const DUMP_FIELDS: [&str; 4] = ["address", "key", "root", "codeHash"];

/// A chainspec's description of a precompile, and the notes that development networks keep beside an account.
const IGNORED: [&str; 5] = ["builtin", "comment", "_comment", "privateKey", "secretKey"];

/// The least that an account and a slot add to a block. Counting them stops an oversized file early.
const MIN_ACCOUNT_BYTES: usize = 21 + 3 + 16;
const MIN_SLOT_BYTES: usize = 53 + 16;

/// An account's storage, with the slots that are listed as zero.
pub type Slots = BTreeMap<U256, U256>;

/// Code by its hash.
pub type Code = BTreeMap<B256, Bytes>;

/// What reading the accounts leaves besides the accounts themselves.
pub struct Alloc<'a> {
    pub code: Code,
    /// The nonces of 10 or more that are written without `0x`, which not all clients read as decimal.
    pub(super) decimal_nonces: Vec<Json<'a>>,
    /// The least size that a block of what was read would have.
    bytes: usize,
}

/// Visits the accounts in the file's order, holding one at a time.
///
/// An account may name one of `code` by its `code_hash`.
pub fn read<'a>(json: Json<'a>, code: Code, mut visit: impl FnMut(Address, Account, Slots)) -> Result<Alloc<'a>> {
    let mut alloc = Alloc { code, decimal_nonces: Vec::new(), bytes: 0 };
    let mut seen = HashSet::new();
    json.members(|name, value| {
        let address = parse_address(name).map_err(|cause| value.error(cause))?;
        let entry = alloc.account(address, value)?;
        if !seen.insert(address) {
            return Err(value.error("this address is listed twice; keep one"));
        }
        if let Some((account, slots)) = entry {
            visit(address, account, slots);
        }
        Ok(())
    })?;
    Ok(alloc)
}

fn parse_address(name: &str) -> Result<Address, String> {
    // geth names an account `pre(HASH)` if it does not know its address.
    scalar::fixed(name).map(Address).map_err(|cause| match name.starts_with("pre(") {
        true => NO_ADDRESS.to_owned(),
        false => format!("not an address: {cause}"),
    })
}

/// Checks what a dump states about an account besides the account itself.
fn check_dump_fields(fields: &Fields<'_>, address: Address, account: &Account, slots: &Slots) -> Result<()> {
    let stated = StatedHashes {
        hashed_address: fields.optional("key", Json::fixed)?,
        storage_root: fields.optional("root", Json::fixed)?,
        code_hash: fields.optional("codeHash", Json::fixed)?,
    };
    let located = |cause| fields.object().error(cause);
    if fields.optional("address", Json::address)?.is_some_and(|stated| stated != address) {
        return Err(located("`address` is not the address that the account is listed under".to_owned()));
    }
    if stated.hashed_address.is_some() {
        stated.check_address(address).map_err(located)?;
    }
    if stated.storage_root.is_some() {
        let mut trie = Trie::default();
        slots.iter().try_for_each(|(slot, value)| trie.add_slot(*slot, *value))?;
        stated.check_storage(trie.take_root()?).map_err(located)?;
    }
    stated.check_code(account.code_hash).map_err(located)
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

impl<'a> Alloc<'a> {
    /// `None` for an entry of a chainspec that only describes a precompile.
    fn account(&mut self, address: Address, json: Json<'a>) -> Result<Option<(Account, Slots)>> {
        self.count(MIN_ACCOUNT_BYTES, json)?;
        let fields = json.fields()?;
        if let Some(constructor) = fields.get("constructor") {
            return Err(
                constructor.error("a constructor is not run here; give the `code` and `storage` that it leaves")
            );
        }
        let known = |name: &str| {
            FIELDS.iter().chain(&DUMP_FIELDS).chain(&IGNORED).any(|known| known.eq_ignore_ascii_case(name))
        };
        if let Some((_, value)) = fields.iter().find(|(name, _)| !known(name)) {
            return Err(value.error("unknown field; an account has `balance`, `nonce`, `code` and `storage`"));
        }
        if fields.get("builtin").is_some() && FIELDS.iter().all(|name| fields.get(name).is_none()) {
            return Ok(None);
        }
        let mut account = Account {
            balance: fields.optional("balance", Json::number)?.unwrap_or_default(),
            nonce: fields.optional("nonce", Json::number)?.unwrap_or(0),
            code_hash: fields.optional("code", |code| self.add_code(code))?.unwrap_or(KECCAK_EMPTY),
        };
        self.decimal_nonces.extend(fields.get("nonce").filter(|nonce| account.nonce >= 10 && nonce.is_decimal()));
        if let Some(field) = fields.get("code_hash") {
            let hash = field.fixed()?;
            if fields.get("code").is_some() && hash != account.code_hash {
                return Err(field.error(format_args!("`code` has another hash, {}", account.code_hash)));
            } else if hash != KECCAK_EMPTY && !self.code.contains_key(&hash) {
                return Err(field.error("no code with this hash is given"));
            }
            account.code_hash = hash;
        }
        let slots = fields.optional("storage", |storage| self.storage(storage))?.unwrap_or_default();
        check_dump_fields(&fields, address, &account, &slots)?;
        Ok(Some((account, slots)))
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
            _ => Err(json.error(
                "the state is larger than the limit of one block, 256 MiB; give it as a dump with one account a line",
            )),
        }
    }
}
