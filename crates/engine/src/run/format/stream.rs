//! Writes and reads a run's files in large pieces. This bypasses the buffer pool, so that a merge does not evict what
//! readers use.
//!
//! A file is a sequence of checksummed pages. Its *stream* is their payloads joined together, without the checksums.
//! Offsets are in the stream, and start at page 0, which holds only the file's header.
//!
//! Invariant: a reader returns no byte of a page whose checksum it has not verified.

use std::sync::Arc;

use bytes::Bytes;
use colestore_runtime::{AlignedBuf, FileKind, PAGE, PAYLOAD, PagedFile, Queue, Transfer, page_is_intact, seal_page};

use crate::context::activity::LARGEST_PIECE;
use crate::context::{FORMAT_VERSION, StoreContext};
use crate::run::files::{RunFilesGuard, RunId, header};
use crate::{Error, Result};

/// How many pages are read at once.
const PIECE: usize = 48;
/// A commit's sync also waits for what background work has written. While no commits come, a file is therefore synced
/// after this many pages, so that the next commit has little to wait for.
const MAX_UNSYNCED_PAGES: u64 = 2048;

/// The error for a stream offset that does not hold what it should.
pub(crate) fn damaged(file: &PagedFile, offset: u64, cause: &'static str) -> Error {
    let page = (offset / PAYLOAD as u64).saturating_mul(PAGE as u64);
    Error::damaged(file.file().path(), page.saturating_add(offset % PAYLOAD as u64), cause)
}

pub(crate) struct StreamWriter {
    pub(crate) file: PagedFile,
    /// The end of the stream, which has not been written yet.
    pub(crate) buffer: Vec<u8>,
    written_pages: u64,
    /// How many pages had been written when the disk was last known to be synced.
    synced_pages: u64,
    /// How many records the log had by then. A new record means that a commit has synced the disk.
    synced_records: u64,
    /// The write of the last pages, which may still be under way.
    in_flight: Option<Transfer>,
    context: Arc<StoreContext>,
    run: RunId,
}

impl StreamWriter {
    pub(crate) fn create(files_guard: &RunFilesGuard, kind: FileKind) -> Result<Self> {
        Self::with_version(files_guard, kind, FORMAT_VERSION)
    }

    pub(crate) fn with_version(files_guard: &RunFilesGuard, kind: FileKind, version: u32) -> Result<Self> {
        let mut writer = Self::at_page(files_guard, files_guard.create(kind)?, 0);
        writer.buffer = header(kind, version);
        writer.end_page();
        Ok(writer)
    }

    /// A writer that goes on after the first `pages` pages of an unfinished file.
    pub(crate) fn reopen(files_guard: &RunFilesGuard, kind: FileKind, pages: u64) -> Result<Self> {
        Ok(Self::at_page(files_guard, files_guard.reopen(kind, pages)?, pages))
    }

    fn at_page(files_guard: &RunFilesGuard, file: PagedFile, pages: u64) -> Self {
        Self {
            file,
            buffer: Vec::new(),
            written_pages: pages,
            synced_pages: pages,
            synced_records: 0,
            in_flight: None,
            context: files_guard.context.clone(),
            run: files_guard.id,
        }
    }

    /// How many whole pages the stream has.
    #[inline]
    pub(crate) fn pages(&self) -> u64 {
        self.offset() / PAYLOAD as u64
    }

    /// The stream offset of the next byte.
    pub(crate) fn offset(&self) -> u64 {
        self.written_pages * PAYLOAD as u64 + self.buffer.len() as u64
    }

    /// Fills the current page with zeros.
    pub(crate) fn end_page(&mut self) {
        self.buffer.resize(self.buffer.len().next_multiple_of(PAYLOAD), 0);
    }

    /// Appends any number of bytes, in bounded memory.
    pub(crate) fn write(&mut self, queue: &mut Queue, bytes: &[u8]) -> Result<()> {
        bytes.chunks(PIECE * PAYLOAD).try_for_each(|piece| {
            self.buffer.extend_from_slice(piece);
            self.write_if_full(queue)
        })
    }

    /// Writes the whole pages in the buffer, if they are enough for a piece.
    #[inline]
    pub(crate) fn write_if_full(&mut self, queue: &mut Queue) -> Result<()> {
        if self.buffer.len() < self.context.activity.piece() as usize {
            return Ok(());
        }
        self.write_pages(queue)?;
        self.sync_if_due(queue)
    }

    /// Writes the rest, and returns the number of pages in the file. The file is not synced.
    pub(crate) fn finish(&mut self, queue: &mut Queue) -> Result<u64> {
        self.end_page();
        self.write_whole_pages(queue)
    }

    /// Like `finish`, but a page that is not full stays in the buffer.
    pub(crate) fn write_whole_pages(&mut self, queue: &mut Queue) -> Result<u64> {
        self.write_pages(queue)?;
        self.finish_write(queue)?;
        Ok(self.written_pages)
    }

