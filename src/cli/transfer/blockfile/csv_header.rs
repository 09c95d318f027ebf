//! Finds a CSV file's header below any title, and with it the separator and the columns.

use colestore_text::{Input, InputError, Quoted, parse_u64};

use super::Result;
use super::csv_record::Separator;

const NAMES: [&str; 4] = ["height", "key", "value", "op"];
const MARKS: [u8; 4] = *b",;\t|";
const MAX_TITLE_LINES: usize = 50;
const MAX_LINE_LEN: usize = 64 << 10;

pub(super) struct Header {
    pub(super) separator: Separator,
    pub(super) height: usize,
    pub(super) key: usize,
    pub(super) value: usize,
    pub(super) op: Option<usize>,
    /// Spaces line the columns up, so spaces around a key or value may or may not belong to it.
    pub(super) padded: bool,
}

impl Header {
    pub(super) fn find(input: &mut Input<'_>) -> Result<Self> {
        let mut titles = Vec::new();
        while titles.len() <= MAX_TITLE_LINES {
            while input.eat(b'\n')? || input.eat(b'\r')? {}
            let line = input.line();
            let mut bytes = Vec::new();
            let end = input.copy_until(|text| memchr::memchr2(b'\r', b'\n', text), &mut bytes, MAX_LINE_LEN)?;
            let text = String::from_utf8_lossy(&bytes).into_owned();
            if let Some(mark) = MARKS.into_iter().find(|mark| is_header(&text, *mark)) {
                let header = Self::parse(&text, mark).map_err(|cause| InputError::at_line(line, cause))?;
                return match titles.iter().find(|(_, title): &&(u64, String)| header.fits(title)) {
                    Some((row, _)) => {
                        Err(InputError::at_line(*row, format_args!("a write stands above the header on line {line}")))
                    }
                    None => Ok(header),
                };
            }
            titles.push((line, text));
            if end.is_none() {
                break;
            }
        }
        let (line, text) = titles.swap_remove(0);
        let expected = "JSON blocks, or a CSV header that names height, key and value";
        Err(InputError::at_line(line, format_args!("expected {expected}, but the file starts with {}", Quoted(&text))))
    }

    /// Whether the header names this column.
    pub(super) fn names(&self, column: usize) -> bool {
        [self.height, self.key, self.value].contains(&column) || self.op == Some(column)
    }

    /// The number of cells up to the last named one.
    pub(super) fn width(&self) -> usize {
        1 + self.height.max(self.key).max(self.value).max(self.op.unwrap_or(0))
    }

    fn parse(text: &str, mark: u8) -> Result<Self, String> {
        let cells: Vec<&str> = text.split(char::from(mark)).collect();
        let mut columns = [None; NAMES.len()];
        for (column, cell) in cells.iter().enumerate().filter(|(_, cell)| !name(cell).is_empty()) {
            let shown = Quoted(name(cell));
            let known = known(cell).ok_or_else(|| {
                format!("unknown column {shown}; correct or remove it: the columns are height, key, value and op")
            })?;
            if columns[known].replace(column).is_some() {
                return Err(format!("the column {shown} is given twice"));
            }
        }
        let required = |at: usize| columns[at].ok_or_else(|| format!("the header has no column \"{}\"", NAMES[at]));
        let spaced = cells[1..].iter().all(|cell| cell.is_empty() || cell.starts_with(' '));
        Ok(Self {
            separator: Separator { mark, spaced },
            height: required(0)?,
            key: required(1)?,
            value: required(2)?,
            op: columns[3],
            padded: cells.iter().any(|cell| cell.trim() != *cell),
        })
    }

    /// Whether a line looks like a write. Sorting a sheet can move its header below some.
    fn fits(&self, text: &str) -> bool {
        let cells: Vec<&str> = text.split(char::from(self.separator.mark)).map(name).collect();
        cells.len() >= self.width() && !cells[self.key].is_empty() && parse_u64(cells[self.height]).is_ok()
    }
}

/// A line with two known column names is the header. A misspelt third name is then reported as an unknown column.
fn is_header(text: &str, mark: u8) -> bool {
    text.split(char::from(mark)).filter_map(known).count() >= 2
}

fn known(cell: &str) -> Option<usize> {
    NAMES.iter().position(|known| known.eq_ignore_ascii_case(name(cell)))
}

fn name(cell: &str) -> &str {
    cell.trim_matches(|c: char| c.is_whitespace() || c == '"' || c == '\u{feff}')
}

/// Whether a row's height and key cells repeat the header, as in files that were joined.
pub(super) fn is_repeated(height: &str, key: &str) -> bool {
    known(height) == Some(0) && known(key) == Some(1)
}
