//! `diff`.

use serde_json::json;

use super::read::{BytesFormat, HeightRange};
use crate::cli::target::open::{Access, StoreArgs};
use crate::cli::{Output, Result, args};
use crate::{Bytes, Height, KeyRange};

#[derive(clap::Args)]
#[command(
    after_help = "Prints `KEY OLD NEW` for each key whose values after the two blocks differ, with `absent` for none.\n\n\
    Examples:\n  colestore diff state --from 100 --to 200 --text\n  colestore diff state --from 100 --prefix 0xdac17f95"
)]
pub(in crate::cli) struct Args {
    #[command(flatten)]
    store: StoreArgs,
    /// The block after which the old values are read
    #[arg(long, value_name = "H", value_parser = args::height)]
    from: Height,
    /// The block after which the new values are read [default: the newest]
    #[arg(long, value_name = "H", value_parser = args::height)]
    to: Option<Height>,
    /// Only keys that start with P
    #[arg(long, value_name = "P", value_parser = args::bytes)]
    prefix: Option<Bytes>,
    #[command(flatten)]
    style: BytesFormat,
}

pub(in crate::cli) fn run(Args { store, from, to, prefix, style }: Args, out: &mut Output) -> Result<()> {
    HeightRange { from: Some(from), to }.validate()?;
    let range = KeyRange::prefix(prefix.unwrap_or_default());
    store.open(Access::Read)?.diff(&range, from, to, &mut |key, old, new| {
        let [old, new] = [old, new].map(|value| value.map(|value| style.word(value).to_string()));
        let [shown_old, shown_new] = [&old, &new].map(|value| value.as_deref().unwrap_or("absent"));
        let key = style.key(key);
        out.result(
            format_args!("{key} {shown_old} {shown_new}"),
            || json!({"key": key.to_string(), "old": old, "new": new}),
        )
    })
}
