//! Checks blocks against the trusted digest without a store.
//!
//! The engine bounds a restore's memory and disk by what its digest proves. So it should get a digest that is trusted.

use super::{Meter, Restore, total_bytes, wrong_digest};
use crate::error::{Error, Result};
use crate::layout::{BlockId, Span};

impl Restore<'_> {
    /// Fails unless the blocks in `files` lead from `start` to the goal. That proves their writes, the digest of `start`,
    /// and the parameters.
    pub(super) fn check_blocks(&self, start: BlockId, files: &[Span]) -> Result<()> {
        let total = total_bytes(files.iter().map(|file| &file.object));
        let mut meter = Meter { target: self.target, done: 0, total };
        let mut reached = start;
        for (file, stored) in files.iter().zip(self.fetch_files(files)) {
            self.target.read_blocks(file, &stored?, |block, id, chain_hash| {
                if id.height <= start.height || id.height > self.goal.height {
                    return Ok(());
                }
                if !block.is_empty() && chain_hash.is_none() {
                    return Err(Error::Rejected(format!("block {} has writes but no chain hash", id.height)));
                }
                let digest = block.digest_after(&self.index.params, &reached.digest, chain_hash);
                if digest.map_err(|error| Error::Rejected(error.to_string()))? != id.digest {
                    return Err(wrong_digest(id.height));
                }
                reached = id;
                self.target.check_running()
            })?;
            meter.add(file.object.bytes);
        }
        if (reached.height, reached.digest) != (self.goal.height, self.goal.digest) {
            return Err(Error::Rejected(format!("it leads to the digest {}, not the trusted one", reached.digest)));
        }
        Ok(())
    }
}
