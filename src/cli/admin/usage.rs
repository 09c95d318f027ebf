//! `usage`: says which prefixes fill the store. They are sorted under `TMPDIR` if there are very many.

use colestore_engine::internal::Usage;
use colestore_text::Sorter;
use serde_json::json;

use crate::Bytes;
use crate::cli::query::read::BytesFormat;
use crate::cli::target::open::{Access, StoreArgs};
use crate::cli::{Failure, Output, Result, args};

#[derive(clap::Args)]
#[command(after_help = "\
Prints `PREFIX LIVE_KEYS LIVE_BYTES BYTES_WITH_HISTORY` for each prefix, with the most bytes first. It reads every key.

Examples:
  colestore usage state --text
  colestore usage state --depth 20 | head")]
pub(in crate::cli) struct Args {
    #[command(flatten)]
    store: StoreArgs,
    /// Only keys that start with P
    #[arg(long, value_name = "P", value_parser = args::bytes)]
    prefix: Option<Bytes>,
    /// Tell keys apart by this many bytes after P. With 0, there is one line for all
    #[arg(long, value_name = "N", default_value_t = 1)]
    depth: u16,
    #[command(flatten)]
    style: BytesFormat,
}

pub(in crate::cli) fn run(Args { store, prefix, depth, style }: Args, out: &mut Output) -> Result<()> {
    let cannot_sort = |error| Failure::failed(format_args!("cannot sort the prefixes: {error}"));
    let mut sorter = Sorter::default();
    store.open(Access::Read)?.usage(&prefix.unwrap_or_default(), depth, &mut |prefix, usage| {
        let Usage { live_keys, live_bytes, stored_bytes } = usage;
        let largest_first = [&(!stored_bytes).to_be_bytes(), prefix].concat();
        let prefix = style.key(prefix).to_string();
        let line = match out.is_json() {
            true => json!({"prefix": prefix, "live_keys": live_keys, "live_bytes": live_bytes, "bytes_with_history": stored_bytes})
                .to_string(),
            false => format!("{prefix} {live_keys} {live_bytes} {stored_bytes}"),
        };
        sorter.push(&largest_first, line.as_bytes()).map_err(cannot_sort)
    })?;
    let mut sorted = sorter.finish().map_err(cannot_sort)?;
    while let Some((_, line)) = sorted.next_record().map_err(cannot_sort)? {
        out.write(format_args!("{}\n", String::from_utf8_lossy(line)))?;
    }
    Ok(())
}
