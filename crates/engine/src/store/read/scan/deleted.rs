//! Lets a scan skip the deleted keys that an earlier scan has passed.
//!
//! A scan that meets many deleted keys in a row notes their range as a vacancy of the newest run. Within a run's vacancy,
//! that run and all older ones can be left out. A key that has a version in a newer run or in a group is still found there.
//! Any other key is as it was at the end of that run, where it had no value.

use std::sync::Arc;

use bytes::Bytes;
use colestore_runtime::Pages;

use super::direction::Direction;
use super::source::Source;
use crate::run::Run;
use crate::{Height, Result};

/// A scan notes and looks for vacancies after this many deleted keys in a row. Other scans thus pay nothing.
const KEYS_PER_LOOK: u64 = 128;

/// The keys that a scan has just passed, all of which were deleted by the end of the newest run.
///
/// Every method's `runs` are those that the scan reads, newest first.
#[derive(Default)]
pub(crate) struct DeletedKeys {
    first_and_last: Option<(Bytes, Bytes)>,
    count: u64,
}

impl DeletedKeys {
    #[inline]
    pub(crate) fn push(&mut self, key: &Bytes) {
        match &mut self.first_and_last {
            Some((_, last)) => *last = key.clone(),
            none => *none = Some((key.clone(), key.clone())),
        }
        self.count += 1;
    }

    /// Ends the row of deleted keys.
    #[inline]
    pub(crate) fn end<'a>(&mut self, runs: impl Iterator<Item = &'a Arc<Run>>, height: Height) {
        if self.count >= KEYS_PER_LOOK {
            self.note(runs, height);
        }
        *self = Self::default();
    }

    pub(crate) fn note<'a>(&self, mut runs: impl Iterator<Item = &'a Arc<Run>>, height: Height) {
        if let Some(((first, last), run)) = self.first_and_last.as_ref().zip(runs.find(|run| run.last() <= height)) {
            run.vacancies.note(first, last);
        }
    }

    #[inline]
    pub(crate) fn is_time_to_skip(&self) -> bool {
        self.count > 0 && self.count.is_multiple_of(KEYS_PER_LOOK)
    }

    /// Moves each run's cursor to the end of the vacancy that the scan is in, if that run or a newer one knows of one.
    pub(super) fn skip<C: Direction>(
        &self,
        sources: &mut [Source<C>],
        height: Height,
        pages: &mut Pages<'_>,
    ) -> Result<()> {
        let Some((_, last)) = &self.first_and_last else { return Ok(()) };
        let mut target = last.clone();
        let mut moves = Vec::new();
        for source in sources {
            let Source::Run(run, cursor) = source else { continue };
            if run.last() > height {
                continue;
            }
            let end = run.vacancies.around(last).map(C::far_end);
            target = end.filter(|end| C::ORDER.compare(end, &target).is_gt()).unwrap_or(target);
            if cursor.key().is_some_and(|key| C::ORDER.compare(key, &target).is_lt()) {
                moves.push((run, cursor, target.clone()));
            }
        }
        // Oldest first. If a read fails half-way, no run then shows a value whose delete has been skipped.
        for (run, cursor, target) in moves.into_iter().rev() {
            *cursor = C::seek(run, pages, Some(&target))?;
        }
        Ok(())
    }
}
