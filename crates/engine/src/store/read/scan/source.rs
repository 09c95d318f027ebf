//! A scan's position in one group or one run.

use std::sync::Arc;

use bytes::Bytes;
use colestore_runtime::Pages;

use super::direction::Direction;
use crate::block::key::HashedKey;
use crate::group::{Cursor, Group};
use crate::merge::Keyed;
use crate::run::Run;
use crate::{Height, Result};

pub(super) enum Source<C> {
    Group(Arc<Group>, Cursor),
    Run(Arc<Run>, C),
}

impl<C: Direction> Keyed for Source<C> {
    #[inline]
    fn key(&self) -> Option<&[u8]> {
        match self {
            Self::Group(group, cursor) => cursor.entry(group).map(|entry| entry.key()),
            Self::Run(_, cursor) => cursor.key(),
        }
    }
}

impl<C: Direction> Source<C> {
    /// The value that the current key, `key`, has at `height`. `None` if this source has no version that old.
    #[inline]
    pub(super) fn value_at(
        &self,
        key: &[u8],
        height: Height,
        seed: u64,
        pages: &mut Pages<'_>,
    ) -> Result<Option<Option<Bytes>>> {
        match self {
            Self::Group(group, _) => Ok(group.get(HashedKey::new(key, seed), height).map(|entry| entry.shared_value())),
            Self::Run(run, cursor) => cursor.value_at(run, pages, height),
        }
    }

    /// Moves past the current entry. In a group, the next may be another version of the same key.
    #[inline]
    pub(super) fn advance(&mut self, pages: &mut Pages<'_>) -> Result<()> {
        match self {
            Self::Group(group, cursor) => C::advance_in_group(cursor, group),
            Self::Run(run, cursor) => cursor.advance(run, pages)?,
        }
        Ok(())
    }
}
