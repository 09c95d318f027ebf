//! Text as people save and type it: the one place that turns a user's file into UTF-8, and bytes into safe output.
//!
//! Only what a file marks is decoded (compression by its magic, an encoding by its byte-order mark or zero bytes).
//! Anything ambiguous is refused with the line, the cause and the remedy.

#![forbid(unsafe_code)]

mod container;
mod lines;
mod parse;
mod print;
mod reader;

pub use lines::{LineCounter, line_at};
pub use parse::{decode_hex, decode_hex_into, parse_bytes, parse_size, parse_u64, strip_hex_prefix};
pub use print::{Escaped, EscapedJson, Hex, Printable, Quoted, Size};
pub use reader::{TextReader, read_to_string};
