//! Reads a run through the buffer pool.
//!
//! With `Pages::deferred`, a read of a page that is not cached fails with `Error::Miss`. It has then changed nothing,
//! so the caller can fetch the page and repeat it.

mod filters;
mod heights;
mod prove;
pub(crate) mod reverse;
pub(crate) mod written;

use std::ops::ControlFlow;

use bytes::Bytes;
use colestore_runtime::{PAYLOAD, PagedFile, Pages};

use super::Run;
use super::format::item::{Extent, Item, ItemValue, Items, Place, PlacedValue, VersionFiles};
use super::format::state::{Leaf, Page, PageCursor};
use super::format::stream::damaged;
use crate::block::key::HashedKey;
use crate::block::record::BlockRecord;
use crate::telemetry::{self, Counter};
use crate::{Error, Height, Result, Version};

/// A scan doubles its read-ahead with each page that it finishes, up to this many pages.
pub(super) const MAX_READ_AHEAD: u64 = 16;

/// Reads a run's version file through the buffer pool.
pub(super) struct Cached<'a, 'p> {
    pub(super) run: &'a Run,
    pub(super) pages: &'a mut Pages<'p>,
}

impl VersionFiles for Cached<'_, '_> {
    fn read(&mut self, place: Place, len: usize) -> Result<Bytes> {
        if place.offset.saturating_add(len as u64) > self.run.body.meta.version_pages * PAYLOAD as u64 {
            return Err(self.damaged(place, "the file ends before the data that points here"));
        }
        Ok(self.pages.span(&self.run.body.version, place.offset, len)?)
    }

    fn damaged(&self, place: Place, cause: &'static str) -> Error {
        damaged(&self.run.body.version, place.offset, cause)
    }
}

impl Cached<'_, '_> {
    /// Passes the versions at or above `from` to `take`, oldest first, until it breaks.
    pub(super) fn visit(
        &mut self,
        extent: Extent,
        from: Height,
        take: &mut impl FnMut(&mut Self, &Items, Height, &ItemValue) -> Result<ControlFlow<()>>,
    ) -> Result<ControlFlow<()>> {
        let mut items = Items::default();
        items.load(self, extent)?;
        self.visit_items(&items, from, take)
    }

