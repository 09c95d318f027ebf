//! The files of the log. A sync is cheap only over blocks that were written before, so segments are filled with zeros
//! ahead of need, and used again once the manifest has moved past them.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use colestore_runtime::{AlignedBuf, Backend, File, FileKind, PAGE, Queue};
use parking_lot::Mutex;

use crate::Result;
use crate::context::StoreContext;

const MAX_SEGMENT: u64 = 16 << 20;
/// A new segment has room for about this many records like the newest.
const RECORDS_PER_SEGMENT: u64 = 16;
/// With this many pieces after each commit, a spare is ready in time for all but huge records.
const PIECES_PER_ZEROING: u64 = 2;

#[derive(Clone)]
pub(super) struct Segment {
    pub(super) file: File,
    pub(super) len: u64,
}

/// A segment in use, with the salt of its log and the number of its first record.
pub(super) struct Used {
    pub(super) segment: Segment,
    pub(super) salt: u64,
    pub(super) first: u64,
}

#[derive(Default)]
pub(super) struct Shelf {
    /// In the order they were taken.
    pub(super) used: VecDeque<Used>,
    pub(super) free: Vec<Segment>,
    pub(super) next_id: u64,
    /// The size of the next segment to prepare.
    pub(super) size: u64,
    pub(super) spare_wanted: bool,
    /// The size of the spare that is being filled, or 0.
    drafted: u64,
}

pub(crate) struct Segments {
    pub(super) context: Arc<StoreContext>,
    dir: PathBuf,
    pub(super) shelf: Mutex<Shelf>,
    /// The spare that is being filled, and how many zeros it has. Taken before `shelf`.
    draft: Mutex<Option<(Segment, u64)>>,
}

/// The number in the name of a log file.
pub(crate) fn segment_id(name: &str) -> Option<u64> {
    name.strip_suffix(".log")?.parse().ok()
}

impl Segments {
    pub(crate) fn new(context: &Arc<StoreContext>) -> Arc<Self> {
        Self::in_dir(context, context.log_dir())
    }

    /// The segments of a log that is moving to `dir`, which holds none yet.
    pub(crate) fn in_dir(context: &Arc<StoreContext>, dir: &Path) -> Arc<Self> {
        let shelf = Mutex::new(Shelf { next_id: 1, ..Shelf::default() });
        Arc::new(Self { context: context.clone(), dir: dir.to_owned(), shelf, draft: Mutex::default() })
    }

    pub(crate) fn disk_bytes(&self) -> u64 {
        let shelf = self.shelf.lock();
        let segments = shelf.used.iter().map(|used| &used.segment).chain(&shelf.free);
        shelf.drafted + segments.map(|segment| segment.len).sum::<u64>()
    }

    /// The size of the segments that the log with this salt has filled, after the one that holds record `start`.
    pub(crate) fn filled_bytes(&self, salt: u64, start: u64) -> u64 {
        let shelf = self.shelf.lock();
        let newest_first = shelf.used.iter().rev().filter(|used| used.salt == salt && used.first > start);
        newest_first.skip(1).map(|used| used.segment.len).sum()
    }

    fn size_for(&self, record_len: u64) -> u64 {
        // Small segments make the simulator cross their ends often.
        let least = if self.context.disk.backend() == Backend::Simulated { 8 * PAGE as u64 } else { 1 << 20 };
        (record_len * RECORDS_PER_SEGMENT).clamp(least, MAX_SEGMENT)
    }

    /// A segment with room for a first record of `len` bytes. A new one is sized for records of `typical_len`.
    /// If this fails, the log is as it was.
    pub(super) fn take(&self, salt: u64, first: u64, len: u64, typical_len: u64) -> Result<Segment> {
        let mut segment = match self.take_spare()? {
            Some(segment) => segment,
            None => self.create(self.size_for(typical_len).max(len))?,
        };
        if segment.len < len {
            if let Err(error) = segment.file.allocate(len) {
                self.shelf.lock().free.push(segment);
                return Err(error.into());
            }
            segment.len = len;
        }
        self.shelf.lock().used.push_back(Used { segment: segment.clone(), salt, first });
        Ok(segment)
    }

