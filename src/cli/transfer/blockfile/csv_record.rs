//! Splits CSV into rows, strictly.
//!
//! The `csv` crate does not suit here, for two reasons. It repairs stray quotes, which would change a key. And it forgets
//! which cells were quoted, which is all that tells SQL's NULL from an empty value.

use colestore_text::{Input, InputError};

use super::Result;
use crate::{MAX_KEY_LEN, MAX_VALUE_LEN};

/// Room for the longest key and value in hex, and the other cells.
const MAX_ROW_LEN: usize = 2 * (MAX_KEY_LEN + MAX_VALUE_LEN) + 4096;

/// The widest sheet that spreadsheets save.
const MAX_CELLS: usize = 16_384;

/// What stands between cells.
#[derive(Clone, Copy)]
pub(super) struct Separator {
    pub(super) mark: u8,
    /// The header has one space after every mark, which makes that space part of the separator.
    pub(super) spaced: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Cell<'a> {
    pub(super) text: &'a str,
    pub(super) quoted: bool,
}

/// One row. After an error it holds the cells that were complete.
#[derive(Default)]
pub(super) struct Record {
    pub(super) line: u64,
    /// The file ends in this row, without a line end.
    pub(super) ends_file: bool,
    text: Vec<u8>,
    /// Where each cell ends in `text`, and whether it was quoted.
    cells: Vec<(usize, bool)>,
}

impl Record {
    pub(super) fn len(&self) -> usize {
        self.cells.len()
    }

    pub(super) fn cell(&self, index: usize) -> Option<Cell<'_>> {
        let (end, quoted) = *self.cells.get(index)?;
        let start = index.checked_sub(1).map_or(0, |before| self.cells[before].0);
        Some(Cell { text: std::str::from_utf8(&self.text[start..end]).ok()?, quoted })
    }

    /// Whether the row has only separators and spaces.
    pub(super) fn is_blank(&self) -> bool {
        self.text.trim_ascii_start().is_empty()
    }

    /// Reads the next row. `false` at the end of the file.
    pub(super) fn read(&mut self, input: &mut Input<'_>, separator: Separator) -> Result<bool> {
        self.text.clear();
        self.cells.clear();
        self.ends_file = false;
        while input.eat(b'\n')? || input.eat(b'\r')? {}
        self.line = input.line();
        if input.peek()?.is_none() {
            return Ok(false);
        }
        loop {
            self.read_cell(input, separator)?;
            if !input.eat(separator.mark)? {
                self.ends_file = input.peek()?.is_none();
                return Ok(true);
            } else if self.len() == MAX_CELLS {
                return Err(InputError::at_line(
                    self.line,
                    format_args!("the row has more than the limit of {MAX_CELLS} cells"),
                ));
            }
        }
    }

    fn read_cell(&mut self, input: &mut Input<'_>, Separator { mark, spaced }: Separator) -> Result<()> {
        let at_end = |next: Option<u8>| next.is_none_or(|next| [mark, b'\r', b'\n'].contains(&next));
        if spaced && !self.cells.is_empty() && !input.eat(b' ')? {
            let next = input.peek()?;
            if !at_end(next) && next != Some(b'"') {
                let cause = "the header has a space after each separator and this row does not; remove those spaces";
                return Err(InputError::at_line(self.line, cause));
            }
        }
        let quoted = input.eat(b'"')?;
        if quoted {
            self.read_quoted(input)?;
            if !at_end(input.peek()?) {
                return Err(InputError::at_line(
                    self.line,
                    "text follows a closing quote; write a quote inside a cell as two quotes",
                ));
            }
        } else {
            input.copy_until(|text| memchr::memchr3(mark, b'\r', b'\n', text), &mut self.text, MAX_ROW_LEN)?;
            self.check_length()?;
        }
        self.cells.push((self.text.len(), quoted));
        Ok(())
    }

    fn read_quoted(&mut self, input: &mut Input<'_>) -> Result<()> {
        while input.copy_until(|text| memchr::memchr(b'"', text), &mut self.text, MAX_ROW_LEN)?.is_some() {
            input.consume(1);
            if !input.eat(b'"')? {
                return Ok(());
            }
            self.text.push(b'"');
        }
        self.check_length()?;
        Err(InputError::at_line(self.line, "a cell has no closing quote"))
    }

    fn check_length(&self) -> Result<()> {
        if self.text.len() <= MAX_ROW_LEN {
            return Ok(());
        }
        Err(InputError::at_line(
            self.line,
            "the row is too long: a value is over the limit of 16 MiB, or a quote is not closed",
        ))
    }
}
