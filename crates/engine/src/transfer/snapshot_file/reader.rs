//! Reads a snapshot file from start to end, and checks all that needs no disk: that its parts follow one another, and
//! which digest its blocks lead to.
//!
//! Heights rise through the whole file. Each run lies above the one before, with every record of its block table, and
//! the blocks lie above the runs. So no height is described twice, and merging the parts keeps them in order.

use std::io::Read;
use std::vec;

use bytes::Bytes;
use colestore_proof::internal::{Hash, Reader};
use colestore_runtime::PAYLOAD;

use super::chunks::ChunkReader;
use super::eras::{EraReader, StatedEra};
use super::metadata::SECTION_BYTES;
use super::{Head, SnapshotInfo, rejected};
use crate::block::record::BlockRecord;
use crate::log::Event;
use crate::run::{Position, RunMetadata, RunSpec, take_row};
use crate::state::empty_digest;
use crate::state::schedule::positions;
use crate::{Digest, Height, MAX_BLOCK_BYTES, Result};

const MAX_HEAD_BYTES: u64 = 1 << 20;
const MAX_ERA_SECTION_BYTES: u64 = 64;
const MAX_RUN_METADATA_BYTES: u64 = 1 << 30;
const MISCOUNTED: &str = "the number of its runs does not fit the number of its seals";

/// Call `next_run` until it gives `None`, then `next_blocks` and `next_metadata` likewise, then `finish`.
pub(crate) struct SnapshotReader<R> {
    chunks: ChunkReader<R>,
    pub(crate) head: Head,
    /// The runs still to come in this era, as the schedule lists them.
    positions: vec::IntoIter<Position>,
    /// `None` under `classic`.
    eras: Option<EraReader>,
    /// The height of the first seal and the chain that the eras give it, until a block has confirmed that.
    unconfirmed_seal: Option<(Height, Hash)>,
    /// The newest run whose block table does not reach back to the run before it. It is pruned.
    pub(crate) newest_unlinked: Option<RunSpec>,
    /// The highest height so far.
    height: Option<Height>,
    /// The digest that the file gives for that height.
    digest: Digest,
    /// The height of the last row of the metadata tables so far.
    last_row: Option<Height>,
}

impl<R: Read> SnapshotReader<R> {
    /// Reads the head.
    pub(crate) fn new(input: R) -> Result<Self> {
        let (mut chunks, preset) = ChunkReader::new(input)?;
        let head = Head::decode(&chunks.section(MAX_HEAD_BYTES)?, preset);
        let head = head.ok_or_else(|| rejected("its header is malformed"))?;
        let manifest = &head.manifest;
        let eras = head.eras.as_ref().map(|start| EraReader::new(start, &manifest.params));
        let positions = if eras.is_some() { Vec::new() } else { positions(0, manifest.seals, &manifest.params) };
        if positions.len() != manifest.base.len() {
            return Err(rejected(MISCOUNTED));
        }
        if head.eras.as_ref().is_some_and(|start| start.plan.index > 0 && start.plan.start <= head.first) {
            return Err(rejected("its first height lies above eras that it has deleted"));
        }
        Ok(Self {
            digest: empty_digest(&manifest.params),
            chunks,
            head,
            positions: positions.into_iter(),
            eras,
            unconfirmed_seal: None,
            newest_unlinked: None,
            height: None,
            last_row: None,
        })
    }

    /// The description of the next run. Its state file and its version file follow: read each with `file`.
    pub(crate) fn next_run(&mut self) -> Result<Option<RunMetadata>> {
        let Some(position) = self.next_position()? else { return Ok(None) };
        let section = self.chunks.section(MAX_RUN_METADATA_BYTES)?;
        let mut input = Reader(&section);
        let malformed = || rejected("the description of a run is malformed");
        let meta = RunMetadata::decode(&mut input, &self.head.manifest.params).ok_or_else(malformed)?;
        if meta.spec.key.position != position {
            return Err(rejected("a run is not the one that the number of seals calls for"));
        }
        if position.is_bottom() { self.follow_bottom_run(&meta.spec) } else { self.follow_run(&meta) }?;
        if let Some(eras) = &mut self.eras {
            eras.add_run(&meta, &input.array().ok_or_else(malformed)?);
        }
        if !input.0.is_empty() {
            return Err(malformed());
        }
        self.height = Some(meta.spec.last());
        self.digest = meta.spec.key.digest;
        Ok(Some(meta))
    }

    /// Reads the sections of eras as far as the next run.
    fn next_position(&mut self) -> Result<Option<Position>> {
        while self.positions.as_slice().is_empty()
            && let Some(eras) = &mut self.eras
        {
            eras.end();
            if eras.is_complete() {
                self.unconfirmed_seal = eras.first_seal();
                return if eras.fits(self.head.manifest.seals) { Ok(None) } else { Err(rejected(MISCOUNTED)) };
            }
            let positions = eras.begin(&self.chunks.section(MAX_ERA_SECTION_BYTES)?);
            self.positions = positions.ok_or_else(|| rejected("the description of an era is malformed"))?.into_iter();
        }
        Ok(self.positions.next())
    }

