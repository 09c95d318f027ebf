//! Reads block files: JSON (lines, pretty-printed or one array) or CSV, told apart by their first character.
//!
//! Memory holds one block, and a block is handed out only when it is known to be whole. Keys and values end up in a
//! digest, so they are never trimmed, re-cased or guessed at: what could be read in two ways is refused.

mod csv;
mod csv_header;
mod csv_record;
mod input;
mod json;
mod json_lexer;
mod spreadsheet;

use std::io::Read;

use self::csv::CsvBlocks;
use self::input::Input;
use self::json::JsonBlocks;
use super::{Failure, Result};
use crate::{Block, MAX_KEY_LEN, MAX_VALUE_LEN};
use colestore_text::{Quoted, decode_hex_into, strip_hex_prefix};

/// A valid block, and the line where it starts.
pub(super) struct Entry {
    pub(super) block: Block,
    pub(super) line: u64,
}

/// The blocks of one file. Errors read "line N: cause".
pub(super) struct BlockFile<'a>(Format<'a>);

enum Format<'a> {
    Json(JsonBlocks<'a>),
    Csv(CsvBlocks<'a>),
}

impl<'a> BlockFile<'a> {
    /// `literal` accepts CSV cells that look as if a spreadsheet had reformatted them.
    pub(super) fn new(source: impl Read + Send + 'a, literal: bool) -> Result<Self> {
        let mut input = Input::new(source)?;
        Ok(Self(match input.first_visible()? {
            None | Some(b'{' | b'[') => Format::Json(JsonBlocks::new(input)),
            Some(_) => Format::Csv(CsvBlocks::new(input, literal)?),
        }))
    }

    /// The next block, or `None` at the end. Do not call it again after an error.
    pub(super) fn next(&mut self) -> Result<Option<Entry>> {
        match &mut self.0 {
            Format::Json(blocks) => blocks.next(),
            Format::Csv(blocks) => blocks.next(),
        }
    }
}

/// Reads `bytes` as a block file, and panics if a reader breaks its promises. For fuzzing; not part of the stable API.
pub fn fuzz_block_file(bytes: &[u8]) {
    let outcome = BlockFile::new(bytes, false).and_then(|mut file| {
        while let Some(entry) = file.next()? {
            entry.block.validate().expect("a reader hands out only valid blocks");
        }
        Ok(())
    });
    if let Err(failure) = outcome {
        assert!(!failure.message.contains(char::is_control), "unescaped input in {:?}", failure.message);
    }
}

fn bad(line: u64, cause: impl std::fmt::Display) -> Failure {
    Failure::bad_input(format_args!("line {line}: {cause}"))
}

/// Decodes a key into `out`.
fn decode_key(text: &str, out: &mut Vec<u8>) -> Result<(), String> {
    decode("key", text, out)?;
    match out.len() {
        1..=MAX_KEY_LEN => Ok(()),
        len => Err(format!("the key {} has {len} bytes, but must have 1 to {MAX_KEY_LEN}", Quoted(text))),
    }
}

/// Decodes a value into `out`.
fn decode_value(text: &str, out: &mut Vec<u8>) -> Result<(), String> {
    decode("value", text, out)?;
    match out.len() {
        0..=MAX_VALUE_LEN => Ok(()),
        len => Err(format!("the value has {len} bytes, but the limit is {MAX_VALUE_LEN} (16 MiB)")),
    }
}

fn decode(what: &str, text: &str, out: &mut Vec<u8>) -> Result<(), String> {
    out.clear();
    match strip_hex_prefix(text) {
        Some(digits) => decode_hex_into(digits, out)
            .map_err(|cause| format!("the {what} {} is not valid hex: {cause}", Quoted(text))),
        None if text.starts_with(char::is_whitespace) && strip_hex_prefix(text.trim_start()).is_some() => {
            Err(format!("the {what} {} could be hex or text; remove the space before it", Quoted(text)))
        }
        None => {
            out.extend_from_slice(text.as_bytes());
            Ok(())
        }
    }
}