    /// A free segment that is no part of another directory. Those that are have their names here removed.
    fn take_spare(&self) -> Result<Option<Segment>> {
        loop {
            let spare = self.shelf.lock().free.pop();
            match spare {
                Some(segment) if segment.file.is_linked() => self.context.remove(segment.file.path())?,
                spare => return Ok(spare),
            }
        }
    }

    /// Asks for a free segment to be ready soon.
    pub(super) fn want_spare(&self, record_len: u64) {
        let mut shelf = self.shelf.lock();
        (shelf.size, shelf.spare_wanted) = (self.size_for(record_len), shelf.free.is_empty());
        if shelf.spare_wanted {
            self.context.work_signal.notify();
        }
    }

    pub(crate) fn owes_spare(&self) -> bool {
        let shelf = self.shelf.lock();
        shelf.spare_wanted || shelf.drafted > 0
    }

    /// Writes one piece of the segment that was asked for, if any. Returns whether there was work.
    pub(crate) fn prepare_spare(&self, queue: &mut Queue) -> Result<bool> {
        let Some(mut draft) = self.draft.try_lock() else { return Ok(false) };
        let result = match draft.take() {
            Some((segment, filled)) => self.fill(segment, filled, queue),
            None => {
                let mut shelf = self.shelf.lock();
                if !std::mem::take(&mut shelf.spare_wanted) || !shelf.free.is_empty() {
                    return Ok(false);
                }
                let size = shelf.size;
                drop(shelf);
                self.create(size).map(|segment| (segment, 0))
            }
        };
        let mut shelf = self.shelf.lock();
        shelf.drafted = 0;
        match result? {
            (segment, filled) if filled == segment.len => shelf.free.push(segment),
            (segment, filled) => (shelf.drafted, *draft) = (segment.len, Some((segment, filled))),
        }
        Ok(true)
    }

    /// Adds to the first `filled` zeros of a spare, and syncs it when it is full.
    fn fill(&self, segment: Segment, filled: u64, queue: &mut Queue) -> Result<(Segment, u64)> {
        let len = (segment.len - filled).min(PIECES_PER_ZEROING * self.context.activity.piece());
        let written = queue.write(&segment.file, filled, &AlignedBuf::zeroed(len as usize));
        written.inspect_err(|_| drop(self.context.remove(segment.file.path())))?;
        if filled + len == segment.len {
            self.context.synced(queue.sync(&[&segment.file]))?;
        }
        Ok((segment, filled + len))
    }

    /// A new file with a durable name and its space reserved.
    fn create(&self, len: u64) -> Result<Segment> {
        let id = {
            let mut shelf = self.shelf.lock();
            shelf.next_id += 1;
            shelf.next_id - 1
        };
        let path = self.dir.join(format!("{id:08}.log"));
        let reserve = || -> Result<File> {
            let file = self.context.disk.create(&path, FileKind::Log)?;
            file.allocate(len)?;
            self.context.synced(self.context.disk.sync_dir(&self.dir))?;
            Ok(file)
        };
        // The first error is the one to report, and a file left behind is taken for a free segment at the next start.
        let file = reserve().inspect_err(|_| drop(self.context.remove(&path)))?;
        Ok(Segment { file, len })
    }

    /// Frees the segments before the one that holds record `start` of the log with this salt. The manifest on disk must
    /// start there or later.
    pub(crate) fn release(&self, salt: u64, start: u64) -> Result<()> {
        let surplus: Vec<Segment> = {
            let shelf = &mut *self.shelf.lock();
            let keep = shelf.used.iter().rposition(|used| used.salt == salt && used.first <= start).unwrap_or(0);
            shelf.free.extend(shelf.used.drain(..keep).map(|used| used.segment));
            // A group's segments are freed at once, and as many and a spare are needed before the next time. What stays
            // in use holds at least a group.
            let mut allowance = shelf.used.iter().map(|used| used.segment.len).sum::<u64>() + shelf.size;
            let (kept, dropped) = shelf
                .free
                .drain(..)
                .partition(|segment| allowance.checked_sub(segment.len).map(|rest| allowance = rest).is_some());
            shelf.free = kept;
            dropped
        };
        surplus.into_iter().try_for_each(|segment| self.context.remove(segment.file.path()))
    }
}
