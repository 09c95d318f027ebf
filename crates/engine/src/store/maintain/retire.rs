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

use crate::Result;
use crate::era::Archive;
use crate::reorg::Tip;
use crate::store::Shared;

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
        let Some(from) = base.archive().cloned() else { return Ok(false) };
        let Some(to) = base.next_archive(&self.context, tip.state.floor, queue)? else { return Ok(false) };
        *self.retirement.prepared.lock() = Some(Prepared { from, to });
        Ok(true)
    }
}
