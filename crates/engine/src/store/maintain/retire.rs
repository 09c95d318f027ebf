//! Takes retired eras out of the manifest: into the archive, or off the disk once they lie below the floor.
//!
//! An era goes only when it is retired in the oldest layout of the reorg window, so no rewind within the window needs it.
//!
//! A merge thread prepares the next archive, but must not wait for the writer, who may be waiting for it. So it leaves
//! the new `Archive` in `Retirement`, and the next tip that is published adopts it. The manifest follows, and then the
//! files are deleted.

use std::sync::Arc;

use colestore_runtime::Queue;
use parking_lot::Mutex;

use crate::era::Archive;
use crate::reorg::Tip;
use crate::state::Eras;
use crate::store::Shared;
use crate::{Height, Result};

#[derive(Default)]
pub(crate) struct Retirement {
    /// Held while the next archive is prepared.
    working: Mutex<()>,
    prepared: Mutex<Option<Prepared>>,
}

struct Prepared {
    /// It applies only to a tip that still has this archive. A deep rewind always makes another.
    from: Arc<Archive>,
    to: Arc<Archive>,
}

impl Retirement {
    /// The tip with the prepared archive, if there is one for it. The caller holds `writer`, and publishes the result.
    pub(crate) fn adopt(&self, tip: Tip) -> Tip {
        let prepared = self.prepared.lock().take();
        let fits = |prepared: &Prepared| tip.state.layout.archive().is_some_and(|now| Arc::ptr_eq(now, &prepared.from));
        prepared.filter(fits).map(|prepared| tip.with_archive(&prepared.to)).unwrap_or(tip)
    }

    fn is_prepared(&self) -> bool {
        self.prepared.lock().is_some()
    }
}

impl Shared {
    /// One slice of deleting archived eras, or of moving retired ones. Returns whether there was any.
    pub(crate) fn retire_slice(&self, queue: &mut Queue) -> Result<bool> {
        let Some(_working) = self.retirement.working.try_lock() else { return Ok(false) };
        if !self.retirement.is_prepared() {
            return self.prepare_archive(queue);
        }
        // While no blocks come, nobody else publishes.
        let Some(_writer) = self.writer.try_lock() else { return Ok(false) };
        self.publish(Tip::clone(&self.tip.load()));
        Ok(true)
    }

    /// Moves or deletes every era that can go now. The manifest may still have to follow.
    pub(crate) fn finish_retiring(&self, queue: &mut Queue) -> Result<()> {
        loop {
            let working = self.retirement.working.lock();
            if !self.retirement.is_prepared() && !self.prepare_archive(queue)? {
                return Ok(());
            }
            drop(working);
            if self.retirement.is_prepared() {
                let _writer = self.writer()?;
                self.publish(Tip::clone(&self.tip.load()));
            }
        }
    }

    /// One slice of deleting the archived eras that nothing names any more. Returns whether there was any.
    pub(crate) fn sweep_slice(&self) -> Result<bool> {
        let sweeper = self.tip.load().state.layout.archive().map(|archive| archive.sweeper.clone());
        sweeper.map_or(Ok(false), |sweeper| sweeper.sweep_slice())
    }

    /// Returns whether there was anything to do.
    fn prepare_archive(&self, queue: &mut Queue) -> Result<bool> {
        if self.sweep_slice()? {
            return Ok(true);
        }
        let tip = self.tip.load_full();
        let base = &tip.intervals[0].layout;
        let Some(eras) = &base.eras else { return Ok(false) };
        let from = eras.archive.clone();
        let oldest_retired = eras.ended.first().filter(|_| eras.ended.len() > 1);
        let oldest_end = from.oldest_end().or(oldest_retired.map(|oldest| oldest.era.end()));
        let to = if oldest_end.is_some_and(|end| end <= tip.state.floor) {
            let first_kept = eras.index_at(tip.state.floor)?.min(eras.retired_count());
            // The newest era to go retired when the era after `first_kept` opened.
            from.without_eras_below(first_kept, self.opened_at(eras, first_kept + 1, base.sealed_at())?)?
        } else if let Some(oldest) = oldest_retired {
            let above_pruned = base.above_pruned(oldest.era.runs.iter(), &self.context.params);
            from.with_era(oldest, above_pruned.unwrap_or(0), queue)?
        } else {
            return Ok(false);
        };
        *self.retirement.prepared.lock() = Some(Prepared { from, to });
        Ok(true)
    }

    /// The height that sealed an era's first group. In an open era without runs, that is the last seal.
    fn opened_at(&self, eras: &Eras, index: u64, last_seal: Option<Height>) -> Result<Height> {
        if index < eras.archive.spec.end {
            return Ok(eras.archive.record(index)?.first_seal);
        }
        let era = eras.unarchived(index).map_or(&eras.open, |ended| &ended.era);
        let first_seal = era.runs.first().map(|run| run.spec().seals[0]).or(last_seal);
        first_seal.ok_or_else(|| self.context.inconsistent("an era has opened without a seal"))
    }
}
