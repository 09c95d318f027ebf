//! Writes and reads a run's files in large pieces, past the buffer pool.
//!
//! A file is a row of checksummed pages. Its *stream* is their payloads, joined; offsets in it count the first page.

use std::sync::Arc;

use bytes::Bytes;
use colestore_runtime::{AlignedBuf, FileKind, PAGE, PAYLOAD, PagedFile, Queue, Transfer, page_is_intact, seal_page};

use super::files::{RunFilesGuard, RunId, header};
use crate::context::StoreContext;
use crate::context::activity::LARGEST_PIECE;
use crate::{Error, Result};

/// Pages in one read.
const PIECE: usize = 48;
/// While no commit syncs the disk, a file is synced after this many pages, so that the next commit has little to wait for.
const MAX_UNSYNCED_PAGES: u64 = 2048;

/// The error for a stream offset that does not hold what it should.
pub(super) fn damaged(file: &PagedFile, offset: u64, cause: &'static str) -> Error {
    let page = (offset / PAYLOAD as u64).saturating_mul(PAGE as u64);
    Error::damaged(file.file().path(), page.saturating_add(offset % PAYLOAD as u64), cause)
}

pub(crate) struct StreamWriter {
    pub(crate) file: PagedFile,
    /// The stream after the pages written.
    pub(super) buffer: Vec<u8>,
    written_pages: u64,
    /// The pages written when the disk was last known to be synced, and the log's records by then.
    synced: (u64, u64),
    /// The last pages written, which the disk may still be at.
    in_flight: Option<Transfer>,
    owner: (Arc<StoreContext>, RunId),
}

impl StreamWriter {
    pub(crate) fn create(files_guard: &RunFilesGuard, kind: FileKind) -> Result<Self> {
        let file = files_guard.create(kind)?;
        let owner = (files_guard.context.clone(), files_guard.id);
        let (written_pages, synced, in_flight) = Default::default();
        let mut writer = Self { file, buffer: header(kind), written_pages, synced, in_flight, owner };
        writer.end_page();
        Ok(writer)
    }

    /// The stream offset of the next byte.
    pub(crate) fn offset(&self) -> u64 {
        self.written_pages * PAYLOAD as u64 + self.buffer.len() as u64
    }

    /// Fills the current page with zeros.
    pub(super) fn end_page(&mut self) {
        self.buffer.resize(self.buffer.len().next_multiple_of(PAYLOAD), 0);
    }

    /// Appends any number of bytes, in bounded memory.
    pub(crate) fn write(&mut self, queue: &mut Queue, bytes: &[u8]) -> Result<()> {
        bytes.chunks(PIECE * PAYLOAD).try_for_each(|piece| {
            self.buffer.extend_from_slice(piece);
            self.spill(queue)
        })
    }

    /// Writes the whole pages in the buffer, if they are enough for a piece.
    #[inline]
    pub(super) fn spill(&mut self, queue: &mut Queue) -> Result<()> {
        if self.buffer.len() < self.owner.0.activity.piece() as usize { Ok(()) } else { self.write_pages(queue) }
    }

    /// Writes the rest, and returns the number of pages in the file. The file is not synced.
    pub(crate) fn finish(&mut self, queue: &mut Queue) -> Result<u64> {
        self.end_page();
        self.write_pages(queue)?;
        self.settle(queue)?;
        Ok(self.written_pages)
    }

    /// Waits for the write in flight, and returns a buffer for the next.
    fn settle(&mut self, queue: &mut Queue) -> Result<AlignedBuf> {
        Ok(self.in_flight.take().map(|write| write.finish(queue)).transpose()?.unwrap_or_default())
    }

    fn write_pages(&mut self, queue: &mut Queue) -> Result<()> {
        let whole = self.buffer.len() / PAYLOAD * PAYLOAD;
        let most = (LARGEST_PIECE as usize / PAGE + PIECE) * PAYLOAD;
        for from in (0..whole).step_by(most) {
            let (mut pages, start) = (self.settle(queue)?, self.written_pages * PAGE as u64);
            let piece = &self.buffer[from..whole.min(from + most)];
            pages.resize(piece.len() / PAYLOAD * PAGE);
            for (payload, page) in piece.chunks(PAYLOAD).zip(pages.chunks_mut(PAGE)) {
                page[..PAYLOAD].copy_from_slice(payload);
                seal_page(page, self.file.salt(), self.written_pages);
                self.written_pages += 1;
            }
            self.owner.0.count_run_bytes(self.owner.1.0, pages.len() as u64);
            self.in_flight = Some(queue.start_write(self.file.file(), start, pages));
        }
        self.buffer.drain(..whole);
        let now = (self.written_pages, self.owner.0.activity.records());
        if now.1 != self.synced.1 {
            self.synced = now;
        } else if now.0 - self.synced.0 >= MAX_UNSYNCED_PAGES {
            self.settle(queue)?;
            self.owner.0.synced(queue.sync(&[self.file.file()]))?;
            self.synced = now;
        }
        Ok(())
    }
}

