//! What all reads of one state share, and reads of versions and of blocks' records. `get.rs` has the gets.
//!
//! With `Pages::deferred`, a read of a page that is not cached fails with `Error::Miss`. It then has changed nothing,
//! and can be repeated.

use std::ops::ControlFlow;
use std::sync::Arc;

use bytes::Bytes;
use colestore_runtime::Pages;

use super::State;
use crate::block::key::HashedKey;
use crate::block::record::BlockRecord;
use crate::context::StoreContext;
use crate::group::Group;
use crate::run::Run;
use crate::{Error, Height, Result, Version};

impl State {
    /// Newest first.
    #[inline]
    pub(crate) fn groups(&self) -> impl DoubleEndedIterator<Item = &Group> {
        std::iter::once(&*self.dynamic).chain(self.waiting.as_deref())
    }

    /// The runs that reads go through, oldest first, unless their height lies in a retired era.
    #[inline]
    pub(crate) fn recent_runs(&self) -> impl DoubleEndedIterator<Item = &Arc<Run>> + Clone {
        self.layout.runs.readable().iter().chain(self.flushed.as_ref().map(|flushed| &flushed.run))
    }

    /// Whether the recent runs and the groups have every write after a block. A compaction drops the deletes of older eras.
    pub(crate) fn has_changes_after(&self, height: Height) -> bool {
        height.saturating_add(1) >= self.layout.runs.first_readable().1
    }

    /// Whether the groups alone have.
    pub(crate) fn groups_have_changes_after(&self, height: Height) -> bool {
        self.recent_runs().next_back().is_none_or(|newest| newest.last() <= height)
    }

    /// Whether a height lies in an archived era.
    pub(crate) fn is_archived(&self, height: Height) -> bool {
        (self.floor..self.layout.runs.first_unarchived()).contains(&height)
    }

    /// The runs that the state at a readable height is read from, oldest first. The groups come after them.
    pub(crate) fn runs_at(&self, height: Height) -> Result<Vec<Arc<Run>>> {
        Ok(match self.layout.runs.retired_at(height)? {
            Some(retired) => retired.readable_runs().cloned().collect(),
            None => self.recent_runs().cloned().collect(),
        })
    }

    /// The run that holds the block at a readable height, or `None` if a group does.
    pub(crate) fn run_holding(&self, height: Height) -> Result<Option<Arc<Run>>> {
        // A bottom run ends below every height that is read from it.
        let holds = |run: &&Arc<Run>| run.last() >= height;
        Ok(match self.layout.runs.retired_at(height)? {
            Some(retired) => retired.era.runs.iter().find(holds).cloned(),
            None => self.recent_runs().find(holds).cloned(),
        })
    }

    /// Fails unless `height` is readable and at most `newest`.
    pub(crate) fn check_readable(&self, height: Height, newest: Option<Height>) -> Result<()> {
        match self.heights.filter(|_| Some(height) <= newest) {
            None => Err(Error::NotCommitted { height, tip: newest }),
            Some((first, _)) if height < self.floor && first < self.floor => {
                Err(Error::Pruned { height, lowest: self.floor })
            }
            Some((first, _)) if height < first => Err(Error::BeforeFirstBlock { height, lowest: first }),
            Some(_) => Ok(()),
        }
    }

    /// Passes a key's versions from `from` to `to` to `take`, oldest first, until it breaks.
    pub(crate) fn versions(
        &self,
        pages: &mut Pages<'_>,
        key: &[u8],
        (from, to): (Height, Height),
        take: &mut impl FnMut(Version<Bytes>) -> ControlFlow<()>,
    ) -> Result<()> {
        let probe = HashedKey::new(key, self.context.seed);
        let mut next = from;
        while next <= to
            && let Some(retired) = self.layout.runs.retired_at(next)?
        {
            let read = |pages: &mut Pages<'_>| versions_from(retired.era.runs.iter(), pages, probe, (from, to), take);
            if pages_for(&self.context, retired.is_archived(), pages, read)?.is_break() {
                return Ok(());
            }
            next = retired.era.end();
        }
        if next > to || versions_from(self.recent_runs(), pages, probe, (next, to), take)?.is_break() {
            return Ok(());
        }
        for group in self.groups().rev() {
            let mut cursor = group.seek(key, from);
            while let Some(entry) = cursor.entry(group).filter(|entry| entry.key() == key && entry.height() <= to) {
                if take(Version { height: entry.height(), value: entry.shared_value() }).is_break() {
                    return Ok(());
                }
                cursor.advance(group);
            }
        }
        Ok(())
    }

    /// The record of a readable height.
    pub(crate) fn record(&self, pages: &mut Pages<'_>, height: Height) -> Result<BlockRecord> {
        let mut record = match (self.run_holding(height)?, &self.waiting) {
            (Some(run), _) => pages_for(&self.context, run.is_archived(), pages, |pages| run.record(pages, height))?,
            (None, Some(waiting)) if Some(height) <= self.layout.sealed_at() => waiting.record(height),
            (None, _) => self.dynamic.record(height),
        };
        if record.summary.is_none() && record.metadata.is_empty() {
            record.metadata = self.metadata.find(pages, height)?.unwrap_or_default();
        }
        Ok(record)
    }
}

/// Runs `read` with the caller's `pages`, or with blocking ones in an archived era. Such an era may be closed again before
/// a read that missed is repeated, and the repeat would then never find its pages.
pub(crate) fn pages_for<T>(
    context: &StoreContext,
    is_archived: bool,
    pages: &mut Pages<'_>,
    read: impl FnOnce(&mut Pages<'_>) -> T,
) -> T {
    if is_archived { read(&mut Pages::blocking(&context.pool)) } else { read(pages) }
}

/// A bottom run among `runs` must end below `from`, since it says nothing about history.
fn versions_from<'a>(
    runs: impl Iterator<Item = &'a Arc<Run>>,
    pages: &mut Pages<'_>,
    key: HashedKey<'_>,
    (from, to): (Height, Height),
    take: &mut impl FnMut(Version<Bytes>) -> ControlFlow<()>,
) -> Result<ControlFlow<()>> {
    for run in runs.filter(|run| run.last() >= from && run.may_hold(key, to)) {
        debug_assert!(run.position().holds_blocks());
        if run.versions(pages, key.key, (from, to), take)?.is_break() {
            return Ok(ControlFlow::Break(()));
        }
    }
    Ok(ControlFlow::Continue(()))
}
