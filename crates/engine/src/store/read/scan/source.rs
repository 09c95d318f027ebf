//! A scan's cursors: one in each group and run, merged by key.

use std::sync::Arc;

use bytes::Bytes;
use colestore_runtime::Pages;

use super::direction::Direction;
use crate::block::key::HashedKey;
use crate::group::{Cursor, Group};
use crate::merge::{Keyed, Merger};
use crate::run::Run;
use crate::state::{State, pages_for};
use crate::{Height, Result};

pub(super) struct Sources<C> {
    /// If set, the cursors may leave out what was written up to this block.
    pub(super) since: Option<Height>,
    /// Newest first.
    merger: Merger<Source<C>>,
}

enum Source<C> {
    /// The number is how many of the group's blocks the cursor leaves out.
    Group(Arc<Group>, Cursor, usize),
    Run(Arc<Run>, C),
}

impl<C: Direction> Sources<C> {
    /// Opens cursors at `gap`, in all that was written after `since` and up to `height`.
    pub(super) fn open(
        state: &State,
        (since, height): (Option<Height>, Height),
        gap: &[u8],
        pages: &mut Pages<'_>,
    ) -> Result<Self> {
        let mut sources = Vec::new();
        if since < Some(height) {
            for group in [&state.dynamic].into_iter().chain(&state.waiting) {
                if let Some(old_blocks) = group.blocks_to_skip(since) {
                    let mut cursor = C::seek_in_group(group, gap);
                    cursor.skip_blocks(group, old_blocks, C::IS_REVERSE);
                    sources.push(Source::Group(group.clone(), cursor, old_blocks));
                }
            }
        }
        if since.is_none_or(|since| since < height && !state.groups_have_changes_after(since)) {
            let mut runs = state.runs_at(height)?;
            runs.retain(|run| run.spec().first <= height && Some(run.last()) > since);
            let cursors = pages_for(&state.context, runs.iter().any(|run| run.is_archived()), pages, |pages| {
                pages.read_together(runs.iter().filter_map(|run| run.page_for(gap)))?;
                runs.iter()
                    .rev()
                    .map(|run| Ok(Source::Run(run.clone(), C::seek(run, pages, gap)?)))
                    .collect::<Result<Vec<_>>>()
            });
            sources.extend(cursors?);
        }
        Ok(Self { since, merger: Merger::new(sources, C::ORDER) })
    }

    /// The nearest key that a cursor is at.
    #[inline]
    pub(super) fn key(&self) -> Option<&[u8]> {
        self.merger.key()
    }

    /// Moves every cursor that lies before `gap` past it.
    #[inline]
    pub(super) fn catch_up(&mut self, gap: &[u8], pages: &mut Pages<'_>) -> Result<()> {
        while self.merger.key().is_some_and(|key| C::lies_before(key, gap)) {
            self.merger.move_first(|source| source.advance(pages))?;
        }
        Ok(())
    }

    /// The value that `key` has at `height`, with a block at or after its write. `None` if no cursor is at that key with a
    /// version that old. No cursor may lie before the key.
    #[inline]
    pub(super) fn version_of(
        &mut self,
        key: &[u8],
        height: Height,
        seed: u64,
        pages: &mut Pages<'_>,
    ) -> Result<Option<(Option<Bytes>, Height)>> {
        while let Some((_, source)) = self.merger.first().filter(|_| self.merger.key() == Some(key)) {
            let version = match source {
                Source::Group(group, ..) => {
                    group.get(HashedKey::new(key, seed), height).map(|entry| (entry.shared_value(), entry.height()))
                }
                Source::Run(run, cursor) => {
                    cursor.value_at(run, pages, height)?.map(|value| (value, run.last().min(height)))
                }
            };
            if version.is_some() {
                return Ok(version);
            }
            self.merger.move_first(|source| source.advance(pages))?;
        }
        Ok(None)
    }
}

impl<C: Direction> Keyed for Source<C> {
    #[inline]
    fn key(&self) -> Option<&[u8]> {
        match self {
            Self::Group(group, cursor, _) => cursor.entry(group).map(|entry| entry.key()),
            Self::Run(_, cursor) => cursor.key(),
        }
    }
}

impl<C: Direction> Source<C> {
    /// Moves past the current entry. In a group, the next may be another version of the same key.
    #[inline]
    fn advance(&mut self, pages: &mut Pages<'_>) -> Result<()> {
        match self {
            Self::Group(group, cursor, old_blocks) => {
                if C::IS_REVERSE {
                    cursor.retreat(group)
                } else {
                    cursor.advance(group)
                }
                cursor.skip_blocks(group, *old_blocks, C::IS_REVERSE);
            }
            Self::Run(run, cursor) => cursor.advance(run, pages)?,
        }
        Ok(())
    }
}
