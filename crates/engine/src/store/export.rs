//! Writes a snapshot: the runs of the oldest seal interval in the reorg window, and the blocks since.
//!
//! Only each run's state and version files go in. A restore rebuilds the rest and replays the blocks, so the new store
//! has the reorg window that this one has.

use std::io::Write;

use super::chunks::ChunkWriter;
use super::manifest::Manifest;
use super::{Committed, Store};
use crate::log::LogEnd;
use crate::run::StreamReader;
use crate::{Error, Result};

impl Store {
    /// Streams a snapshot of the newest block to `output`, for [`Options::restore`](crate::Options::restore), and returns
    /// that block. Commits go on meanwhile.
    pub fn export(&self, output: impl Write) -> Result<Committed> {
        let (tip, mut queue) = (self.shared.tip.load_full(), self.shared.context.disk.queue(&[]));
        let height = tip.state.height().ok_or(Error::NotCommitted { height: 0, tip: None })?;
        let mut out = ChunkWriter::new(output)?;
        // The seed and the salt are this store's secrets, and the restored one draws its own.
        let manifest =
            Manifest { seed: 0, log_start: 0, log_end: LogEnd { salt: 0, next: 0 }, ..Manifest::of(&tip, &[]) };
        let mut section = Vec::new();
        manifest.encode_fields(&mut section);
        out.section(&section)?;

        for body in tip.intervals[0].layout.runs.iter().map(|run| &run.body) {
            section.clear();
            body.meta.encode(&mut section);
            out.section(&section)?;
            for (file, pages) in [(&body.state, body.meta.state_pages), (&body.version, body.meta.version_pages)] {
                let mut reader = StreamReader::new(file, pages);
                (1..pages).try_for_each(|page| out.bytes(&reader.page(&mut queue, page)?))?;
            }
        }
        tip.log_records().try_for_each(|events| out.section(&events?.0))?;
        out.section(&[])?;
        out.finish()?;
        Ok(Committed::new(height, tip.state.digest()))
    }
}
