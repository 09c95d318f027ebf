//! Rewinds and fork switches.
//!
//! The new tip is worked out in full first. Then one log record makes it durable, or for a deep rewind one new
//! manifest. Only then do readers see it, so a failure on the way changes nothing.

use std::sync::Arc;

use super::{contents, count_block};
use crate::reorg::Tip;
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
        let blocks = blocks.iter().map(contents).collect::<Result<Vec<_>>>()?;
        let writer = &mut *shared.writer()?;
        shared.limit_log(writer, &shared.tip.load_full())?;
        let old = shared.tip.load_full();
        old.check_reachable(ancestor)?;
        if let Some((block, _)) =
            blocks.iter().zip(1..).find(|&((writes, _), n)| Some(writes.height) != ancestor.checked_add(n))
        {
            let height = block.0.height;
            return Err(Error::InvalidInput(format!(
                "block {height} is out of place: a fork's heights must follow {ancestor} in a row"
            )));
        }
        let depth = old.state.height().unwrap_or(ancestor) - ancestor;
        let is_deep = Some(ancestor) < old.window_start();
        if depth == 0 && blocks.is_empty() {
            return Ok(Committed::new(ancestor, old.state.digest()));
        }

        let mut tip = shared.context.noting_damage(match is_deep {
            true => old.rebuilt_at(ancestor, shared.provider(), &mut writer.queue),
            false => old.at(ancestor, &mut writer.hasher),
        })?;
        let mut records = Vec::with_capacity(blocks.len());
        for (writes, metadata) in &blocks {
            let step = tip.state.prepare(writes.clone(), metadata.clone(), shared.provider())?;
            let (state, record) = step.apply(&mut writer.hasher, shared.provider());
            records.push(record);
            tip = tip.extended(state.committed_on(&tip.state), writer.log.end.next);
        }
        let committed = Committed::new(ancestor + blocks.len() as u64, tip.state.digest());
        let clock = tip.state.clock();
        drop(old);
        if is_deep {
            shared.publish_on_new_log(writer, &tip)?;
            shared.scheduler.restart_clock(clock);
        } else {
            let mut events = writer.events();
            events.rewind(ancestor);
            for ((writes, metadata), record) in blocks.iter().zip(&records) {
                events.block(writes, metadata);
                events.summary(record);
            }
            // The group's lookup table still has the abandoned blocks. Build a new one while the disk works, or else
            // gets would be slow until the next commit had done so.
            let dynamic = &mut Arc::make_mut(&mut tip.state).dynamic;
            writer
                .log
                .append(events, &mut writer.queue, || Arc::make_mut(dynamic).update_lookup(&shared.context.params))?;
            writer.unlogged = None;
            shared.publish(Tip { log: writer.log.end, ..tip });
        }
        blocks.iter().for_each(|(writes, _)| count_block(writes));
        telemetry::add(Counter::RewoundBlocks, depth);
        telemetry::record(Timer::Rewind, shared.context.disk.now() - started);
        Ok(committed)
    }
}
