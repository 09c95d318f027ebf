//! Reads runs from end to end, for merges, deep rewinds and checks. It bypasses the buffer pool.
//!
//! The bytes may come from a snapshot file that has not been verified yet, so nothing in them is trusted.

use std::ops::Range;

use bytes::Bytes;
use colestore_runtime::{PAYLOAD, Queue};

use crate::run::format::item::{Item, ItemValue, Items, Place, PlacedValue, VersionFiles};
use crate::run::format::state::{InlineVersion, Leaf, Page, PageCursor};
use crate::run::format::stream::{StreamReader, StreamWriter, damaged};
use crate::run::{Body, Run};
use crate::{Error, Height, Result};

const MALFORMED: &str = "a state page is malformed";

/// Gives the state pages of one run, in order.
pub(crate) struct StatePages {
    stream: StreamReader,
    /// The numbers of `next` and of the pages after it.
    numbers: Range<u64>,
    next: Option<Page>,
}

impl StatePages {
    pub(crate) fn new(body: &Body, numbers: Range<u64>, queue: &mut Queue) -> Result<Self> {
        // An empty bottom run has one page, without leaves.
        let numbers = if body.meta.leaves == 0 { 1..1 } else { numbers };
        let stream = StreamReader::new(&body.state, numbers.end).starting_at(numbers.start);
        let mut pages = Self { stream, numbers, next: None };
        pages.next = pages.read(queue)?;
        Ok(pages)
    }

    /// The first key of the next page, or `None` at the end.
    pub(crate) fn first_key(&self) -> Option<&[u8]> {
        self.next.as_ref()?.first_key()
    }

    /// How many of the run's leaves lie before the next page, or `None` at the end.
    pub(crate) fn position(&self) -> Option<u64> {
        self.next.as_ref().map(|page| page.first)
    }

    pub(crate) fn take(&mut self, queue: &mut Queue) -> Result<Option<Page>> {
        self.numbers.next();
        let following = self.read(queue)?;
        Ok(std::mem::replace(&mut self.next, following))
    }

    fn read(&mut self, queue: &mut Queue) -> Result<Option<Page>> {
        let Some(number) = self.numbers.clone().next() else { return Ok(None) };
        let page = Page::new(self.stream.page(queue, number)?).filter(|page| page.first_key().is_some());
        page.map(Some).ok_or_else(|| damaged(&self.stream.file, number * PAYLOAD as u64, MALFORMED))
    }
}

/// Walks the leaves of one run.
pub(crate) struct LeafReader {
    pages: StatePages,
    /// The number of the cursor's page.
    pub(crate) page: u64,
    pub(crate) cursor: Option<PageCursor>,
}

impl LeafReader {
    pub(crate) fn new(body: &Body, queue: &mut Queue) -> Result<Self> {
        Self::of_pages(body, 1..body.meta.state_pages, queue)
    }

    /// A reader at the first key at or after `key`.
    pub(crate) fn from_key(run: &Run, key: &[u8], queue: &mut Queue) -> Result<Self> {
        let first = run.first_page_for(key)?;
        let mut reader = Self::of_pages(&run.body, first..run.body.meta.state_pages, queue)?;
        while reader.key().is_some_and(|own| own < key) {
            reader.advance(queue)?;
        }
        Ok(reader)
    }

    /// A reader of some of the state pages.
    pub(crate) fn of_pages(body: &Body, numbers: Range<u64>, queue: &mut Queue) -> Result<Self> {
        let mut reader = Self { page: numbers.start - 1, pages: StatePages::new(body, numbers, queue)?, cursor: None };
        reader.advance(queue)?;
        Ok(reader)
    }

    /// The current key, or `None` at the end.
    #[inline]
    pub(crate) fn key(&self) -> Option<&[u8]> {
        self.cursor.as_ref().map(|cursor| &cursor.key[..])
    }

