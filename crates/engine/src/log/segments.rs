//! The files of the log, which are called segments.
//!
//! A sync is cheap only if the write went to disk blocks that had been written before, since the file system then has
//! no metadata to update. So a merge thread fills a *spare* segment with zeros before it is needed, and old segments
//! are used again.
//!
//! Invariant: a segment is used again only once the manifest on disk needs none of its records.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use colestore_runtime::{AlignedBuf, Backend, File, FileKind, Naming, PAGE, Queue};
use parking_lot::Mutex;

use crate::Result;
use crate::context::StoreContext;

const MAX_SEGMENT: u64 = 16 << 20;
/// A new segment has room for about this many records like the newest.
const RECORDS_PER_SEGMENT: u64 = 16;
/// How many pieces of zeros are written after each commit. That has a spare ready in time, unless the records are huge.
const PIECES_PER_ZEROING: u64 = 2;

#[derive(Clone)]
pub(super) struct Segment {
    pub(super) file: File,
    pub(super) len: u64,
}

impl Segment {
    /// Whether it lies under its name, and has no second hard link that may be part of somebody's backup.
    pub(super) fn is_writable(&self) -> bool {
        self.file.naming(self.len).is_ok_and(|naming| naming == Naming::Sole)
    }
}

/// A segment in use, with the salt of its log and the number of its first record.
pub(super) struct Used {
    pub(super) segment: Segment,
    pub(super) salt: u64,
    pub(super) first: u64,
}

#[derive(Default)]
pub(super) struct SegmentLists {
    /// In the order they were taken.
    pub(super) used: VecDeque<Used>,
    pub(super) free: Vec<Segment>,
    pub(super) next_id: u64,
    /// The size of the next segment to prepare.
    pub(super) size: u64,
    pub(super) spare_wanted: bool,
    /// The size of the spare that is being filled, or 0.
    zeroing_bytes: u64,
    /// A segment of the present log that another program has deleted, moved or emptied.
    lost: Option<PathBuf>,
}

