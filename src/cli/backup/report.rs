//! What the backup commands print. Each ends with what the target then holds.

use std::time::SystemTime;

use colestore_backup::{Created, Error, Listing, Pruned, Verified};
use colestore_text::Size;
use serde_json::{Value, json};

use crate::cli::args::params::params_json;
use crate::cli::output::or_none;
use crate::cli::{Failure, Output, Result};

type Row = (&'static str, String);

pub(super) fn listing(listing: &Listing, out: &mut Output) -> Result<()> {
    print(Vec::new(), json!({}), listing, out)
}

pub(super) fn created(created: &Created, out: &mut Output) -> Result<()> {
    let Created { listing, snapshots, blocks, bytes } = created;
    let rows = vec![("added", format!("{snapshots} snapshots and {blocks} blocks, in {}", Size(*bytes)))];
    print(rows, json!({"added_snapshots": snapshots, "added_blocks": blocks, "added_bytes": bytes}), listing, out)
}

pub(super) fn pruned(pruned: &Pruned, out: &mut Output) -> Result<()> {
    let Pruned { listing, snapshots_dropped, objects_deleted, bytes_freed } = pruned;
    let rows = vec![
        ("dropped", format!("{snapshots_dropped} snapshots")),
        ("freed", format!("{} in {objects_deleted} objects", Size(*bytes_freed))),
    ];
    let fields =
        json!({"snapshots_dropped": snapshots_dropped, "objects_deleted": objects_deleted, "bytes_freed": bytes_freed});
    print(rows, fields, listing, out)
}

/// Fails if there is damage, even when nobody reads the report.
pub(super) fn verified(verified: &Verified, out: &mut Output) -> Result<()> {
    let Verified { listing, objects, bytes, damage } = verified;
    let is_sound = damage.is_empty();
    let mut rows = vec![
        ("result", if is_sound { "ok" } else { "damaged" }.to_owned()),
        ("checked", format!("{} in {objects} objects", Size(*bytes))),
    ];
    rows.extend(damage.iter().map(|error| ("damage", error.to_string())));
    let places: Value = damage.iter().map(damage_json).collect();
    let printed =
        print(rows, json!({"ok": is_sound, "objects": objects, "bytes": bytes, "damage": places}), listing, out);
    if is_sound { printed } else { Err(Failure::no(format_args!("found {} damaged objects", damage.len()))) }
}

fn damage_json(error: &Error) -> Value {
    match error {
        Error::Damaged { object, cause } => json!({"object": object, "cause": cause}),
        other => json!({"object": null, "cause": other.to_string()}),
    }
}

/// Prints a command's own rows or JSON fields, and the listing's.
fn print(mut rows: Vec<Row>, mut fields: Value, listing: &Listing, out: &mut Output) -> Result<()> {
    let height = listing.newest.map(|(height, _)| height);
    let digest = listing.newest.map(|(_, digest)| digest.to_string());
    rows.extend(listing.covered.iter().map(|range| ("covered", format!("{} to {}", range.start(), range.end()))));
    rows.extend([("height", or_none(height)), ("digest", or_none(digest.as_ref()))]);
    rows.extend(listing.complete_at.map(|time| ("up to date", ago(time))));
    rows.extend(listing.snapshots.iter().map(|it| {
        ("snapshot", format!("{} {}, {}, taken {}", it.height, it.digest, Size(it.bytes), ago(it.taken_at)))
    }));
    rows.extend([("preset", listing.params.preset().to_string()), ("source", listing.source.clone())]);
    rows.extend(listing.writer.iter().map(|name| ("writer", name.clone())));

    let snapshots = listing.snapshots.iter().map(|it| {
        let taken_at = unix_seconds(it.taken_at);
        json!({"height": it.height, "digest": it.digest.to_string(), "bytes": it.bytes, "taken_at": taken_at})
    });
    fields["covered"] = listing.covered.iter().map(|range| json!({"from": range.start(), "to": range.end()})).collect();
    fields["height"] = height.into();
    fields["digest"] = digest.into();
    fields["complete_at"] = listing.complete_at.map(unix_seconds).into();
    fields["snapshots"] = snapshots.collect();
    fields["params"] = params_json(&listing.params);
    fields["source"] = listing.source.as_str().into();
    fields["writer"] = listing.writer.as_deref().into();
    out.table(&rows, || fields)
}

fn unix_seconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_secs())
}

/// In the largest unit of which at least two have passed.
fn ago(time: SystemTime) -> String {
    let seconds = time.elapsed().map_or(0, |since| since.as_secs());
    let units = [(86_400, "days"), (3_600, "hours"), (60, "minutes")];
    let (length, unit) = units.into_iter().find(|(length, _)| seconds >= 2 * length).unwrap_or((1, "s"));
    format!("{} {unit} ago", seconds / length)
}
