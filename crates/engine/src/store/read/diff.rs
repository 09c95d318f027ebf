//! The keys whose values differ between two heights.
//!
//! Only a key that was written between them can differ. So a diff takes those keys from the groups and runs that hold the
//! blocks, and looks up each such key at both heights. The rest of the state is not read.

use std::collections::VecDeque;
use std::fmt;
use std::iter::FusedIterator;
use std::ops::RangeInclusive;
use std::sync::Arc;

use bytes::Bytes;
use colestore_runtime::Pages;

use super::Snapshot;
use super::key_proofs::check_range;
use crate::group::{Cursor, Group};
use crate::merge::{Keyed, Merger, Order};
use crate::run::{Run, WrittenCursor};
use crate::state::State;
use crate::{Error, Height, KeyRange, Result};

/// A piece of a diff ends once it has this many keys to look up, or has passed this many entries and leaves.
const PIECE_KEYS: usize = 32;
const PIECE_STEPS: usize = 4096;

/// A diff across more eras than this walks the two states instead, so that few archived eras are open at once. That
/// takes no longer, since the writes of each era are in proportion to the state.
const MAX_ERAS: u64 = 4;

/// A key whose value differs between two heights.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyChange {
    /// The key.
    pub key: Bytes,
    /// Its value after the earlier block, or `None` if it had none.
    pub old: Option<Bytes>,
    /// Its value after the later block, or `None` if it has none.
    pub new: Option<Bytes>,
}

/// The changes between two heights, in key order. It keeps its snapshot, and ends after an error.
pub struct Diff {
    /// `None` before the first block, when no key had a value.
    old: Option<Snapshot>,
    new: Snapshot,
    range: KeyRange,
    /// A key can differ only if one of `sources` has a version of it at these heights.
    written: RangeInclusive<Height>,
    /// `None` at the end.
    sources: Option<Merger<Source>>,
    /// The last key that was looked up.
    last_key: Bytes,
    piece: VecDeque<KeyChange>,
}

impl Snapshot {
    /// The keys of `range` whose values after the blocks `from` and `to` differ. A key that was changed and changed back
    /// is not among them. `from` may lie before the first block, while nothing is pruned.
    ///
    /// Its time follows the number of keys that the blocks between the two wrote. But it passes over all keys of a run
    /// that release 0.1.1 or an earlier one wrote, if that holds any of those blocks.
    pub fn diff(&self, range: &KeyRange, from: Height, to: Height) -> Result<Diff> {
        check_range(range)?;
        self.check_range(Some(from), Some(to))?;
        let new = self.at(to)?;
        let old = match self.at(from) {
            Err(Error::BeforeFirstBlock { .. }) => None,
            old => Some(old?),
        };
        let mut diff = Diff {
            old,
            new,
            range: range.clone(),
            written: 0..=to,
            sources: None,
            last_key: Bytes::new(),
            piece: VecDeque::new(),
        };
        // Empty blocks leave the digest as it was, and any other block changes it.
        if diff.old.as_ref().is_none_or(|old| old.digest() != diff.new.digest()) {
            self.state.context.noting_damage(diff.open_sources(to))?;
        }
        Ok(diff)
    }
}

impl Diff {
    fn open_sources(&mut self, to: Height) -> Result<()> {
        let state = &self.new.state;
        let runs = match self.old.as_ref().and_then(Snapshot::height) {
            None => state.runs_at(to)?,
            Some(from) if state.layout.runs.eras_between(from, to)? > MAX_ERAS => {
                [state.runs_at(from)?, state.runs_at(to)?].concat()
            }
            Some(from) => {
                self.written = from + 1..=to;
                runs_holding(state, &self.written)?
            }
        };
        let mut sources = Vec::new();
        for run in runs.into_iter().filter(|run| run.spec().first <= to) {
            let cursor = run.written(&mut self.new.pages(), self.range.start(), self.written.clone())?;
            sources.push(Source::Run(run, cursor));
        }
        for group in [&state.dynamic].into_iter().chain(&state.waiting) {
            if group.link().is_some_and(|link| link.first <= to && link.last >= *self.written.start()) {
                sources.push(Source::Group(group.clone(), group.seek(self.range.start(), 0)));
            }
        }
        self.sources = Some(Merger::new(sources, Order::Ascending));
        Ok(())
    }

