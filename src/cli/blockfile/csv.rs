//! Blocks as CSV: one write a row, in order of height.
//!
//! A block is whole only once a row of a greater height, or the end of the file, is seen. So a bad row holds back the
//! block before it, unless its own height can be read.

use super::csv_header::{Header, is_repeated};
use super::csv_record::{Cell, Record};
use super::input::Input;
use super::spreadsheet::looks_reformatted;
use super::{Entry, bad, decode_key, decode_value};
use crate::cli::Result;
use crate::{Block, Height};
use colestore_text::{Quoted, parse_u64};

/// How databases write NULL, when not in quotes.
const NULLS: [&str; 3] = ["\\N", "NULL", "null"];

pub(super) struct CsvBlocks<'a> {
    input: Input<'a>,
    header: Header,
    literal: bool,
    row: Record,
    /// How reading `row` ended, if it belongs to the next block.
    unused: Option<Result<bool>>,
    key: Vec<u8>,
    value: Vec<u8>,
}

impl<'a> CsvBlocks<'a> {
    pub(super) fn new(mut input: Input<'a>, literal: bool) -> Result<Self> {
        let header = Header::find(&mut input)?;
        Ok(Self { input, header, literal, row: Record::default(), unused: None, key: Vec::new(), value: Vec::new() })
    }

    pub(super) fn next(&mut self) -> Result<Option<Entry>> {
        let mut entry: Option<Entry> = None;
        loop {
            let read = self.unused.take().unwrap_or_else(|| self.row.read(&mut self.input, self.header.separator));
            let (height, line) = (self.height(), self.row.line);
            if entry.as_ref().is_some_and(|entry| height.as_ref().is_ok_and(|height| *height > entry.block.height())) {
                self.unused = Some(read);
                return Ok(entry);
            } else if !read? {
                return Ok(entry);
            } else if height.is_err() && self.is_filler() {
                continue;
            }
            let height = height.map_err(|cause| bad(line, cause))?;
            let block = &mut entry.get_or_insert_with(|| Entry { block: Block::new(height), line }).block;
            if height < block.height() {
                let remedy = "sort the rows by height, and `rewind` below any block that was imported incomplete";
                return Err(bad(line, format_args!("height {height} follows height {}; {remedy}", block.height())));
            }
            self.write(block).map_err(|cause| bad(line, cause))?;
        }
    }

    fn text(&self, column: usize) -> &str {
        self.row.cell(column).map_or("", |cell| cell.text)
    }

    fn height(&self) -> Result<Height, String> {
        parse_u64(self.text(self.header.height)).map_err(|cause| format!("the height {cause}"))
    }

    fn is_filler(&self) -> bool {
        self.row.is_blank() || is_repeated(self.text(self.header.height), self.text(self.header.key))
    }

    fn write(&mut self, block: &mut Block) -> Result<(), String> {
        let Self { header, row, .. } = &*self;
        let (Some(key), Some(value), true) =
            (row.cell(header.key), row.cell(header.value), row.len() >= header.width())
        else {
            return Err(format!("the row has {} cells, but the header has {}", row.len(), header.width()));
        };
        if let Some(stray) = (0..row.len()).find(|at| !header.names(*at) && !self.text(*at).trim().is_empty()) {
            let shown = Quoted(self.text(stray));
            return Err(format!("{shown} is in no named column; put a cell that holds the separator in double quotes"));
        }
        let is_put = self.is_put(value)?;
        self.check("key", key)?;
        if is_put {
            self.check("value", value)?;
        }
        let text = |column| self.row.cell(column).map_or("", |cell| cell.text);
        decode_key(text(self.header.key), &mut self.key)?;
        if is_put {
            decode_value(text(self.header.value), &mut self.value)?;
        }
        block.write(&self.key, is_put.then_some(&self.value)).validate().map_err(|error| error.to_string())
    }

    fn is_put(&self, value: Cell<'_>) -> Result<bool, String> {
        let Some(op) = self.header.op.map(|column| self.text(column).trim()) else {
            // Quotes mark an empty string only where the export does not quote everything.
            let marked = value.quoted && self.row.cell(self.header.height).is_some_and(|height| !height.quoted);
            if value.text.is_empty() && !marked {
                let remedy = "add an op column with put or delete, or write an empty value as 0x";
                return Err(format!("an empty cell could be a delete or an empty value; {remedy}"));
            }
            return Ok(true);
        };
        if op.eq_ignore_ascii_case("put") {
            Ok(true)
        } else if !op.eq_ignore_ascii_case("delete") {
            Err(format!("the op is {}, but must be put or delete", Quoted(op)))
        } else if ["", "0x", "0X", "\\x"].contains(&value.text.trim()) || NULLS.contains(&value.text) {
            Ok(false)
        } else {
            Err(format!("a delete has the value {}; leave the cell empty", Quoted(value.text)))
        }
    }

    /// Refuses a cell whose bytes may not be the ones that its author meant.
    fn check(&self, what: &str, Cell { text, quoted }: Cell<'_>) -> Result<(), String> {
        let doubt = if !self.literal && looks_reformatted(text, self.header.separator.mark) {
            "looks mangled by a spreadsheet; export this column as text, or pass --literal if the cell is right"
        } else if quoted {
            return Ok(());
        } else if NULLS.contains(&text) {
            "could be SQL's NULL or text; use the op delete for a delete, or put the text in double quotes"
        } else if (self.header.padded && text.trim() != text) || text.trim_start_matches(' ').starts_with('"') {
            "has spaces around it that could be padding or data; remove them, or put the whole cell in double quotes"
        } else {
            return Ok(());
        };
        Err(format!("the {what} {} {doubt}", Quoted(text)))
    }
}
