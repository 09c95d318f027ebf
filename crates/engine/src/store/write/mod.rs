//! Everything that changes the chain. Start with `commit.rs`, which all of it goes through.

mod blocks;
pub(crate) mod buffer;
pub(crate) mod buffer_scan;
mod commit;
mod log_limit;
pub(crate) mod proposal;
pub(crate) mod proposal_tree;
mod rewind;

use colestore_runtime::Queue;
use parking_lot::MutexGuard;

use super::Shared;
use crate::block::record::BlockRecord;
use crate::context::StoreContext;
use crate::hash::batch::BatchHasher;
use crate::log::Log;
use crate::reorg::Tip;
use crate::{Digest, Error, Height, Result};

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
        Self {
            log,
            queue,
            hasher: BatchHasher::new(context.params.hash).with_workers(&context.helpers.for_blocks),
            unlogged,
        }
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