    fn follow_run(&mut self, meta: &RunMetadata) -> Result<()> {
        let spec = &meta.spec;
        if !self.comes_next(spec.first) || !meta.table.first_height().is_some_and(|height| self.comes_next(height)) {
            return Err(rejected("a run has blocks at heights that lie before it"));
        }
        // The file's oldest run may follow eras that are deleted. Its own digests then bind the one before it.
        let follows_deleted = self.head.eras.as_ref().is_some_and(|start| {
            start.plan.index > 0 && spec.key.position.groups(&self.head.manifest.params).start == start.plan.first_group
        });
        if meta.table.parent != self.digest && !follows_deleted {
            if spec.floor == 0 {
                return Err(rejected("the digests of a run's blocks do not follow from the run before it"));
            }
            self.newest_unlinked = Some(spec.clone());
        }
        Ok(())
    }

    /// A bottom run is named for the last block before its era.
    fn follow_bottom_run(&self, spec: &RunSpec) -> Result<()> {
        let last = self.eras.as_ref().and_then(|eras| eras.era_start().checked_sub(1));
        let is_oldest = self.height.is_none();
        match Some(spec.last()) == last && (is_oldest || spec.key.digest == self.digest) {
            true => Ok(()),
            false => Err(rejected("a bottom run does not follow from the era before it")),
        }
    }

    /// The eras from the oldest to the open one, once `next_run` has given `None`. Only `finish` shows that they are true.
    pub(crate) fn take_eras(&mut self) -> Vec<StatedEra> {
        self.eras.take().map(|reader| reader.eras).unwrap_or_default()
    }

    /// Passes the payloads of a run's file to `take`, in pieces. `pages` counts its first page, which is left out.
    pub(crate) fn file(&mut self, pages: u64, take: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.chunks.bytes((pages - 1) * PAYLOAD as u64, take)
    }

    /// The next section of blocks, as log events.
    pub(crate) fn next_blocks(&mut self) -> Result<Option<Vec<u8>>> {
        // A group holds less than its byte limit and one more block, and up to 2^24 entries' lengths besides.
        let max_group = u64::from(self.head.manifest.params.group_bytes) + 3 * MAX_BLOCK_BYTES as u64;
        let section = self.chunks.section(max_group)?;
        let mut events = Reader(&section);
        while !events.0.is_empty() {
            self.follow_block(&mut events).ok_or_else(|| rejected("its blocks are malformed or out of order"))?;
        }
        Ok(Some(section).filter(|section| !section.is_empty()))
    }

    /// Takes one block, and its summary if it is not empty. A store's own log may hold more, such as rewinds.
    fn follow_block(&mut self, events: &mut Reader<'_>) -> Option<()> {
        let Event::Block { height, count, data, .. } = Event::decode(events)? else { return None };
        if !self.comes_next(height) || (count == 0) != data.is_empty() {
            return None;
        }
        self.height = Some(height);
        if count > 0 {
            let Event::Summary(summarised, summary) = Event::decode(events)? else { return None };
            self.unconfirmed_seal.take_if(|seal| *seal == (height, summary.chain));
            let summary = Some((summarised == height).then_some(summary)?);
            let params = &self.head.manifest.params;
            self.digest = BlockRecord::new(params, &self.digest, height, summary, Bytes::new()).digest;
        }
        Some(())
    }

    /// The next section of rows of the metadata tables.
    pub(crate) fn next_metadata(&mut self) -> Result<Option<Vec<u8>>> {
        if !self.head.has_metadata_tables {
            return Ok(None);
        }
        let section = self.chunks.section(2 * SECTION_BYTES as u64)?;
        let mut rows = Reader(&section);
        while !rows.0.is_empty() {
            // A row above the newest block would give its metadata to a block that is committed later.
            let fits = |&height: &Height| Some(height) > self.last_row && Some(height) <= self.height;
            let height = take_row(&mut rows).map(|(height, _)| height).filter(fits);
            self.last_row = Some(height.ok_or_else(|| rejected("the metadata of its empty blocks is malformed"))?);
        }
        Ok(Some(section).filter(|section| !section.is_empty()))
    }

    fn comes_next(&self, height: Height) -> bool {
        height >= self.head.first && Some(height) > self.height
    }

    /// Checks that the file ends here, and returns the block that it leads to.
    pub(crate) fn finish(self) -> Result<SnapshotInfo> {
        let bytes = self.chunks.finish()?;
        let height = self.height.ok_or_else(|| rejected("it has no blocks"))?;
        if self.unconfirmed_seal.is_some() {
            return Err(rejected("its eras do not have the hash that its first seal covers"));
        }
        if self.head.info.is_some_and(|stated| stated.height != height || stated.digest != self.digest) {
            return Err(rejected("its blocks do not lead to the height and the digest that its header states"));
        }
        Ok(self.head.info_with(height, self.digest, bytes))
    }
}

impl SnapshotInfo {
    /// Reads the start of a snapshot file: 257 KiB at most, however long the file is. The first release's files do not
    /// state their newest block there, so they are read to the end.
    pub fn read(input: impl Read) -> Result<Self> {
        let mut reader = SnapshotReader::new(input)?;
        if let Some(info) = reader.head.info {
            return Ok(info);
        }
        while let Some(meta) = reader.next_run()? {
            reader.file(meta.state_pages, |_| Ok(()))?;
            reader.file(meta.version_pages, |_| Ok(()))?;
        }
        while reader.next_blocks()?.is_some() {}
        while reader.next_metadata()?.is_some() {}
        reader.finish()
    }
}