    /// The next few changes, which may be none, so that each call does bounded work. `None` at the end. Not part of the
    /// stable API.
    #[doc(hidden)]
    pub fn next_piece(&mut self) -> Result<Option<Vec<KeyChange>>> {
        // The sources are put back only if all goes well, which ends the diff after an error.
        let Some(mut sources) = self.sources.take() else { return Ok(None) };
        let keys = self.next_keys(&mut sources);
        let keys = self.new.state.context.noting_damage(keys)?;
        let old = self.old.as_ref().map_or_else(|| Ok(vec![None; keys.len()]), |old| old.get_many(&keys))?;
        let new = self.new.get_many(&keys)?;
        self.sources = Some(sources).filter(|sources| sources.key().is_some_and(|key| self.range.contains(key)));
        let changes = keys.into_iter().zip(old).zip(new).map(|((key, old), new)| KeyChange { key, old, new });
        Ok(Some(changes.filter(|change| change.old != change.new).collect()))
    }

    /// The next keys that may differ.
    fn next_keys(&mut self, sources: &mut Merger<Source>) -> Result<Vec<Bytes>> {
        let pages = &mut self.new.pages();
        let mut keys = Vec::new();
        for _ in 0..PIECE_STEPS {
            let Some((_, source)) = sources.first().filter(|_| keys.len() < PIECE_KEYS) else { break };
            let Some(key) = source.key().filter(|key| self.range.contains(key)) else { break };
            if self.last_key != key && source.has_version_at(&self.written, pages)? {
                self.last_key = Bytes::copy_from_slice(key);
                keys.push(self.last_key.clone());
            }
            sources.move_first(|source| source.advance(pages))?;
        }
        Ok(keys)
    }
}

fn runs_holding(state: &State, heights: &RangeInclusive<Height>) -> Result<Vec<Arc<Run>>> {
    let mut runs = Vec::new();
    let mut next = Some(*heights.start());
    while let Some(height) = next.filter(|height| heights.contains(height))
        && let Some(run) = state.run_holding(height)?
    {
        next = run.last().checked_add(1);
        runs.push(run);
    }
    Ok(runs)
}

/// A position at one entry of a group, or at one leaf of a run.
enum Source {
    Group(Arc<Group>, Cursor),
    Run(Arc<Run>, WrittenCursor),
}

impl Keyed for Source {
    fn key(&self) -> Option<&[u8]> {
        match self {
            Self::Group(group, cursor) => cursor.entry(group).map(|entry| entry.key()),
            Self::Run(_, cursor) => cursor.key(),
        }
    }
}

impl Source {
    fn has_version_at(&self, heights: &RangeInclusive<Height>, pages: &mut Pages<'_>) -> Result<bool> {
        match self {
            Self::Group(group, cursor) => {
                Ok(cursor.entry(group).is_some_and(|entry| heights.contains(&entry.height())))
            }
            Self::Run(run, cursor) => cursor.is_written(run, pages),
        }
    }

    fn advance(&mut self, pages: &mut Pages<'_>) -> Result<()> {
        match self {
            Self::Group(group, cursor) => cursor.advance(group),
            Self::Run(run, cursor) => cursor.advance(run, pages)?,
        }
        Ok(())
    }
}

impl Iterator for Diff {
    type Item = Result<KeyChange>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.piece.is_empty() {
            match self.next_piece().transpose()? {
                Ok(piece) => self.piece = piece.into(),
                Err(error) => return Some(Err(error)),
            }
        }
        self.piece.pop_front().map(Ok)
    }
}

impl FusedIterator for Diff {}

impl fmt::Debug for Diff {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Diff").field("old", &self.old).field("new", &self.new).finish_non_exhaustive()
    }
}
