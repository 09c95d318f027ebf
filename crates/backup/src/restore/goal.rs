//! Finds the block that a restore is to reach, before anything large is fetched.

use colestore_engine::{Digest, Height};

use crate::error::{Error, Result};
use crate::layout::{BlockId, Index, MAX_BLOCK_FILE_LEN, Span, describe_ranges, range_with};
use crate::target::Target;

/// A digest without a height is looked for in the newest block files, up to this many of them and of their bytes.
const SEARCHED_FILES: usize = 256;
const SEARCHED_BYTES: u64 = 64 << 20;

/// The covered block with the trusted digest, at `height` if that is given.
pub(super) fn find(target: &Target, index: &Index, trusted: Digest, height: Option<Height>) -> Result<BlockId> {
    let covered = index.covered();
    let Some(newest) = covered.last().map(|range| *range.end()) else {
        return Err(Error::NotCovered(format!("{target} holds no complete backup")));
    };
    if height.is_none() {
        let is_goal = |block: &BlockId| block.digest == trusted && range_with(&covered, block.height).is_some();
        let snapshot = index.snapshots.iter().rev().map(|snapshot| snapshot.block).find(is_goal);
        let above = snapshot.map_or(0, |block| block.height);
        if let Some(block) = newest_end(target, &index.blocks, above, &is_goal)?.or(snapshot) {
            return Ok(block);
        }
        if let Some(block) = in_newest_files(target, index, &is_goal)? {
            return Ok(block);
        }
    }
    let wanted = height.unwrap_or(newest);
    let stated = if index.covers(wanted) { target.block_at(index, wanted)? } else { None };
    match stated.ok_or_else(|| not_covered(target, index, wanted))? {
        block if block.digest == trusted => Ok(block),
        block => {
            let hint =
                if height.is_none() { "; for an old block, give `backup restore` its height with --at" } else { "" };
            let stated = block.digest;
            Err(Error::Rejected(format!(
                "it has the digest {stated} at height {wanted}, not the trusted {trusted}{hint}"
            )))
        }
    }
}

/// The newest block above `above` at which a block file ends, and that `is_goal` accepts.
fn newest_end(
    target: &Target,
    spans: &[Span],
    above: Height,
    is_goal: &dyn Fn(&BlockId) -> bool,
) -> Result<Option<BlockId>> {
    for span in spans.iter().rev().take_while(|span| span.last.height > above) {
        if is_goal(&span.last) {
            return Ok(Some(span.last));
        }
        if span.depth > 0
            && let Some(block) = newest_end(target, &target.spans_in(span)?, above, is_goal)?
        {
            return Ok(Some(block));
        }
    }
    Ok(None)
}

/// The newest block that `is_goal` accepts in the newest block files.
fn in_newest_files(target: &Target, index: &Index, is_goal: &dyn Fn(&BlockId) -> bool) -> Result<Option<BlockId>> {
    let mut spans = index.blocks.clone();
    let mut searched_bytes = 0;
    let mut searched_files = 0;
    let mut found = None;
    while let Some(span) = spans.pop()
        && found.is_none()
        && searched_bytes < SEARCHED_BYTES
        && searched_files < SEARCHED_FILES
    {
        if span.depth > 0 {
            spans.extend(target.spans_in(&span)?);
            continue;
        }
        target.read_blocks(&span, &target.fetch(&span.object, MAX_BLOCK_FILE_LEN)?, |_, block, _| {
            found = Some(block).filter(is_goal).or(found);
            Ok(())
        })?;
        searched_bytes += span.object.bytes;
        searched_files += 1;
    }
    Ok(found)
}

pub(super) fn not_covered(target: &Target, index: &Index, height: Height) -> Error {
    let covered = describe_ranges(&index.covered());
    Error::NotCovered(format!("no backup covers height {height}; the heights in {target} are {covered}"))
}
