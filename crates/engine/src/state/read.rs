//! Reads one state: the dynamic group, the waiting group, then the runs from newest to oldest.
//!
//! With deferred `Pages` a read can fail with a miss. It then has changed nothing, and can be repeated.

use std::ops::ControlFlow;

use bytes::Bytes;
use colestore_runtime::Pages;

use super::State;
use crate::block::key::HashedKey;
use crate::block::record::BlockRecord;
use crate::group::Group;
use crate::{Error, Height, Result, Version};

impl State {
    /// Newest first.
    #[inline]
    pub(crate) fn groups(&self) -> impl DoubleEndedIterator<Item = &Group> {
        std::iter::once(&*self.dynamic).chain(self.waiting.as_deref())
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

    #[inline]
    pub(crate) fn get(&self, pages: &mut Pages<'_>, key: &[u8], height: Height) -> Result<Option<Bytes>> {
        let probe = HashedKey::new(key, self.context.seed);
        if let Some(entry) = self.groups().find_map(|group| group.get(probe, height)) {
            return Ok(entry.shared_value());
        }
        for run in self.readable_runs().rev().filter(|run| run.may_hold(probe, height)) {
            if let Some(value) = run.get(pages, key, height)? {
                return Ok(value);
            }
        }
        Ok(None)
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
        for run in self.readable_runs().filter(|run| run.last() >= from && run.may_hold(probe, to)) {
            if run.versions(pages, key, (from, to), take)?.is_break() {
                return Ok(());
            }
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
        let mut record = match (self.readable_runs().find(|run| run.last() >= height), &self.waiting) {
            (Some(run), _) => run.record(pages, height)?,
            (None, Some(waiting)) if Some(height) <= self.layout.sealed_at() => waiting.record(height),
            (None, _) => self.dynamic.record(height),
        };
        if record.summary.is_none() && record.metadata.is_empty() {
            record.metadata = self.metadata.find(pages, height)?.unwrap_or_default();
        }
        Ok(record)
    }
}
