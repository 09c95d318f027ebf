//! Rewinds and fork switches.

use crate::store::{Committed, Store};
use crate::telemetry::{self, Counter, Timer};
use crate::{Block, Error, Height, Result};

impl Store {
    /// Makes block `height` the newest, durably, and returns it. The store is then as if it had stopped there.
    ///
    /// Within the reorg window this costs one sync. Deeper, runs are rebuilt, which needs their history. Below
    /// [`Status::lowest_rewind`](crate::Status::lowest_rewind) it fails and changes nothing.
    pub fn rewind(&self, height: Height) -> Result<Committed> {
        self.switch_fork(height, &[])
    }

    /// Rewinds to `ancestor` and commits `blocks` on it, and returns the newest. Readers and crashes see all or nothing.
    pub fn switch_fork(&self, ancestor: Height, blocks: &[Block]) -> Result<Committed> {
        let shared = &*self.shared;
        let started = shared.context.disk.now();
        let blocks = blocks.iter().map(|block| shared.next_block(block)).collect::<Result<Vec<_>>>()?;
        let writer = &mut *shared.writer()?;
        shared.tip.load().check_reachable(ancestor)?;
        let heights = blocks.iter().map(|block| block.writes.height);
        if let Some((height, _)) = heights.zip(1..).find(|&(height, n)| Some(height) != ancestor.checked_add(n)) {
            return Err(Error::InvalidInput(format!(
                "block {height} is out of place: a fork's heights must follow {ancestor} in a row"
            )));
        }
        let depth = shared.tip.load().state.height().unwrap_or(ancestor) - ancestor;
        if depth > 0 || !blocks.is_empty() {
            shared.commit(writer, Some(ancestor), &blocks, &mut Vec::new())?;
            telemetry::add(Counter::RewoundBlocks, depth);
            telemetry::record(Timer::Rewind, shared.context.disk.now() - started);
        }
        Ok(Committed::new(ancestor + blocks.len() as u64, shared.tip.load().state.digest()))
    }
}
