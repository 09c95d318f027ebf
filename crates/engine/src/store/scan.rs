//! Ordered scans: one cursor in each group and run, merged by key. Each end of the range has cursors of its own.
//!
//! A key that is given out leaves the range, so the two ends never pass each other.

use std::fmt;
use std::iter::FusedIterator;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use bytes::Bytes;
use colestore_runtime::Pages;

use crate::block::key::HashedKey;
use crate::group::{Cursor, Group};
use crate::run::{ReverseCursor, Run, RunCursor};
use crate::state::State;
use crate::{Error, Height, Result};

/// A key, with its value if it has one at the scan's height.
type Found = (Bytes, Option<Bytes>);

/// The keys and values of a [`Snapshot`](crate::Snapshot) in a range, in ascending order, or in descending order after
/// [`rev`](Iterator::rev). It keeps its snapshot, so it can be paused for any time. It ends after an error.
pub struct Scan {
    pub(super) state: Arc<State>,
    height: Height,
    /// The runs that this height is read from, oldest first, once they are known.
    sources: Option<Vec<Arc<Run>>>,
    front: End<RunCursor>,
    back: End<ReverseCursor>,
    ended: bool,
}

/// One end of what remains of the range.
struct End<C> {
    bound: Bound<Vec<u8>>,
    /// The cursors that have been opened so far, newest first.
    groups: Vec<Cursor>,
    runs: Vec<C>,
}

impl Scan {
    pub(super) fn new(state: Arc<State>, height: Height, start: Bound<Vec<u8>>, end: Bound<Vec<u8>>) -> Self {
        Self { state, height, sources: None, front: End::new(start), back: End::new(end), ended: false }
    }

    /// Takes the lowest key that any group or run has in the range, or with `reverse` the highest. After a miss, call it
    /// again: each cursor catches up with its end of the range by itself.
    #[inline]
    pub(super) fn next_key(&mut self, pages: &mut Pages<'_>, reverse: bool) -> Result<Option<Found>> {
        let runs = match &mut self.sources {
            Some(runs) => runs,
            unknown => unknown.insert(self.state.runs_at(self.height)?),
        };
        match reverse {
            false => self.front.take(&self.state, runs, self.height, &self.back.bound, pages),
            true => self.back.take(&self.state, runs, self.height, &self.front.bound, pages),
        }
    }

    /// Like `next_key`, but passes over the keys that have no value.
    #[inline]
    pub(super) fn next_in(&mut self, pages: &mut Pages<'_>, reverse: bool) -> Result<Option<(Bytes, Bytes)>> {
        while !self.ended {
            match self.next_key(pages, reverse) {
                Ok(Some((key, Some(value)))) => return Ok(Some((key, value))),
                Ok(Some((_, None))) => pages.release(),
                Ok(None) => self.ended = true,
                Err(error) => {
                    self.ended = !matches!(error, Error::Miss);
                    return Err(error);
                }
            }
        }
        Ok(None)
    }

    /// Ends the scan, after a page that it needs could not be read.
    pub(super) fn end(&mut self) {
        self.ended = true;
    }

    #[inline]
    fn next_pair(&mut self, reverse: bool) -> Option<Result<(Bytes, Bytes)>> {
        let context = self.state.context.clone();
        self.next_in(&mut Pages::blocking(&context.pool), reverse).transpose()
    }
}

impl<C: Direction> End<C> {
    fn new(bound: Bound<Vec<u8>>) -> Self {
        Self { bound, groups: Vec::new(), runs: Vec::new() }
    }

