//! Reads the form of `geth dump --iterative`: a line `{"root": ...}`, then one account a line. The same
//! objects may also be pretty-printed, or in one array.
//!
//! Nothing is held whole, not even one line, since a contract can have more storage than there is memory. All that is
//! read goes into a sorter, as the store's keys and values.

use std::collections::HashSet;
use std::fmt::Display;

use colestore_engine::MAX_VALUE_LEN;
use colestore_text::{Input, InputError, Lexer, Quoted, Sorter};
use revm::primitives::{Address, B256, Bytes, KECCAK_EMPTY, U256, keccak256};

use crate::error::sort_error;
use crate::layout::{self, Account};
use crate::root::Summary;
use crate::stated::{NO_ADDRESS, StatedHashes};
use crate::trie::Trie;
use crate::{Error, Result, scalar};

const FIELDS: [&str; 8] = ["root", "nonce", "balance", "code", "codeHash", "storage", "address", "key"];

/// The limit for a name, a number or a hash.
const MAX_SCALAR_LEN: usize = 80;

/// How many code hashes are remembered, so that code which many accounts share is not sorted once for each.
const RECENT_CODE_HASHES: usize = 1 << 16;

/// Whether a file that starts with `head` has this form.
pub(super) fn recognise(head: &[u8]) -> bool {
    let first_line = || -> Result<bool, InputError> {
        let mut lexer = Lexer::new(Input::new(head)?);
        lexer.eat(b'[')?;
        lexer.expect(b'{', "")?;
        loop {
            let name = lexer.string("", MAX_SCALAR_LEN)?.to_ascii_lowercase();
            // A dump in one object also has a `root`, and a genesis file a `nonce`.
            if name != "root" && name != "nonce" {
                return Ok(FIELDS.iter().any(|field| field.eq_ignore_ascii_case(&name)));
            }
            lexer.expect(b':', "")?;
            read_scalar(&mut lexer)?;
            if !lexer.eat(b',')? {
                return Ok(name == "root");
            }
        }
    };
    first_line().unwrap_or(false) && !String::from_utf8_lossy(head).contains("\"alloc\"")
}

/// All that the lines hold.
#[derive(Default)]
pub(super) struct Lines {
    /// The store's keys and values. Code may repeat, and so may an account if the file is faulty.
    pub(super) state: Sorter,
    /// Its root can be taken only once `state` has shown that no account repeats.
    pub(super) accounts: Trie,
    /// The accounts' number and balance.
    pub(super) summary: Summary,
    /// The state root that the file states, and its line.
    pub(super) root: Option<(B256, u64)>,
    recent_code: HashSet<B256>,
}

/// One line's fields.
#[derive(Default)]
struct Line {
    /// Which of `FIELDS` it has.
    seen: [bool; FIELDS.len()],
    address: Option<Address>,
    balance: U256,
    nonce: u64,
    code: Bytes,
    /// Slots and values, as 32 bytes each. They must wait for the address, which geth writes after them.
    slots: Option<Sorter>,
    stated: StatedHashes,
}

pub(super) fn read(input: Input<'_>) -> Result<Lines> {
    let mut lexer = Lexer::new(input);
    let mut lines = Lines::default();
    let is_array = lexer.eat(b'[')?;
    loop {
        lexer.peek()?;
        let number = lexer.line();
        let mut line = Line::default();
        read_object(&mut lexer, "an account in braces", |lexer, name| line.read_field(lexer, name))?;
        lines.add(line, number)?;
        let has_more = if is_array { lexer.eat(b',')? } else { lexer.peek()?.is_some() };
        if !has_more {
            break;
        }
    }
    if is_array {
        lexer.expect(b']', "',' or ']'")?;
    }
    if lexer.peek()?.is_some() {
        return Err(lexer.unexpected("the end of the file").into());
    }
    Ok(lines)
}

impl Lines {
    fn add(&mut self, line: Line, number: u64) -> Result<()> {
        let located = |cause: String| Error::from(InputError::at_line(number, cause));
        let Some(address) = line.address else {
            return match line.stated.storage_root.filter(|_| !line.seen[1..].contains(&true)) {
                Some(root) if self.root.is_none_or(|(earlier, _)| earlier == root) => {
                    self.root = Some((root, number));
                    Ok(())
                }
                Some(_) => Err(located("this is a second state root; a file can hold only one dump".to_owned())),
                None if line.stated.hashed_address.is_some() => Err(located(NO_ADDRESS.to_owned())),
                None => Err(located("the account has no `address`".to_owned())),
            };
        };
        let hashed_address = line.stated.check_address(address).map_err(located)?;
        let account = Account { nonce: line.nonce, balance: line.balance, code_hash: self.add_code(&line.code)? };
        line.stated.check_code(account.code_hash).map_err(located)?;
        let mut storage = Trie::default();
        if let Some(slots) = line.slots {
            self.add_slots(address, slots, &mut storage, located)?;
        }
        let storage_root = storage.take_root()?;
        line.stated.check_storage(storage_root).map_err(located)?;

        let mut value = Vec::new();
        layout::encode_account(&account, &mut value);
        self.state.push(&layout::account_key(address), &value).map_err(sort_error)?;
        self.summary.count(&account);
        self.accounts.add_account(hashed_address, &account, storage_root)
    }

