//! A run's *parts*: stretches of its state pages, each with a learned index and a Bloom filter of its own.
//!
//! Most runs are one part, which is always in memory. A large run has many, so no step of writing or opening it grows with
//! its size. Each index is then read when a key first falls in its part. Each filter is read when a search there has first
//! been in vain (`run/read/filters.rs`). It takes five times the memory, and is of no use for keys that are present.

use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;

use bytes::Bytes;
use colestore_proof::internal::{Reader, put_varint};
use colestore_runtime::{PagedFile, Pages};

use super::filter::Filter;
use super::index::Index;
use super::stream::damaged;
use crate::Result;
use crate::block::key::head;
use crate::block::record::{put_list, put_sized, take_list};

/// No part that was ever written has an index or a filter of this length.
const TOO_LONG: usize = 1 << 30;

pub(crate) struct Parts {
    /// In the order of their keys. There is at least one.
    pub(crate) list: Vec<Part>,
    /// The head of each part's fence.
    heads: Vec<u64>,
    /// The index file, if it has version 4.
    pub(crate) file: Option<PagedFile>,
}

pub(crate) struct Part {
    /// The fence of its first page. The first part's is empty.
    fence: Box<[u8]>,
    pub(crate) first_page: u64,
    pub(crate) pages: u64,
    /// Where its index lies in the index file. Its filter follows.
    offset: u64,
    index_len: usize,
    filter_len: usize,
    pub(crate) index: OnceLock<Index>,
    pub(crate) filter: OnceLock<Filter>,
    /// Whether the filter is about to be read, or has turned out to be damaged.
    pub(crate) is_filter_ordered: AtomicBool,
}

impl Part {
    pub(crate) fn new(fence: Vec<u8>, first_page: u64, index: Index, filter: Filter) -> Self {
        Self {
            fence: fence.into(),
            first_page,
            pages: index.len() as u64,
            offset: 0,
            index_len: 0,
            filter_len: 0,
            index: index.into(),
            filter: filter.into(),
            is_filter_ordered: false.into(),
        }
    }

    /// Gives its stored form, in pieces, and notes that this will lie at `offset` in the index file.
    pub(crate) fn store_at(&mut self, offset: u64) -> impl Iterator<Item = Vec<u8>> {
        let mut index = Vec::new();
        self.index.get().inspect(|own| own.encode(&mut index));
        (self.offset, self.index_len) = (offset, index.len());
        self.filter_len = self.filter().map_or(0, Filter::encoded_len) as usize;
        [index].into_iter().chain(self.filter().into_iter().flat_map(Filter::encode))
    }

    /// A copy that has nothing in memory. The part must be stored.
    pub(crate) fn unloaded(&self) -> Self {
        let (index, filter) = (OnceLock::new(), OnceLock::new());
        Self { fence: self.fence.clone(), index, filter, is_filter_ordered: false.into(), ..*self }
    }

    #[inline]
    pub(crate) fn filter(&self) -> Option<&Filter> {
        self.filter.get()
    }

    /// The number of the state page for a key of this part, and the flag of `Index::locate`.
    #[inline]
    pub(crate) fn locate_if_loaded(&self, key: &[u8]) -> Option<(u64, bool)> {
        self.index.get().map(|index| self.locate_with(index, key))
    }

    #[inline]
    fn locate_with(&self, index: &Index, key: &[u8]) -> (u64, bool) {
        let (position, is_unsure) = index.locate(key);
        (self.first_page + position as u64, is_unsure)
    }

    /// `read` gives a range of the index file's stream.
    pub(crate) fn load_index(
        &self,
        file: &PagedFile,
        read: impl FnOnce(u64, usize) -> Result<Bytes>,
    ) -> Result<&Index> {
        let index = Index::decode(&mut Reader(&read(self.offset, self.index_len)?));
        let index = index.filter(|index| index.len() as u64 == self.pages);
        let index = index.ok_or_else(|| damaged(file, self.offset, "the index of a part of the run is malformed"))?;
        Ok(self.index.get_or_init(|| index))
    }

    pub(crate) fn load_filter(&self, file: &PagedFile, read: impl FnOnce(u64, usize) -> Result<Bytes>) -> Result<()> {
        let offset = self.offset + self.index_len as u64;
        let filter = Filter::decode(&read(offset, self.filter_len)?);
        let filter = filter.ok_or_else(|| damaged(file, offset, "the filter of a part of the run is malformed"))?;
        self.filter.get_or_init(|| filter);
        Ok(())
    }
}

/// Writes where some stored parts lie.
pub(crate) fn put_parts(out: &mut Vec<u8>, parts: &[Part]) {
    put_list(out, parts, |out, part| {
        put_sized(out, &part.fence);
        for number in [part.pages, part.offset, part.index_len as u64, part.filter_len as u64] {
            put_varint(out, number);
        }
    });
}

/// Gives `None` unless the parts are in order, and cover a state file of this many pages.
pub(crate) fn take_parts(input: &mut Reader<'_>, state_pages: u64) -> Option<Vec<Part>> {
    let mut next_page = 1u64;
    let parts = take_list(input, |input| {
        let fence = input.sized_bytes()?.into();
        let (first_page, pages) = (next_page, input.varint()?);
        next_page = next_page.checked_add(pages)?;
        let offset = input.varint().filter(|&offset| offset < 1 << 52)?;
        let (index_len, filter_len) = (input.size(TOO_LONG)?, input.size(TOO_LONG)?);
        Some(Part {
            fence,
            first_page,
            pages,
            offset,
            index_len,
            filter_len,
            index: OnceLock::new(),
            filter: OnceLock::new(),
            is_filter_ordered: false.into(),
        })
    })?;
    let are_in_order = parts.first()?.fence.is_empty() && parts.is_sorted_by(|a, b| a.fence < b.fence);
    (are_in_order && next_page == state_pages).then_some(parts)
}

impl Parts {
    pub(crate) fn new(list: Vec<Part>, file: Option<PagedFile>) -> Self {
        Self { heads: list.iter().map(|part| head(&part.fence)).collect(), list, file }
    }

    /// The part that a key falls in.
    #[inline]
    pub(crate) fn of(&self, key: &[u8]) -> &Part {
        if let [only] = &self.list[..] {
            return only;
        }
        let key_head = head(key);
        let lower = self.heads.partition_point(|&other| other < key_head);
        // Only fences with the same head need a comparison of bytes.
        let same = match self.heads.get(lower) == Some(&key_head) {
            true => self.list[lower..].partition_point(|part| *part.fence <= *key),
            false => 0,
        };
        &self.list[lower + same - 1]
    }

    /// Like `Part::locate_if_loaded`, for any key.
    #[inline]
    pub(crate) fn locate(&self, pages: &mut Pages<'_>, key: &[u8]) -> Result<(u64, bool)> {
        let part = self.of(key);
        let index = match (part.index.get(), &self.file) {
            (Some(index), _) => index,
            (None, Some(file)) => part.load_index(file, |offset, len| Ok(pages.span(file, offset, len)?))?,
            (None, None) => unreachable!("a run's only part is always in memory"),
        };
        Ok(part.locate_with(index, key))
    }

    /// Does without the filters for good.
    pub(crate) fn forgo_filters(&mut self) {
        self.list.iter_mut().for_each(|part| part.filter = Filter::passing_all().into());
    }
}