    fn visit_items(
        &mut self,
        items: &Items,
        from: Height,
        take: &mut impl FnMut(&mut Self, &Items, Height, &ItemValue) -> Result<ControlFlow<()>>,
    ) -> Result<ControlFlow<()>> {
        for item in &items.list {
            let flow = match item {
                Item::Version(height, value) if *height >= from => take(self, items, *height, value)?,
                Item::Stored(stored) if stored.last >= from => {
                    let mut inner = Items::default();
                    inner.load_stored(self, stored)?;
                    self.visit_items(&inner, from, take)?
                }
                _ => continue,
            };
            if flow.is_break() {
                return Ok(flow);
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    /// The last version at or below `height`, with the items that hold its value.
    pub(super) fn floor(&mut self, extent: Extent, height: Height) -> Result<Option<(Height, ItemValue, Items)>> {
        let mut items = Items::default();
        items.load(self, extent)?;
        loop {
            match items.list.iter().rfind(|item| item.heights().is_some_and(|(first, _)| first <= height)) {
                Some(&Item::Version(height, value)) => return Ok(Some((height, value, items))),
                Some(&Item::Stored(stored)) => {
                    items.clear();
                    items.load_stored(self, &stored)?;
                }
                _ => return Ok(None),
            }
        }
    }

    /// The value of a leaf's key at `height`, or `None` if this run has no version that old.
    #[inline]
    pub(super) fn value_at(
        &mut self,
        page: Page,
        number: u64,
        body: (usize, usize),
        height: Height,
    ) -> Result<Option<Option<Bytes>>> {
        let leaf = Leaf::decode(page.part(body), 0).ok_or_else(|| self.run.malformed(number))?;
        match (leaf.value, leaf.history) {
            (PlacedValue::Inline(bytes), _) if leaf.height <= height => {
                let range = page.range_of(bytes);
                Ok(Some(Some(page.into_part(range))))
            }
            _ if leaf.height <= height => self.latest_value(&leaf.value).map(Some),
            (_, None) => Ok(None),
            (_, Some((_, extent))) => {
                self.floor(extent, height)?.map(|(_, value, items)| items.value(self, &value)).transpose()
            }
        }
    }
}

/// The place in the state file where a key's leaf is, or would be.
pub(super) struct LeafPlace {
    pub(super) page: Page,
    pub(super) number: u64,
    /// Up to the page's count.
    pub(super) slot: usize,
    /// Where the leaf's body lies in the page, if the run has the key.
    pub(super) body: Option<(usize, usize)>,
}

impl Run {
    pub(super) fn malformed(&self, page: u64) -> Error {
        damaged(&self.body.state, page * PAYLOAD as u64, "a state page is malformed")
    }

    #[inline]
    pub(super) fn page(&self, pages: &mut Pages<'_>, number: u64) -> Result<Page> {
        Page::new(pages.page(&self.body.state, number)?).ok_or_else(|| self.malformed(number))
    }

    /// The page that a search for `key` reads first, if that can be told without a read.
    pub(crate) fn page_for(&self, key: &[u8]) -> Option<(&PagedFile, u64)> {
        Some((&self.body.state, self.parts.of(key).locate_if_loaded(key)?.0))
    }

    /// A page at or just before the one where `key` is or would be. This may wait for the disk.
    pub(crate) fn first_page_for(&self, key: &[u8]) -> Result<u64> {
        let (number, is_unsure) = self.parts.locate(&mut Pages::blocking(&self.files_guard.context.pool), key)?;
        Ok((number - u64::from(is_unsure)).max(1))
    }

    #[inline]
    pub(super) fn find(&self, pages: &mut Pages<'_>, key: &[u8]) -> Result<LeafPlace> {
        let (mut number, mut unsure) = self.parts.locate(pages, key)?;
        loop {
            let page = self.page(pages, number)?;
            let found = page.search(key).ok_or_else(|| self.malformed(number))?;
            let slot = found.slot;
            let body = found.body.map(|body| page.range_of(body));
            if !(std::mem::take(&mut unsure) && slot == 0 && body.is_none() && number > 1) {
                return Ok(LeafPlace { page, number, slot, body });
            }
            number -= 1;
        }
    }

    /// Starts to fetch what `may_hold` will read into the CPU's cache.
    #[inline]
    pub(crate) fn prefetch_filter(&self, probe: HashedKey<'_>) {
        self.parts.of(probe.key).filter().inspect(|filter| filter.prefetch(probe.hash));
    }

    /// Whether the filter and the run's heights allow a version of the key at or below `height`.
    #[inline]
    pub(crate) fn may_hold(&self, probe: HashedKey<'_>, height: Height) -> bool {
        self.spec().first <= height
            && self.parts.of(probe.key).filter().is_none_or(|filter| filter.may_hold(probe.hash))
    }

    /// The value at `height`, or `None` if this run has no version of the key that old.
    pub(crate) fn get(&self, pages: &mut Pages<'_>, key: &[u8], height: Height) -> Result<Option<Option<Bytes>>> {
        let LeafPlace { page, number, body, .. } = self.find(pages, key)?;
        let Some(body) = body else {
            telemetry::add(Counter::FilterFalsePositives, 1);
            return Ok(None);
        };
        telemetry::add(Counter::FilterTruePositives, 1);
        Cached { run: self, pages }.value_at(page, number, body, height)
    }

    /// Passes a key's versions at or above `from` to `take`, oldest first, until one is above `to` or it breaks.
    pub(crate) fn versions(
        &self,
        pages: &mut Pages<'_>,
        key: &[u8],
        (from, to): (Height, Height),
        take: &mut impl FnMut(Version<Bytes>) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>> {
        let LeafPlace { page, number, body: Some(body), .. } = self.find(pages, key)? else {
            return Ok(ControlFlow::Continue(()));
        };
        let leaf = Leaf::decode(page.part(body), 0).ok_or_else(|| self.malformed(number))?;
        let mut files = Cached { run: self, pages };
        if let Some((_, extent)) = leaf.history.filter(|_| leaf.height > from) {
            let flow = files.visit(extent, from, &mut |files, items, height, value| match height <= to {
                true => Ok(take(Version { height, value: items.value(files, value)? })),
                false => Ok(ControlFlow::Break(())),
            })?;
            if flow.is_break() {
                return Ok(flow);
            }
        }
        if !(from..=to).contains(&leaf.height) {
            return Ok(ControlFlow::Continue(()));
        }
        Ok(take(Version { height: leaf.height, value: files.latest_value(&leaf.value)? }))
    }

    /// The record of a height that this run covers, at or above its floor.
    pub(crate) fn record(&self, pages: &mut Pages<'_>, height: Height) -> Result<BlockRecord> {
        self.body.meta.table.find(height, &mut Cached { run: self, pages })
    }

    /// A cursor at the first key at or after `key`.
    pub(crate) fn seek(&self, pages: &mut Pages<'_>, key: &[u8]) -> Result<RunCursor> {
        let LeafPlace { page, number, slot, .. } = self.find(pages, key)?;
        let mut cursor = RunCursor { number, leaves: None, read_ahead: 1 };
        if slot < page.count {
            cursor.leaves = Some(PageCursor::new(page, slot).ok_or_else(|| self.malformed(number))?);
        } else {
            cursor.next_page(self, pages)?;
        }
        Ok(cursor)
    }
}

/// A position in one run's keys.
pub(crate) struct RunCursor {
    pub(super) number: u64,
    /// `None` at the end.
    pub(super) leaves: Option<PageCursor>,
    pub(super) read_ahead: u64,
}

impl RunCursor {
    #[inline]
    pub(crate) fn key(&self) -> Option<&[u8]> {
        self.leaves.as_ref().map(|leaves| &leaves.key[..])
    }

    /// The current key's value at `height`, or `None` if this run has no version that old.
    pub(crate) fn value_at(&self, run: &Run, pages: &mut Pages<'_>, height: Height) -> Result<Option<Option<Bytes>>> {
        let Some(leaves) = &self.leaves else { return Ok(None) };
        Cached { run, pages }.value_at(leaves.page.clone(), self.number, leaves.page.range_of(leaves.body()), height)
    }

    #[inline]
    pub(crate) fn advance(&mut self, run: &Run, pages: &mut Pages<'_>) -> Result<()> {
        match &mut self.leaves {
            Some(leaves) if !leaves.is_last() => leaves.advance().ok_or_else(|| run.malformed(self.number)),
            _ => self.next_page(run, pages),
        }
    }

    fn next_page(&mut self, run: &Run, pages: &mut Pages<'_>) -> Result<()> {
        let number = self.number + 1;
        let remaining = run.body.meta.state_pages.saturating_sub(number);
        self.leaves = match remaining {
            0 => None,
            _ => {
                let page = Page::new(pages.page_ahead(&run.body.state, number, self.read_ahead.min(remaining))?);
                Some(page.and_then(|page| PageCursor::new(page, 0)).ok_or_else(|| run.malformed(number))?)
            }
        };
        self.number = number;
        self.read_ahead = MAX_READ_AHEAD.min(self.read_ahead * 2);
        Ok(())
    }
}
