//! Finds the log's records in its files after a restart, and tells a torn tail from damage.
//!
//! The log ends before the first record that is not intact. A crash during its write explains that, and the record is
//! then a *torn tail* that nobody was told is committed. But it is damage if any of these shows that the record was
//! once complete:
//!
//! - there is a later record;
//! - the manifest counts it;
//! - every one of its sectors has its stamp.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use colestore_runtime::{AlignedBuf, FileKind, PAGE, Queue};

use super::frame::{Header, Unframer, framed_len, stamp, stamps};
use super::links::replace_by_copy;
use super::segments::{Segment, Segments, Used, segment_id};
use super::{Log, LogEnd};
use crate::context::{StoreContext, check_version};
use crate::{Error, Result};

const WINDOW: u64 = 1 << 20;

/// Where a record lies.
#[derive(Clone, Copy)]
pub(super) struct Location {
    pub(super) segment: usize,
    pub(super) offset: u64,
    pub(super) len: u64,
}

#[derive(Clone, Copy)]
pub(super) struct Found {
    at: Location,
    pub(super) intact: bool,
    /// Whether every sector has its stamp.
    written: bool,
}

/// The intact records of a log.
pub(crate) struct Scanned {
    files: Files,
    salt: u64,
    pub(super) start: u64,
    /// The number of the first record that was written after the manifest.
    pub(super) unconfirmed: u64,
    records: Vec<Found>,
    /// The pages of a torn record after the last.
    torn: Vec<Location>,
    /// The segments that a writer must replace by copies, because their files have other names too.
    linked: Vec<usize>,
}

/// The log's files, read through one window.
pub(super) struct Files {
    segments: Vec<Segment>,
    next_id: u64,
    window: AlignedBuf,
    window_at: Option<(usize, u64)>,
    /// The part of a body that was last taken out of its pages.
    piece: Vec<u8>,
}

impl Files {
    pub(super) fn of(segments: Vec<Segment>) -> Self {
        Self { segments, next_id: 1, window: AlignedBuf::default(), window_at: None, piece: Vec::new() }
    }

    pub(super) fn read(&mut self, queue: &mut Queue, at: Location) -> Result<&[u8]> {
        let covers = |&(segment, start): &(usize, u64)| {
            segment == at.segment && start <= at.offset && at.offset + at.len <= start + self.window.len() as u64
        };
        let start = match self.window_at.filter(covers) {
            Some((_, start)) => start,
            None => {
                let segment = &self.segments[at.segment];
                self.window_at = None;
                self.window.resize(at.len.max(WINDOW).min(segment.len - at.offset) as usize);
                queue.read(&segment.file, at.offset, &mut self.window)?;
                self.window_at.insert((at.segment, at.offset)).1
            }
        };
        Ok(&self.window[(at.offset - start) as usize..][..at.len as usize])
    }

    /// Reads the record at `at` a window at a time, and passes the pieces of its body to `take`.
    pub(super) fn read_record(
        &mut self,
        queue: &mut Queue,
        at: Location,
        header: &Header,
        salt: u64,
        mut take: impl FnMut(&[u8]),
    ) -> Result<Found> {
        let mut unframer = Unframer::new(header, salt);
        let mut piece = std::mem::take(&mut self.piece);
        let mut written = true;
        for done in (0..at.len).step_by(WINDOW as usize) {
            let pages =
                self.read(queue, Location { offset: at.offset + done, len: WINDOW.min(at.len - done), ..at })?;
            written &= stamps(pages).all(|other| other == stamp(salt, header.number));
            unframer.unframe(pages, &mut piece);
            take(&piece);
        }
        self.piece = piece;
        Ok(Found { at, intact: unframer.is_intact(), written })
    }

    fn path(&self, at: Location) -> PathBuf {
        self.segments[at.segment].file.path().to_owned()
    }
}

