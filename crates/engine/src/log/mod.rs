//! The write-ahead log. It makes a block durable, and the groups are rebuilt from it after a restart.
//!
//! Each commit or rewind appends one *record*, with one durable write. Records are numbered consecutively, and lie in
//! files called *segments*.
//!
//! | File | Job |
//! |---|---|
//! | `event.rs`, `frame.rs` | A record's body, and the pages around it |
//! | `segments.rs`, `links.rs` | Preparing, reusing and replacing the files |
//! | `scan.rs`, `replay.rs` | Finding the records after a restart, and reading their blocks |
//!
//! Invariants:
//!
//! - A record starts on a new page. So a page that holds an acknowledged block is never overwritten with other bytes.
//! - Every record is checksummed with its log's random *salt*, and the manifest names one salt. To replace the log,
//!   write a new one with another salt and then switch the manifest to it.

mod audit;
mod event;
mod frame;
mod links;
mod replay;
mod scan;
mod segments;

use std::sync::Arc;

use colestore_runtime::{AlignedBuf, Naming, PAGE, Queue};

pub(crate) use self::event::{Event, Events, cut_between_blocks};
pub(crate) use self::links::SEGMENT_DRAFT;
pub(crate) use self::replay::{Logged, Replayed};
pub(crate) use self::scan::Scanned;
use self::segments::Segment;
pub(crate) use self::segments::{Segments, segment_id};
use crate::Result;

/// A write buffer that has grown beyond this is freed, and not kept for the next record.
const MAX_KEPT_BUFFER: usize = 4 << 20;

/// Which log, and how far it has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LogEnd {
    pub(crate) salt: u64,
    /// The number of the next record.
    pub(crate) next: u64,
}

/// The writing end of a log.
pub(crate) struct Log {
    segments: Arc<Segments>,
    pub(crate) end: LogEnd,
    /// The segment being filled, and where the next record goes.
    tail: Option<(Segment, u64)>,
    buffer: AlignedBuf,
    /// Whether an earlier process may have tried to write the next record.
    resumed: bool,
    /// Whether it has taken a segment since `has_new_segment` was last asked.
    grew: bool,
    /// `look_at_tail` has just found the tail writable, so the next `append` need not ask the kernel again.
    is_tail_writable: bool,
    /// Whether new segments get room for more records like the newest.
    sizes_segments: bool,
}

impl Log {
    /// A new log without records.
    pub(crate) fn new(segments: &Arc<Segments>) -> Self {
        let end = LogEnd { salt: segments.context.disk.entropy(), next: 0 };
        Self {
            segments: segments.clone(),
            end,
            tail: None,
            buffer: AlignedBuf::default(),
            resumed: false,
            grew: false,
            is_tail_writable: false,
            sizes_segments: true,
        }
    }

    /// Whether the log has taken another segment since the last call, or was left by an earlier process.
    #[inline]
    pub(crate) fn has_new_segment(&mut self) -> bool {
        std::mem::take(&mut self.grew)
    }

    /// Notes it if the segment that is being filled has lost its name. Call this before each `append`.
    pub(crate) fn look_at_tail(&mut self) -> Result<()> {
        self.is_tail_writable = false;
        if let Some((segment, _)) = &self.tail {
            self.is_tail_writable = self.segments.look_at(segment)? == Naming::Sole;
        }
        Ok(())
    }

    /// Frees the segments and the room that the log keeps ready for later records.
    pub(crate) fn give_up_spare_room(&mut self) -> Result<()> {
        self.segments.delete_spares()?;
        match self.tail.as_mut().filter(|(segment, used)| (1..segment.len).contains(used)) {
            Some((segment, used)) => self.segments.cut_to(segment, *used),
            None => Ok(()),
        }
    }

    /// A new log that holds `records`. They are whole groups, so their size says nothing of the records to come.
    pub(crate) fn of_groups(
        segments: &Arc<Segments>,
        mut records: impl Iterator<Item = Result<Events>>,
        queue: &mut Queue,
    ) -> Result<Self> {
        let mut log = Self { sizes_segments: false, ..Self::new(segments) };
        records.try_for_each(|events| log.append(events?, queue, || ()))?;
        Ok(Self { sizes_segments: true, ..log })
    }

    /// Makes a record durable, and runs `meanwhile` while the disk works.
    ///
    /// A full disk fails before anything is written, and the log stays usable. Any later failure halts the store.
    pub(crate) fn append<R>(
        &mut self,
        mut events: Events,
        queue: &mut Queue,
        meanwhile: impl FnOnce() -> R,
    ) -> Result<R> {
        let LogEnd { salt, next } = self.end;
        frame::frame(salt, next, &mut events.0, &mut self.buffer);
        drop(events);
        let len = self.buffer.len() as u64;
        debug_assert!(self.tail.as_ref().is_none_or(|(_, offset)| offset % PAGE as u64 == 0), "a record starts a page");
        let typical_len = if self.sizes_segments { len } else { 0 };
        let is_writable = std::mem::take(&mut self.is_tail_writable);
        let is_usable =
            |(segment, offset): &(Segment, u64)| offset + len <= segment.len && (is_writable || segment.is_writable());
        let (segment, offset) = match self.tail.take().filter(is_usable) {
            Some(tail) => self.tail.insert(tail),
            None => self.tail.insert((self.segments.take(salt, next, len, typical_len)?, 0)),
        };
        self.grew |= *offset == 0;
        if std::mem::take(&mut self.resumed) {
            // An earlier process may have left a torn attempt at this very record, which recovery overwrote with zeros.
            // If that sync failed, the attempt reads as zeros but is still on the disk. It has the same stamps as our
            // record. After another crash, its sectors could make our torn record look complete, which would count as
            // damage. So zero the place again first.
            let zeros = AlignedBuf::zeroed(self.buffer.len());
            self.segments.context.synced(queue.write_durable(&segment.file, *offset, &zeros, || ()).0)?;
        }
        let context = &*self.segments.context;
        context.activity.start_record(len, context.disk.now());
        let (written, result) = queue.write_durable(&segment.file, *offset, &self.buffer, meanwhile);
        context.activity.end_record(context.disk.now());
        context.synced(written)?;
        // Once a quarter of the segment is used, have the next one prepared.
        if (*offset..*offset + len).contains(&(segment.len / 4)) {
            self.segments.want_spare(typical_len);
        }
        *offset += len;
        self.end.next += 1;
        if self.buffer.len() > MAX_KEPT_BUFFER {
            self.buffer = AlignedBuf::default();
        }
        Ok(result)
    }
}
