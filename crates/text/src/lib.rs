//! Text as people save and type it: the one place that turns a user's file into UTF-8, and bytes into safe output.
//!
//! Only what a file marks is decoded (compression by its magic, an encoding by its byte-order mark or zero bytes).
//! Anything ambiguous is refused with the line, the cause and the remedy.
//!
//! This crate is not a stable API: depend on `colestore`.

#![forbid(unsafe_code)]

mod container;
mod hex;
mod lines;
mod parse;
mod print;
mod reader;

pub use hex::{decode_hex, decode_hex_into, strip_hex_prefix};
pub use lines::{LineCounter, line_at};
pub use parse::{parse_bytes, parse_size, parse_u64};
pub use print::{Escaped, EscapedJson, Hex, Printable, Quoted, Size};
pub use reader::{TextReader, read_to_string};
