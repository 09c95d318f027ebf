//! Ordered scans: one cursor in each group and run, merged by key.

use std::fmt;
use std::iter::FusedIterator;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use bytes::Bytes;
use colestore_runtime::Pages;

use crate::block::key::HashedKey;
use crate::group::Cursor;
use crate::run::{Run, RunCursor};
use crate::state::State;
use crate::{Error, Height, Result};

/// The keys and values of a [`Snapshot`](crate::Snapshot) in a range, in order. It keeps its snapshot, so it can be paused
/// for any time. It ends after an error.
pub struct Scan {
    pub(super) state: Arc<State>,
    height: Height,
    /// What remains of the range.
    start: Bound<Vec<u8>>,
    end: Bound<Vec<u8>>,
    /// The runs that this height is read from, once they are known.
    sources: Option<Vec<Arc<Run>>>,
    /// The cursors that have been opened so far, newest first.
    groups: Vec<Cursor>,
    runs: Vec<RunCursor>,
    ended: bool,
}

impl Scan {
    pub(super) fn new(state: Arc<State>, height: Height, start: Bound<Vec<u8>>, end: Bound<Vec<u8>>) -> Self {
        Self { state, height, start, end, sources: None, groups: Vec::new(), runs: Vec::new(), ended: false }
    }

    /// Ends the scan, after a page that it needs could not be read.
    pub(super) fn end(&mut self) {
        self.ended = true;
    }

    /// The next key that has a value. After `Error::Miss`, fetch the pages and call this again. That is safe because
    /// `start` alone records the progress, and each cursor catches up with it.
    pub(super) fn next_in(&mut self, pages: &mut Pages<'_>) -> Result<Option<(Bytes, Bytes)>> {
        while !self.ended {
            match self.next_key(pages) {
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

    /// The next key that any group or run has, with its value if it has one at this height.
    pub(super) fn next_key(&mut self, pages: &mut Pages<'_>) -> Result<Option<(Bytes, Option<Bytes>)>> {
        let state = &*self.state;
        let height = self.height;
        let runs = match &mut self.sources {
            Some(runs) => runs,
            unknown => unknown.insert(state.runs_at(height)?),
        };
        let runs = runs.iter().rev().filter(|run| run.spec().first <= height);
        let (from, skip) = match &self.start {
            Bound::Included(key) => (&key[..], None),
            Bound::Excluded(key) => (&key[..], Some(&key[..])),
            Bound::Unbounded => (&[][..], None),
        };
        if self.groups.is_empty() {
            self.groups = state.groups().map(|group| group.seek(from, 0)).collect();
        }
        for run in runs.clone().skip(self.runs.len()) {
            self.runs.push(run.seek(pages, from)?);
        }
        for (group, cursor) in state.groups().zip(&mut self.groups) {
            while cursor.entry(group).is_some_and(|entry| Some(entry.key()) == skip) {
                cursor.advance(group);
            }
        }
        for (run, cursor) in runs.clone().zip(&mut self.runs) {
            if cursor.key().is_some_and(|key| Some(key) == skip) {
                cursor.advance(run, pages)?;
            }
        }

        let in_groups = state.groups().zip(&self.groups).filter_map(|(group, cursor)| Some(cursor.entry(group)?.key()));
        let lowest_in_groups = in_groups.min();
        let end = self.end.as_ref().map(Vec::as_slice);
        let lowest = self.runs.iter().filter_map(RunCursor::key).chain(lowest_in_groups).min();
        let Some(key) = lowest.filter(|key| RangeBounds::<[u8]>::contains(&(Bound::Unbounded, end), *key)) else {
            return Ok(None);
        };
        let mut value = lowest_in_groups.filter(|&lowest| lowest == key).and_then(|key| {
            let probe = HashedKey::new(key, state.context.seed);
            state.groups().find_map(|group| group.get(probe, height)).map(|entry| entry.shared_value())
        });
        for (run, cursor) in runs.zip(&self.runs) {
            if value.is_none() && cursor.key() == Some(key) {
                value = cursor.value_at(run, pages, height)?;
            }
        }
        let key = Bytes::copy_from_slice(key);
        match &mut self.start {
            Bound::Excluded(start) => key[..].clone_into(start),
            start => *start = Bound::Excluded(key.to_vec()),
        }
        Ok(Some((key, value.flatten())))
    }
}

impl Iterator for Scan {
    type Item = Result<(Bytes, Bytes)>;

    fn next(&mut self) -> Option<Self::Item> {
        let context = self.state.context.clone();
        self.next_in(&mut Pages::blocking(&context.pool)).transpose()
    }
}

impl FusedIterator for Scan {}

impl fmt::Debug for Scan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").field("height", &self.height).finish_non_exhaustive()
    }
}
