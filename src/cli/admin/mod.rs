//! `init`, `rewind` and `check`.

pub(super) mod compare;
pub(super) mod retention;
pub(super) mod status;
pub(super) mod usage;

use std::path::PathBuf;

use serde_json::{Value, json};

use super::output::{or_none, print_block};
use super::{Failure, Output, Result, args};
use crate::Damage;
use crate::cli::args::params::{ParamArgs, params_json, params_rows};
use crate::cli::target::open::{Access, IoArgs, StoreArgs, report_notices, require_directory};
use crate::{Height, Options};
use colestore_text::Size;

#[derive(clap::Args)]
#[command(after_help = "All nodes of a chain must use the same parameters, since they are part of the digest.\n\n\
    Examples:\n  colestore init state\n  colestore init state --preset compact\n  colestore init state --hash sha256 --group-size 5000")]
pub(super) struct InitArgs {
    /// A directory that is missing or empty
    dir: PathBuf,
    #[command(flatten)]
    params: ParamArgs,
    #[command(flatten)]
    io: IoArgs,
}

pub(super) fn init(args: InitArgs, out: &mut Output) -> Result<()> {
    require_directory(&args.dir, "init")?;
    let store = args.io.apply(args.params.apply(Options::new())?).create(&args.dir)?;
    report_notices(&store);
    out.table(&params_rows(&store.params()), || params_json(&store.params()))
}

#[derive(clap::Args)]
#[command(after_help = "`status` shows the lowest height that can be reached.\n\n\
    Examples:\n  colestore rewind state --to 100")]
pub(super) struct RewindArgs {
    #[command(flatten)]
    store: StoreArgs,
    /// The block that becomes the newest
    #[arg(long, value_name = "H", value_parser = args::height)]
    to: Height,
}

pub(super) fn rewind(args: RewindArgs, out: &mut Output) -> Result<()> {
    let target = args.store.open(Access::Write)?;
    let newest = target.rewind(args.to)?;
    print_block(out, Some(newest.height), newest.digest)
}

#[derive(clap::Args)]
#[command(
    after_help = "Exits with 1 if it finds damage. It changes nothing. While a server has the store open, give its \
    URL: the server then checks it between its commits.\n\n\
    Examples:\n  colestore check state\n  colestore check http://127.0.0.1:7600"
)]
pub(super) struct CheckArgs {
    #[command(flatten)]
    store: StoreArgs,
}

pub(super) fn check(args: CheckArgs, out: &mut Output) -> Result<()> {
    let report = args.store.check()?;
    let mut rows = vec![
        ("height", or_none(report.height)),
        ("digest", or_none(report.digest)),
        ("checked", format!("{} files, {}", report.files, Size(report.bytes))),
    ];
    rows.extend(report.damage.iter().map(damage_row));
    rows.push(("result", if report.damage.is_empty() { "ok" } else { "damaged" }.to_owned()));
    let printed = out.table(&rows, || {
        json!({
            "ok": report.damage.is_empty(),
            "height": report.height,
            "digest": report.digest.map(|digest| digest.to_string()),
            "files": report.files,
            "bytes": report.bytes,
            "damage": damage_json(&report.damage),
        })
    });
    // Damage decides the exit code even if nobody reads the list.
    if report.damage.is_empty() {
        printed
    } else {
        Err(Failure::no("the store is damaged; restore it from a snapshot"))
    }
}

fn damage_row(damage: &Damage) -> (&'static str, String) {
    ("damaged", format!("{} at offset {}: {}", damage.path.display(), damage.offset, damage.cause))
}

fn damage_json(damage: &[Damage]) -> Value {
    damage.iter().map(|it| json!({"file": it.path.to_string_lossy(), "offset": it.offset, "cause": it.cause})).collect()
}
