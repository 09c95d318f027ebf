//! Buffered text that knows its line.

use std::io::{self, BufRead, Read};

use crate::cli::{Failure, Result};
use colestore_text::{LineCounter, TextReader};

pub(super) struct Input<'a> {
    reader: TextReader<'a>,
    /// Whole characters, of which `used` bytes are consumed and `counted` are known to `lines`.
    chunk: Vec<u8>,
    used: usize,
    counted: usize,
    lines: LineCounter,
}

impl<'a> Input<'a> {
    pub(super) fn new(source: impl Read + Send + 'a) -> Result<Self> {
        let reader = TextReader::new(source).map_err(Failure::bad_input)?;
        Ok(Self { reader, chunk: Vec::new(), used: 0, counted: 0, lines: LineCounter::default() })
    }

    /// Some of the text that comes next; empty only at the end.
    #[inline]
    pub(super) fn rest(&mut self) -> Result<&[u8]> {
        if self.used == self.chunk.len() {
            self.refill().map_err(Failure::bad_input)?;
        }
        Ok(&self.chunk[self.used..])
    }

    #[inline]
    pub(super) fn peek(&mut self) -> Result<Option<u8>> {
        Ok(self.rest()?.first().copied())
    }

    #[inline]
    pub(super) fn consume(&mut self, len: usize) {
        self.used += len;
    }

    /// Consumes `byte` if it comes next.
    #[inline]
    pub(super) fn eat(&mut self, byte: u8) -> Result<bool> {
        let found = self.peek()? == Some(byte);
        self.used += usize::from(found);
        Ok(found)
    }

    /// Appends to `out` up to the byte that `find` points at, and returns that byte, unconsumed. Gives `None` at the
    /// end of the text, and as soon as `out` is longer than `limit`.
    #[inline]
    pub(super) fn copy_until(
        &mut self,
        find: impl Fn(&[u8]) -> Option<usize>,
        out: &mut Vec<u8>,
        limit: usize,
    ) -> Result<Option<u8>> {
        loop {
            let rest = self.rest()?;
            let len = find(rest).unwrap_or(rest.len());
            let (stop, ended) = (rest.get(len).copied(), rest.is_empty());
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
    pub(super) fn line(&mut self) -> u64 {
        self.lines.advance(&self.chunk[self.counted..self.used]);
        self.counted = self.used;
        self.lines.line()
    }

    /// The first byte that is not white space. Only chunks of nothing else are consumed.
    pub(super) fn first_visible(&mut self) -> Result<Option<u8>> {
        loop {
            let rest = self.rest()?;
            match rest.trim_ascii_start().first() {
                None if !rest.is_empty() => self.used = self.chunk.len(),
                first => return Ok(first.copied()),
            }
        }
    }

    fn refill(&mut self) -> io::Result<()> {
        self.line();
        self.reader.fill_buf()?.clone_into(&mut self.chunk);
        self.reader.consume(self.chunk.len());
        (self.used, self.counted) = (0, 0);
        Ok(())
    }
}
