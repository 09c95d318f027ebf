//! One end of a scan. It is always at a gap between keys, as `cache/known_range.rs` defines them.
//!
//! Where an earlier scan has left a known range, that range stands in for all that was written up to its block. The scan
//! then has cursors only in what has been written since.

use std::sync::Arc;

use bytes::Bytes;
use colestore_runtime::Pages;

use super::direction::Direction;
use super::recorder::Recorder;
use super::source::Sources;
use crate::cache::KnownRange;
use crate::state::State;
use crate::{Height, Result};

/// Outside a known range, a scan looks for one again after this many deleted keys.
const DELETED_KEYS_PER_LOOK: u64 = 32;

/// A key, with its value if it has one at the scan's height.
pub(in crate::store::read) type Found = (Bytes, Option<Bytes>);

pub(super) struct End<C> {
    pub(super) gap: Vec<u8>,
    /// The known range that the end is in, with the index of its next key.
    known: Option<(Arc<KnownRange>, usize)>,
    /// How many more deleted keys to pass before looking for a known range.
    until_look: u64,
    sources: Option<Sources<C>>,
    /// Unset until the first key is asked for.
    recorder: Option<Option<Recorder>>,
}

impl<C: Direction> End<C> {
    pub(super) fn new(gap: Vec<u8>) -> Self {
        Self { gap, known: None, until_look: 0, sources: None, recorder: None }
    }

    /// Takes the nearest key that lies before the `other` end's gap. After a miss, call it again.
    pub(super) fn take(
        &mut self,
        state: &State,
        height: Height,
        other: &[u8],
        pages: &mut Pages<'_>,
    ) -> Result<Option<Found>> {
        while C::ORDER.compare(&self.gap, other).is_lt() {
            if self.until_look == 0 {
                self.look_for_known_range(state, height);
            }
            let since = self.known.as_ref().map(|(range, _)| range.height);
            let sources = match &mut self.sources {
                Some(sources) => sources,
                none => none.insert(Sources::open(state, (since, height), &self.gap, pages)?),
            };
            sources.catch_up(&self.gap, pages)?;

            let range_end = self.known.as_ref().map(|(range, _)| C::far_end(range));
            let limit = range_end.filter(|end| C::ORDER.compare(end, other).is_lt()).unwrap_or(other);
            let listed = self.known.as_ref().and_then(|(range, next)| range.get(*next));
            let nearest = match (sources.key(), listed) {
                (Some(key), Some((listed, _))) if C::ORDER.compare(key, listed).is_lt() => Some(key),
                (key, listed) => listed.map(|(key, _)| key).or(key),
            };
            let Some(key) = nearest.filter(|key| C::lies_before(key, limit)).map(Bytes::copy_from_slice) else {
                limit.clone_into(&mut self.gap);
                self.until_look = 0;
                continue;
            };

            let listed = listed.filter(|(listed, _)| *listed == key).map(|(_, value)| value);
            let (value, written) = match (sources.version_of(&key, height, state.context.seed, pages)?, listed) {
                (Some(version), _) => version,
                (None, Some(Some(value))) => (Some(Bytes::copy_from_slice(value)), 0),
                (None, Some(None)) => (state.get(pages, &key, height)?, 0),
                (None, None) => (None, 0),
            };
            let is_listed = listed.is_some();
            match &mut self.known {
                Some((_, next)) if is_listed => *next = C::next_index(*next),
                Some(_) => {}
                None => self.until_look -= u64::from(value.is_none()),
            }
            C::gap_after(&key, &mut self.gap);
            if let Some(Some(recorder)) = &mut self.recorder {
                recorder.note(state, (&key, value.as_deref()), written, &self.gap);
            }
            return Ok(Some((key, value)));
        }
        Ok(None)
    }

    /// Enters the known range that goes on from the gap, if there is one that saves work.
    fn look_for_known_range(&mut self, state: &State, height: Height) {
        let is_in_plain_scan = self.sources.as_ref().is_some_and(|sources| sources.since.is_none());
        let saves_work = |range: &Arc<KnownRange>| match range.has_many_deleted_keys() {
            true => state.has_changes_after(range.height),
            false => state.groups_have_changes_after(range.height) && !is_in_plain_scan,
        };
        let range = state.context.cache.ranges.find(&self.gap, C::IS_REVERSE, &state.ancestry);
        let range = range.filter(|range| range.height <= height).filter(saves_work);

        // Cursors in more than what has changed give the same keys. They are kept unless they would pass many deleted ones.
        let since = range.as_ref().map(|range| range.height);
        let must_be_exact = range.as_ref().is_some_and(|range| range.has_many_deleted_keys());
        self.sources.take_if(|sources| sources.since > since || must_be_exact && sources.since < since);
        let recorder = self.recorder.get_or_insert_with(|| Recorder::new(state, height, &self.gap));
        recorder.iter_mut().for_each(|recorder| recorder.enter(range.as_deref()));
        self.known = range.map(|range| {
            let next = C::first_index(range.keys_below(&self.gap));
            (range, next)
        });
        self.until_look = DELETED_KEYS_PER_LOOK;
    }

    /// Leaves what it has found to later scans.
    pub(super) fn finish(&mut self, state: &State) {
        if let Some(Some(mut recorder)) = self.recorder.replace(None) {
            recorder.end_range(state, &self.gap);
        }
    }
}
