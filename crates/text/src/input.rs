//! A user's file as buffered text, for a parser that consumes a few bytes at a time and must name the line of a fault.

use std::fmt::{self, Display};
use std::io::{self, BufRead, Read};

use crate::lines::LineCounter;
use crate::reader::TextReader;

pub(crate) type Result<T> = std::result::Result<T, InputError>;

/// Why a file cannot be read, usually as "line N: cause; remedy". The caller adds the file's name.
#[derive(Clone, Debug)]
pub struct InputError(pub String);

impl InputError {
    pub fn at_line(line: u64, cause: impl Display) -> Self {
        Self(format!("line {line}: {cause}"))
    }
}

impl Display for InputError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl From<io::Error> for InputError {
    fn from(error: io::Error) -> Self {
        Self(error.to_string())
    }
}

pub struct Input<'a> {
    reader: TextReader<'a>,
    /// The text that was read last. It never ends inside a character.
    chunk: Vec<u8>,
    /// How many bytes of `chunk` are consumed.
    used: usize,
    /// How many bytes of `chunk` `lines` has seen. It catches up with `used` only when the line is asked for.
    counted: usize,
    lines: LineCounter,
}

impl<'a> Input<'a> {
    pub fn new(source: impl Read + Send + 'a) -> Result<Self> {
        let reader = TextReader::new(source)?;
        Ok(Self { reader, chunk: Vec::new(), used: 0, counted: 0, lines: LineCounter::default() })
    }

    /// Some of the text that comes next; empty only at the end.
    #[inline]
    pub fn rest(&mut self) -> Result<&[u8]> {
        if self.used == self.chunk.len() {
            self.refill()?;
        }
        Ok(&self.chunk[self.used..])
    }

    #[inline]
    pub fn peek(&mut self) -> Result<Option<u8>> {
        Ok(self.rest()?.first().copied())
    }

    #[inline]
    pub fn consume(&mut self, len: usize) {
        self.used += len;
    }

    /// Consumes `byte` if it comes next.
    #[inline]
    pub fn eat(&mut self, byte: u8) -> Result<bool> {
        let found = self.peek()? == Some(byte);
        self.used += usize::from(found);
        Ok(found)
    }

    /// Appends to `out` up to the byte that `find` points at, and returns that byte, unconsumed. Gives `None` at the
    /// end of the text, and as soon as `out` is longer than `limit`.
    #[inline]
    pub fn copy_until(
        &mut self,
        find: impl Fn(&[u8]) -> Option<usize>,
        out: &mut Vec<u8>,
        limit: usize,
    ) -> Result<Option<u8>> {
        loop {
            let rest = self.rest()?;
            let len = find(rest).unwrap_or(rest.len());
            let stop = rest.get(len).copied();
            let ended = rest.is_empty();
            out.extend_from_slice(&rest[..len]);
            self.used += len;
            if ended || out.len() > limit {
                return Ok(None);
            } else if stop.is_some() {
                return Ok(stop);
            }
        }
    }

    /// The line of the next byte.
    pub fn line(&mut self) -> u64 {
        self.lines.advance(&self.chunk[self.counted..self.used]);
        self.counted = self.used;
        self.lines.line()
    }

    /// The first byte that is not white space. It is not consumed, but some of the white space before it may be.
    pub fn first_visible(&mut self) -> Result<Option<u8>> {
        loop {
            let rest = self.rest()?;
            match rest.trim_ascii_start().first() {
                None if !rest.is_empty() => self.used = self.chunk.len(),
                first => return Ok(first.copied()),
            }
        }
    }

    /// At least `len` bytes of what comes next, unless the text ends or has a fault before that. Nothing is consumed.
    pub fn look_ahead(&mut self, len: usize) -> &[u8] {
        while self.chunk.len() - self.used < len
            && let Ok(more @ [_, ..]) = self.reader.fill_buf()
        {
            self.chunk.extend_from_slice(more);
            let taken = more.len();
            self.reader.consume(taken);
        }
        &self.chunk[self.used..]
    }

    /// All the text that is left, or `None` if it has more than `limit` bytes.
    pub fn into_string(mut self, limit: usize) -> Result<Option<String>> {
        let mut bytes = Vec::new();
        self.copy_until(|_| None, &mut bytes, limit)?;
        let text = (bytes.len() <= limit).then(|| String::from_utf8(bytes));
        text.transpose().map_err(|error| InputError(error.to_string()))
    }

    fn refill(&mut self) -> io::Result<()> {
        self.line();
        self.reader.fill_buf()?.clone_into(&mut self.chunk);
        self.reader.consume(self.chunk.len());
        self.used = 0;
        self.counted = 0;
        Ok(())
    }
}
