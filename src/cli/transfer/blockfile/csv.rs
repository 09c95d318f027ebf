//! Blocks as CSV: one write a row, in order of height.
//!
//! A block is known to be whole only once a row of a greater height, or the end of the file, is seen. So when a row's
//! height cannot be read, the block before it is not handed out either.

use colestore_text::{Input, InputError, Quoted, parse_u64};

use super::csv_header::{Header, is_repeated};
use super::csv_record::{Cell, Record};
use super::encoding::Decoder;
use super::spreadsheet::looks_reformatted;
use super::{Entry, Result};
use crate::{Block, Height};

/// How databases write NULL, when not in quotes.
const NULLS: [&str; 3] = ["\\N", "NULL", "null"];

pub(super) struct CsvBlocks<'a> {
    input: Input<'a>,
    header: Header,
    literal: bool,
    row: Record,
    /// The outcome of reading `row`, while that row waits to begin the next block.
    waiting: Option<Result<bool>>,
    /// The last row's line, if the file ends in a cell that may have been longer.
    cut_off_line: Option<u64>,
    pub(super) decoder: Decoder,
}

impl<'a> CsvBlocks<'a> {
    /// `literal` accepts cells that look as if a spreadsheet had reformatted them.
    pub(super) fn new(mut input: Input<'a>, decoder: Decoder, literal: bool) -> Result<Self> {
        let header = Header::find(&mut input)?;
        Ok(Self { input, header, literal, row: Record::default(), waiting: None, cut_off_line: None, decoder })
    }

    pub(super) fn next(&mut self) -> Result<Option<Entry>> {
        let mut entry: Option<Entry> = None;
        loop {
            let read = self.waiting.take().unwrap_or_else(|| self.read_row());
            let line = self.row.line;
            let height = self.height();
            if entry.as_ref().is_some_and(|entry| height.as_ref().is_ok_and(|height| *height > entry.block.height())) {
                self.waiting = Some(read);
                return Ok(entry);
            } else if !read? {
                return Ok(entry);
            } else if height.is_err() && self.is_filler() {
                continue;
            }
            let height = height.map_err(|cause| InputError::at_line(line, cause))?;
            let block = &mut entry.get_or_insert_with(|| Entry { block: Block::new(height), digest: None, line }).block;
            if height < block.height() {
                let InputError(cause) = out_of_order(line, height, block.height());
                let remedy = format!("block {height} may be committed without this row, so `rewind` below it first");
                return Err(InputError(format!("{cause}; {remedy}")));
            }
            self.write(block).map_err(|cause| InputError::at_line(line, cause))?;
        }
    }

    /// Reads only the heights, and fails at the first that is below an earlier one.
    pub(super) fn check_order(mut self, is_whole: bool) -> Result<()> {
        let mut highest = 0;
        while matches!(self.read_row(), Ok(true)) && (is_whole || !self.row.ends_file) {
            match self.height() {
                Ok(height) if height < highest => return Err(out_of_order(self.row.line, height, highest)),
                Ok(height) => highest = height,
                Err(_) => {}
            }
        }
        Ok(())
    }

    pub(super) fn cut_off_warning(&self) -> Option<String> {
        let line = self.cut_off_line?;
        Some(format!("line {line}: the last row has no line end, so the file may be cut off; check its last cell"))
    }

    /// Returns `false` at the end of the file.
    fn read_row(&mut self) -> Result<bool> {
        let found = self.row.read(&mut self.input, self.header.separator)?;
        if self.row.ends_file && !self.row.is_blank() {
            // A cut would show in a quoted cell, as a missing quote, and in an op, as an unknown word.
            let last = self.row.len() - 1;
            let is_quoted = self.row.cell(last).is_some_and(|cell| cell.quoted);
            if !is_quoted && [self.header.height, self.header.key, self.header.value].contains(&last) {
                self.cut_off_line = Some(self.row.line);
            }
        }
        Ok(found)
    }

    fn text(&self, column: usize) -> &str {
        self.row.cell(column).map_or("", |cell| cell.text)
    }

    fn height(&self) -> Result<Height, String> {
        parse_u64(self.text(self.header.height)).map_err(|cause| format!("the height {cause}"))
    }

    /// Whether the row is blank, or repeats the header.
    fn is_filler(&self) -> bool {
        self.row.is_blank() || is_repeated(self.text(self.header.height), self.text(self.header.key))
    }

    fn write(&mut self, block: &mut Block) -> Result<(), String> {
        let Self { header, row, .. } = &*self;
        let cells = row.cell(header.key).zip(row.cell(header.value));
        let Some((key, value)) = cells.filter(|_| row.len() >= header.width()) else {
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
        self.decoder.decode_key(text(self.header.key))?;
        if is_put {
            self.decoder.decode_value(text(self.header.value))?;
        }
        block
            .write(&self.decoder.key, is_put.then_some(&self.decoder.value))
            .validate()
            .map_err(|error| error.to_string())
    }

    fn is_put(&self, value: Cell<'_>) -> Result<bool, String> {
        let Some(op) = self.header.op.map(|column| self.text(column).trim()) else {
            // Quotes mark an empty string only where the export does not quote everything.
            let marked = value.quoted && self.row.cell(self.header.height).is_some_and(|height| !height.quoted);
            if value.text.is_empty() && !marked {
                let empty = self.decoder.empty_value();
                let remedy = format!("add an op column with put or delete, or write an empty value as {empty}");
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
        } else if (self.header.padded && self.decoder.keeps_spaces() && text.trim() != text)
            || text.trim_start_matches(' ').starts_with('"')
        {
            "has spaces around it that could be padding or data; remove them, or put the whole cell in double quotes"
        } else {
            return Ok(());
        };
        Err(format!("the {what} {} {doubt}", Quoted(text)))
    }
}

fn out_of_order(line: u64, height: Height, earlier: Height) -> InputError {
    InputError::at_line(line, format_args!("height {height} follows height {earlier}; sort the rows by height"))
}
