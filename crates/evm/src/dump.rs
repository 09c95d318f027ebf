//! Writes a state as `geth dump --iterative` does: a line with the state root, then one account a line.
//!
//! geth orders accounts by the hash of their address, and the root must be known before any is written. So one scan
//! computes the root while it feeds a sorter, and the lines are written from the sorter.

use std::fmt;

use colestore_text::{Hex, Sorter};
use revm::primitives::{Address, B256, hex};

use super::error::sort_error;
use super::layout;
use super::root::{Leaf, Summary, summarise_and_visit};
use super::source::Source;
use super::{Error, Result};

/// Passes the dump to `write` piece by piece, so that not even one account is held whole.
pub fn write_dump<E: From<Error>>(
    source: &dyn Source,
    mut write: impl FnMut(fmt::Arguments<'_>) -> Result<(), E>,
) -> Result<Summary, E> {
    // An account's record is keyed by its hashed address, and a slot's by that and the slot.
    let mut records = Sorter::default();
    let mut encoded = Vec::new();
    let summary = summarise_and_visit(source, &mut |leaf| {
        let pushed = match leaf {
            Leaf::Account { hashed_address, address, account, storage_root } => {
                layout::encode_account(&account, &mut encoded);
                records.push(&hashed_address[..], &[&address[..], &storage_root[..], &encoded].concat())
            }
            Leaf::Slot { hashed_address, slot, value } => {
                let key = [hashed_address.0, slot.to_be_bytes()];
                records.push(key.as_flattened(), layout::encode_slot(value, &mut [0; 32]))
            }
        };
        pushed.map_err(sort_error)
    })?;
    let mut records = records.finish().map_err(sort_error)?;

    write(format_args!("{{\"root\":\"{}\"}}\n", summary.root))?;
    while let Some((key, value)) = records.next_record().map_err(sort_error)? {
        let hashed_address = B256::from_slice(key);
        let address = Address::from_slice(&value[..20]);
        let storage_root = B256::from_slice(&value[20..52]);
        let account = layout::account_at(&layout::account_key(address), &value[52..])?;
        write(format_args!(
            r#"{{"balance":"{}","nonce":{},"root":"{storage_root}","codeHash":"{}""#,
            account.balance, account.nonce, account.code_hash
        ))?;
        if account.has_code() {
            let code = source.value(&layout::code_key(account.code_hash))?;
            write(format_args!(r#","code":"{}""#, Hex(&code.ok_or(Error::MissingCode(account.code_hash))?)))?;
        }
        let mut has_storage = false;
        while records.peek_key().is_some_and(|key| key.len() > 32)
            && let Some((key, value)) = records.next_record().map_err(sort_error)?
        {
            let before = if has_storage { "," } else { r#","storage":{"# };
            write(format_args!(r#"{before}"{}":"{}""#, Hex(&key[32..]), hex::encode(value)))?;
            has_storage = true;
        }
        let end_of_storage = if has_storage { "}" } else { "" };
        write(format_args!("{end_of_storage},\"address\":\"{address:#x}\",\"key\":\"{hashed_address}\"}}\n"))?;
    }
    Ok(summary)
}