pub(crate) struct Segments {
    pub(super) context: Arc<StoreContext>,
    dir: PathBuf,
    pub(super) lists: Mutex<SegmentLists>,
    /// The spare that is being filled, and how many bytes of it are zeroed. Take this lock before `lists`.
    zeroing: Mutex<Option<(Segment, u64)>>,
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
        let lists = Mutex::new(SegmentLists { next_id: 1, ..SegmentLists::default() });
        Arc::new(Self { context: context.clone(), dir: dir.to_owned(), lists, zeroing: Mutex::default() })
    }

    pub(crate) fn disk_bytes(&self) -> u64 {
        let lists = self.lists.lock();
        let segments = lists.used.iter().map(|used| &used.segment).chain(&lists.free);
        lists.zeroing_bytes + segments.map(|segment| segment.len).sum::<u64>()
    }

    /// The size of the segments that the log with this salt has filled, after the one that holds record `start`.
    pub(crate) fn filled_bytes(&self, salt: u64, start: u64) -> u64 {
        let lists = self.lists.lock();
        let newest_first = lists.used.iter().rev().filter(|used| used.salt == salt && used.first > start);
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
                self.lists.lock().free.push(segment);
                return Err(error.into());
            }
            segment.len = len;
        }
        self.lists.lock().used.push_back(Used { segment: segment.clone(), salt, first });
        Ok(segment)
    }

    /// Takes a free segment that may be written. Any other is unlinked on the way.
    fn take_spare(&self) -> Result<Option<Segment>> {
        loop {
            let spare = self.lists.lock().free.pop();
            match spare {
                Some(segment) if !segment.is_writable() => self.context.remove(segment.file.path())?,
                spare => return Ok(spare),
            }
        }
    }

    /// Deletes the free segments, and the one that is being zeroed.
    pub(super) fn delete_spares(&self) -> Result<()> {
        let mut zeroing = self.zeroing.lock();
        let mut lists = self.lists.lock();
        lists.spare_wanted = false;
        lists.zeroing_bytes = 0;
        let spares: Vec<_> = lists.free.drain(..).chain(zeroing.take().map(|(segment, _)| segment)).collect();
        drop(lists);
        spares.into_iter().try_for_each(|segment| self.context.remove(segment.file.path()))
    }

    /// Frees all but the first `len` bytes of a segment that is in use.
    pub(super) fn cut_to(&self, segment: &mut Segment, len: u64) -> Result<()> {
        let mut lists = self.lists.lock();
        if self.context.disk.shorten(segment.file.path(), segment.len - len)? {
            segment.len = len;
            let listed = lists.used.iter_mut().filter(|used| used.segment.file.path() == segment.file.path());
            listed.for_each(|used| used.segment.len = len);
        }
        Ok(())
    }

    /// Looks up each segment of the log with this salt by its name.
    pub(crate) fn look_for_lost_records(&self, salt: u64) -> Result<()> {
        let lists = self.lists.lock();
        let used: Vec<_> =
            lists.used.iter().filter(|used| used.salt == salt).map(|used| used.segment.clone()).collect();
        drop(lists);
        used.iter().try_for_each(|segment| self.look_at(segment).map(drop))
    }

    /// Notes it if a segment that holds records is lost. If another file has taken its name, the store halts.
    pub(super) fn look_at(&self, segment: &Segment) -> Result<Naming> {
        let path = || segment.file.path().to_owned();
        let naming = segment.file.naming(segment.len)?;
        match naming {
            Naming::Sole | Naming::Shared => {}
            Naming::Lost | Naming::Shortened => self.lists.lock().lost = Some(path()),
            Naming::Replaced => self.context.halt_if_lost(Ok(Some(path())))?,
        }
        Ok(naming)
    }

    /// A segment that was found to be lost. No record may be appended until the log has been written anew.
    pub(crate) fn lost_segment(&self) -> Option<PathBuf> {
        self.lists.lock().lost.clone()
    }

    pub(crate) fn forget_loss(&self) {
        self.lists.lock().lost = None;
    }

    /// Asks for a free segment to be ready soon.
    pub(super) fn want_spare(&self, record_len: u64) {
        let mut lists = self.lists.lock();
        lists.size = self.size_for(record_len);
        lists.spare_wanted = lists.free.is_empty();
        if lists.spare_wanted {
            self.context.work_signal.notify();
        }
    }

    pub(crate) fn owes_spare(&self) -> bool {
        let lists = self.lists.lock();
        lists.spare_wanted || lists.zeroing_bytes > 0
    }

    /// Writes one piece of the segment that was asked for, if any. Returns whether there was work.
    pub(crate) fn prepare_spare(&self, queue: &mut Queue) -> Result<bool> {
        let Some(mut zeroing) = self.zeroing.try_lock() else { return Ok(false) };
        let result = match zeroing.take() {
            Some((segment, filled)) => self.fill(segment, filled, queue),
            None => {
                let mut lists = self.lists.lock();
                if !std::mem::take(&mut lists.spare_wanted) || !lists.free.is_empty() {
                    return Ok(false);
                }
                let size = lists.size;
                drop(lists);
                self.create(size).map(|segment| (segment, 0))
            }
        };
        let mut lists = self.lists.lock();
        lists.zeroing_bytes = 0;
        match result? {
            (segment, filled) if filled == segment.len => lists.free.push(segment),
            (segment, filled) => (lists.zeroing_bytes, *zeroing) = (segment.len, Some((segment, filled))),
        }
        Ok(true)
    }

    /// Zeroes the next part of a spare, of which `filled` bytes are done. A full spare is always synced.
    fn fill(&self, segment: Segment, filled: u64, queue: &mut Queue) -> Result<(Segment, u64)> {
        let len = (segment.len - filled).min(PIECES_PER_ZEROING * self.context.activity.piece());
        let written = queue.write(&segment.file, filled, &AlignedBuf::zeroed(len as usize));
        written.inspect_err(|_| drop(self.context.remove(segment.file.path())))?;
        if filled + len == segment.len || self.context.activity.is_gentle() {
            self.context.synced(queue.sync(&[&segment.file]))?;
        }
        Ok((segment, filled + len))
    }

    /// A new file with a durable name and its space reserved.
    fn create(&self, len: u64) -> Result<Segment> {
        let id = {
            let mut lists = self.lists.lock();
            lists.next_id += 1;
            lists.next_id - 1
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
            let lists = &mut *self.lists.lock();
            let keep = lists.used.iter().rposition(|used| used.salt == salt && used.first <= start).unwrap_or(0);
            lists.free.extend(lists.used.drain(..keep).map(|used| used.segment));
            // A whole group's segments are freed at a time. Until the next time, the log needs as many again, and one
            // spare. The segments that stay in use hold at least a group, so keep that much free and delete the rest.
            let mut allowance = lists.used.iter().map(|used| used.segment.len).sum::<u64>() + lists.size;
            let (kept, dropped) = lists
                .free
                .drain(..)
                .partition(|segment| allowance.checked_sub(segment.len).map(|rest| allowance = rest).is_some());
            lists.free = kept;
            dropped
        };
        surplus.into_iter().try_for_each(|segment| self.context.remove(segment.file.path()))
    }
}