    /// Takes the nearest key, unless it lies beyond the `other` end.
    fn take(
        &mut self,
        state: &State,
        runs: &[Arc<Run>],
        height: Height,
        other: &Bound<Vec<u8>>,
        pages: &mut Pages<'_>,
    ) -> Result<Option<Found>> {
        let runs = runs.iter().rev().filter(|run| run.spec().first <= height).map(|run| &**run);
        self.catch_up(state, runs.clone(), pages)?;

        let in_groups = state.groups().zip(&self.groups).filter_map(|(group, cursor)| Some(cursor.entry(group)?.key()));
        let nearest_in_groups = in_groups.reduce(C::nearer);
        let nearest = self.runs.iter().filter_map(C::key).chain(nearest_in_groups).reduce(C::nearer);
        let Some(key) = nearest.filter(|key| C::is_within(key, other.as_ref().map(Vec::as_slice))) else {
            return Ok(None);
        };
        let mut value = nearest_in_groups.filter(|&nearest| nearest == key).and_then(|key| {
            let probe = HashedKey::new(key, state.context.seed);
            state.groups().find_map(|group| group.get(probe, height)).map(|entry| entry.shared_value())
        });
        for (run, cursor) in runs.zip(&self.runs) {
            if value.is_none() && cursor.key() == Some(key) {
                value = cursor.value_at(run, pages, height)?;
            }
        }
        let key = Bytes::copy_from_slice(key);
        match &mut self.bound {
            Bound::Excluded(bound) => key[..].clone_into(bound),
            bound => *bound = Bound::Excluded(key.to_vec()),
        }
        Ok(Some((key, value.flatten())))
    }

    /// Opens the cursors that are missing, and moves each one into the range.
    #[inline]
    fn catch_up<'a>(
        &mut self,
        state: &State,
        runs: impl Iterator<Item = &'a Run> + Clone,
        pages: &mut Pages<'_>,
    ) -> Result<()> {
        let (from, excluded) = match &self.bound {
            Bound::Included(key) => (Some(&key[..]), None),
            Bound::Excluded(key) => (Some(&key[..]), Some(&key[..])),
            Bound::Unbounded => (None, None),
        };
        // The groups are opened last, so that they tell whether all the runs are.
        if self.groups.is_empty() {
            for run in runs.clone().skip(self.runs.len()) {
                self.runs.push(C::seek(run, pages, from)?);
            }
            self.groups = state.groups().map(|group| C::seek_in_group(group, from)).collect();
        }
        for (group, cursor) in state.groups().zip(&mut self.groups) {
            while cursor.entry(group).is_some_and(|entry| Some(entry.key()) == excluded) {
                C::advance_in_group(cursor, group);
            }
        }
        for (run, cursor) in runs.zip(&mut self.runs) {
            if cursor.key().is_some_and(|key| Some(key) == excluded) {
                cursor.advance(run, pages)?;
            }
        }
        Ok(())
    }
}

/// A cursor in a run, with all else that depends on the direction of a scan.
trait Direction: Sized {
    /// A cursor at `key`, or at the next key in this direction. `None` is the end where the direction starts.
    fn seek(run: &Run, pages: &mut Pages<'_>, key: Option<&[u8]>) -> Result<Self>;
    fn key(&self) -> Option<&[u8]>;
    fn value_at(&self, run: &Run, pages: &mut Pages<'_>, height: Height) -> Result<Option<Option<Bytes>>>;
    fn advance(&mut self, run: &Run, pages: &mut Pages<'_>) -> Result<()>;
    fn seek_in_group(group: &Group, key: Option<&[u8]>) -> Cursor;
    fn advance_in_group(cursor: &mut Cursor, group: &Group);
    /// The key that comes first in this direction.
    fn nearer<'a>(a: &'a [u8], b: &'a [u8]) -> &'a [u8];
    /// Whether a key comes before the far end of the range.
    fn is_within(key: &[u8], far_end: Bound<&[u8]>) -> bool;
}

impl Direction for RunCursor {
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

    #[inline]
    fn nearer<'a>(a: &'a [u8], b: &'a [u8]) -> &'a [u8] {
        a.min(b)
    }

    #[inline]
    fn is_within(key: &[u8], far_end: Bound<&[u8]>) -> bool {
        RangeBounds::<[u8]>::contains(&(Bound::Unbounded, far_end), key)
    }
}

impl Direction for ReverseCursor {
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

    #[inline]
    fn nearer<'a>(a: &'a [u8], b: &'a [u8]) -> &'a [u8] {
        a.max(b)
    }

    #[inline]
    fn is_within(key: &[u8], far_end: Bound<&[u8]>) -> bool {
        RangeBounds::<[u8]>::contains(&(far_end, Bound::Unbounded), key)
    }
}

impl Iterator for Scan {
    type Item = Result<(Bytes, Bytes)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_pair(false)
    }
}

impl DoubleEndedIterator for Scan {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.next_pair(true)
    }
}

impl FusedIterator for Scan {}

impl fmt::Debug for Scan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").field("height", &self.height).finish_non_exhaustive()
    }
}
