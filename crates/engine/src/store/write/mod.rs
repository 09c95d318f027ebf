//! The commit path. A commit waits for any runs that its seal needs, writes the log record while it hashes the block,
//! and then publishes the new state.
//!
//! Invariant: readers see a block only once `Log::append` has made it durable.

pub(crate) mod buffer;
mod commit_many;
mod log_limit;
pub(crate) mod proposal;
pub(crate) mod proposal_tree;
mod rewind;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use colestore_runtime::{Pages, Queue};
use parking_lot::MutexGuard;

use super::{Shared, Store};
use crate::block::record::BlockRecord;
use crate::block::writes::Writes;
use crate::context::StoreContext;
use crate::group::Entries;
use crate::hash::batch::BatchHasher;
use crate::log::{Events, Log};
use crate::reorg::Tip;
use crate::state::State;
use crate::telemetry::{self, Counter, Timer};
use crate::{Block, Digest, Error, Height, Result};

/// While merges are behind, a commit pauses at most this long for each of its writes, or for each kibibyte if those are
/// more.
const PAUSE_PER_WRITE: Duration = Duration::from_micros(20);

/// A block that is durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Committed {
    /// Its height.
    pub height: Height,
    /// Its digest.
    pub digest: Digest,
    /// Whether the very same block had been committed before, so that nothing changed.
    pub repeated: bool,
}

impl Committed {
    pub(crate) fn new(height: Height, digest: Digest) -> Self {
        Self { height, digest, repeated: false }
    }
}

/// What commits and rewinds work with. Its mutex lets one of them run at a time.
pub(crate) struct Writer {
    pub(crate) log: Log,
    pub(crate) queue: Queue,
    pub(crate) hasher: BatchHasher,
    /// The newest block's record, if the log lacks its summary.
    pub(crate) unlogged: Option<BlockRecord>,
}

impl Writer {
    pub(crate) fn new(context: &StoreContext, log: Log, queue: Queue, unlogged: Option<BlockRecord>) -> Self {
        Self { log, queue, hasher: BatchHasher::new(context.params.hash).with_workers(&context.workers), unlogged }
    }

    /// Starts the next log record, with the summary of the previous block if the log still lacks it.
    pub(crate) fn events(&self) -> Events {
        let mut events = Events::default();
        self.unlogged.iter().for_each(|record| events.summary(record));
        events
    }
}

/// A block's writes and metadata, once it is within all limits.
pub(crate) fn contents(block: &Block) -> Result<(Writes, Bytes)> {
    block.validate()?;
    Ok((Writes::of(block), Bytes::copy_from_slice(block.metadata())))
}

impl Store {
    /// Commits the next block. When this returns, the block survives power loss.
    ///
    /// The first block may have any height; each later one must have the last plus one. Committing a block again, with the
    /// same writes and metadata, is harmless. After an error the block is not committed, except that one whose sync
    /// failed may turn up whole when the store is reopened.
    pub fn commit(&self, block: &Block) -> Result<Committed> {
        let shared = &*self.shared;
        let started = shared.context.disk.now();
        let (writes, metadata) = contents(block)?;
        let mut writer = shared.writer()?;
        if Some(writes.height) <= shared.tip.load().state.height() {
            return check_repeated(&shared.tip.load().state, writes, &metadata, &mut writer.hasher);
        }
        shared.commit_record(&mut writer, &[], (writes, metadata), started, |_| ())
    }
}

pub(crate) fn count_block(writes: &Writes) {
    telemetry::add(Counter::Blocks, 1);
    telemetry::add(Counter::Writes, writes.count);
    telemetry::add(Counter::CommittedBytes, writes.bytes);
}

/// Handles a block whose height is already committed. The same block again is harmless, and any other is a conflict.
pub(crate) fn check_repeated(
    state: &State,
    writes: Writes,
    metadata: &Bytes,
    hasher: &mut BatchHasher,
) -> Result<Committed> {
    let context = &state.context;
    let height = writes.height;
    state.check_readable(height, state.height())?;
    let record = state.record(&mut Pages::blocking(&context.pool), height)?;
    let fingerprint = (writes.count > 0)
        .then(|| Entries::new(writes, &context.params, context.seed, hasher).fingerprint(context.params.hash));
    match fingerprint == record.summary.map(|summary| summary.fingerprint) && record.metadata == metadata {
        true => Ok(Committed { height, digest: record.digest, repeated: true }),
        false => Err(Error::Conflict { height }),
    }
}

