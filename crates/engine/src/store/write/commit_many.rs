//! Commits several blocks under one sync, for a node that is catching up.
//!
//! The blocks go into log records of a bounded size. A record is durable whole or not at all, and they are written in
//! order, so a crash leaves a prefix of the blocks.

use colestore_runtime::Backend;

use super::{check_repeated, contents};
use crate::store::{Committed, Store};
use crate::{Block, Error, Result};

/// A record ends with the block that takes it to either limit. By then a sync is a small share of its cost.
const RECORD_BYTES: usize = 4 << 20;
const RECORD_BLOCKS: usize = 1024;
/// Small records make the simulator crash between them often.
const SIMULATED_RECORD_BYTES: usize = 8 << 10;

impl Store {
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
        let mut started = shared.context.disk.now();
        let writer = &mut *shared.writer()?;
        let state = shared.tip.load().state.clone();
        let (known, new) = blocks.split_at(blocks.partition_point(|block| Some(block.height()) <= state.height()));
        let mut committed = Vec::with_capacity(blocks.len());
        for block in known {
            let (writes, metadata) = contents(block)?;
            committed.push(check_repeated(&state, writes, &metadata, &mut writer.hasher)?);
        }
        drop(state);

        let is_simulated = shared.context.disk.backend() == Backend::Simulated;
        let record_bytes = if is_simulated { SIMULATED_RECORD_BYTES } else { RECORD_BYTES };
        let mut earlier = Vec::new();
        let mut bytes = 0;
        for (index, block) in new.iter().enumerate() {
            let block = contents(block)?;
            bytes += block.0.data.len();
            if bytes < record_bytes && earlier.len() + 1 < RECORD_BLOCKS && index + 1 < new.len() {
                earlier.push(block);
                continue;
            }
            let last = shared.commit_record(writer, &earlier, block, started, |done| committed.push(done))?;
            committed.push(last);
            earlier.clear();
            bytes = 0;
            started = shared.context.disk.now();
        }
        Ok(committed)
    }
}
