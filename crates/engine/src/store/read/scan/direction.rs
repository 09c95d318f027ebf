//! What differs between a scan in ascending order and one in descending order.

use bytes::Bytes;
use colestore_runtime::Pages;

use crate::block::key::is_below;
use crate::cache::KnownRange;
use crate::group::{Cursor, Group};
use crate::merge::Order;
use crate::run::{ReverseCursor, Run, RunCursor};
use crate::{Height, Result};

/// A cursor in a run, with all else that depends on the direction of a scan.
pub(super) trait Direction: Sized {
    const IS_REVERSE: bool;
    const ORDER: Order = if Self::IS_REVERSE { Order::Descending } else { Order::Ascending };

    /// A cursor at the first key after a gap in this direction, or at the last key before it.
    fn seek(run: &Run, pages: &mut Pages<'_>, gap: &[u8]) -> Result<Self>;
    fn key(&self) -> Option<&[u8]>;
    fn value_at(&self, run: &Run, pages: &mut Pages<'_>, height: Height) -> Result<Option<Option<Bytes>>>;
    fn advance(&mut self, run: &Run, pages: &mut Pages<'_>) -> Result<()>;

    fn seek_in_group(group: &Group, gap: &[u8]) -> Cursor {
        if Self::IS_REVERSE { group.seek_last(Some(gap)) } else { group.seek(gap, 0) }
    }

    /// Whether a scan in this direction meets the key before the gap.
    #[inline]
    fn lies_before(key: &[u8], gap: &[u8]) -> bool {
        is_below(key, gap) != Self::IS_REVERSE
    }

    /// Makes `gap` the one that the scan is at once it has taken `key`.
    #[inline]
    fn gap_after(key: &[u8], gap: &mut Vec<u8>) {
        key.clone_into(gap);
        if !Self::IS_REVERSE {
            gap.push(0);
        }
    }

    #[inline]
    fn far_end(range: &KnownRange) -> &[u8] {
        if Self::IS_REVERSE { &range.low } else { &range.high }
    }

    /// The index of a known range's first key in this direction, from a gap that has this many keys below it. An index
    /// beyond either end names no key.
    fn first_index(keys_below: usize) -> usize {
        keys_below.wrapping_sub(Self::IS_REVERSE.into())
    }

    #[inline]
    fn next_index(index: usize) -> usize {
        if Self::IS_REVERSE { index.wrapping_sub(1) } else { index + 1 }
    }
}

impl Direction for RunCursor {
    const IS_REVERSE: bool = false;

    fn seek(run: &Run, pages: &mut Pages<'_>, gap: &[u8]) -> Result<Self> {
        run.seek(pages, gap)
    }

    #[inline]
    fn key(&self) -> Option<&[u8]> {
        RunCursor::key(self)
    }

    #[inline]
    fn value_at(&self, run: &Run, pages: &mut Pages<'_>, height: Height) -> Result<Option<Option<Bytes>>> {
        RunCursor::value_at(self, run, pages, height)
    }

    #[inline]
    fn advance(&mut self, run: &Run, pages: &mut Pages<'_>) -> Result<()> {
        RunCursor::advance(self, run, pages)
    }
}

impl Direction for ReverseCursor {
    const IS_REVERSE: bool = true;

    fn seek(run: &Run, pages: &mut Pages<'_>, gap: &[u8]) -> Result<Self> {
        run.seek_reverse(pages, gap)
    }

    #[inline]
    fn key(&self) -> Option<&[u8]> {
        ReverseCursor::key(self)
    }

    #[inline]
    fn value_at(&self, run: &Run, pages: &mut Pages<'_>, height: Height) -> Result<Option<Option<Bytes>>> {
        ReverseCursor::value_at(self, run, pages, height)
    }

    #[inline]
    fn advance(&mut self, run: &Run, pages: &mut Pages<'_>) -> Result<()> {
        ReverseCursor::advance(self, run, pages)
    }
}
