//! `init`, `prune`, `retention`, `rewind` and `check`.

use std::path::PathBuf;

use clap::{ArgGroup, value_parser};
use serde_json::{Value, json};

use super::args::{self, Access, IoArgs, ParamArgs, StoreArgs, report_notices, require_directory};
use super::status::{describe_retention, kept_blocks, or_none, params_json, params_rows, print_block};
use super::{Failure, Output, Result, Target, note};
use crate::text::Size;
use crate::{Height, Options, Retention};

#[derive(clap::Args)]
#[command(after_help = "All nodes of a chain must use the same parameters, since they are part of the digest.\n\n\
    Examples:\n  colestore init state\n  colestore init state --hash sha256 --group-size 5000")]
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
#[command(
    after_help = "The digest does not change. Pruned history comes back only from a snapshot or a new import.\n\n\
    Examples:\n  colestore prune state --keep 128"
)]
pub(super) struct PruneArgs {
    #[command(flatten)]
    store: StoreArgs,
    /// Keep what is needed to answer for the last N blocks, from now on
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    keep: u64,
}

pub(super) fn prune(args: PruneArgs, out: &mut Output) -> Result<()> {
    let target = args.store.open(Access::Write)?;
    let before = target.status()?.retention;
    let report = target.prune(args.keep)?;
    report_raise(before, Retention::Blocks(args.keep), report.lowest_read);
    let rows = [("bytes freed", report.bytes_freed.to_string()), ("lowest read", or_none(report.lowest_read))];
    out.table(&rows, || json!({"bytes_freed": report.bytes_freed, "lowest_read": report.lowest_read}))
}

#[derive(clap::Args)]
#[command(group(ArgGroup::new("retention").required(true).args(["keep", "archive"])))]
#[command(after_help = "Unlike `prune`, this returns at once, and later merges free the space.\n\n\
    Examples:\n  colestore retention state --keep 100000\n  colestore retention state --archive")]
pub(super) struct RetentionChange {
    #[command(flatten)]
    store: StoreArgs,
    /// Keep the history of the last N blocks
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    keep: Option<u64>,
    /// Keep all history from now on
    #[arg(long)]
    archive: bool,
}

pub(super) fn retention(args: RetentionChange, out: &mut Output) -> Result<()> {
    let retention = args.keep.map_or(Retention::Archive, Retention::Blocks);
    let lowest = change_retention(&*args.store.open(Access::Write)?, retention)?;
    let rows = [("retention", describe_retention(retention)), ("lowest read", or_none(lowest))];
    out.table(&rows, || json!({"keep": args.keep, "lowest_read": lowest}))
}

/// Returns the lowest readable height.
pub(super) fn change_retention(target: &dyn Target, retention: Retention) -> Result<Option<Height>> {
    let before = target.status()?.retention;
    let lowest = target.set_retention(retention)?;
    report_raise(before, retention, lowest);
    Ok(lowest)
}

fn report_raise(before: Retention, after: Retention, lowest: Option<Height>) {
    let blocks = |retention| kept_blocks(retention).unwrap_or(u64::MAX);
    if let Some(lowest) = lowest.filter(|_| blocks(after) > blocks(before)) {
        note(format_args!("note: the longer retention takes effect from height {lowest}; what is pruned stays pruned"));
    }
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
#[command(after_help = "Exits with 1 if it finds damage. It changes nothing, and needs a store that no writer has \
    open.\n\nExamples:\n  colestore check state")]
pub(super) struct CheckArgs {
    /// The store's directory
    dir: PathBuf,
    #[command(flatten)]
    io: IoArgs,
}

pub(super) fn check(args: CheckArgs, out: &mut Output) -> Result<()> {
    require_directory(&args.dir, "check")?;
    let report = args.io.apply(Options::new()).check(&args.dir)?;
    let mut rows = vec![
        ("height", or_none(report.height)),
        ("digest", or_none(report.digest)),
        ("checked", format!("{} files, {}", report.files, Size(report.bytes))),
    ];
    let damage = report.damage.iter();
    rows.extend(
        damage.clone().map(|it| ("damaged", format!("{} at offset {}: {}", it.path.display(), it.offset, it.cause))),
    );
    rows.push(("result", if report.damage.is_empty() { "ok" } else { "damaged" }.to_owned()));
    let damage = damage.map(|it| json!({"file": it.path.to_string_lossy(), "offset": it.offset, "cause": it.cause}));
    let printed = out.table(&rows, || {
        json!({
            "ok": report.damage.is_empty(),
            "height": report.height,
            "digest": report.digest.map(|digest| digest.to_string()),
            "files": report.files,
            "bytes": report.bytes,
            "damage": damage.collect::<Value>(),
        })
    });
    // Damage decides the exit code even if nobody reads the list.
    if report.damage.is_empty() {
        printed
    } else {
        Err(Failure::no("the store is damaged; restore it from a snapshot"))
    }
}
