//! `prune` and `retention`, and how a retention is changed and shown.

use clap::{ArgGroup, value_parser};
use serde_json::json;

use crate::cli::output::or_none;
use crate::cli::target::open::{Access, StoreArgs};
use crate::cli::{Output, Result, Target, note};
use crate::{Height, Retention};

#[derive(clap::Args)]
#[command(
    after_help = "The digest does not change. Pruned history comes back only from a snapshot or a new import.\n\n\
    Examples:\n  colestore prune state --keep 128"
)]
pub(in crate::cli) struct PruneArgs {
    #[command(flatten)]
    store: StoreArgs,
    /// Keep what is needed to answer for the last N blocks, from now on
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    keep: u64,
}

pub(in crate::cli) fn prune(args: PruneArgs, out: &mut Output) -> Result<()> {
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
pub(in crate::cli) struct SetArgs {
    #[command(flatten)]
    store: StoreArgs,
    /// Keep the history of the last N blocks
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    keep: Option<u64>,
    /// Keep all history from now on
    #[arg(long)]
    archive: bool,
}

pub(in crate::cli) fn set(args: SetArgs, out: &mut Output) -> Result<()> {
    let retention = args.keep.map_or(Retention::Archive, Retention::Blocks);
    let lowest = change_retention(&*args.store.open(Access::Write)?, retention)?;
    let rows = [("retention", describe_retention(retention)), ("lowest read", or_none(lowest))];
    out.table(&rows, || json!({"keep_blocks": args.keep, "lowest_read": lowest}))
}

/// Returns the lowest readable height.
pub(in crate::cli) fn change_retention(target: &dyn Target, retention: Retention) -> Result<Option<Height>> {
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

/// `None` for an archive.
pub(in crate::cli) fn kept_blocks(retention: Retention) -> Option<u64> {
    match retention {
        Retention::Blocks(blocks) => Some(blocks),
        _ => None,
    }
}

pub(in crate::cli) fn describe_retention(retention: Retention) -> String {
    kept_blocks(retention).map_or_else(|| "archive".to_owned(), |blocks| format!("the last {blocks} blocks"))
}
