//! Results go to stdout, as text or as JSON; notes go to stderr. Neither panics when its pipe is closed.

pub(super) mod error;
pub(super) mod progress;

use std::fmt::Display;
use std::io::{self, BufWriter, Stdout, Write};

use serde_json::{Value, json};

use super::{Failure, Result};
use crate::{Digest, Height};
use colestore_text::{Escaped, EscapedJson};

/// Buffered stdout. It is flushed when the command returns; a command that runs on calls `flush` itself.
pub(crate) struct Output {
    json: bool,
    stdout: BufWriter<Stdout>,
}

impl Output {
    pub(super) fn new(json: bool) -> Self {
        Self { json, stdout: BufWriter::with_capacity(64 << 10, io::stdout()) }
    }

    /// One result: `text` and a line break, or with `--json` one line of JSON. The caller escapes untrusted text.
    pub(crate) fn result(&mut self, text: impl Display, json: impl FnOnce() -> Value) -> Result<()> {
        if self.json { self.json_line(&json()) } else { self.line(text) }
    }

    /// One result with named parts: aligned `name  value` lines, or with `--json` one line of JSON.
    pub(crate) fn table(&mut self, rows: &[(&str, String)], json: impl FnOnce() -> Value) -> Result<()> {
        if self.json {
            return self.json_line(&json());
        }
        let width = rows.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
        rows.iter().try_for_each(|(name, value)| self.line(format_args!("{name:width$}  {}", Escaped(value))))
    }

    /// Writes a piece of a file whose format is fixed, so that `--json` makes no difference.
    pub(crate) fn write(&mut self, piece: impl Display) -> Result<()> {
        write!(self.stdout, "{piece}").map_err(Failure::of_stdout)
    }

    /// Whether `--json` was given.
    pub(crate) fn is_json(&self) -> bool {
        self.json
    }

    fn json_line(&mut self, value: &Value) -> Result<()> {
        self.line(EscapedJson(&value.to_string()))
    }

    fn line(&mut self, line: impl Display) -> Result<()> {
        writeln!(self.stdout, "{line}").map_err(Failure::of_stdout)
    }

    pub(crate) fn flush(&mut self) -> Result<()> {
        self.stdout.flush().map_err(Failure::of_stdout)
    }
}

pub(super) fn print_block(out: &mut Output, height: Option<Height>, digest: Digest) -> Result<()> {
    let rows = [("height", or_none(height)), ("digest", digest.to_string())];
    out.table(&rows, || json!({"height": height, "digest": digest.to_string()}))
}

pub(super) fn or_none(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "none".to_owned(), |value| value.to_string())
}

/// One line on stderr, escaped.
pub(crate) fn note(message: impl Display) {
    // With stderr gone there is nowhere left to complain.
    let _ = io::stderr().write_all(format!("{}\n", Escaped(&message.to_string())).as_bytes());
}
