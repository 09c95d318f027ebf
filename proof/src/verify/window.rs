//! Checks that the entries shown of a sorted tree enclose every key of the question, and are no more than that needs.
//!
//! Each entry has a *cell*, which says where it lies among the keys (see `Question::cell`). An odd cell is inside a key's
//! range of heights. A boundary between two cells is where an answer lies or would lie, so nothing may be hidden there.

use crate::VerifyError::{self, Incomplete, Malformed};

/// Follows a tree from left to right. The tree's start counts as an entry of cell 0.
#[derive(Default)]
pub(super) struct Window {
    shown: usize,
    /// The cell of the entry shown last.
    cell: usize,
    /// Whether that entry is needed only if the next one has another cell.
    needs_next: bool,
    /// Whether something was hidden since that entry.
    gap: bool,
}

impl Window {
    pub(super) fn shown(&self) -> usize {
        self.shown
    }

    pub(super) fn hide(&mut self) {
        self.gap = true;
    }

    pub(super) fn show(&mut self, cell: usize) -> Result<(), VerifyError> {
        let hidden = if self.shown == 0 {
            "an entry before those shown is hidden"
        } else {
            "an entry between those shown is hidden"
        };
        self.step_to(cell, hidden)
    }

    /// The tree's end counts as an entry after all `keys` keys.
    pub(super) fn finish(mut self, keys: usize) -> Result<(), VerifyError> {
        self.step_to(2 * keys, "an entry after those shown is hidden")
    }

    fn step_to(&mut self, cell: usize, hidden: &'static str) -> Result<(), VerifyError> {
        let is_between_same_keys = cell == self.cell && cell.is_multiple_of(2);
        if self.gap && !is_between_same_keys {
            return Err(Incomplete(hidden));
        }
        if cell < self.cell || self.needs_next && is_between_same_keys {
            return Err(Malformed("it shows an entry it does not need"));
        }
        *self = Self { shown: self.shown + 1, cell, needs_next: is_between_same_keys, gap: false };
        Ok(())
    }
}
