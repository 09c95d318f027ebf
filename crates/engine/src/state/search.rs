//! Looks for a key in runs, from newest to oldest, and reads only those that may have it.
//!
//! Each run's filter tells that. A large era's key directory tells it for all the runs at once, for as long as it is in
//! memory. It is wrong less often too, and the era's large runs need no filters until then.

use std::sync::Arc;

use bytes::Bytes;
use colestore_runtime::Pages;

use super::State;
use crate::block::key::HashedKey;
use crate::directory::LastWrite;
use crate::era::Era;
use crate::run::Run;
use crate::{Height, Params, Result};

/// A search that the directory has misled loads a filter for one key in this many. Chance seldom gets that far, but keys
/// that were ground to share fingerprints soon do.
const MISLED_KEYS_PER_FILTER: u64 = 16 << 10;

/// A search that can go on after a miss, in the same runs.
#[derive(Default)]
pub(super) struct Search {
    /// How many of the newest runs lack the key.
    ruled_out: usize,
    /// From the open era's directory, and the closed era's.
    directions: [Option<Directions>; 2],
}

/// What the directory says of a key. Runs are told apart by their first heights.
struct Directions {
    /// The directory covers the runs that begin within these heights.
    covered: (Height, Height),
    /// None of them that begins above this has the key. `None` if none at all has.
    highest: Option<Height>,
}

impl Search {
    pub(super) fn of_recent_runs(state: &State, key: HashedKey<'_>, height: Height) -> Self {
        let eras = state.layout.runs.readable_eras();
        Self { ruled_out: 0, directions: eras.map(|era| Directions::new(era?, &state.context.params, key, height)) }
    }

    /// The key's version in the newest of `runs` that has one. They are oldest first.
    #[inline]
    pub(super) fn go_on<'a>(
        &mut self,
        runs: impl DoubleEndedIterator<Item = &'a Arc<Run>> + Clone,
        pages: &mut Pages<'_>,
        key: HashedKey<'_>,
        height: Height,
    ) -> Result<Option<Option<Bytes>>> {
        let directions_for = |run: &Run| self.directions.iter().flatten().find(|directions| directions.cover(run));
        let is_possible = |run: &Run| directions_for(run).is_none_or(|own| Some(run.spec().first) <= own.highest);
        // Most keys of a large state lie in the oldest runs, so all the filters are fetched at once.
        if self.ruled_out == 0 {
            runs.clone().filter(|run| is_possible(run)).for_each(|run| run.prefetch_filter(key));
        }
        for run in runs.rev().skip(self.ruled_out) {
            if is_possible(run) && run.may_hold(key, height) {
                if let Some(value) = run.get(pages, key.key, height)? {
                    return Ok(Some(value));
                }
                if directions_for(run).is_none() || key.hash.is_multiple_of(MISLED_KEYS_PER_FILTER) {
                    run.order_filter(key.key);
                }
            }
            self.ruled_out += 1;
        }
        Ok(None)
    }
}

impl Directions {
    /// Gives `None` for a height within the era's runs, since the key's last write may come after that.
    #[inline]
    fn new(era: &Era, params: &Params, key: HashedKey<'_>, height: Height) -> Option<Self> {
        let newest = era.runs.last().filter(|newest| newest.last() <= height)?;
        let highest = match era.directory.last_write(params, key.key) {
            LastWrite::Unknown => return None,
            LastWrite::Never => None,
            LastWrite::AtMost(group) => {
                let is_early = |run: &&Arc<Run>| run.position().groups(params).start <= era.plan.first_group + group;
                era.runs.iter().take_while(is_early).last().map(|run| run.spec().first)
            }
        };
        Some(Self { covered: (era.plan.start, newest.last()), highest })
    }

    #[inline]
    fn cover(&self, run: &Run) -> bool {
        (self.covered.0..=self.covered.1).contains(&run.spec().first)
    }
}