impl Scanned {
    /// Reads every log file. The manifest says that the log runs from record `start` to `end` at least.
    pub(crate) fn read(
        context: &StoreContext,
        start: u64,
        end: LogEnd,
        writable: bool,
        queue: &mut Queue,
    ) -> Result<Self> {
        let mut files = Files::of(Vec::new());
        let mut linked = Vec::new();
        for name in context.disk.list(context.log_dir())? {
            if let Some(id) = segment_id(&name) {
                let path = context.log_dir().join(&name);
                let is_linked = writable && context.disk.is_linked(&path)?;
                linked.extend(is_linked.then_some(files.segments.len()));
                let file = context.disk.open(&path, FileKind::Log, writable && !is_linked)?;
                files.segments.push(Segment { len: file.len()? / PAGE as u64 * PAGE as u64, file });
                files.next_id = files.next_id.max(id.saturating_add(1));
            }
        }
        let mut found = BTreeMap::new();
        // The pages that have some stamp, but belong to no intact record.
        let mut stray_pages = Vec::new();
        for segment in 0..files.segments.len() {
            let mut offset = 0;
            let file_len = files.segments[segment].len;
            while offset < file_len {
                let at = Location { segment, offset, len: PAGE as u64 };
                if let Some(header) =
                    Header::read(files.read(queue, at)?, end.salt).filter(|header| header.number >= start)
                {
                    check_version(&files.path(at), header.version)?;
                    let mut record =
                        Found { at: Location { len: framed_len(header.len), ..at }, intact: false, written: false };
                    if record.at.len <= file_len - offset {
                        record = files.read_record(queue, record.at, &header, end.salt, |_| ())?;
                    }
                    // An earlier, torn attempt at the same record may lie elsewhere.
                    if found.get(&header.number).is_none_or(|known: &Found| !known.intact) {
                        found.insert(header.number, record);
                    }
                    if record.intact {
                        offset += record.at.len;
                        continue;
                    }
                }
                let mut page_stamps = stamps(files.read(queue, at)?);
                let page_stamps: [u32; 8] = std::array::from_fn(|_| page_stamps.next().unwrap_or(0));
                stray_pages.extend((page_stamps != [0; 8]).then_some((at, page_stamps)));
                offset += at.len;
            }
        }

        let records: Vec<Found> =
            (start..).map_while(|number| found.get(&number).copied().filter(|record| record.intact)).collect();
        let next = start + records.len() as u64;
        let next_stamp = stamp(end.salt, next);
        stray_pages.retain(|(_, stamps)| stamps.contains(&next_stamp));
        let tail = records.last().map(|last| (last.at.segment, last.at.offset + last.at.len));
        // If the next record's first sector was written but has no valid header, its header is damaged.
        let is_start = |at: &Location| at.offset == 0 || Some((at.segment, at.offset)) == tail;
        let first_sector =
            stray_pages.iter().find(|(at, stamps)| is_start(at) && stamps[0] == next_stamp).map(|(at, _)| *at);
        let was_complete = next < end.next
            || found.keys().next_back().is_some_and(|&last| last > next)
            || found.get(&next).map_or(first_sector.is_some(), |record| record.written);
        if was_complete {
            let at =
                found.get(&next).map(|record| record.at).or(first_sector).or(stray_pages.first().map(|(at, _)| *at));
            let after_last = records.last().map(|last| Location { offset: last.at.offset + last.at.len, ..last.at });
            let (path, offset) =
                at.or(after_last).map_or((context.log_dir().to_owned(), 0), |at| (files.path(at), at.offset));
            return Err(Error::damaged(&path, offset, "a log record is missing or fails its checksum"));
        }
        let torn = stray_pages
            .into_iter()
            .map(|(at, _)| at)
            .chain(found.get(&next).map(|torn| Location { len: PAGE as u64, ..torn.at }));
        Ok(Self { torn: torn.collect(), linked, files, salt: end.salt, start, unconfirmed: end.next, records })
    }

    pub(crate) fn end(&self) -> LogEnd {
        LogEnd { salt: self.salt, next: self.start + self.records.len() as u64 }
    }