impl Shared {
    pub(crate) fn writer(&self) -> Result<MutexGuard<'_, Writer>> {
        if self.read_only {
            return Err(Error::ReadOnly);
        }
        let writer = self.writer.lock();
        self.context.check_running()?;
        Ok(writer)
    }

    /// Commits `earlier` and then `last` with one log record. Passes each earlier block to `hashed`, and returns the last.
    ///
    /// Recovery needs the summary of every block but the newest. So the earlier blocks are hashed before the record is
    /// written, and the last one while the disk works.
    pub(crate) fn commit_record(
        &self,
        writer: &mut Writer,
        earlier: &[(Writes, Bytes)],
        last: (Writes, Bytes),
        started: Duration,
        mut hashed: impl FnMut(Committed),
    ) -> Result<Committed> {
        let disk = &self.context.disk;
        let all_writes = || earlier.iter().chain([&last]).map(|(writes, _)| writes);
        let mut tip = self.ready_for(writer, all_writes())?;
        let mut events = writer.events();
        let Writer { log, queue, hasher, unlogged } = writer;
        let number = log.end.next;
        for (writes, metadata) in earlier {
            let step = tip.state.prepare(writes.clone(), metadata.clone(), self.provider())?;
            let (state, record) = step.apply(hasher, self.provider());
            events.block(writes, metadata);
            events.summary(&record);
            hashed(Committed::new(record.height, record.digest));
            tip = Arc::new(tip.extended(state.committed_on(&tip.state), number));
            // Flushes and merges keep in step with the blocks. They would otherwise rest until a seal had to wait for them.
            self.scheduler.set_clock(tip.state.clock());
        }

        let (writes, metadata) = &last;
        let step = tip.state.prepare(writes.clone(), metadata.clone(), self.provider())?;
        events.block(writes, metadata);
        let submitted = disk.now();
        let (next, record, hashed_at) = log.append(events, queue, || {
            let (state, record) = step.apply(hasher, self.provider());
            (tip.extended(state.committed_on(&tip.state), number), record, disk.now())
        })?;
        telemetry::record(Timer::CommitHash, hashed_at - submitted);
        telemetry::record(Timer::CommitSync, disk.now() - hashed_at);
        let committed = Committed::new(record.height, record.digest);
        *unlogged = Some(record);
        drop(tip);
        self.publish(Tip { log: log.end, ..next });
        all_writes().for_each(count_block);
        telemetry::record(Timer::Commit, disk.now() - started);
        Ok(committed)
    }

    /// Gets ready for some blocks, and returns the tip to commit them on. This may rewrite an oversized log, and pause
    /// for merges that are behind.
    pub(crate) fn ready_for<'a>(
        &self,
        writer: &mut Writer,
        blocks: impl IntoIterator<Item = &'a Writes>,
    ) -> Result<Arc<Tip>> {
        let mut tip = self.tip.load_full();
        if self.limit_log(writer, &tip)? {
            tip = self.tip.load_full();
        }
        let weight: u64 = blocks.into_iter().map(|writes| writes.count.max(writes.bytes >> 10)).sum();
        self.scheduler.pace(tip.state.layout.jobs(), PAUSE_PER_WRITE * weight as u32, &mut writer.queue);
        Ok(tip)
    }

    /// Writes a new log for `tip` and switches the manifest to both, in one atomic step.
    pub(crate) fn publish_on_new_log(&self, writer: &mut Writer, tip: &Tip) -> Result<()> {
        let log = Log::of_groups(&self.segments, tip.log_records(), &mut writer.queue)?;
        self.publish_with_manifest(writer, tip.relogged(log.end))?;
        writer.log = log;
        writer.unlogged = None;
        Ok(())
    }

    /// Publishes a tip that the log alone does not make durable.
    pub(crate) fn publish_with_manifest(&self, writer: &mut Writer, tip: Tip) -> Result<()> {
        let mut durable = self.durable.lock();
        durable.record(&tip, &mut writer.queue)?;
        self.publish(tip);
        Ok(())
    }
}
