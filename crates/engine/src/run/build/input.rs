//! Reads runs from end to end, for merges, deep rewinds and checks. It bypasses the buffer pool.
//!
//! The bytes may come from a snapshot file that has not been verified yet, so nothing in them is trusted.

use bytes::Bytes;
use colestore_runtime::{PAYLOAD, Queue};

use crate::run::format::item::{Item, ItemValue, Items, Place, PlacedValue, VersionFiles};
use crate::run::format::state::{InlineVersion, Leaf, Page, PageCursor};
use crate::run::format::stream::{StreamReader, StreamWriter, damaged};
use crate::run::{Body, Run};
use crate::{Error, Height, Result};

/// Walks the leaves of one run.
pub(crate) struct LeafReader {
    stream: StreamReader,
    pages: u64,
    /// The number of the cursor's page.
    pub(crate) page: u64,
    pub(crate) cursor: Option<PageCursor>,
}

impl LeafReader {
    pub(crate) fn new(body: &Body, queue: &mut Queue) -> Result<Self> {
        Self::after_page(body, 0, queue)
    }

    /// A reader at the first key at or after `key`.
    pub(crate) fn from_key(run: &Run, key: &[u8], queue: &mut Queue) -> Result<Self> {
        let (position, is_unsure) = run.index.locate(key);
        let mut reader = Self::after_page(&run.body, position.saturating_sub(is_unsure.into()) as u64, queue)?;
        while reader.key().is_some_and(|own| own < key) {
            reader.advance(queue)?;
        }
        Ok(reader)
    }

    fn after_page(body: &Body, page: u64, queue: &mut Queue) -> Result<Self> {
        // An empty bottom run has one page, without leaves.
        let pages = if body.meta.leaves == 0 { 1 } else { body.meta.state_pages };
        let mut reader = Self { stream: StreamReader::new(&body.state, pages), pages, page, cursor: None };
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
            _ if self.page + 1 == self.pages => {
                self.cursor = None;
                return Ok(());
            }
            _ => {
                self.page += 1;
                self.cursor = Page::new(self.stream.page(queue, self.page)?).and_then(|page| PageCursor::new(page, 0));
                self.cursor.as_ref().map(|_| ())
            }
        };
        moved.ok_or_else(|| self.damaged("a state page is malformed"))
    }

    #[inline]
    pub(crate) fn leaf(&self, input: u16) -> Result<Leaf<'_>> {
        let leaf = self.cursor.as_ref().and_then(|cursor| Leaf::decode(cursor.body(), input));
        leaf.ok_or_else(|| self.damaged("a state page is malformed"))
    }

    /// Appends all the current key's items, the latest version last. `input` numbers this run in `files`.
    #[inline]
    pub(crate) fn load(&self, input: u16, items: &mut Items, files: &mut Inputs<'_>) -> Result<()> {
        let leaf = self.leaf(input)?;
        if let Some((_, extent)) = leaf.history {
            items.load(files, extent)?;
        }
        push_latest(&leaf, items);
        Ok(())
    }

    /// The current key's latest version, unless that is a delete or a long value.
    #[inline]
    pub(crate) fn inline_version(&self) -> Option<InlineVersion<'_>> {
        InlineVersion::decode(self.cursor.as_ref()?.body())
    }

    /// Appends only the current key's latest version, and nothing if that is a delete.
    #[inline]
    pub(crate) fn load_live_value(&self, input: u16, items: &mut Items) -> Result<()> {
        let leaf = self.leaf(input)?;
        if !matches!(leaf.value, PlacedValue::Deleted) {
            push_latest(&leaf, items);
        }
        Ok(())
    }

    /// The height of the current key's latest version.
    #[inline]
    pub(crate) fn height(&self) -> Result<Height> {
        Ok(self.leaf(0)?.height)
    }

    pub(crate) fn damaged(&self, cause: &'static str) -> Error {
        damaged(&self.stream.file, self.page * PAYLOAD as u64, cause)
    }
}

#[inline]
fn push_latest(leaf: &Leaf<'_>, items: &mut Items) {
    match leaf.value {
        PlacedValue::Deleted => items.push_version(leaf.height, None),
        PlacedValue::Inline(bytes) => items.push_version(leaf.height, Some(bytes)),
        PlacedValue::Apart(apart) => items.list.push(Item::Version(leaf.height, ItemValue::Apart(apart))),
    }
}

/// Reads one run's version file. A merge reads a record well before it copies what the record points to, so each of the
/// two has its own window.
pub(crate) struct VersionReader {
    records: StreamReader,
    copies: StreamReader,
}

impl VersionReader {
    pub(crate) fn new(body: &Body) -> Self {
        let stream = || StreamReader::new(&body.version, body.meta.version_pages);
        let mut records = stream();
        // A record's subtrees lie just in front of it, and may be loaded right after it.
        records.behind = 3;
        Self { records, copies: stream() }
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
