//! Walks a run's keys in descending order, through the buffer pool.
//!
//! A key is stored as a difference from the one before, so a page can only be decoded forwards from one of its whole
//! keys. The cursor decodes the few leaves from one whole key to the next, and hands them out backwards.
//!
//! After an `Error::Miss` the cursor is where it was, so the caller fetches the page and repeats the call.

use bytes::Bytes;
use colestore_runtime::Pages;

use super::{Cached, LeafPlace, MAX_READ_AHEAD};
use crate::run::Run;
use crate::run::format::state::{Page, PageCursor, RESTART};
use crate::{Height, Result};

/// A position in one run's keys, which moves towards the first.
pub(crate) struct ReverseCursor {
    page: Page,
    page_number: u64,
    /// The slot in the page of the first of `leaves`.
    first_slot: usize,
    /// The decoded leaves up to the current one. Empty once the cursor has passed the run's first key.
    leaves: Vec<Leaf>,
    /// Their keys, joined.
    keys: Vec<u8>,
    /// The lowest page that has been asked for, and how many pages to read at once below it.
    read_from: u64,
    read_ahead: u64,
}

struct Leaf {
    /// Where its key starts in `keys`. It ends where the next one starts.
    key_start: usize,
    /// The start and length of its body in the page.
    body: (usize, usize),
}

impl Run {
    /// A cursor at the last key before `key`.
    pub(crate) fn seek_reverse(&self, pages: &mut Pages<'_>, key: &[u8]) -> Result<ReverseCursor> {
        let LeafPlace { page, number: page_number, slot: first_slot, .. } = self.find(pages, key)?;
        let mut cursor = ReverseCursor {
            page,
            page_number,
            first_slot,
            leaves: Vec::with_capacity(RESTART),
            keys: Vec::new(),
            read_from: page_number,
            read_ahead: 1,
        };
        cursor.decode_earlier_leaves(self, pages)?;
        Ok(cursor)
    }
}

impl ReverseCursor {
    #[inline]
    pub(crate) fn key(&self) -> Option<&[u8]> {
        self.leaves.last().map(|leaf| &self.keys[leaf.key_start..])
    }

    /// The current key's value at `height`, or `None` if this run has no version that old.
    pub(crate) fn value_at(&self, run: &Run, pages: &mut Pages<'_>, height: Height) -> Result<Option<Option<Bytes>>> {
        let Some(leaf) = self.leaves.last() else { return Ok(None) };
        Cached { run, pages }.value_at(self.page.clone(), self.page_number, leaf.body, height)
    }

    /// Moves to the key before.
    #[inline]
    pub(crate) fn advance(&mut self, run: &Run, pages: &mut Pages<'_>) -> Result<()> {
        if self.leaves.len() <= 1 {
            return self.decode_earlier_leaves(run, pages);
        }
        if let Some(leaf) = self.leaves.pop() {
            self.keys.truncate(leaf.key_start);
        }
        Ok(())
    }

    /// Replaces `leaves` by those that lie just before `first_slot`.
    fn decode_earlier_leaves(&mut self, run: &Run, pages: &mut Pages<'_>) -> Result<()> {
        if self.first_slot == 0 && self.page_number > 1 {
            self.turn_page(run, pages)?;
        }
        self.leaves.clear();
        self.keys.clear();
        let Some(last_slot) = self.first_slot.checked_sub(1) else { return Ok(()) };
        self.first_slot = last_slot / RESTART * RESTART;
        let malformed = || run.malformed(self.page_number);
        let mut cursor = PageCursor::new(self.page.clone(), self.first_slot).ok_or_else(malformed)?;
        loop {
            self.leaves.push(Leaf { key_start: self.keys.len(), body: self.page.range_of(cursor.body()) });
            self.keys.extend_from_slice(&cursor.key);
            if cursor.slot == last_slot {
                return Ok(());
            }
            cursor.advance().ok_or_else(malformed)?;
        }
    }

    /// Moves past the end of the page before. The longer the scan has shown itself to be, the more pages one read brings.
    fn turn_page(&mut self, run: &Run, pages: &mut Pages<'_>) -> Result<()> {
        let number = self.page_number - 1;
        if number < self.read_from {
            let first = (number + 1).saturating_sub(self.read_ahead).max(1);
            if first < number {
                // Trouble in the pages read ahead is reported when the scan gets to them.
                if let Err(miss @ colestore_runtime::Error::Miss) =
                    pages.page_ahead(&run.body.state, first, number + 1 - first)
                {
                    return Err(miss.into());
                }
            }
            self.read_from = first;
            self.read_ahead = MAX_READ_AHEAD.min(self.read_ahead * 2);
        }
        self.page = Page::new(pages.page_ahead(&run.body.state, number, 1)?).ok_or_else(|| run.malformed(number))?;
        self.page_number = number;
        self.first_slot = self.page.count;
        Ok(())
    }
}
