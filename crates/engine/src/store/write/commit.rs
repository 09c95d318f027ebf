//! The one way in which the chain changes. Blocks, proposals, rewinds and fork switches all go through `Shared::commit`.
//!
//! Invariant: readers see a change only once it is durable. A failure on the way leaves the tip as it was.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::{Committed, Writer};
use crate::block::record::BlockRecord;
use crate::block::writes::Writes;
use crate::hash::batch::BatchHasher;
use crate::log::Events;
use crate::reorg::Tip;
use crate::state::{State, Step};
use crate::store::Shared;
use crate::telemetry::{self, Counter, Timer};
use crate::{Height, Result};

/// While merges are behind, a commit pauses at most this long for each of its writes, or for each kibibyte if those are
/// more.
const PAUSE_PER_WRITE: Duration = Duration::from_micros(20);

/// A block that is about to be committed.
pub(super) struct NextBlock {
    pub(super) writes: Writes,
    pub(super) metadata: Bytes,
    /// The state after it and its record, if it was a proposal and so is hashed already.
    pub(super) proposed: Option<(Arc<State>, BlockRecord)>,
}

/// A block that can no longer fail.
enum Prepared<'a> {
    Unhashed(Box<Step<'a>>),
    Hashed(&'a State, &'a BlockRecord),
}

impl Shared {
    /// Rewinds to `ancestor` if there is one, and adds `blocks`, as one durable step. Passes on each block's result.
    pub(super) fn commit(
        &self,
        writer: &mut Writer,
        ancestor: Option<Height>,
        blocks: &[NextBlock],
        results: &mut Vec<Committed>,
    ) -> Result<()> {
        // Get ready. This may rewrite the log, and pause for merges that are behind.
        self.limit_log(writer)?;
        let mut tip = self.tip.load_full();
        if ancestor.is_none() {
            let weight: u64 = blocks.iter().map(|block| block.writes.count.max(block.writes.bytes >> 10)).sum();
            self.scheduler.pace(tip.state.layout.jobs(), PAUSE_PER_WRITE * weight as u32, &mut writer.queue);
        }
        let mut events = Events::default();
        writer.unlogged.iter().for_each(|record| events.summary(record));

        // Go back to the ancestor.
        let _planned = ancestor.map(|height| self.announcer.plan_rewind(&tip, height));
        let is_deep = ancestor.is_some_and(|height| Some(height) < tip.window_start());
        if let Some(height) = ancestor {
            events.rewind(height);
            tip = Arc::new(self.context.noting_damage(match is_deep {
                true => tip.rebuilt_at(height, self.provider(), &mut writer.queue),
                false => tip.at(height, &mut writer.hasher),
            })?);
            self.scheduler.follow(tip.state.clock(), tip.state.layout.jobs());
        }

        // Add all blocks but the last. Recovery needs their summaries, so they are hashed before the record is written.
        let Writer { log, queue, hasher, unlogged } = writer;
        let number = log.end.next;
        let (last, earlier) = blocks.split_last().map_or((None, blocks), |(last, earlier)| (Some(last), earlier));
        for block in earlier {
            let (next, record) = self.extend(&tip, self.prepare(&tip, block)?, number, hasher);
            events.block(&block.writes, &block.metadata);
            events.summary(&record);
            results.push(Committed::new(record.height, record.digest));
            // Flushes and merges keep in step with the blocks. They would otherwise rest until a seal had to wait for them.
            self.scheduler.follow(next.state.clock(), next.state.layout.jobs());
            tip = Arc::new(next);
        }

        // Make it durable. The last block is added while the disk works.
        let prepared = last.map(|block| self.prepare(&tip, block)).transpose()?;
        last.iter().for_each(|block| events.block(&block.writes, &block.metadata));
        let proposed = last.and_then(|block| block.proposed.as_ref());
        proposed.iter().for_each(|(_, record)| events.summary(record));
        let started = self.context.disk.now();
        let add_last = || {
            let added = prepared.map(|prepared| self.extend(&tip, prepared, number, hasher));
            (
                added.map_or_else(|| (tip.with_own_lookup(), None), |(next, record)| (next, Some(record))),
                self.context.disk.now(),
            )
        };
        let ((next, record), hashed_at) = if is_deep { add_last() } else { log.append(events, queue, add_last)? };
        drop(tip);
        results.extend(record.as_ref().map(|record| Committed::new(record.height, record.digest)));

        // Publish it. A rewind below the reorg window is not in the log, and needs a whole new one first.
        if is_deep {
            self.publish_on_new_log(writer, &next)?;
            self.scheduler.restart_jobs();
        } else {
            if ancestor.is_none() {
                telemetry::record(Timer::CommitHash, hashed_at - started);
                telemetry::record(Timer::CommitSync, self.context.disk.now() - hashed_at);
            }
            *unlogged = record.filter(|_| proposed.is_none());
            self.publish(Tip { log: log.end, ..next });
        }
        blocks.iter().for_each(count_block);
        Ok(())
    }

    /// Checks that a block comes next, and waits for the runs that it needs if it seals the group.
    fn prepare<'a>(&self, tip: &'a Tip, block: &'a NextBlock) -> Result<Prepared<'a>> {
        if let Some((state, record)) = &block.proposed {
            return Ok(Prepared::Hashed(state, record));
        }
        let step = tip.state.prepare(block.writes.clone(), block.metadata.clone(), self.provider())?;
        Ok(Prepared::Unhashed(Box::new(step)))
    }

    /// The tip with one more block, which lies in the log record with this number.
    fn extend(&self, tip: &Tip, block: Prepared<'_>, number: u64, hasher: &mut BatchHasher) -> (Tip, BlockRecord) {
        let (state, record) = match block {
            Prepared::Unhashed(step) => step.apply(hasher, self.provider()),
            Prepared::Hashed(state, record) => (state.clone(), record.clone()),
        };
        (tip.extended(state.committed_on(&tip.state), number), record)
    }
}

fn count_block(block: &NextBlock) {
    telemetry::add(Counter::Blocks, 1);
    telemetry::add(Counter::Writes, block.writes.count);
    telemetry::add(Counter::CommittedBytes, block.writes.bytes);
}
