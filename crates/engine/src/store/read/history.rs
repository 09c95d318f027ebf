//! Iterates over a key's versions. It reads them a piece at a time, so a long history takes bounded memory.

use std::collections::VecDeque;
use std::fmt;
use std::iter::FusedIterator;
use std::ops::ControlFlow;
use std::sync::Arc;

use bytes::Bytes;
use colestore_runtime::Pages;

use crate::state::State;
use crate::{Error, Height, Result, Version};

const PIECE_VERSIONS: usize = 512;
const PIECE_BYTES: usize = 1 << 20;

/// A key's versions in a range of heights, oldest first. It keeps its snapshot, and ends after an error.
pub struct History {
    pub(crate) state: Arc<State>,
    key: Box<[u8]>,
    /// The lowest height not read yet; `None` when all are.
    from: Option<Height>,
    to: Height,
    piece: VecDeque<Version<Bytes>>,
}

impl History {
    pub(crate) fn new(state: Arc<State>, key: &[u8], from: Height, to: Height) -> Self {
        Self { state, key: key.into(), from: Some(from), to, piece: VecDeque::new() }
    }

    /// Whether the next version must be looked for in an archived era. See `Snapshot::reads_archive`.
    #[doc(hidden)]
    pub fn reads_archive(&self) -> bool {
        self.piece.is_empty() && self.from.is_some_and(|from| self.state.is_archived(from.max(self.state.floor)))
    }

    /// Ends the history, after a page that it needs could not be read.
    pub(crate) fn end(&mut self) {
        self.from = None;
    }

    /// The next version. After `Error::Miss`, fetch the pages and call this again.
    pub(crate) fn next_in(&mut self, pages: &mut Pages<'_>) -> Result<Option<Version<Bytes>>> {
        if let Some(from) = self.from.filter(|_| self.piece.is_empty()) {
            let mut bytes = 0;
            let mut full = false;
            let read = self.state.versions(pages, &self.key, (from, self.to), &mut |version| {
                bytes += version.value.as_ref().map_or(0, Bytes::len);
                self.piece.push_back(version);
                full = self.piece.len() >= PIECE_VERSIONS || bytes >= PIECE_BYTES;
                if full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            });
            // What was read before an error is good. The next piece starts after it, and meets the error again.
            self.from = match (self.state.context.noting_damage(read), self.piece.back()) {
                (Ok(()), _) if !full => None,
                (_, Some(last)) => last.height.checked_add(1).filter(|&next| next <= self.to),
                (Err(Error::Miss), None) => return Err(Error::Miss),
                (read, None) => {
                    self.from = None;
                    return read.map(|()| None);
                }
            };
        }
        Ok(self.piece.pop_front())
    }
}

impl Iterator for History {
    type Item = Result<Version<Bytes>>;

    fn next(&mut self) -> Option<Self::Item> {
        let context = self.state.context.clone();
        self.next_in(&mut Pages::blocking(&context.pool)).transpose()
    }
}

impl FusedIterator for History {}

impl fmt::Debug for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("History").field("from", &self.from).field("to", &self.to).finish_non_exhaustive()
    }
}
