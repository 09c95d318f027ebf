//! Finds a key's value in one state. The first version that it meets is the answer. It looks in these places, in turn:
//!
//! 1. the dynamic and the waiting group;
//! 2. the runs whose groups the value cache has not applied, which usually are none;
//! 3. the value cache, unless the height lies before the last seal;
//! 4. the other runs, from newest to oldest. What it finds there, it offers to the value cache.
//!
//! At a height in a retired era, the runs are that era's and its bottom run.
//!
//! A get has two halves, so that one which has to wait for a page repeats only the second.

use std::ops::ControlFlow::{self, Break, Continue};

use bytes::Bytes;
use colestore_runtime::Pages;

use super::State;
use super::read::pages_for;
use super::search::Search;
use crate::block::key::HashedKey;
use crate::cache::{Admission, Values};
use crate::{Height, Result};

/// A get that memory alone could not answer.
pub(crate) struct UnfinishedGet<'a> {
    key: HashedKey<'a>,
    height: Height,
    /// The number of groups that the value cache speaks for, if it is of use to this get.
    cached_groups: Option<u64>,
    /// What it says of the key after those.
    cached: Option<Option<Bytes>>,
    /// How far it has got in the runs below the value cache.
    search: Option<Search>,
}

impl State {
    #[inline]
    pub(crate) fn hashed<'a>(&self, key: &'a [u8]) -> HashedKey<'a> {
        HashedKey::new(key, self.context.seed)
    }

    #[inline]
    pub(crate) fn get(&self, pages: &mut Pages<'_>, key: &[u8], height: Height) -> Result<Option<Bytes>> {
        match self.start_get(self.hashed(key), height) {
            Break(value) => Ok(value),
            Continue(mut get) => self.finish_get(pages, &mut get, Admission::IfRepeated),
        }
    }

    /// The value cache, if it can speak of this height.
    #[inline]
    pub(crate) fn values_at(&self, height: Height) -> Option<&Values> {
        self.context.cache.values.as_ref().filter(|_| self.layout.seals > 1 && Some(height) >= self.layout.sealed_at())
    }

    /// Starts to fetch a key's slots in the hash tables into the CPU's cache, so that their misses overlap.
    #[inline]
    pub(crate) fn prefetch_tables(&self, hash: u64, values: Option<&Values>) {
        values.iter().for_each(|values| values.prefetch_slot(hash));
        self.groups().for_each(|group| group.prefetch_lookup(hash));
    }

    /// Whether a get of this key would need no run.
    pub(crate) fn has_in_memory(&self, key: &[u8], height: Height) -> bool {
        let key = self.hashed(key);
        let is_cached = |values: &Values| values.get(key, &self.ancestry, values.groups_for(&self.ancestry)).is_some();
        self.recent_runs().next().is_none()
            || self.groups().any(|group| group.get(key, height).is_some())
            || self.values_at(height).is_some_and(is_cached)
    }

    /// The half of a get that needs no page.
    #[inline]
    pub(crate) fn start_get<'a>(
        &self,
        key: HashedKey<'a>,
        height: Height,
    ) -> ControlFlow<Option<Bytes>, UnfinishedGet<'a>> {
        let values = self.values_at(height);
        self.prefetch_tables(key.hash, values);
        if let Some(entry) = self.groups().find_map(|group| group.get(key, height)) {
            return Break(entry.shared_value());
        }
        let mut get = UnfinishedGet { key, height, cached_groups: None, cached: None, search: None };
        let Some(values) = values else { return Continue(get) };
        let groups = values.groups_for(&self.ancestry);
        let groups_in_runs = self.layout.seals - u64::from(self.waiting.is_some());
        match values.get(key, &self.ancestry, groups) {
            Some(value) if groups >= groups_in_runs => {
                self.context.cache.count_hit();
                return Break(value);
            }
            // A compaction has dropped the deletes of earlier groups, so the runs cannot tell what has changed since those.
            _ if groups < self.layout.runs.first_readable().0 => {}
            cached => (get.cached_groups, get.cached) = (Some(groups), cached),
        }
        Continue(get)
    }

    /// The other half. After a miss, call it again.
    pub(crate) fn finish_get(
        &self,
        pages: &mut Pages<'_>,
        get: &mut UnfinishedGet<'_>,
        admission: Admission,
    ) -> Result<Option<Bytes>> {
        let UnfinishedGet { key, height, .. } = *get;
        if let Some(retired) = self.layout.runs.retired_at(height)? {
            let read = |pages: &mut Pages<'_>| Search::default().go_on(retired.readable_runs(), pages, key, height);
            return Ok(pages_for(&self.context, retired.is_archived(), pages, read)?.flatten());
        }
        let Some(groups) = get.cached_groups else {
            let search = get.search.get_or_insert_with(|| Search::of_recent_runs(self, key, height));
            return Ok(search.go_on(self.recent_runs(), pages, key, height)?.flatten());
        };
        let runs = self.layout.runs.readable();
        let (older, newer) =
            runs.split_at(runs.len() - self.layout.runs.count_with_groups_from(groups, &self.context.params));
        let flushed = self.flushed.as_ref().map(|flushed| &flushed.run);
        if let Some(value) = Search::default().go_on(newer.iter().chain(flushed), pages, key, height)? {
            return Ok(value);
        }
        if let Some(value) = &get.cached {
            self.context.cache.count_hit();
            return Ok(value.clone());
        }
        let search = get.search.get_or_insert_with(|| Search::of_recent_runs(self, key, height));
        let value = search.go_on(older.iter(), pages, key, height)?.flatten();
        if self.context.cache.offer(key, value.as_deref(), (&self.ancestry, groups), admission) {
            self.context.have_cache_tended();
        }
        Ok(value)
    }
}
