//! The threads that help with one computation. Merge threads are not among them: `store/maintain/` starts those.

use std::sync::Arc;

use colestore_runtime::Workers;

pub(crate) struct Helpers {
    /// They share the work of large blocks with the thread that commits.
    pub(crate) for_blocks: Arc<Workers>,
    /// They share the slices of a compaction with a merge thread.
    pub(crate) for_jobs: Arc<Workers>,
    for_waiting: usize,
}

impl Helpers {
    /// Each number leaves out the thread that is helped.
    pub(crate) fn new(for_blocks: usize, for_jobs: usize, for_waiting: usize) -> Self {
        Self {
            for_blocks: Arc::new(Workers::new("colestore-hash", for_blocks)),
            for_jobs: Arc::new(Workers::new("colestore-job", for_jobs)),
            for_waiting,
        }
    }

    /// Threads for long work that a caller waits for, such as opening, a restore or a check. They end with the result.
    pub(crate) fn for_waiting_caller(&self) -> Arc<Workers> {
        Arc::new(Workers::new("colestore-bulk", self.for_waiting))
    }
}
