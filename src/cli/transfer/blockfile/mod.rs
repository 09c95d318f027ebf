//! Reads block files: JSON (lines, pretty-printed or one array) or CSV.
//!
//! Memory holds one block, and a block is handed out only when it is known to be whole. Keys and values end up in a
//! digest, so they are never trimmed, re-cased or guessed at: what could be read in two ways is refused.

mod csv;
mod csv_header;
mod csv_record;
mod encoding;
mod json;
mod reader;
mod spreadsheet;

pub use self::reader::fuzz_block_file;
pub(in crate::cli) use self::reader::{BlockFile, ReadOptions, check_order};

/// A valid block, and the line where it starts.
pub(in crate::cli) struct Entry {
    pub(in crate::cli) block: crate::Block,
    /// The digest that the file says it gives.
    pub(in crate::cli) digest: Option<crate::Digest>,
    pub(in crate::cli) line: u64,
}

type Result<T, E = colestore_text::InputError> = std::result::Result<T, E>;
