//! JSON tokens from a stream, each with a limit on its length.
//!
//! `serde_json` would hold a whole string, however long, before it could be refused. It is used only for escapes.

use std::fmt::Display;

use crate::input::{Input, InputError, Result};
use crate::print::Quoted;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
const MAX_WORD: usize = 80;

/// The most text that one byte can take: `\u0000`.
const ESCAPE_LEN: usize = 6;

pub struct Lexer<'a> {
    input: Input<'a>,
    /// The last string or word.
    token: Vec<u8>,
    /// Whether the last token was a comma.
    after_comma: bool,
}

impl<'a> Lexer<'a> {
    pub fn new(input: Input<'a>) -> Self {
        Self { input, token: Vec::new(), after_comma: false }
    }

    pub fn line(&mut self) -> u64 {
        self.input.line()
    }

    pub fn error(&mut self, cause: impl Display) -> InputError {
        InputError::at_line(self.line(), cause)
    }

    /// The first byte of the next token.
    #[inline]
    pub fn peek(&mut self) -> Result<Option<u8>> {
        loop {
            let skip = match self.input.rest()? {
                rest @ [b' ' | b'\t' | b'\r' | b'\n', ..] => rest.len() - rest.trim_ascii_start().len(),
                // Joining files leaves their byte-order marks in the middle.
                rest if rest.starts_with(BYTE_ORDER_MARK) => BYTE_ORDER_MARK.len(),
                rest => return Ok(rest.first().copied()),
            };
            self.input.consume(skip);
        }
    }

    /// Consumes a punctuation mark if it comes next.
    #[inline]
    pub fn eat(&mut self, mark: u8) -> Result<bool> {
        self.peek()?;
        let found = self.input.eat(mark)?;
        if found {
            self.after_comma = mark == b',';
        }
        Ok(found)
    }

    pub fn expect(&mut self, mark: u8, expected: &str) -> Result<()> {
        if self.eat(mark)? { Ok(()) } else { Err(self.unexpected(expected)) }
    }

    pub fn unexpected(&mut self, expected: &str) -> InputError {
        let hint = match self.input.rest() {
            Ok([b'}' | b']', ..]) if self.after_comma => "; JSON allows no comma before it",
            Ok([b'/' | b'#', ..]) => "; JSON has no comments",
            Ok([b'`', ..]) => "; remove the Markdown fence",
            _ => "",
        };
        let found = match self.input.rest() {
            Ok([]) => "the end of the file".to_owned(),
            Ok(rest) => {
                let text = String::from_utf8_lossy(&rest[..rest.len().min(MAX_WORD)]);
                Quoted(&text.chars().take_while(|c| !matches!(c, '\r' | '\n')).take(20).collect::<String>()).to_string()
            }
            Err(failure) => return failure,
        };
        self.error(format_args!("invalid JSON: expected {expected}, but found {found}{hint}"))
    }

    /// A string. It is refused early if it is too long to stand for `max_bytes`.
    pub fn string(&mut self, what: &str, max_bytes: usize) -> Result<&str> {
        if !self.eat(b'"')? {
            return Err(self.unexpected(&format!("a {what} in double quotes")));
        }
        let limit = (max_bytes + 1) * ESCAPE_LEN;
        let mut has_escapes = false;
        self.token.clear();
        loop {
            match self.input.copy_until(|text| memchr::memchr3(b'"', b'\\', b'\n', text), &mut self.token, limit)? {
                Some(b'"') => break self.input.consume(1),
                Some(b'\\') => {
                    has_escapes = true;
                    self.input.consume(1);
                    self.token.push(b'\\');
                    if let Some(mark @ (b'"' | b'\\')) = self.input.peek()? {
                        self.input.consume(1);
                        self.token.push(mark);
                    }
                }
                _ if self.token.len() > limit => {
                    return Err(self.error(format_args!("the {what} is longer than the limit of {max_bytes} bytes")));
                }
                _ => return Err(self.error(format_args!("invalid JSON: the {what} has no closing quote"))),
            }
        }
        if has_escapes || self.token.iter().fold(u8::MAX, |least, byte| least.min(*byte)) < b' ' {
            self.unescape(what)?;
        }
        self.token()
    }

    /// A number or a keyword, as written.
    pub fn word(&mut self, expected: &str) -> Result<&str> {
        let in_word = |byte: &u8| byte.is_ascii_alphanumeric() || b"+-.".contains(byte);
        if !self.peek()?.as_ref().is_some_and(in_word) {
            return Err(self.unexpected(expected));
        }
        self.after_comma = false;
        self.token.clear();
        self.input.copy_until(|text| text.iter().position(|byte| !in_word(byte)), &mut self.token, MAX_WORD)?;
        self.token()
    }

    fn unescape(&mut self, what: &str) -> Result<()> {
        self.token.insert(0, b'"');
        self.token.push(b'"');
        match serde_json::from_slice::<String>(&self.token) {
            Ok(text) => self.token = text.into_bytes(),
            Err(error) => {
                let error = error.to_string();
                let cause = error.split(" at line ").next().unwrap_or_default();
                return Err(self.error(format_args!("invalid JSON in the {what}: {cause}; write such bytes as 0x hex")));
            }
        }
        Ok(())
    }

    fn token(&mut self) -> Result<&str> {
        std::str::from_utf8(&self.token).map_err(|error| InputError::at_line(self.input.line(), error))
    }
}
