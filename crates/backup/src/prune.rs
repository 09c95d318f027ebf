//! Drops old backups from the index, and then deletes the objects that it no longer leads to.
//!
//! Invariant: an object is deleted only if a durable index does not lead to it and calls it settled. No later index can
//! lead to such an object. So a prune may run beside a writer or another prune, and may be killed at any point.

use std::collections::HashMap;
use std::num::NonZeroUsize;

use colestore_engine::Height;

use crate::error::{Error, Result};
use crate::inspect::Listing;
use crate::layout::{Index, ObjectRef, Serial, Span};
use crate::objects::StoredIndex;
use crate::target::Target;

/// A writer replaces the index every few seconds, so a prune's own swap may take several tries.
const MAX_SWAPS: usize = 20;

/// What [`prune`] did.
#[derive(Clone, Debug)]
pub struct Pruned {
    /// What is left.
    pub listing: Listing,
    /// How many full snapshots were dropped.
    pub snapshots_dropped: u64,
    /// How many objects were deleted. That includes those of abandoned forks, and of backups that were cut short.
    pub objects_deleted: u64,
    /// Their bytes.
    pub bytes_freed: u64,
}

/// Keeps the last `keep` full snapshots and the blocks that follow them, and deletes the rest.
///
/// Drops nothing if an object of what is to be kept is missing or has another length, since the older backups may then
/// be the only whole ones.
pub fn prune(target: &Target, keep: NonZeroUsize) -> Result<Pruned> {
    target.check_writable()?;
    let mut stored = target.read_index()?;
    let dropped = stored.index.snapshots.len().saturating_sub(keep.get());
    if dropped > 0 {
        stored = drop_snapshots(target, stored, dropped)?;
    }
    // Also if nothing was dropped, since an earlier prune may have been killed before this step.
    target.copy_index(&stored.index)?;
    let (objects_deleted, bytes_freed) = sweep(target, &stored.index)?;
    Ok(Pruned { listing: Listing::of(&stored.index), snapshots_dropped: dropped as u64, objects_deleted, bytes_freed })
}

/// Drops the `count` oldest snapshots, and the blocks before the next.
fn drop_snapshots(target: &Target, stored: StoredIndex, count: usize) -> Result<StoredIndex> {
    let kept = &stored.index.snapshots[count..];
    let lowest = kept[0].block.height;
    check_present(target, &starting_at(target, &stored.index, lowest)?)?;
    for _ in 0..MAX_SWAPS {
        let current = target.read_index()?;
        // A fork or another prune may have dropped a snapshot that this prune counts on.
        if !kept.iter().all(|snapshot| current.index.snapshots.contains(snapshot)) {
            break;
        }
        if let Some(swapped) = target.swap_index(Some(&current), starting_at(target, &current.index, lowest)?)? {
            return Ok(swapped);
        }
    }
    Err(Error::Unavailable(format!("the backups in {target} changed during the prune; try again")))
}

fn starting_at(target: &Target, index: &Index, height: Height) -> Result<Index> {
    let mut index = index.clone();
    index.snapshots.retain(|snapshot| snapshot.block.height >= height);
    target.drop_blocks_until(&mut index.blocks, height)?;
    Ok(index)
}

fn check_present(target: &Target, index: &Index) -> Result<()> {
    let present: HashMap<String, u64> = target.list_objects()?.into_iter().collect();
    used_objects(target, index)?.iter().try_for_each(|(name, object)| {
        let fault = match present.get(name) {
            Some(bytes) if *bytes == object.bytes => return Ok(()),
            Some(_) => "it has another length",
            None => "it is missing",
        };
        target
            .blame(object, Err(format!("{fault}, so nothing was pruned; take a new full snapshot, and keep only that")))
    })
}

/// Every object that the index leads to, by its name.
fn used_objects(target: &Target, index: &Index) -> Result<HashMap<String, ObjectRef>> {
    let mut used = Vec::new();
    for snapshot in &index.snapshots {
        used.push(snapshot.list);
        used.extend(target.piece_list(snapshot)?.pieces);
    }
    let collect = |span: &Span| {
        used.push(span.object);
        true
    };
    target.walk(&index.blocks, collect, Err)?;
    Ok(used.into_iter().map(|object| (object.name(), object)).collect())
}

/// Deletes the settled objects that `index`, which is durable, does not lead to. Returns their number and their bytes.
pub(crate) fn sweep(target: &Target, index: &Index) -> Result<(u64, u64)> {
    let used = used_objects(target, index)?;
    let is_settled = |name: &str| Serial::of_name(name).is_some_and(|serial| serial < index.settled);
    let unused = target.list_objects()?.into_iter().filter(|(name, _)| is_settled(name) && !used.contains_key(name));
    let (names, sizes): (Vec<String>, Vec<u64>) = unused.unzip();
    target.delete_objects(&names)?;
    Ok((names.len() as u64, sizes.into_iter().fold(0, u64::saturating_add)))
}
