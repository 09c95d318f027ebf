//! Streams a range of blocks, or a state as blocks, for `colestore export`. It holds one write at a time.
//!
//! A run is sorted by key, so it cannot give its blocks one by one. Each run that overlaps the range is read once, and
//! its writes are passed on in the order of their keys. The ends of its blocks follow. The receiver sorts by height.
//!
//! Invariants: blocks end in order of height, with no gap. All writes of a block come before its end. Once a block has
//! ended, no write comes until every block with a write so far has ended too.

use std::ops::{ControlFlow, RangeInclusive};

use colestore_runtime::Pages;

use crate::context::StoreContext;
use crate::run::Run;
use crate::state::State;
use crate::store::{BlockInfo, Snapshot};
use crate::{Error, Height};

/// A block of a state ends once it has this many bytes, counting `WRITE_BYTES` more for each write.
const STATE_BLOCK_BYTES: usize = 8 << 20;
const WRITE_BYTES: usize = 16;

/// What to stream.
#[derive(Clone, Copy, Debug)]
pub enum Selection {
    /// The live keys after a block, or after the newest. They come as blocks of about 8 MiB, the last of which has that
    /// block's height. If there are too many blocks for that, the first has height 0.
    State(Option<Height>),
    /// Committed blocks, with their metadata.
    Blocks {
        /// The first block. `None` is the lowest readable one.
        from: Option<Height>,
        /// The last block. `None` is the newest.
        to: Option<Height>,
    },
}

/// One piece of the stream.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs, reason = "the fields are plain")]
pub enum BlockPart<'a> {
    /// A write of the block at `height`. A value of `None` is a delete.
    Write { height: Height, key: &'a [u8], value: Option<&'a [u8]> },
    /// The block at `height` has no more writes.
    End { height: Height, metadata: &'a [u8] },
}

type Visit<'a, E> = dyn FnMut(BlockPart<'_>) -> Result<(), E> + 'a;

/// Passes the selection to `visit`, and returns the newest block that it covers: `None` for a store without blocks.
pub fn stream_blocks<E: From<Error>>(
    snapshot: &Snapshot,
    selection: Selection,
    visit: &mut Visit<'_, E>,
) -> Result<Option<BlockInfo>, E> {
    let (Selection::State(last) | Selection::Blocks { to: last, .. }) = selection;
    let Some(last) = last.or(snapshot.height()) else {
        // No block is committed, so this fails if a height was named.
        if let Selection::Blocks { from: Some(from), .. } = selection {
            snapshot.block(from)?;
        }
        return Ok(None);
    };
    let newest = snapshot.block(last)?;
    match selection {
        Selection::State(_) => stream_state(&snapshot.at(last)?, last, visit)?,
        Selection::Blocks { from, .. } => {
            stream_range(&snapshot.state, first_height(snapshot, from, last)?..=last, visit)?
        }
    }
    Ok(Some(newest))
}

fn first_height(snapshot: &Snapshot, from: Option<Height>, last: Height) -> Result<Height, Error> {
    let from = from.or(snapshot.lowest_read()).unwrap_or(0);
    match snapshot.block(from) {
        Ok(_) if from > last => {
            Err(Error::InvalidInput(format!("the range of heights ends at {last}, before its start at {from}")))
        }
        // Nothing was written before the first block, so nothing is missing there.
        Err(Error::BeforeFirstBlock { lowest, .. }) => Ok(lowest),
        found => found.map(|_| from),
    }
}

fn stream_state<E: From<Error>>(snapshot: &Snapshot, height: Height, visit: &mut Visit<'_, E>) -> Result<(), E> {
    // A first scan counts the blocks, to learn where they must start.
    let mut last_index = 0;
    visit_state(snapshot, |index, _, _| {
        last_index = index;
        Ok::<_, Error>(())
    })?;
    let first = height.saturating_sub(last_index);
    let mut current = first;
    visit_state(snapshot, |index, key, value| {
        if first + index > current {
            visit(BlockPart::End { height: current, metadata: &[] })?;
            current += 1;
        }
        visit(BlockPart::Write { height: current, key, value: Some(value) })
    })?;
    visit(BlockPart::End { height: current, metadata: &[] })
}

/// Visits each live key and its value, with the index of the block that it goes into.
fn visit_state<E: From<Error>>(
    snapshot: &Snapshot,
    mut visit: impl FnMut(u64, &[u8], &[u8]) -> Result<(), E>,
) -> Result<(), E> {
    let mut index = 0;
    let mut bytes = 0;
    for pair in snapshot.scan() {
        let (key, value) = pair?;
        if bytes >= STATE_BLOCK_BYTES {
            index += 1;
            bytes = 0;
        }
        bytes += key.len() + value.len() + WRITE_BYTES;
        visit(index, &key, &value)?;
    }
    Ok(())
}

fn stream_range<E: From<Error>>(
    state: &State,
    heights: RangeInclusive<Height>,
    visit: &mut Visit<'_, E>,
) -> Result<(), E> {
    let pages = &mut Pages::blocking(&state.context.pool);
    // The last height of the run that was streamed last.
    let mut streamed_until = None;
    for height in heights.clone() {
        if Some(height) > streamed_until
            && let Some(run) =
                state.context.noting_damage(state.run_holding(height))?.filter(|run| run.spec().first <= height)
        {
            stream_run(&state.context, &run, pages, (height, *heights.end()), visit)?;
            streamed_until = Some(run.last());
        }
        let record = state.context.noting_damage(state.record(pages, height))?;
        if Some(height) > streamed_until {
            let mut has_writes = false;
            for writes in state.groups().map(|group| group.writes(height)) {
                has_writes |= writes.count > 0;
                writes.iter().try_for_each(|(key, value)| visit(BlockPart::Write { height, key, value }))?;
            }
            if has_writes != record.summary.is_some() {
                return Err(state.context.inconsistent("a block's writes are in no run and no group").into());
            }
        }
        visit(BlockPart::End { height, metadata: &record.metadata })?;
    }
    Ok(())
}

/// Passes on all of a run's writes from one height to another, both included.
fn stream_run<E: From<Error>>(
    context: &StoreContext,
    run: &Run,
    pages: &mut Pages<'_>,
    heights: (Height, Height),
    visit: &mut Visit<'_, E>,
) -> Result<(), E> {
    let mut cursor = context.noting_damage(run.written(pages, &[], heights.0..=heights.1))?;
    while let Some(key) = cursor.key() {
        let mut visited = Ok(());
        let read = run.versions(pages, key, heights, &mut |version| {
            visited = visit(BlockPart::Write { height: version.height, key, value: version.value.as_deref() });
            if visited.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        visited?;
        context.noting_damage(read.and_then(|_| cursor.advance(run, pages)))?;
    }
    Ok(())
}
