//! Where the log lies: in the store's directory, or in one of its own.

use std::path::{Path, PathBuf};

use colestore_runtime::Lock;

use super::StoreContext;

/// A log's own directory, as the manifest remembers it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct LogLocation {
    /// Absolute, and without symbolic links.
    pub(crate) dir: PathBuf,
    /// Random. The directory's marker file repeats it.
    pub(crate) id: u64,
}

impl StoreContext {
    /// Opening calls this once, before it reads the log. The lock is on the log's directory.
    pub(crate) fn set_log_location(&self, location: LogLocation, lock: Lock) {
        let is_first = self.log_location.set((location, lock)).is_ok();
        debug_assert!(is_first);
    }

    /// `None` if the log lies in the store's directory.
    pub(crate) fn log_location(&self) -> Option<&LogLocation> {
        self.log_location.get().map(|(location, _)| location)
    }

    pub(crate) fn log_dir(&self) -> &Path {
        self.log_location().map_or(&self.dir, |location| &location.dir)
    }
}
