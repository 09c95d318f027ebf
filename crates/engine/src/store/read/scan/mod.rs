//! Ordered scans: one cursor in each group and run, merged by key. Each end of the range has cursors of its own.
//!
//! A key that is given out leaves the range, so the two ends never pass each other.

mod direction;
mod end;
mod recorder;
mod source;

use std::fmt;
use std::iter::FusedIterator;
use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use colestore_runtime::Pages;

use self::end::{End, Found};
use crate::run::{ReverseCursor, RunCursor};
use crate::state::State;
use crate::{Error, Height, MAX_KEY_LEN, Result};

/// The gap above every key.
const LAST_GAP: [u8; MAX_KEY_LEN + 1] = [u8::MAX; MAX_KEY_LEN + 1];

/// The keys and values of a [`Snapshot`](crate::Snapshot) in a range, in ascending order, or in descending order after
/// [`rev`](Iterator::rev). It keeps its snapshot, so it can be paused for any time. It ends after an error.
///
/// The store remembers a range with many deleted keys, and the next scan of it reads only what has been written since. It
/// forgets the range at a restart, at a deep rewind, or when newer ranges need the memory.
pub struct Scan {
    pub(super) state: Arc<State>,
    pub(super) rest: Rest,
}

/// What remains of the range.
pub(super) struct Rest {
    height: Height,
    front: End<RunCursor>,
    back: End<ReverseCursor>,
    ended: bool,
}

/// The gap just before a key, or else just after it.
fn gap(key: &[u8], is_after: bool) -> Vec<u8> {
    let mut gap = [&key[..key.len().min(LAST_GAP.len())], &[0][..is_after.into()]].concat();
    // No key is longer, so the rest makes no difference.
    gap.truncate(LAST_GAP.len());
    gap
}

impl Scan {
    pub(crate) fn new(state: Arc<State>, height: Height, start: Bound<&[u8]>, end: Bound<&[u8]>) -> Self {
        let [front, back] =
            [(start, false, &[][..]), (end, true, &LAST_GAP)].map(|(bound, is_end, open)| match bound {
                Bound::Included(key) => gap(key, is_end),
                Bound::Excluded(key) => gap(key, !is_end),
                Bound::Unbounded => open.to_vec(),
            });
        Self { state, rest: Rest { height, front: End::new(front), back: End::new(back), ended: false } }
    }

    #[inline]
    fn next_pair(&mut self, reverse: bool) -> Option<Result<(Bytes, Bytes)>> {
        self.rest.next_pair(&self.state, &mut Pages::blocking(&self.state.context.pool), reverse).transpose()
    }
}

impl Rest {
    /// Takes the lowest key that the scan has to look at, or with `reverse` the highest. After a miss, call it again.
    #[inline]
    pub(super) fn next_key(&mut self, state: &State, pages: &mut Pages<'_>, reverse: bool) -> Result<Option<Found>> {
        state.context.noting_damage(match reverse {
            false => self.front.take(state, self.height, &self.back.gap, pages),
            true => self.back.take(state, self.height, &self.front.gap, pages),
        })
    }

    /// Like `next_key`, but passes over the keys that have no value.
    #[inline]
    pub(super) fn next_pair(
        &mut self,
        state: &State,
        pages: &mut Pages<'_>,
        reverse: bool,
    ) -> Result<Option<(Bytes, Bytes)>> {
        while !self.ended {
            match self.next_key(state, pages, reverse) {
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

impl Drop for Scan {
    fn drop(&mut self) {
        self.rest.front.finish(&self.state);
        self.rest.back.finish(&self.state);
    }
}

impl FusedIterator for Scan {}

impl fmt::Debug for Scan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").field("height", &self.rest.height).finish_non_exhaustive()
    }
}
