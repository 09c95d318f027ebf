//! What differs between a scan in ascending order and one in descending order.

use std::ops::RangeInclusive;

use bytes::Bytes;
use colestore_runtime::Pages;

use crate::group::{Cursor, Group};
use crate::merge::Order;
use crate::run::{ReverseCursor, Run, RunCursor};
use crate::{Height, Result};

/// A cursor in a run, with all else that depends on the direction of a scan.
pub(super) trait Direction: Sized {
    const ORDER: Order;
    /// A cursor at `key`, or at the next key in this direction. `None` is the end where the direction starts.
    fn seek(run: &Run, pages: &mut Pages<'_>, key: Option<&[u8]>) -> Result<Self>;
    fn key(&self) -> Option<&[u8]>;
    fn value_at(&self, run: &Run, pages: &mut Pages<'_>, height: Height) -> Result<Option<Option<Bytes>>>;
    fn advance(&mut self, run: &Run, pages: &mut Pages<'_>) -> Result<()>;
    fn seek_in_group(group: &Group, key: Option<&[u8]>) -> Cursor;
    fn advance_in_group(cursor: &mut Cursor, group: &Group);
    /// The end of a range that comes last in this direction.
    fn far_end(range: RangeInclusive<Bytes>) -> Bytes;
}

impl Direction for RunCursor {
    const ORDER: Order = Order::Ascending;

    fn seek(run: &Run, pages: &mut Pages<'_>, key: Option<&[u8]>) -> Result<Self> {
        run.seek(pages, key.unwrap_or_default())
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

    fn seek_in_group(group: &Group, key: Option<&[u8]>) -> Cursor {
        group.seek(key.unwrap_or_default(), 0)
    }

    #[inline]
    fn advance_in_group(cursor: &mut Cursor, group: &Group) {
        cursor.advance(group);
    }

    fn far_end(range: RangeInclusive<Bytes>) -> Bytes {
        range.into_inner().1
    }
}

impl Direction for ReverseCursor {
    const ORDER: Order = Order::Descending;

    fn seek(run: &Run, pages: &mut Pages<'_>, key: Option<&[u8]>) -> Result<Self> {
        run.seek_reverse(pages, key)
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

    fn seek_in_group(group: &Group, key: Option<&[u8]>) -> Cursor {
        group.seek_last(key)
    }

    #[inline]
    fn advance_in_group(cursor: &mut Cursor, group: &Group) {
        cursor.retreat(group);
    }

    fn far_end(range: RangeInclusive<Bytes>) -> Bytes {
        range.into_inner().0
    }
}
