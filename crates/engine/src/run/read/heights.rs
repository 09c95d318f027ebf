//! What a run's leaf says of its key besides a value: when it was written, and how much room it takes.

use colestore_runtime::Pages;

use super::{Cached, RunCursor};
use crate::run::Run;
use crate::run::format::state::Leaf;
use crate::{Height, Result};

impl RunCursor {
    /// The height of the current key's last version at or below `height`, if this run has one.
    pub(crate) fn last_write(&self, run: &Run, pages: &mut Pages<'_>, height: Height) -> Result<Option<Height>> {
        let leaf = self.leaf(run)?;
        match leaf.history {
            _ if leaf.height <= height => Ok(Some(leaf.height)),
            Some((_, extent)) => Ok(Cached { run, pages }.floor(extent, height)?.map(|(found, ..)| found)),
            None => Ok(None),
        }
    }

    /// The bytes of the current key's latest value, and those that its earlier versions take in the version file.
    pub(crate) fn version_bytes(&self, run: &Run) -> Result<u64> {
        let leaf = self.leaf(run)?;
        Ok(leaf.value.len().saturating_add(leaf.history.map_or(0, |(_, extent)| extent.len)))
    }

    fn leaf(&self, run: &Run) -> Result<Leaf<'_>> {
        self.leaves.as_ref().and_then(|leaves| Leaf::decode(leaves.body(), 0)).ok_or_else(|| run.malformed(self.number))
    }
}
