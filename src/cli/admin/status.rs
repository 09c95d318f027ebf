//! `status`.

use serde_json::{Value, json};

use super::retention::{describe_retention, kept_blocks};
use super::{damage_json, damage_row};
use crate::cli::args::params::{params_json, params_rows};
use crate::cli::output::or_none;
use crate::cli::target::open::{Access, StoreArgs};
use crate::cli::{Output, Result};
use crate::{CacheStatus, EraStatus, RunsStatus, Status};
use colestore_text::Size;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  colestore status state\n  colestore status http://127.0.0.1:7600 --json")]
pub(in crate::cli) struct Args {
    #[command(flatten)]
    store: StoreArgs,
}

pub(in crate::cli) fn run(args: Args, out: &mut Output) -> Result<()> {
    let status = args.store.open(Access::Read)?.status()?;
    let mut rows = vec![
        ("height", or_none(status.height)),
        ("digest", status.digest.to_string()),
        ("lowest read", or_none(status.lowest_read)),
        ("lowest rewind", or_none(status.lowest_rewind)),
        ("lowest proof", or_none(status.lowest_proof)),
        ("retention", describe_retention(status.retention)),
        ("reorg window", format!("{} blocks", status.reorg_window)),
        ("disk", format!("{} used, {} free", Size(status.disk_bytes), Size(status.disk_free_bytes))),
        ("io backend", status.io_backend.to_string()),
        ("pending merges", status.pending_merges.to_string()),
    ];
    rows.extend(status.levels.iter().map(|level| {
        ("level", format!("{}: {} runs, {} keys, {}", level.level, level.runs, level.keys, Size(level.bytes)))
    }));
    rows.extend(status.eras.iter().flat_map(era_rows));
    rows.extend(params_rows(&status.params));
    rows.extend(cache_rows(&status.cache));
    rows.extend(status.log_dir.iter().map(|dir| ("log dir", dir.display().to_string())));
    rows.extend(status.notices.iter().map(|notice| ("notice", notice.clone())));
    rows.extend(status.failure.iter().map(|failure| ("failure", failure.clone())));
    rows.extend(status.damage.iter().map(damage_row));
    out.table(&rows, || status_json(&status))
}

fn cache_rows(cache: &CacheStatus) -> [(&'static str, String); 2] {
    let size = format!("{} keys in {}", cache.value_keys, Size(cache.value_bytes));
    let warming = if cache.warming { ", warming" } else { "" };
    [
        ("cache", format!("{} used of {}", Size(cache.resident_bytes), Size(cache.budget_bytes))),
        ("value cache", format!("{size}, {} hits, {} misses{warming}", cache.value_hits, cache.value_misses)),
    ]
}

fn era_rows(eras: &EraStatus) -> [(&'static str, String); 5] {
    let runs = |part: RunsStatus| format!("{} runs, {} keys, {}", part.runs, part.keys, Size(part.bytes));
    let progress = format!("{} of about {} groups", eras.open_groups, eras.expected_groups);
    let closed = eras.open_index.checked_sub(1).map(|index| format!("{index}: {}", runs(eras.closed)));
    let kept = format!("{} are kept in {}", eras.kept_eras, Size(eras.kept_bytes));
    [
        ("open era", format!("{}: {progress}, {}", eras.open_index, runs(eras.open))),
        ("closed era", closed.unwrap_or_else(|| "none".to_owned())),
        ("bottom run", format!("{} keys, {}", eras.bottom.keys, Size(eras.bottom.bytes))),
        ("retired eras", format!("{}, of which {kept}", eras.retired_eras)),
        ("key directories", format!("{} in memory", Size(eras.directory_memory_bytes))),
    ]
}

fn eras_json(eras: &EraStatus) -> Value {
    let runs = |part: RunsStatus| json!({"runs": part.runs, "keys": part.keys, "bytes": part.bytes});
    json!({
        "open_index": eras.open_index,
        "open_groups": eras.open_groups,
        "expected_groups": eras.expected_groups,
        "open": runs(eras.open),
        "closed": runs(eras.closed),
        "bottom": runs(eras.bottom),
        "retired_eras": eras.retired_eras,
        "kept_eras": eras.kept_eras,
        "kept_bytes": eras.kept_bytes,
        "directory_memory_bytes": eras.directory_memory_bytes,
    })
}

fn status_json(status: &Status) -> Value {
    let levels = status.levels.iter();
    let levels = levels.map(|it| json!({"level": it.level, "runs": it.runs, "keys": it.keys, "bytes": it.bytes}));
    json!({
        "height": status.height,
        "digest": status.digest.to_string(),
        "lowest_read": status.lowest_read,
        "lowest_rewind": status.lowest_rewind,
        "lowest_proof": status.lowest_proof,
        "keep_blocks": kept_blocks(status.retention),
        "reorg_window": status.reorg_window,
        "disk_bytes": status.disk_bytes,
        "disk_free_bytes": status.disk_free_bytes,
        "io_backend": status.io_backend.to_string(),
        "pending_merges": status.pending_merges,
        "group_memory_bytes": status.group_memory_bytes,
        "levels": levels.collect::<Value>(),
        "eras": status.eras.as_ref().map(eras_json),
        "cache": {
            "budget_bytes": status.cache.budget_bytes,
            "resident_bytes": status.cache.resident_bytes,
            "hits": status.cache.hits,
            "misses": status.cache.misses,
            "evictions": status.cache.evictions,
            "page_reads": status.cache.page_reads,
            "value_keys": status.cache.value_keys,
            "value_bytes": status.cache.value_bytes,
            "value_hits": status.cache.value_hits,
            "value_misses": status.cache.value_misses,
            "warming": status.cache.warming,
        },
        "params": params_json(&status.params),
        "log_dir": status.log_dir.as_ref().map(|dir| dir.display().to_string()),
        "notices": status.notices,
        "failure": status.failure,
        "damage": damage_json(&status.damage),
    })
}
