//! The one place that turns a user's file into UTF-8 text, and bytes into output that is safe to print.
//!
//! Nothing is guessed. Compression is recognised by a file's first bytes, and UTF-16 by its byte-order mark or its zero
//! bytes. Anything ambiguous is refused with the line, the cause and the remedy.
//!
//! [`Sorter`] is here too, since the files that are read and written may be larger than memory.
//!
//! This crate is not a stable API: depend on `colestore`.

#![forbid(unsafe_code)]

mod container;
mod hex;
mod input;
mod json_lexer;
mod lines;
mod parse;
mod print;
mod reader;
mod sort;

pub use hex::{decode_hex, decode_hex_into, strip_hex_prefix};
pub use input::{Input, InputError};
pub use json_lexer::Lexer;
pub use lines::{LineCounter, line_at};
pub use parse::{parse_bytes, parse_size, parse_u64};
pub use print::{Escaped, EscapedJson, Hex, Printable, Quoted, Size};
pub use reader::{TextReader, read_to_string, too_large};
pub use sort::{Sorted, Sorter};
