//! A waiting group that is too large to load when the store opens.
//!
//! One huge block makes a huge group, which stays the waiting group until the next seal. Once it is flushed, its run
//! answers every read, and commits need only the head of the hash chain, which its last block recorded. Only a proof
//! needs the RS-tree, so the first proof reads the group back.

use std::sync::Arc;

use colestore_runtime::{Backend, Pages};
use parking_lot::Mutex;

use super::State;
use crate::block::record::BlockRecord;
use crate::context::StoreContext;
use crate::group::{Fill, Group};
use crate::run::Run;
use crate::{Digest, Result};

/// A group that takes less memory than this is always loaded.
const LEAST_OVERSIZED_BYTES: u64 = 32 << 20;
/// About what a rebuilt group spends on an entry besides its key and value.
const BYTES_PER_ENTRY: u64 = 128;

/// Stands in for the waiting group.
pub(crate) struct FlushedGroup {
    pub(crate) run: Arc<Run>,
    /// The record of the block that sealed it, with the digest before.
    pub(super) last_change: (Digest, BlockRecord),
    /// The group, once it has been read back.
    pub(crate) loaded: Mutex<Option<Arc<Group>>>,
}

/// Whether a group is more than twice what the parameters make of ordinary blocks.
pub(crate) fn is_oversized(fill: Fill, context: &StoreContext) -> bool {
    // The simulator's groups are all small, and it has to take this path too.
    let is_large = fill.bytes.saturating_add(fill.entries.saturating_mul(BYTES_PER_ENTRY)) >= LEAST_OVERSIZED_BYTES
        || context.disk.backend() == Backend::Simulated;
    is_large && fill.share(&context.params) > 2.0
}

impl State {
    /// Lets the flushed run stand in for the waiting group, if the state was made without that group.
    pub(crate) fn with_flushed_group(mut self) -> Result<Self> {
        let Some((height, flush)) = self.layout.sealed.as_ref().filter(|_| self.waiting.is_none()) else {
            return Ok(self);
        };
        let missing = || self.context.inconsistent("the waiting group has no run with its last block");
        let run = flush.product().ok_or_else(missing)?;
        let mut pages = Pages::blocking(&self.context.pool);
        let record = run.record(&mut pages, *height)?;
        let parent = match height.checked_sub(1) {
            Some(before) => run.record(&mut pages, before)?.digest,
            None => run.body.meta.table.parent,
        };
        self.sealed_chain = record.summary.ok_or_else(missing)?.chain;
        self.flushed = Some(Arc::new(FlushedGroup { run, last_change: (parent, record), loaded: Mutex::default() }));
        drop(pages);
        Ok(self)
    }
}
