//! Uploads a full snapshot in pieces, on a thread of its own. It is no part of a backup until the index names it.

use std::io::{self, Write};
use std::iter::successors;
use std::sync::Arc;
use std::time::SystemTime;

use colestore_engine::Height;

use super::uploader::{Uploader, Uploads};
use crate::error::{Error, Result};
use crate::jobs::Jobs;
use crate::layout::{BlockId, Index, PieceList, Serial, Snapshot};
use crate::objects::millis;
use crate::prune::sweep;
use crate::source::Source;
use crate::target::Target;

/// Dropping it stops the upload.
pub(super) struct PendingSnapshot {
    pub(super) block: BlockId,
    /// None of its objects comes before this one.
    pub(super) first_serial: Serial,
    pub(super) job: Jobs<Snapshot>,
}

/// All that an upload needs.
pub(super) struct SnapshotTask {
    pub(super) source: Arc<dyn Source>,
    pub(super) uploader: Arc<Uploader>,
    pub(super) block: BlockId,
    pub(super) lowest_read: Height,
    pub(super) piece_bytes: usize,
    /// The index as it is stored.
    pub(super) index: Index,
}

impl SnapshotTask {
    pub(super) fn start(self, target: &Target) -> Result<PendingSnapshot> {
        let block = self.block;
        let first_serial = self.uploader.next_serial();
        Ok(PendingSnapshot { block, first_serial, job: Jobs::one(target, move |target| self.upload(target))? })
    }

    fn upload(self, target: &Target) -> Result<Snapshot> {
        let taken_at = millis(SystemTime::now());
        let mut output = Pieces {
            task: &self,
            target,
            uploads: Uploads::new(&self.uploader, target),
            piece: Vec::new(),
            ancestors: None,
            failure: None,
        };
        let exported = self.source.export_snapshot(self.block.height, &mut output);
        // To the source, an upload that failed is only an output that failed.
        if output.failure.take().map_or(exported, Err)? != self.block.digest {
            return Err(Error::Moved(format!("block {} was replaced", self.block.height)));
        }
        if !output.piece.is_empty() {
            output.uploads.start(output.piece)?;
        }
        let list = PieceList { ancestors: output.ancestors.unwrap_or_default(), pieces: output.uploads.finish()? };
        let bytes = list.pieces.iter().map(|piece| piece.bytes).sum();
        Ok(Snapshot { block: self.block, taken_at, bytes, list: self.uploader.put_list(target, &list)? })
    }

    /// The blocks 1, 2, 4 and so on below the snapshot's, and the lowest. One that is pruned meanwhile is left out.
    fn ancestors(&self) -> Result<Vec<BlockId>> {
        let deepest = self.block.height.saturating_sub(self.lowest_read);
        let next = |depth: &u64| (*depth < deepest).then(|| depth.saturating_mul(2).min(deepest));
        let mut ancestors = Vec::new();
        for depth in successors((deepest > 0).then_some(1), next) {
            match self.source.block(self.block.height - depth) {
                Err(Error::Moved(_)) => {}
                block => ancestors.push(BlockId::of(&block?)),
            }
        }
        Ok(ancestors)
    }
}

/// Cuts what is written to it into pieces, and uploads them.
struct Pieces<'a> {
    task: &'a SnapshotTask,
    target: &'a Target,
    uploads: Uploads,
    piece: Vec<u8>,
    /// `None` before the first byte.
    ancestors: Option<Vec<BlockId>>,
    failure: Option<Error>,
}

impl Pieces<'_> {
    /// What takes time waits for the first byte. By then the source holds the block, which might else leave its window.
    fn begin(&mut self) -> Result<()> {
        self.ancestors = Some(self.task.ancestors()?);
        // Snapshots that are cut short again and again must not fill the target.
        if let Err(error) = sweep(self.target, &self.task.index) {
            self.target.check_running()?;
            self.target.note(format_args!("unused objects were not deleted: {error}"));
        }
        Ok(())
    }

    fn take(&mut self, bytes: &[u8]) -> Result<usize> {
        self.target.check_running()?;
        if self.ancestors.is_none() {
            self.begin()?;
        }
        let room = self.task.piece_bytes - self.piece.len();
        let taken = bytes.len().min(room);
        self.piece.reserve_exact(room);
        self.piece.extend_from_slice(&bytes[..taken]);
        if taken == room {
            self.uploads.start(std::mem::take(&mut self.piece))?;
        }
        Ok(taken)
    }
}

impl Write for Pieces<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.take(bytes).map_err(|error| io::Error::other(self.failure.insert(error).to_string()))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