/// Reads one file mostly forwards. While it does go forwards, the next window is read ahead.
pub(crate) struct StreamReader {
    pub(super) file: PagedFile,
    pages: u64,
    /// Verified pages, from the one numbered `first`.
    window: Bytes,
    first: u64,
    /// How many pages before the one asked for a new window starts.
    pub(super) behind: u64,
    /// The window that is expected next: its first page, and its read if that has been started.
    next: (u64, Option<Transfer>),
}

impl StreamReader {
    pub(crate) fn new(file: &PagedFile, pages: u64) -> Self {
        Self { file: file.clone(), pages, window: Bytes::new(), first: 0, behind: 0, next: (0, None) }
    }

    /// The payload of a page.
    pub(crate) fn page(&mut self, queue: &mut Queue, number: u64) -> Result<Bytes> {
        let start = self.load(queue, number)?;
        Ok(self.window.slice(start..start + PAYLOAD))
    }

    /// Passes a range of the stream to `take`, a page's worth at a time.
    pub(super) fn visit(
        &mut self,
        queue: &mut Queue,
        mut offset: u64,
        mut len: u64,
        mut take: impl FnMut(&mut Queue, &[u8]) -> Result<()>,
    ) -> Result<()> {
        while len > 0 {
            let within = (offset % PAYLOAD as u64) as usize;
            let start = self.load(queue, offset / PAYLOAD as u64)? + within;
            let part = len.min((PAYLOAD - within) as u64);
            take(queue, &self.window[start..][..part as usize])?;
            (offset, len) = (offset + part, len - part);
        }
        Ok(())
    }

    pub(super) fn span(&mut self, queue: &mut Queue, offset: u64, len: usize) -> Result<Bytes> {
        let within = (offset % PAYLOAD as u64) as usize;
        if len <= PAYLOAD - within {
            let start = self.load(queue, offset / PAYLOAD as u64)? + within;
            return Ok(self.window.slice(start..start + len));
        }
        let mut bytes = Vec::with_capacity(len.min(self.pages as usize * PAYLOAD));
        self.visit(queue, offset, len as u64, |_, part| {
            bytes.extend_from_slice(part);
            Ok(())
        })?;
        Ok(bytes.into())
    }

    /// Returns where the page starts in the window.
    #[inline]
    fn load(&mut self, queue: &mut Queue, number: u64) -> Result<usize> {
        if !(self.first..self.first + (self.window.len() / PAGE) as u64).contains(&number) {
            self.move_window(queue, number)?;
        }
        Ok((number - self.first) as usize * PAGE)
    }

    fn buffer_from(&self, page: u64) -> AlignedBuf {
        AlignedBuf::zeroed((self.pages - page).min(PIECE as u64) as usize * PAGE)
    }

    fn move_window(&mut self, queue: &mut Queue, number: u64) -> Result<()> {
        let at = |page: u64| page.saturating_mul(PAYLOAD as u64);
        if number >= self.pages {
            return Err(damaged(&self.file, at(number), "the file ends before the data that points here"));
        }
        self.window = Bytes::new();
        let (wanted, expected) = (number.saturating_sub(self.behind), self.next.0);
        let goes_on = expected <= wanted && number < expected + PIECE as u64;
        let (number, buffer) = match self.next.1.take().filter(|_| goes_on) {
            Some(read) => (expected, read.finish(queue)?),
            None => {
                let mut buffer = self.buffer_from(wanted);
                queue.read(self.file.file(), wanted * PAGE as u64, &mut buffer)?;
                (wanted, buffer)
            }
        };
        let end = number + (buffer.len() / PAGE) as u64;
        self.next.0 = end.saturating_sub(self.behind);
        if goes_on && end < self.pages {
            self.next.1 =
                Some(queue.start_read(self.file.file(), self.next.0 * PAGE as u64, self.buffer_from(self.next.0)));
        }
        if let Some((_, bad)) =
            buffer.chunks(PAGE).zip(number..).find(|&(page, n)| !page_is_intact(page, self.file.salt(), n))
        {
            return Err(damaged(&self.file, at(bad), "a page fails its checksum"));
        }
        (self.window, self.first) = (Bytes::from_owner(buffer), number);
        Ok(())
    }
}
