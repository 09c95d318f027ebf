//! What a backup reads from: a store in this process, or a client of a server.

use std::io::Write;

use colestore_engine::internal::{BlockPart, Selection, stream_blocks};
use colestore_engine::{BlockInfo, Digest, Height, Params, Store};

use crate::error::{Error, Result};

/// Where a source's chain stands.
#[derive(Clone, Debug)]
pub struct SourceStatus {
    /// The consensus parameters.
    pub params: Params,
    /// The newest block, unless there is none.
    pub newest: Option<BlockInfo>,
    /// The lowest height that can be read.
    pub lowest_read: Option<Height>,
}

/// One piece of a stream of blocks.
///
/// Blocks end in order of height. The writes of several blocks may be mixed, but all of them come before the first of
/// those blocks ends.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs, reason = "the fields are plain")]
pub enum Part<'a> {
    /// A write of the block at `height`. A value of `None` is a delete.
    Write { height: Height, key: &'a [u8], value: Option<&'a [u8]> },
    /// The block at `height` has no more writes.
    End { height: Height, digest: Digest, metadata: &'a [u8] },
}

/// Takes a write of a block, or its end with its [chain hash](colestore_engine::Snapshot::chain_hash) if it has writes.
pub type VisitPart<'a> = dyn FnMut(Part<'_>, Option<[u8; 32]>) -> Result<()> + 'a;

/// A store that may go on committing, pruning and rewinding while it is read. Two threads may call at once.
///
/// A call that needs a block which is pruned, rewound or outside the reorg window fails with [`Error::Moved`].
pub trait Source: Send + Sync + 'static {
    /// It is asked several times a second.
    fn status(&self) -> Result<SourceStatus>;

    /// The block at a height.
    fn block(&self, height: Height) -> Result<BlockInfo>;

    /// Streams the end of block `parent`, and then the blocks above it up to `last`, all from one state of the chain.
    /// Any writes of `parent` itself are ignored. An error of `visit` is returned as it is.
    fn export_blocks(&self, parent: Height, last: Height, visit: &mut VisitPart<'_>) -> Result<()>;

    /// Writes a snapshot file of a block in the reorg window, and returns that block's digest.
    fn export_snapshot(&self, height: Height, output: &mut dyn Write) -> Result<Digest>;
}

// This would otherwise show on the public page of `Store`.
#[doc(hidden)]
impl Source for Store {
    fn status(&self) -> Result<SourceStatus> {
        let state = self.snapshot();
        let newest = state.height().map(|height| state.block(height)).transpose()?;
        Ok(SourceStatus { params: self.params(), newest, lowest_read: state.lowest_read() })
    }

    fn block(&self, height: Height) -> Result<BlockInfo> {
        Ok(self.snapshot().block(height)?)
    }

    fn export_blocks(&self, parent: Height, last: Height, visit: &mut VisitPart<'_>) -> Result<()> {
        let state = self.snapshot();
        let end = |height, visit: &mut VisitPart<'_>| {
            let (block, chain_hash) = state.block_with_chain_hash(height)?;
            let chain_hash = chain_hash.filter(|_| height != parent);
            visit(Part::End { height, digest: block.digest, metadata: &block.metadata }, chain_hash)
        };
        end(parent, visit)?;
        let selection = Selection::Blocks { from: Some(parent + 1), to: Some(last) };
        let streamed = stream_blocks::<Error>(&state, selection, &mut |part| match part {
            BlockPart::Write { height, key, value } => visit(Part::Write { height, key, value }, None),
            BlockPart::End { height, .. } => end(height, visit),
        });
        streamed.map(drop)
    }

    fn export_snapshot(&self, height: Height, output: &mut dyn Write) -> Result<Digest> {
        Ok(self.export_at(height, output)?.digest)
    }
}
