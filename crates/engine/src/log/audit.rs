//! Checks the records of a log that is being written.
//!
//! It reads only records that are durable already, and those never change. But a segment is used again once the manifest
//! no longer needs its records. So a record that cannot be found is damage only if it is still needed afterwards.

use std::ops::Range;

use colestore_runtime::{PAGE, Queue};

use super::LogEnd;
use super::frame::{Header, framed_len};
use super::scan::{Files, Location};
use super::segments::{Segment, Segments};
use crate::{Error, Result};

/// The records of one log that lie in one segment.
pub(crate) struct SegmentRecords {
    segment: Segment,
    pub(crate) salt: u64,
    pub(crate) numbers: Range<u64>,
}

impl Segments {
    /// Where the records from `start` up to `end` lie, oldest first.
    pub(crate) fn records_between(&self, start: u64, end: LogEnd) -> Vec<SegmentRecords> {
        let lists = self.lists.lock();
        let used = || lists.used.iter().filter(|used| used.salt == end.salt);
        let ends = used().skip(1).map(|next| next.first).chain([end.next]);
        let records = used().zip(ends).map(|(used, next)| SegmentRecords {
            segment: used.segment.clone(),
            salt: end.salt,
            numbers: used.first.max(start)..next.min(end.next),
        });
        records.filter(|records| !records.numbers.is_empty()).collect()
    }
}

impl SegmentRecords {
    /// Reads the records, and returns their bytes. After an error, `numbers` starts at the record that failed.
    pub(crate) fn audit(&mut self, queue: &mut Queue, pause: &dyn Fn(u64) -> Result<()>) -> Result<u64> {
        loop {
            let len = self.segment.file.len()?;
            match self.audit_within(len / PAGE as u64 * PAGE as u64, queue, pause) {
                // On a full disk, the writer cuts off the room after its last record.
                Err(Error::Damaged { .. }) if self.segment.file.len()? < len => {}
                audited => return audited,
            }
        }
    }

    fn audit_within(&mut self, len: u64, queue: &mut Queue, pause: &dyn Fn(u64) -> Result<()>) -> Result<u64> {
        let mut files = Files::of(vec![Segment { len, ..self.segment.clone() }]);
        let mut offset = 0;
        let mut end_of_intact = 0;
        while !self.numbers.is_empty() {
            if offset >= len {
                let cause = "a log record is missing or fails its checksum";
                return Err(Error::damaged(self.segment.file.path(), end_of_intact, cause));
            }
            let mut at = Location { segment: 0, offset, len: PAGE as u64 };
            let header = Header::read(files.read(queue, at)?, self.salt);
            if let Some(header) =
                header.filter(|it| it.number == self.numbers.start && framed_len(it.len) <= len - offset)
            {
                let record = Location { len: framed_len(header.len), ..at };
                if files.read_record(queue, record, &header, self.salt, |_| ())?.intact {
                    self.numbers.start += 1;
                    end_of_intact = offset + record.len;
                    at = record;
                }
            }
            offset += at.len;
            pause(at.len)?;
        }
        Ok(end_of_intact)
    }
}
