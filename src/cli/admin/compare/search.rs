//! Finds where two stores part, and what differs there. It only reads.

use std::collections::BTreeMap;
use std::thread;

use colestore_engine::internal::{BlockPart, Selection};

use crate::cli::target::{Keys, Start};
use crate::cli::{Exit, Failure, Result, Target};
use crate::{Bytes, Digest, Height, KeyRange};

pub(super) type Pair<'a> = [&'a dyn Target; 2];

/// What a block did to a key: nothing, a delete, or a put.
pub(super) type Write = Option<Option<Bytes>>;

/// The keys that one store may read ahead of the other, while their states are compared.
const READ_AHEAD: usize = 64;

/// The lowest height at which two stores are seen to have different digests.
#[derive(Clone, Copy)]
pub(super) struct Parting {
    pub(super) height: Height,
    /// Whether they are known to agree before it. Otherwise one of them lacks the block before.
    pub(super) is_first: bool,
}

pub(super) fn digests_at([first, second]: Pair<'_>, height: Height) -> Result<[Digest; 2]> {
    Ok([first.block(height)?.digest, second.block(height)?.digest])
}

/// Searches from `lowest` up to `differing`. Each digest covers the one before, so chains that have parted never meet again.
pub(super) fn find_parting(stores: Pair<'_>, mut lowest: Height, mut differing: Height) -> Result<Parting> {
    let mut is_first = starts_at(stores[0], lowest)? && starts_at(stores[1], lowest)?;
    while lowest < differing {
        let middle = lowest + (differing - lowest) / 2;
        match digests_at(stores, middle) {
            Ok([first, second]) if first != second => differing = middle,
            Err(failure) if !failure.pruned => return Err(failure),
            // They agree, or a server has pruned that block meanwhile.
            digests => {
                lowest = middle + 1;
                is_first = digests.is_ok();
            }
        }
    }
    Ok(Parting { height: differing, is_first })
}

/// Whether the store's chain never had a block below `height`.
fn starts_at(store: &dyn Target, height: Height) -> Result<bool> {
    match height.checked_sub(1).map(|before| store.block(before)) {
        None => Ok(true),
        Some(Ok(_)) => Ok(false),
        Some(Err(failure)) if failure.exit == Exit::NoSuchHeight => Ok(!failure.pruned),
        Some(Err(failure)) => Err(failure),
    }
}

/// The keys that the two blocks at `height` treat differently.
pub(super) fn differing_writes(stores: Pair<'_>, height: Height) -> Result<BTreeMap<Bytes, [Write; 2]>> {
    let mut writes = BTreeMap::<Bytes, [Write; 2]>::new();
    for (side, store) in stores.into_iter().enumerate() {
        store.export_blocks(Selection::Blocks { from: Some(height), to: Some(height) }, false, &mut |part, _| {
            if let BlockPart::Write { key, value, .. } = part {
                writes.entry(Bytes::copy_from_slice(key)).or_default()[side] = Some(value.map(Bytes::copy_from_slice));
            }
            Ok(())
        })?;
    }
    writes.retain(|_, [first, second]| first != second);
    Ok(writes)
}

/// The lowest key whose values after block `height` differ. If the stores agree up to a parting, only what has changed
/// since is read. Otherwise, or if a server is too old for that, both states are scanned.
pub(super) fn first_differing_key(stores: Pair<'_>, parting: Parting, height: Height) -> Result<Option<Bytes>> {
    let by_diffs = parting.height.checked_sub(1).filter(|_| parting.is_first).and_then(|agreed| {
        let read = |store: &dyn Target, visit: &mut VisitValue<'_>| {
            store.diff(&KeyRange::all(), agreed, Some(height), &mut |key, _, new| visit(key, new))
        };
        first_difference(stores, read).ok()
    });
    let scan = |store: &dyn Target, visit: &mut VisitValue<'_>| {
        store.scan(Keys::new(Start::Prefix(&[]), None), Some(height), &mut |key, value| visit(key, Some(value)))
    };
    by_diffs.map_or_else(|| first_difference(stores, scan), Ok)
}

type VisitValue<'a> = dyn FnMut(&[u8], Option<&[u8]>) -> Result<()> + 'a;

/// Has `read` visit keys in order on both stores at once, and returns the first for which they do not give the same.
fn first_difference(
    stores: Pair<'_>,
    read: impl Fn(&dyn Target, &mut VisitValue<'_>) -> Result<()> + Sync,
) -> Result<Option<Bytes>> {
    thread::scope(|scope| {
        let read = &read;
        let start = |store| {
            let (sender, values) = crossbeam_channel::bounded(READ_AHEAD);
            let reader = move || {
                let outcome = read(store, &mut |key, value| {
                    let sent = sender.send(Ok((Bytes::copy_from_slice(key), value.map(Bytes::copy_from_slice))));
                    sent.map_err(|_| Failure::failed("the comparison has ended"))
                });
                outcome.or_else(|failure| sender.send(Err(failure)))
            };
            thread::Builder::new().spawn_scoped(scope, reader).map(|_| values).map_err(Failure::failed)
        };
        let values = [start(stores[0])?, start(stores[1])?];
        loop {
            match [values[0].recv().ok().transpose()?, values[1].recv().ok().transpose()?] {
                [first, second] if first != second => {
                    return Ok(first.into_iter().chain(second).map(|(key, _)| key).min());
                }
                [None, _] => return Ok(None),
                _ => {}
            }
        }
    })
}
