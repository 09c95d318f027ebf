//! Ordered scans: one cursor in each group and run, merged by key. Each end of the range has cursors of its own.
//!
//! A key that is given out leaves the range, so the two ends never pass each other.

mod deleted;
mod direction;

use std::fmt;
use std::iter::FusedIterator;
use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use colestore_runtime::Pages;

use self::deleted::DeletedKeys;
use self::direction::Direction;
use crate::block::key::HashedKey;
use crate::group::Cursor;
use crate::run::{ReverseCursor, Run, RunCursor};
use crate::state::State;
use crate::{Error, Height, Result};

/// A key, with its value if it has one at the scan's height.
type Found = (Bytes, Option<Bytes>);

/// The keys and values of a [`Snapshot`](crate::Snapshot) in a range, in ascending order, or in descending order after
/// [`rev`](Iterator::rev). It keeps its snapshot, so it can be paused for any time. It ends after an error.
pub struct Scan {
    pub(crate) state: Arc<State>,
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
    deleted: DeletedKeys,
}

impl Scan {
    pub(crate) fn new(state: Arc<State>, height: Height, start: Bound<Vec<u8>>, end: Bound<Vec<u8>>) -> Self {
        Self { state, height, sources: None, front: End::new(start), back: End::new(end), ended: false }
    }

    /// Takes the lowest key that any group or run has in the range, or with `reverse` the highest. After a miss, call it
    /// again: each cursor catches up with its end of the range by itself.
    #[inline]
    pub(crate) fn next_key(&mut self, pages: &mut Pages<'_>, reverse: bool) -> Result<Option<Found>> {
        let runs = match &mut self.sources {
            Some(runs) => runs,
            unknown => unknown.insert(self.state.context.noting_damage(self.state.runs_at(self.height))?),
        };
        self.state.context.noting_damage(match reverse {
            false => self.front.take(&self.state, runs, self.height, &self.back.bound, pages),
            true => self.back.take(&self.state, runs, self.height, &self.front.bound, pages),
        })
    }

    /// Like `next_key`, but passes over the keys that have no value.
    #[inline]
    pub(crate) fn next_in(&mut self, pages: &mut Pages<'_>, reverse: bool) -> Result<Option<(Bytes, Bytes)>> {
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
    pub(crate) fn end(&mut self) {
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
        Self { bound, groups: Vec::new(), runs: Vec::new(), deleted: DeletedKeys::default() }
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
        if self.deleted.is_time_to_skip() {
            self.deleted.skip(runs.clone(), &mut self.runs, height, pages)?;
        }

        let in_groups = state.groups().zip(&self.groups).filter_map(|(group, cursor)| Some(cursor.entry(group)?.key()));
        let nearest_in_groups = in_groups.reduce(C::nearer);
        let nearest = self.runs.iter().filter_map(C::key).chain(nearest_in_groups).reduce(C::nearer);
        let Some(key) = nearest.filter(|key| C::is_within(key, other.as_ref().map(Vec::as_slice))) else {
            self.deleted.end(runs, height);
            return Ok(None);
        };
        let mut value = nearest_in_groups.filter(|&nearest| nearest == key).and_then(|key| {
            let probe = HashedKey::new(key, state.context.seed);
            state.groups().find_map(|group| group.get(probe, height)).map(|entry| entry.shared_value())
        });
        // Whether the answer is older than the end of the newest run that the height covers whole.
        let mut is_old = value.is_none();
        for (run, cursor) in runs.clone().zip(&self.runs) {
            if value.is_none() && cursor.key() == Some(key) {
                value = cursor.value_at(run, pages, height)?;
                is_old = value.is_none() || run.last() <= height;
            }
        }
        let value = value.flatten();
        let key = Bytes::copy_from_slice(key);
        match value.is_none() && is_old {
            true => self.deleted.push(&key),
            false => self.deleted.end(runs, height),
        }
        match &mut self.bound {
            Bound::Excluded(bound) => key[..].clone_into(bound),
            bound => *bound = Bound::Excluded(key.to_vec()),
        }
        Ok(Some((key, value)))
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