    fn add_code(&mut self, code: &[u8]) -> Result<B256> {
        if code.is_empty() {
            return Ok(KECCAK_EMPTY);
        }
        if self.recent_code.len() == RECENT_CODE_HASHES {
            self.recent_code.clear();
        }
        let hash = keccak256(code);
        if self.recent_code.insert(hash) {
            self.state.push(&layout::code_key(hash), code).map_err(sort_error)?;
        }
        Ok(hash)
    }

    fn add_slots(
        &mut self,
        address: Address,
        slots: Sorter,
        storage: &mut Trie,
        located: impl Fn(String) -> Error,
    ) -> Result<()> {
        let mut slots = slots.finish().map_err(sort_error)?;
        let mut previous = None;
        while let Some((slot, value)) = slots.next_record().map_err(sort_error)? {
            let slot = U256::from_be_slice(slot);
            let value = U256::from_be_slice(value);
            if previous.replace(slot) == Some(slot) {
                return Err(located(format!("the slot {slot:#x} is listed twice; keep one")));
            }
            if !value.is_zero() {
                storage.add_slot(slot, value)?;
                let key = layout::slot_key(address, slot);
                self.state.push(&key, layout::encode_slot(value, &mut [0; 32])).map_err(sort_error)?;
            }
        }
        Ok(())
    }
}

impl Line {
    fn read_field(&mut self, lexer: &mut Lexer<'_>, name: &str) -> Result<()> {
        let Some(index) = FIELDS.iter().position(|field| field.eq_ignore_ascii_case(name)) else {
            let known = "an account has `address`, `balance`, `nonce`, `code` and `storage`";
            return Err(lexer.error(format_args!("unknown field {}; {known}", Quoted(name))).into());
        };
        let field = FIELDS[index];
        if std::mem::replace(&mut self.seen[index], true) {
            return Err(field_error(lexer, field, "this field is given twice; keep one"));
        }
        if lexer.peek()? == Some(b'n') {
            return match lexer.word("a value")? {
                "null" => Ok(()),
                _ => Err(field_error(lexer, field, "expected a value or null")),
            };
        }
        match field {
            "balance" => self.balance = read_number(lexer, field)?,
            "nonce" => self.nonce = read_number(lexer, field)?,
            "address" => self.address = Some(Address(read_string(lexer, field, scalar::fixed)?)),
            "key" => self.stated.hashed_address = Some(read_string(lexer, field, scalar::fixed)?),
            "root" => self.stated.storage_root = Some(read_string(lexer, field, scalar::fixed)?),
            "codeHash" => self.stated.code_hash = Some(read_string(lexer, field, scalar::fixed)?),
            "code" => {
                let code = scalar::bytes(lexer.string("code", MAX_VALUE_LEN)?);
                self.code = code.map_err(|cause| field_error(lexer, field, cause))?;
                if self.code.len() > MAX_VALUE_LEN {
                    return Err(field_error(lexer, field, "it is longer than the limit of 16 MiB"));
                }
            }
            _ => read_object(lexer, "the storage as an object", |lexer, slot| {
                let slot = scalar::word(slot).map_err(|cause| field_error(lexer, "a slot", cause))?;
                let value = read_string(lexer, "storage value", scalar::word)?;
                let slots = self.slots.get_or_insert_default();
                slots.push(&slot.to_be_bytes::<32>(), &value.to_be_bytes::<32>()).map_err(sort_error)
            })?,
        }
        Ok(())
    }
}

/// Calls `read_value` with each member's name, when the lexer stands before its value.
fn read_object<'a>(
    lexer: &mut Lexer<'a>,
    expected: &str,
    mut read_value: impl FnMut(&mut Lexer<'a>, &str) -> Result<()>,
) -> Result<()> {
    lexer.expect(b'{', expected)?;
    if lexer.eat(b'}')? {
        return Ok(());
    }
    let mut name = String::new();
    loop {
        lexer.string("name", MAX_SCALAR_LEN)?.clone_into(&mut name);
        lexer.expect(b':', "':' after a name")?;
        read_value(lexer, &name)?;
        if !lexer.eat(b',')? {
            return Ok(lexer.expect(b'}', "',' or '}'")?);
        }
    }
}

/// A string's contents, or a number as it is written.
fn read_scalar<'l>(lexer: &'l mut Lexer<'_>) -> Result<&'l str, InputError> {
    if lexer.peek()? == Some(b'"') { lexer.string("number", MAX_SCALAR_LEN) } else { lexer.word("a number") }
}

fn read_number<T: TryFrom<U256>>(lexer: &mut Lexer<'_>, field: &str) -> Result<T> {
    scalar::number(read_scalar(lexer)?).map_err(|cause| field_error(lexer, field, cause))
}

fn read_string<T>(lexer: &mut Lexer<'_>, field: &str, parse: fn(&str) -> Result<T, String>) -> Result<T> {
    parse(lexer.string(field, MAX_SCALAR_LEN)?).map_err(|cause| field_error(lexer, field, cause))
}

fn field_error(lexer: &mut Lexer<'_>, field: &str, cause: impl Display) -> Error {
    lexer.error(format_args!("{field}: {cause}")).into()
}
