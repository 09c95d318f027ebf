//! `digest`, `get`, `scan` and `history`.

use std::fmt::{self, Display};

use clap::value_parser;
use serde_json::json;

use crate::cli::args;
use crate::cli::target::open::{Access, StoreArgs};
use crate::cli::target::{Keys, Start};
use crate::cli::{Failure, Output, Result};
use crate::{Bytes, Height};
use colestore_text::{Hex, Printable};

/// How keys and values are printed.
#[derive(clap::Args, Clone, Copy)]
pub(in crate::cli) struct BytesFormat {
    /// Show printable keys and values as text instead of hex
    #[arg(long, help_heading = "Output")]
    text: bool,
}

pub(in crate::cli) struct FormattedBytes<'a> {
    bytes: &'a [u8],
    text: bool,
}

impl BytesFormat {
    /// A value for printing. The words `deleted` and `absent` stay in hex, since as text they stand for a missing value.
    pub(in crate::cli) fn value(self, bytes: &[u8]) -> FormattedBytes<'_> {
        FormattedBytes { bytes, text: self.text && bytes != b"deleted" && bytes != b"absent" }
    }

    /// A key for printing. One with a space stays in hex, since a space ends the key in a line of `scan`.
    pub(in crate::cli) fn key(self, bytes: &[u8]) -> FormattedBytes<'_> {
        FormattedBytes { bytes, text: self.text && !bytes.contains(&b' ') }
    }

    /// A value that more may follow on its line, so that both rules apply.
    pub(in crate::cli) fn word(self, bytes: &[u8]) -> FormattedBytes<'_> {
        FormattedBytes { bytes, text: self.key(bytes).text && self.value(bytes).text }
    }

    pub(in crate::cli) fn pair_json(self, key: &[u8], value: Option<&[u8]>) -> serde_json::Value {
        json!({"key": self.key(key).to_string(), "value": value.map(|value| self.value(value).to_string())})
    }

    pub(in crate::cli) fn print_version(self, out: &mut Output, height: Height, value: Option<&[u8]>) -> Result<()> {
        let json = || json!({"height": height, "value": value.map(|value| self.value(value).to_string())});
        match value {
            Some(value) => out.result(format_args!("{height} {}", self.value(value)), json),
            None => out.result(format_args!("{height} deleted"), json),
        }
    }
}

impl Display for FormattedBytes<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.text { Printable(self.bytes).fmt(f) } else { Hex(self.bytes).fmt(f) }
    }
}

#[derive(clap::Args)]
struct At {
    /// As of the end of block H [default: the newest]
    #[arg(long, value_name = "H", value_parser = args::height)]
    at: Option<Height>,
}

/// A range of heights that includes both ends.
#[derive(clap::Args)]
pub(in crate::cli) struct HeightRange {
    /// The first block of the range [default: the lowest readable]
    #[arg(long, value_name = "H", value_parser = args::height)]
    pub(in crate::cli) from: Option<Height>,

    /// The last block of the range [default: the newest]
    #[arg(long, value_name = "H", value_parser = args::height)]
    pub(in crate::cli) to: Option<Height>,
}

impl HeightRange {
    pub(in crate::cli) fn validate(&self) -> Result<()> {
        match self.from.zip(self.to) {
            Some((from, to)) if from > to => Err(Failure::bad_input(format_args!("--from {from} is above --to {to}"))),
            _ => Ok(()),
        }
    }
}

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  colestore digest state\n  colestore digest state --at 100")]
pub(in crate::cli) struct DigestArgs {
    #[command(flatten)]
    store: StoreArgs,
    #[command(flatten)]
    at: At,
}

pub(in crate::cli) fn digest(args: DigestArgs, out: &mut Output) -> Result<()> {
    let target = args.store.open(Access::Read)?;
    let (height, digest) = match args.at.at {
        Some(height) => (Some(height), target.block(height)?.digest),
        None => target.status().map(|status| (status.height, status.digest))?,
    };
    out.result(digest, || json!({"height": height, "digest": digest.to_string()}))
}

#[derive(clap::Args)]
#[command(after_help = "Exits with 1 if the key is absent.\n\n\
    Examples:\n  colestore get state 0x01ab\n  colestore get state alice --at 100 --text")]
pub(in crate::cli) struct GetArgs {
    #[command(flatten)]
    store: StoreArgs,
    /// 0x and hex, or text
    #[arg(value_parser = args::key)]
    key: Bytes,
    #[command(flatten)]
    at: At,
    #[command(flatten)]
    style: BytesFormat,
}

pub(in crate::cli) fn get(GetArgs { store, key, at, style }: GetArgs, out: &mut Output) -> Result<()> {
    let Some(value) = store.open(Access::Read)?.get(&key, at.at)? else {
        if out.is_json() {
            out.result("", || style.pair_json(&key, None))?;
        }
        return Err(Failure::no("the key is absent"));
    };
    out.result(style.value(&value), || style.pair_json(&key, Some(&value)))
}

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  colestore scan state --text\n  \
    colestore scan state --prefix 0xdac17f95 --at 100 --limit 10")]
pub(in crate::cli) struct ScanArgs {
    #[command(flatten)]
    store: StoreArgs,
    /// Only keys that start with P
    #[arg(long, value_name = "P", value_parser = args::bytes)]
    prefix: Option<Bytes>,
    /// Only this key and those above it, in either direction
    #[arg(long, value_name = "KEY", value_parser = args::key, conflicts_with = "prefix")]
    start: Option<Bytes>,
    /// Only keys below this one
    #[arg(long, value_name = "KEY", value_parser = args::key)]
    end: Option<Bytes>,
    /// Go from the highest key down
    #[arg(long)]
    reverse: bool,
    /// Stop after N keys
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    limit: Option<u64>,
    #[command(flatten)]
    at: At,
    #[command(flatten)]
    style: BytesFormat,
}

pub(in crate::cli) fn scan(args: ScanArgs, out: &mut Output) -> Result<()> {
    let ScanArgs { store, prefix, start, end, reverse, limit, at, style } = args;
    if start.is_some() && end.is_some() && start > end {
        return Err(Failure::bad_input("--start is above --end; it is the lower end, with --reverse too"));
    }
    let start = start.as_deref().map_or(Start::Prefix(prefix.as_deref().unwrap_or_default()), Start::From);
    store.open(Access::Read)?.scan(Keys { start, limit, end: end.as_deref(), reverse }, at.at, &mut |key, value| {
        out.result(format_args!("{} {}", style.key(key), style.value(value)), || style.pair_json(key, Some(value)))
    })
}

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  colestore history state alice --text\n  \
    colestore history state 0x01ab --from 100 --to 200")]
pub(in crate::cli) struct HistoryArgs {
    #[command(flatten)]
    store: StoreArgs,
    /// 0x and hex, or text
    #[arg(value_parser = args::key)]
    key: Bytes,
    #[command(flatten)]
    range: HeightRange,
    #[command(flatten)]
    style: BytesFormat,
}

pub(in crate::cli) fn history(HistoryArgs { store, key, range, style }: HistoryArgs, out: &mut Output) -> Result<()> {
    range.validate()?;
    let target = store.open(Access::Read)?;
    target.history(&key, range.from, range.to, &mut |height, value| style.print_version(out, height, value))
}