    #[inline]
    pub(crate) fn advance(&mut self, queue: &mut Queue) -> Result<()> {
        let moved = match &mut self.cursor {
            Some(cursor) if !cursor.is_last() => cursor.advance(),
            _ => {
                self.cursor = None;
                let Some(page) = self.pages.take(queue)? else { return Ok(()) };
                self.page += 1;
                self.cursor = PageCursor::new(page, 0);
                self.cursor.as_ref().map(|_| ())
            }
        };
        moved.ok_or_else(|| self.damaged(MALFORMED))
    }

    #[inline]
    pub(crate) fn leaf(&self, input: u16) -> Result<Leaf<'_>> {
        let leaf = self.cursor.as_ref().and_then(|cursor| Leaf::decode(cursor.body(), input));
        leaf.ok_or_else(|| self.damaged(MALFORMED))
    }

    /// Appends all the current key's items, the latest version last. `input` numbers this run in `files`.
    #[inline]
    pub(crate) fn load(&self, input: u16, items: &mut Items, files: &mut Inputs<'_>) -> Result<()> {
        let leaf = self.leaf(input)?;
        if let Some((_, extent)) = leaf.history {
            items.load(files, extent)?;
        }
        match leaf.value {
            PlacedValue::Deleted => items.push_version(leaf.height, None),
            PlacedValue::Inline(bytes) => items.push_version(leaf.height, Some(bytes)),
            PlacedValue::Apart(apart) => items.list.push(Item::Version(leaf.height, ItemValue::Apart(apart))),
        }
        Ok(())
    }

    /// How many of its run's leaves lie before the current one, or `None` at the end.
    pub(crate) fn position(&self) -> Option<u64> {
        self.cursor.as_ref().map(|cursor| cursor.page.first + cursor.slot as u64)
    }

    /// The current key's latest version, unless that is a delete or a long value.
    #[inline]
    pub(crate) fn inline_version(&self) -> Option<InlineVersion<'_>> {
        InlineVersion::decode(self.cursor.as_ref()?.body())
    }

    /// The current key's latest value. This run must be the first of `files`.
    pub(crate) fn latest_value(&self, files: &mut Inputs<'_>) -> Result<Option<Bytes>> {
        files.latest_value(&self.leaf(0)?.value)
    }

    /// The height of the current key's latest version.
    #[inline]
    pub(crate) fn height(&self) -> Result<Height> {
        Ok(self.leaf(0)?.height)
    }

    pub(crate) fn damaged(&self, cause: &'static str) -> Error {
        damaged(&self.pages.stream.file, self.page * PAYLOAD as u64, cause)
    }
}

/// Reads one run's version file. A merge reads a record well before it copies what the record points to, so each of the
/// two has its own window. So has the height index, which reads the stored subtrees.
pub(crate) struct VersionReader {
    records: StreamReader,
    copies: StreamReader,
    pub(super) subtrees: StreamReader,
}

impl VersionReader {
    pub(crate) fn new(body: &Body) -> Self {
        let stream = || StreamReader::new(&body.version, body.meta.version_pages);
        let mut records = stream();
        // A record's subtrees lie just in front of it, and may be loaded right after it.
        records.behind = 3;
        Self { records, copies: stream(), subtrees: stream() }
    }
}

/// The version files of a job's inputs, and the queue for all its I/O.
pub(crate) struct Inputs<'a> {
    pub(crate) queue: &'a mut Queue,
    pub(crate) readers: &'a mut [VersionReader],
}

impl Inputs<'_> {
    pub(crate) fn copy(&mut self, place: Place, len: u64, out: &mut StreamWriter) -> Result<()> {
        let from = &mut self.readers[usize::from(place.input)].copies;
        from.visit(self.queue, place.offset, len, |queue, part| out.write(queue, part))
    }
}

impl VersionFiles for Inputs<'_> {
    #[inline]
    fn read(&mut self, place: Place, len: usize) -> Result<Bytes> {
        self.readers[usize::from(place.input)].records.span(self.queue, place.offset, len)
    }

    fn damaged(&self, place: Place, cause: &'static str) -> Error {
        damaged(&self.readers[usize::from(place.input)].records.file, place.offset, cause)
    }
}
