//! Walks the keys of a run that some of its blocks wrote.
//!
//! The height index leads straight to their leaves. Without one, every leaf is passed and asked: in a run of a single
//! group, which is small, and in one that an older release wrote.

use std::collections::VecDeque;
use std::ops::{Range, RangeInclusive};

use bytes::Bytes;
use colestore_runtime::{PAYLOAD, PagedFile, Pages};

use super::RunCursor;
use crate::run::Run;
use crate::run::format::height_index::{HeightIndex, LeafAddress, Span, malformed_index};
use crate::run::format::state::{Page, PageCursor};
use crate::{Error, Height, Result};

/// This many state pages are read side by side.
const PAGES_TOGETHER: usize = 32;

/// A position among a run's keys. It stops at each one that has a version at its heights, and perhaps at others.
pub(crate) struct WrittenCursor {
    pub(crate) leaf: RunCursor,
    heights: RangeInclusive<Height>,
    /// `None` if it stops at every key.
    postings: Option<Box<Postings>>,
}

/// The leaves that are still to come, by the height index.
struct Postings {
    file: PagedFile,
    index: HeightIndex,
    bands: Range<usize>,
    /// The sections that have not been read.
    sections: Range<usize>,
    /// Lower addresses have been taken from their sections, or lie before the start.
    lowest: LeafAddress,
    /// Those of the section that was read last, and how many of them have gone to `fetched`.
    addresses: Vec<LeafAddress>,
    taken: usize,
    /// The next leaves, each with its page.
    fetched: VecDeque<(LeafAddress, Page)>,
}

impl Run {
    /// A cursor over the keys from `start` on that were written at `heights`.
    pub(crate) fn written(
        &self,
        pages: &mut Pages<'_>,
        start: &[u8],
        heights: RangeInclusive<Height>,
    ) -> Result<WrittenCursor> {
        let mut cursor = WrittenCursor { leaf: self.seek(pages, start)?, heights, postings: None };
        let (from, to) = (self.spec().first.max(*cursor.heights.start()), self.last().min(*cursor.heights.end()));
        // Every key was written at some height of its run.
        let wants_all = from == self.spec().first && to == self.last();
        if from > to {
            cursor.leaf.leaves = None;
        } else if let Some(first) = cursor.leaf.leaves.as_ref().filter(|_| !wants_all)
            && let Some((file, index)) = self.height_index(|file, span| self.read_index_file(pages, file, span))?
            && index.bands.covers(from)
        {
            let lowest = LeafAddress::new(cursor.leaf.number, first.slot);
            cursor.postings = Some(Box::new(Postings {
                file: file.clone(),
                bands: index.bands.of(from)..index.bands.of(to) + 1,
                sections: index.sections.partition_point(|section| section.last < lowest)..index.sections.len(),
                index,
                lowest,
                addresses: Vec::new(),
                taken: 0,
                fetched: VecDeque::new(),
            }));
            cursor.advance(self, pages)?;
        }
        Ok(cursor)
    }

    /// Its index file and its height index, if it has one. `read` gives a range of that file.
    pub(in crate::run) fn height_index(
        &self,
        read: impl FnOnce(&PagedFile, Span) -> Result<Bytes>,
    ) -> Result<Option<(&PagedFile, HeightIndex)>> {
        let Some((file, span)) = self.parts.file.as_ref().zip(self.height_index) else { return Ok(None) };
        let index = HeightIndex::decode(&read(file, span)?, self.last());
        Ok(Some((file, index.ok_or_else(|| malformed_index(file, span.offset))?)))
    }

    fn read_index_file(&self, pages: &mut Pages<'_>, file: &PagedFile, span: Span) -> Result<Bytes> {
        if span.offset + span.len as u64 > self.index_pages * PAYLOAD as u64 {
            return Err(malformed_index(file, span.offset));
        }
        Ok(pages.span(file, span.offset, span.len)?)
    }
}

impl WrittenCursor {
    pub(crate) fn key(&self) -> Option<&[u8]> {
        self.leaf.key()
    }

    /// Whether the current key has a version at the heights.
    pub(crate) fn is_written(&self, run: &Run, pages: &mut Pages<'_>) -> Result<bool> {
        if self.postings.is_some() {
            return Ok(true);
        }
        Ok(self.leaf.last_write(run, pages, *self.heights.end())?.is_some_and(|height| self.heights.contains(&height)))
    }

    /// `pages` must be blocking.
    pub(crate) fn advance(&mut self, run: &Run, pages: &mut Pages<'_>) -> Result<()> {
        let Some(postings) = &mut self.postings else { return self.leaf.advance(run, pages) };
        if postings.fetched.is_empty() {
            while postings.taken == postings.addresses.len() && postings.read_section(run, pages, &self.heights)? {}
            postings.fetch_pages(run)?;
        }
        self.leaf.leaves = None;
        if let Some((address, page)) = postings.fetched.pop_front() {
            self.leaf.number = address.page();
            self.leaf.leaves =
                Some(PageCursor::new(page, address.slot()).ok_or_else(|| run.malformed(address.page()))?);
        }
        Ok(())
    }
}

impl Postings {
    /// Takes the addresses of the next section. Returns whether there was one.
    fn read_section(&mut self, run: &Run, pages: &mut Pages<'_>, heights: &RangeInclusive<Height>) -> Result<bool> {
        let Some(section) = self.sections.next() else { return Ok(false) };
        let mut addresses = Vec::new();
        self.index.visit(
            &self.file,
            (section, self.bands.clone()),
            |span| run.read_index_file(pages, &self.file, span),
            |address, height| {
                addresses.extend((address >= self.lowest && heights.contains(&height)).then_some(address))
            },
        )?;
        addresses.sort_unstable();
        addresses.dedup();
        if let Some(last) = addresses.last() {
            if last.page() >= run.body.meta.state_pages {
                return Err(self.malformed());
            }
            self.lowest = LeafAddress(last.0 + 1);
        }
        (self.addresses, self.taken) = (addresses, 0);
        Ok(true)
    }

    fn fetch_pages(&mut self, run: &Run) -> Result<()> {
        // These hold the pages that they read, so they must not outlive the call.
        let pages = &mut Pages::blocking(&run.files_guard.context.pool);
        let by_page = self.addresses[self.taken..].chunk_by(|a, b| a.page() == b.page()).take(PAGES_TOGETHER);
        pages.read_together(by_page.clone().map(|leaves| (&run.body.state, leaves[0].page())))?;
        for leaves in by_page {
            let page = run.page(pages, leaves[0].page())?;
            if leaves[leaves.len() - 1].slot() >= page.count {
                return Err(self.malformed());
            }
            self.fetched.extend(leaves.iter().map(|&address| (address, page.clone())));
            self.taken += leaves.len();
        }
        Ok(())
    }

    /// The error for the section that was read last.
    fn malformed(&self) -> Error {
        malformed_index(&self.file, self.index.sections[self.sections.start - 1].lengths.offset)
    }
}