    /// The number of log files, and their bytes.
    pub(crate) fn size(&self) -> (u64, u64) {
        (self.files.segments.len() as u64, self.files.segments.iter().map(|segment| segment.len).sum())
    }

    /// The error for a record that passes its checksum but cannot be right.
    pub(crate) fn damaged(&self, number: u64, cause: &'static str) -> Error {
        let at = self.records[(number - self.start) as usize].at;
        Error::damaged(&self.files.path(at), at.offset, cause)
    }

    /// Reports a wrong stamp in a record that is otherwise intact. It harms nothing, but shows a failing disk.
    pub(crate) fn check_stamps(&self) -> Result<()> {
        let unstamped = (self.start..self.unconfirmed).zip(&self.records).find(|(_, record)| !record.written);
        unstamped.map_or(Ok(()), |(number, _)| Err(self.damaged(number, "a sector of a log record has a wrong stamp")))
    }

    /// Passes the body of a record to `take`, in pieces. They are known to be intact only once this has succeeded.
    pub(super) fn visit_body(&mut self, number: u64, queue: &mut Queue, take: impl FnMut(&[u8])) -> Result<()> {
        let at = self.records[(number - self.start) as usize].at;
        match Header::read(self.files.read(queue, Location { len: PAGE as u64, ..at })?, self.salt) {
            Some(header) if self.files.read_record(queue, at, &header, self.salt, take)?.intact => Ok(()),
            _ => Err(self.damaged(number, "a log record fails its checksum")),
        }
    }

    /// Makes sure that the end of the log, as it was read, is what the disk holds. The last writer may have died
    /// between a write and its sync, or have seen the sync fail. So the last record is written once more, and any torn
    /// record after it is overwritten with zeros.
    pub(crate) fn make_tail_durable(&mut self, context: &StoreContext, queue: &mut Queue) -> Result<()> {
        for &segment in &self.linked {
            replace_by_copy(context, &mut self.files.segments[segment], queue)?;
        }
        if !self.linked.is_empty() {
            context.synced(context.disk.sync_dir(context.log_dir()))?;
        }
        let zeros = AlignedBuf::zeroed(PAGE);
        let mut touched = BTreeMap::new();
        for at in &self.torn {
            let file = &self.files.segments[at.segment].file;
            queue.write(file, at.offset, &zeros)?;
            touched.insert(at.segment, file);
        }
        context.synced(queue.sync(&touched.into_values().collect::<Vec<_>>()))?;
        let next = self.end().next;
        if let Some(last) = self.records.last().map(|last| last.at).filter(|_| next > self.unconfirmed) {
            let mut body = Vec::new();
            let mut pages = AlignedBuf::default();
            self.visit_body(next - 1, queue, |piece| body.extend_from_slice(piece))?;
            super::frame::frame(self.salt, next - 1, &mut body, &mut pages);
            context
                .synced(queue.write_durable(&self.files.segments[last.segment].file, last.offset, &pages, || ()).0)?;
        }
        Ok(())
    }

    /// Hands the files to `segments`, and returns the log's writing end.
    pub(crate) fn resume(self, segments: &Arc<Segments>) -> Log {
        let end = self.end();
        let tail = self
            .records
            .last()
            .map(|last| (self.files.segments[last.at.segment].clone(), last.at.offset + last.at.len));
        let mut unused: Vec<_> = self.files.segments.into_iter().map(Some).collect();
        let mut lists = segments.lists.lock();
        for (first, record) in (self.start..).zip(&self.records) {
            lists.used.extend(unused[record.at.segment].take().map(|segment| Used { segment, salt: self.salt, first }));
        }
        lists.free = unused.into_iter().flatten().collect();
        lists.next_id = self.files.next_id;
        Log {
            segments: segments.clone(),
            end,
            tail,
            buffer: AlignedBuf::default(),
            resumed: true,
            grew: true,
            is_tail_writable: false,
            sizes_segments: true,
        }
    }
}
