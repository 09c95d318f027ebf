//! Checks that the entries shown of a sorted tree are adjacent, enclose the question, and are no more than it needs.

use core::cmp::Ordering;

use crate::VerifyError::{self, Incomplete, Malformed};

/// Follows a tree from left to right.
#[derive(Default)]
pub(crate) struct Window {
    shown: usize,
    /// Where the entry shown last lies.
    last: Option<Ordering>,
    /// Whether something was hidden since that entry, or since the start.
    gap: bool,
}

impl Window {
    pub(crate) fn shown(&self) -> usize {
        self.shown
    }

    pub(crate) fn hide(&mut self) {
        self.gap = true;
    }

    pub(crate) fn show(&mut self, place: Ordering) -> Result<(), VerifyError> {
        match self.last {
            None if self.gap && !place.is_lt() => return Err(Incomplete("an entry before those shown is hidden")),
            Some(_) if self.gap => return Err(Incomplete("an entry between those shown is hidden")),
            Some(last) if last.is_gt() || place.is_lt() => return Err(Malformed("it shows an entry it does not need")),
            _ => {}
        }
        *self = Self { shown: self.shown + 1, last: Some(place), gap: false };
        Ok(())
    }

    pub(crate) fn finish(self) -> Result<(), VerifyError> {
        if self.gap && self.last != Some(Ordering::Greater) {
            return Err(Incomplete("an entry after those shown is hidden"));
        }
        Ok(())
    }
}