    /// Waits for the write in flight, and returns a buffer for the next.
    fn finish_write(&mut self, queue: &mut Queue) -> Result<AlignedBuf> {
        Ok(self.in_flight.take().map(|write| write.finish(queue)).transpose()?.unwrap_or_default())
    }

    fn write_pages(&mut self, queue: &mut Queue) -> Result<()> {
        let whole = self.buffer.len() / PAYLOAD * PAYLOAD;
        let most = (LARGEST_PIECE as usize / PAGE + PIECE) * PAYLOAD;
        for from in (0..whole).step_by(most) {
            let mut pages = self.finish_write(queue)?;
            let start = self.written_pages * PAGE as u64;
            let piece = &self.buffer[from..whole.min(from + most)];
            pages.resize(piece.len() / PAYLOAD * PAGE);
            for (payload, page) in piece.chunks(PAYLOAD).zip(pages.chunks_mut(PAGE)) {
                page[..PAYLOAD].copy_from_slice(payload);
                seal_page(page, self.file.salt(), self.written_pages);
                self.written_pages += 1;
            }
            self.context.count_run_bytes(self.run.0, pages.len() as u64);
            self.in_flight = Some(queue.start_write(self.file.file(), start, pages));
        }
        self.buffer.drain(..whole);
        Ok(())
    }

    /// Syncs what would otherwise hold up the next commit's sync.
    fn sync_if_due(&mut self, queue: &mut Queue) -> Result<()> {
        let records = self.context.activity.records().count;
        if std::mem::replace(&mut self.synced_records, records) != records {
            self.synced_pages = self.written_pages;
        }
        if self.context.activity.is_gentle() || self.written_pages - self.synced_pages >= MAX_UNSYNCED_PAGES {
            self.finish_write(queue)?;
            self.context.synced(queue.sync(&[self.file.file()]))?;
            self.synced_pages = self.written_pages;
        }
        Ok(())
    }
}

/// Reads a file through a window of pages. As long as the reads move forwards, the next window is read ahead.
pub(crate) struct StreamReader {
    pub(crate) file: PagedFile,
    pages: u64,
    /// Verified pages, from the one numbered `first`.
    window: Bytes,
    first: u64,
    /// A new window starts this many pages before the page that was asked for, for callers that step back a little.
    pub(crate) behind: u64,
    /// The first page of the window that is expected next.
    next_first: u64,
    /// The read of that window, if it has been started.
    read_ahead: Option<Transfer>,
}

impl StreamReader {
    pub(crate) fn new(file: &PagedFile, pages: u64) -> Self {
        Self { file: file.clone(), pages, window: Bytes::new(), first: 0, behind: 0, next_first: 0, read_ahead: None }
    }

    /// The same reader, which reads ahead at once if its first read is of this page.
    pub(crate) fn starting_at(self, page: u64) -> Self {
        Self { next_first: page, ..self }
    }

    /// The payload of a page.
    pub(crate) fn page(&mut self, queue: &mut Queue, number: u64) -> Result<Bytes> {
        let start = self.load(queue, number)?;
        Ok(self.window.slice(start..start + PAYLOAD))
    }

    /// Passes a range of the stream to `take`, a page's worth at a time.
    pub(crate) fn visit(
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
            offset += part;
            len -= part;
        }
        Ok(())
    }

    /// A range of the stream. It is copied only if it crosses from one page to the next.
    pub(crate) fn span(&mut self, queue: &mut Queue, offset: u64, len: usize) -> Result<Bytes> {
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

    /// Moves the window over a page if need be, and returns where the page starts in the window.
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
        let wanted = number.saturating_sub(self.behind);
        let expected = self.next_first;
        let goes_on = expected <= wanted && number < expected + PIECE as u64;
        let (number, buffer) = match self.read_ahead.take().filter(|_| goes_on) {
            Some(read) => (expected, read.finish(queue)?),
            None => {
                let mut buffer = self.buffer_from(wanted);
                queue.read(self.file.file(), wanted * PAGE as u64, &mut buffer)?;
                (wanted, buffer)
            }
        };
        let end = number + (buffer.len() / PAGE) as u64;
        self.next_first = end.saturating_sub(self.behind);
        if goes_on && end < self.pages {
            self.read_ahead = Some(queue.start_read(
                self.file.file(),
                self.next_first * PAGE as u64,
                self.buffer_from(self.next_first),
            ));
        }
        if let Some((_, bad)) =
            buffer.chunks(PAGE).zip(number..).find(|&(page, n)| !page_is_intact(page, self.file.salt(), n))
        {
            return Err(damaged(&self.file, at(bad), "a page fails its checksum"));
        }
        self.window = Bytes::from_owner(buffer);
        self.first = number;
        Ok(())
    }
}
