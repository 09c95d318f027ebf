//! Checks blocks against a trusted digest without the state that they build on.
//!
//! A digest is a hash of the digest before it, the block's height and writes, and the *chain hash* over all groups and
//! runs. Only the last of these needs the state. So a sender adds it to each block, and a receiver that arrives at a
//! trusted digest knows that every block on the way is the true one.

use bytes::Bytes;
use colestore_runtime::Pages;

use crate::block::record::{BlockRecord, Summary};
use crate::block::writes::Writes;
use crate::group::Entries;
use crate::hash::batch::BatchHasher;
use crate::store::{BlockInfo, Snapshot};
use crate::{Block, Digest, Error, Height, Params, Result};

impl Snapshot {
    /// The hash of the store's groups and runs after this block or an earlier one, for [`Block::digest_after`]. A block
    /// that writes nothing has none.
    pub fn chain_hash(&self, height: Height) -> Result<Option<[u8; 32]>> {
        self.block_with_chain_hash(height).map(|(_, chain_hash)| chain_hash)
    }

    /// What `block` and `chain_hash` give, from one read. Not part of the stable API.
    #[doc(hidden)]
    pub fn block_with_chain_hash(&self, height: Height) -> Result<(BlockInfo, Option<[u8; 32]>)> {
        let context = &self.state.context;
        self.state.check_readable(height, self.height())?;
        let record = context.noting_damage(self.state.record(&mut Pages::blocking(&context.pool), height))?;
        let info = BlockInfo { height, digest: record.digest, metadata: record.metadata };
        Ok((info, record.summary.map(|summary| summary.chain)))
    }
}

impl Block {
    /// The digest after this block, from the digest before it and its [chain hash](Snapshot::chain_hash). It needs no
    /// store, so a node can check the blocks that it fetches while its snapshot is still on the way.
    ///
    /// The chain hash need not be trusted. If blocks of consecutive heights lead from one trusted digest to another,
    /// they have the true writes. No digest covers their metadata.
    pub fn digest_after(&self, params: &Params, parent: &Digest, chain_hash: Option<[u8; 32]>) -> Result<Digest> {
        params.validate().map_err(|error| Error::InvalidInput(error.to_string()))?;
        self.validate()?;
        if self.is_empty() != chain_hash.is_none() {
            let cause = format!("block {} must have a chain hash if it has writes, and only then", self.height());
            return Err(Error::InvalidInput(cause));
        }
        let summary = chain_hash.map(|chain| {
            // The seed affects only the tables that reads use.
            let entries = Entries::new(Writes::of(self), params, 0, &mut BatchHasher::new(params.hash));
            Summary { fingerprint: entries.fingerprint(params.hash), chain }
        });
        Ok(BlockRecord::new(params, parent, self.height(), summary, Bytes::new()).digest)
    }
}
