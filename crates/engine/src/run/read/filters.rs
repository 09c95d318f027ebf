//! Loads the filters of a large run in the background, as searches show a need for them.
//!
//! No get waits for one. A batch would otherwise hold the hundreds of pages of every filter at once, in the buffer pool.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::Error;
use crate::run::Run;
use crate::run::format::stream::StreamReader;

impl Run {
    /// Has the filter of a key's part read, unless that is in memory or on its way.
    #[inline]
    pub(crate) fn order_filter(self: &Arc<Self>, key: &[u8]) {
        let part = self.parts.of(key);
        if part.filter().is_some() || part.is_filter_ordered.swap(true, Relaxed) {
            return;
        }
        // A snapshot may outlive its store, and so the thread.
        if self.files_guard.context.prefetcher.is_closed() {
            return self.load_filter(key);
        }
        // An order must not keep the run's files alive.
        let (run, key) = (Arc::downgrade(self), key.to_vec());
        if !self.files_guard.context.send_errand(move || run.upgrade().iter().for_each(|run| run.load_filter(&key))) {
            part.is_filter_ordered.store(false, Relaxed);
        }
    }

    /// After an error, gets go on without the filter.
    fn load_filter(&self, key: &[u8]) {
        let (context, part) = (&self.files_guard.context, self.parts.of(key));
        let Some(file) = &self.parts.file else { return };
        let (mut reader, mut queue) = (StreamReader::new(file, self.index_pages), context.disk.queue(&[]));
        let outcome = part.load_filter(file, |offset, len| reader.span(&mut queue, offset, len));
        // An archived run does not keep its own files, so a prune may have cut them short meanwhile.
        let outcome = if self.is_archived() { outcome } else { context.noting_damage(outcome) };
        part.is_filter_ordered.store(matches!(outcome, Err(Error::Damaged { .. })), Relaxed);
    }
}
