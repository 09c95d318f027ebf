//! Checks that the entries shown of a sorted tree enclose every key of the question, and are no more than that needs.
//!
//! Each entry has a *cell*, which says where it lies among the keys (see `Question::cell`). An odd cell is inside a key's
//! range of heights. A boundary between two cells is where an answer lies or would lie, so nothing may be hidden there.

use super::key_range::PageCells;
use crate::Height;
use crate::VerifyError::{self, Incomplete, Malformed};
use crate::page::Page;
use crate::question::Question;

/// Follows a tree from left to right. The tree's start counts as an entry of cell 0.
#[derive(Default)]
pub(super) struct Window<'a> {
    /// For a group that is opened for a page of a key range.
    page: Option<(Page<'a>, PageCells)>,
    shown: usize,
    /// The cell of the entry shown last.
    cell: u64,
    /// Whether that entry is needed only if the next one has another cell.
    needs_next: bool,
    /// Whether something was hidden since that entry.
    gap: bool,
}

impl<'a> Window<'a> {
    pub(super) fn new(page: Option<Page<'a>>) -> Self {
        Self { page: page.map(|page| (page, PageCells::default())), ..Self::default() }
    }

    pub(super) fn shown(&self) -> usize {
        self.shown
    }

    pub(super) fn hide(&mut self) {
        self.gap = true;
    }

    pub(super) fn show(&mut self, question: &Question<'_>, key: &[u8], height: Height) -> Result<(), VerifyError> {
        let cell = match &mut self.page {
            Some((page, cells)) => cells.cell(page, question, key, height),
            None => question.cell(key, height) as u64,
        };
        let hidden = if self.shown == 0 {
            "an entry before those shown is hidden"
        } else {
            "an entry between those shown is hidden"
        };
        self.step_to(cell, hidden)
    }

    /// The tree's end counts as an entry after all keys.
    pub(super) fn finish(mut self, question: &Question<'_>) -> Result<(), VerifyError> {
        let cell = if self.page.is_some() { PageCells::ABOVE } else { 2 * question.keys.len() as u64 };
        self.step_to(cell, "an entry after those shown is hidden")
    }

    fn step_to(&mut self, cell: u64, hidden: &'static str) -> Result<(), VerifyError> {
        let is_between_same_keys = cell == self.cell && cell.is_multiple_of(2);
        if self.gap && !is_between_same_keys {
            return Err(Incomplete(hidden));
        }
        if cell < self.cell || self.needs_next && is_between_same_keys {
            return Err(Malformed("it shows an entry it does not need"));
        }
        self.shown += 1;
        self.cell = cell;
        self.needs_next = is_between_same_keys;
        self.gap = false;
        Ok(())
    }
}
