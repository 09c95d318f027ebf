//! Applies the log's events in order, to find the blocks that no rewind has undone. It reads those blocks' writes only
//! when they are asked for.
//!
//! Records are read a window at a time, and the writes in them are skipped. So a huge block that has since been flushed
//! takes no memory here.

use std::ops::Range;

use bytes::Bytes;
use colestore_runtime::Queue;

use super::Scanned;
use super::event::{Event, EventParser};
use crate::block::record::Summary;
use crate::block::writes::Writes;
use crate::{Height, Result};

const DOES_NOT_FIT: &str = "a log record does not fit the blocks before it";

/// A block in the log, without its writes.
pub(crate) struct Logged {
    pub(crate) height: Height,
    pub(crate) count: u64,
    pub(crate) bytes: u64,
    pub(crate) metadata: Bytes,
    pub(crate) summary: Option<Summary>,
    /// The number of its log record.
    pub(crate) record: u64,
    /// Where its writes lie in that record's body.
    data: Range<usize>,
}

impl Logged {
    pub(crate) fn lacks_summary(&self) -> bool {
        self.count > 0 && self.summary.is_none()
    }
}

/// The result of applying all the log's events.
pub(crate) struct Replayed {
    /// The blocks that no rewind has undone.
    pub(crate) blocks: Vec<Logged>,
    pub(crate) newest: Option<Height>,
    /// The lowest target of the rewinds that came after the manifest.
    pub(crate) kept: Height,
}

impl Scanned {
    /// Applies the events of all records. Leaves out the blocks up to `covered`.
    pub(crate) fn replay(&mut self, covered: Option<Height>, queue: &mut Queue) -> Result<Replayed> {
        let mut replayed = Replayed { blocks: Vec::new(), newest: None, kept: Height::MAX };
        for record in self.start..self.end().next {
            let is_after_manifest = record >= self.unconfirmed;
            let mut apply = |event: Event<'_>, data: Range<usize>| {
                if let (Event::Rewind(height), true) = (&event, is_after_manifest) {
                    replayed.kept = replayed.kept.min(*height);
                }
                replayed.apply(event, record, data, covered)
            };
            let mut parser = EventParser::default();
            let mut fits = true;
            self.visit_body(record, queue, |piece| fits = fits && parser.feed(piece, &mut apply).is_some())?;
            if !fits || parser.finish(&mut apply).is_none() {
                return Err(self.damaged(record, DOES_NOT_FIT));
            }
        }
        Ok(replayed)
    }

    /// The writes of `blocks`, which are in the log's order.
    pub(crate) fn writes(&mut self, blocks: &[Logged], queue: &mut Queue) -> Result<Vec<Writes>> {
        let mut all = Vec::with_capacity(blocks.len());
        for blocks in blocks.chunk_by(|a, b| a.record == b.record) {
            for (block, data) in blocks.iter().zip(self.data_in_one_record(blocks, queue)?) {
                let writes = Writes::parse(block.height, data.into());
                let writes = writes.filter(|writes| (writes.count, writes.bytes) == (block.count, block.bytes));
                all.push(writes.ok_or_else(|| self.damaged(block.record, DOES_NOT_FIT))?);
            }
        }
        Ok(all)
    }

    fn data_in_one_record(&mut self, blocks: &[Logged], queue: &mut Queue) -> Result<Vec<Vec<u8>>> {
        let mut buffers: Vec<Vec<u8>> = blocks.iter().map(|block| Vec::with_capacity(block.data.len())).collect();
        let mut start = 0;
        self.visit_body(blocks[0].record, queue, |piece| {
            let end = start + piece.len();
            let passed = blocks.partition_point(|block| block.data.end <= start);
            let unfinished = blocks[passed..].iter().zip(&mut buffers[passed..]);
            for (Logged { data, .. }, buffer) in unfinished.take_while(|(block, _)| block.data.start < end) {
                buffer.extend_from_slice(&piece[data.start.max(start) - start..data.end.min(end) - start]);
            }
            start = end;
        })?;
        Ok(buffers)
    }
}

impl Replayed {
    /// `data` is where a block's writes lie in the body of `record`.
    fn apply(&mut self, event: Event<'_>, record: u64, data: Range<usize>, covered: Option<Height>) -> Option<()> {
        match event {
            Event::Block { height, .. } if Some(height) <= self.newest => return None,
            Event::Block { height, metadata, count, bytes, .. } => {
                self.newest = Some(height);
                if self.newest > covered {
                    let metadata = Bytes::copy_from_slice(metadata);
                    self.blocks.push(Logged { height, count, bytes, metadata, summary: None, record, data });
                }
            }
            Event::Summary(height, summary) => {
                if let Some(block) = self.blocks.last_mut().filter(|block| block.height == height) {
                    block.summary = Some(summary);
                }
            }
            Event::Rewind(height) => {
                self.blocks.truncate(self.blocks.partition_point(|block| block.height <= height));
                self.newest = Some(height);
            }
        }
        Some(())
    }
}
