//! Commits blocks, one or many at a time.
//!
//! Many blocks go into log records of a bounded size. A record is durable whole or not at all, and they are written in
//! order, so a crash leaves a prefix of the blocks.

use std::time::Duration;

use bytes::Bytes;
use colestore_runtime::{Backend, Pages};

use super::Writer;
use super::commit::NextBlock;
use crate::block::writes::Writes;
use crate::group::Entries;
use crate::hash::batch::BatchHasher;
use crate::state::State;
use crate::store::{Committed, Shared, Store};
use crate::telemetry::{self, Timer};
use crate::{Block, Error, Result};

/// A record ends with the block that takes it to either limit. By then a sync is a small share of its cost.
const RECORD_BYTES: usize = 4 << 20;
const RECORD_BLOCKS: usize = 1024;
/// Small records make the simulator crash between them often.
const SIMULATED_RECORD_BYTES: usize = 8 << 10;

impl Store {
    /// Commits the next block. When this returns, the block survives power loss.
    ///
    /// The first block may have any height; each later one must have the last plus one. Committing a block again, with the
    /// same writes and metadata, is harmless. After an error the block is not committed, except that one whose sync
    /// failed may turn up whole when the store is reopened.
    pub fn commit(&self, block: &Block) -> Result<Committed> {
        Ok(self.commit_many(std::slice::from_ref(block))?[0])
    }

    /// Commits blocks of consecutive heights with few syncs, and returns each one with its digest. When this returns, all
    /// of them survive power loss. The digests are those that [`commit`](Self::commit) would give.
    ///
    /// One sync covers up to 1,024 blocks or 4 MiB, and readers see those blocks appear together. Leading blocks that are
    /// already committed are compared and reported as repeated, so it is safe to call this again after a failure.
    ///
    /// If a block is invalid, out of place or in conflict with a committed one, nothing is committed. After any other
    /// error, or a crash, the store holds a prefix of the blocks.
    pub fn commit_many(&self, blocks: &[Block]) -> Result<Vec<Committed>> {
        let shared = &*self.shared;
        blocks.iter().try_for_each(Block::validate)?;
        if let Some([before, block]) =
            blocks.windows(2).find(|pair| pair[0].height().checked_add(1) != Some(pair[1].height()))
        {
            return Err(Error::InvalidInput(format!(
                "block {} is out of place: it comes after block {}, but the heights must follow in a row",
                block.height(),
                before.height()
            )));
        }
        let started = shared.context.disk.now();
        let writer = &mut *shared.writer()?;
        let state = shared.tip.load().state.clone();
        let (known, new) = blocks.split_at(blocks.partition_point(|block| Some(block.height()) <= state.height()));
        let repeat = |block| check_repeated(&state, shared.next_block(block)?, &mut writer.hasher);
        let mut results = known.iter().map(repeat).collect::<Result<Vec<_>>>()?;
        drop(state);
        shared.commit_in_records(writer, new.iter().map(|block| shared.next_block(block)), started, &mut results)?;
        Ok(results)
    }
}

impl Shared {
    /// Sorts a block's writes. Fails unless the block is within all limits.
    pub(super) fn next_block(&self, block: &Block) -> Result<NextBlock> {
        block.validate()?;
        let writes = Writes::sorted_by(&self.context.helpers.for_blocks, block);
        Ok(NextBlock { writes, metadata: Bytes::copy_from_slice(block.metadata()), proposed: None })
    }

    /// Commits blocks with as few log records as the limits allow. `started` is when the caller began.
    pub(super) fn commit_in_records(
        &self,
        writer: &mut Writer,
        blocks: impl ExactSizeIterator<Item = Result<NextBlock>>,
        mut started: Duration,
        results: &mut Vec<Committed>,
    ) -> Result<()> {
        let disk = &self.context.disk;
        let record_bytes = if disk.backend() == Backend::Simulated { SIMULATED_RECORD_BYTES } else { RECORD_BYTES };
        let mut record = Vec::new();
        let mut bytes = 0;
        for (blocks_left, block) in (0..blocks.len()).rev().zip(blocks) {
            let block = block?;
            bytes += block.writes.data.len();
            record.push(block);
            if bytes >= record_bytes || record.len() == RECORD_BLOCKS || blocks_left == 0 {
                self.commit(writer, None, &record, results)?;
                record.clear();
                bytes = 0;
                let ended = disk.now();
                telemetry::record(Timer::Commit, ended - std::mem::replace(&mut started, ended));
            }
        }
        Ok(())
    }
}

/// Handles a block whose height is already committed. The same block again is harmless, and any other is a conflict.
fn check_repeated(state: &State, block: NextBlock, hasher: &mut BatchHasher) -> Result<Committed> {
    let NextBlock { writes, metadata, .. } = block;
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
