//! Ordered scans: one cursor in each group and run, merged by key. Each end of the range has cursors of its own.
//!
//! A key that is given out leaves the range, so the two ends never pass each other.

mod deleted;
mod direction;
mod source;

use std::fmt;
use std::iter::FusedIterator;
use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use colestore_runtime::Pages;

use self::deleted::DeletedKeys;
use self::direction::Direction;
use self::source::Source;
use crate::block::key::is_same;
use crate::merge::{Merger, Order};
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
    /// The sources that have been opened so far, newest first. Once all are, they move to `merger`.
    opened: Vec<Source<C>>,
    merger: Option<Merger<Source<C>>>,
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
        Self { bound, opened: Vec::new(), merger: None, deleted: DeletedKeys::default() }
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
        let runs = runs.iter().rev().filter(|run| run.spec().first <= height);
        let merger = match &mut self.merger {
            Some(merger) => merger,
            unopened => unopened.insert(open_sources(&mut self.opened, state, runs.clone(), &self.bound, pages)?),
        };
        if let Bound::Excluded(passed) = &self.bound {
            while merger.key().is_some_and(|key| is_same(key, passed)) {
                merger.move_first(|source| source.advance(pages))?;
            }
        }
        if self.deleted.is_time_to_skip() {
            self.deleted.note(runs.clone(), height);
            merger.move_all(|sources| self.deleted.skip(sources, height, pages))?;
        }
        let Some(key) = merger.key().filter(|key| is_before(C::ORDER, key, other)).map(Bytes::copy_from_slice) else {
            self.deleted.end(runs, height);
            return Ok(None);
        };

        // The newest source that has a version old enough decides.
        let mut value = None;
        // Whether the answer is older than the end of the newest run that the height covers whole.
        let mut is_old = true;
        while let Some((_, source)) = merger.first().filter(|_| merger.key() == Some(&key)) {
            if let Some(found) = source.value_at(&key, height, state.context.seed, pages)? {
                value = found;
                is_old = matches!(source, Source::Run(run, _) if run.last() <= height);
                break;
            }
            merger.move_first(|source| source.advance(pages))?;
        }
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
}

/// Opens a cursor in each group and in each of `runs`. After a miss, `opened` keeps those that are open already.
fn open_sources<'a, C: Direction>(
    opened: &mut Vec<Source<C>>,
    state: &State,
    runs: impl Iterator<Item = &'a Arc<Run>>,
    start: &Bound<Vec<u8>>,
    pages: &mut Pages<'_>,
) -> Result<Merger<Source<C>>> {
    let from = match start {
        Bound::Included(key) | Bound::Excluded(key) => Some(&key[..]),
        Bound::Unbounded => None,
    };
    for run in runs.skip(opened.len()) {
        opened.push(Source::Run(run.clone(), C::seek(run, pages, from)?));
    }
    let groups = [&state.dynamic].into_iter().chain(&state.waiting);
    let groups = groups.map(|group| Source::Group(group.clone(), C::seek_in_group(group, from)));
    Ok(Merger::new(groups.chain(opened.drain(..)).collect(), C::ORDER))
}

/// Whether a key comes before the far end of the range.
#[inline]
fn is_before(order: Order, key: &[u8], far_end: &Bound<Vec<u8>>) -> bool {
    match far_end {
        Bound::Included(end) => order.compare(key, end).is_le(),
        Bound::Excluded(end) => order.compare(key, end).is_lt(),
        Bound::Unbounded => true,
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
