//! Lets a long merge or compaction go on after a restart, from the end of the last part that it wrote.
//!
//! After each part, the builder puts all that it has in memory into the index file, as a *resume point*. It syncs the four
//! files, and only then writes the point's marker. So a marker that is found vouches for everything before it.
//!
//! A run's key says what its leaves are, so the point is good for any job with that key. The block table, whose metadata
//! no digest covers, is written after the last leaf.

use std::sync::Arc;

use bytes::Bytes;
use colestore_proof::internal::{Reader, put_varint};
use colestore_runtime::{AlignedBuf, FileKind, PAGE, PAYLOAD, PagedFile, Queue, page_is_intact};

use super::RunBuilder;
use super::heights::HeightIndexWriter;
use crate::block::record::put_sized;
use crate::context::{PARTS_VERSION, StoreContext};
use crate::run::files::{RunFilesGuard, RunId, check_header};
use crate::run::format::height_index::{HeightIndex, malformed_index};
use crate::run::format::index_file::{Record, read_marker, write_record};
use crate::run::format::merkle::MerkleBuilder;
use crate::run::format::parts::{Part, put_parts, take_parts};
use crate::run::format::state::StateWriter;
use crate::run::format::stream::{StreamReader, StreamWriter};
use crate::run::{Position, RunKey, RunSpec};
use crate::{Digest, Height, Params, Result};

/// The search for the last marker reads this many pages at a time.
const SEARCHED_PAGES: u64 = 128;

/// The files of a run that an earlier process did not finish. Dropping this deletes them.
pub(crate) struct UnfinishedRun {
    pub(crate) key: RunKey,
    /// What it is pruned to.
    pub(crate) floor: Height,
    point: ResumePoint,
    /// The index file's pages as far as the point's marker, and that last page.
    index_pages: u64,
    marker: AlignedBuf,
    files_guard: RunFilesGuard,
}

struct ResumePoint {
    leaves: u64,
    leaf_bytes: u64,
    last_key: Vec<u8>,
    state_pages: u64,
    version_pages: u64,
    /// The bytes of the version file that do not fill a page yet.
    version_rest: Vec<u8>,
    merkle: MerkleBuilder,
    parts: Vec<Part>,
    /// The sections of the height index so far, encoded. Empty if the run gets none.
    height_index: Vec<u8>,
}

impl RunBuilder {
    /// Call this between two parts.
    pub(super) fn write_resume_point(&mut self, queue: &mut Queue) -> Result<()> {
        let Some(index) = &mut self.parts.file else { return Ok(()) };
        let RunKey { position, digest } = self.spec.key;
        let mut point = [&digest.0[..], &[position.level]].concat();
        let pages = [self.state.stream.write_whole_pages(queue)?, self.version.write_whole_pages(queue)?];
        let numbers = [position.first_group, position.index, self.spec.floor, self.state.leaves, self.leaf_bytes];
        numbers.into_iter().chain(pages).for_each(|number| put_varint(&mut point, number));
        put_sized(&mut point, &self.state.previous);
        put_sized(&mut point, &self.version.buffer);
        self.merkle.encode(&mut point);
        put_parts(&mut point, &self.parts.ended);
        self.heights.iter().for_each(|heights| heights.index.encode(&mut point));

        let marker = write_record(index, queue, Record::ResumePoint, &point)?;
        index.finish(queue)?;
        self.hash.finish(queue)?;
        let files = [&self.state.stream, &self.version, &self.hash, index].map(|stream| stream.file.file());
        self.files_guard.context.synced(queue.sync(&files))?;
        index.write(queue, &marker)?;
        index.finish(queue).map(drop)
    }

    /// Whether it has written a resume point, or started from one.
    pub(crate) fn can_resume(&self) -> bool {
        self.is_resumable && !self.parts.ended.is_empty()
    }

    /// A builder that goes on with the run of `spec`. It wants the keys above `last_key`.
    pub(crate) fn resume(unfinished: UnfinishedRun, spec: RunSpec, max_keys: u64, queue: &mut Queue) -> Result<Self> {
        let UnfinishedRun { floor, point, index_pages, marker, files_guard, .. } = unfinished;
        let reopen = |kind, pages| StreamWriter::reopen(&files_guard, kind, pages);
        let state = StateWriter::new(reopen(FileKind::State, point.state_pages)?, point.leaves, point.last_key);
        let version = reopen(FileKind::Version, point.version_pages)?;
        let hash = reopen(FileKind::Hash, point.merkle.page_count() + 1)?;
        let index = reopen(FileKind::Index, index_pages)?;
        // No sync vouches for the marker itself. After one that failed, it can be read and yet never reach the medium.
        queue.write(index.file.file(), (index_pages - 1) * PAGE as u64, &marker)?;
        let mut builder = Self::with_files(RunSpec { floor, ..spec }, max_keys, state, [version, hash], files_guard);
        builder.version.buffer = point.version_rest;
        (builder.leaf_bytes, builder.merkle) = (point.leaf_bytes, point.merkle);
        if let Some(heights) = &mut builder.heights {
            let written = HeightIndex::decode(&point.height_index, builder.spec.last());
            *heights = HeightIndexWriter::new(written.ok_or_else(|| malformed_index(&index.file, 0))?);
        }
        (builder.parts.ended, builder.parts.file) = (point.parts, Some(index));
        builder.parts.start(point.leaves, builder.pages());
        Ok(builder.resumable())
    }

    /// The last key that it has written.
    pub(crate) fn last_key(&self) -> &[u8] {
        &self.state.previous
    }
}

impl UnfinishedRun {
    /// Looks for a resume point in the files of a run that the manifest does not name.
    pub(crate) fn find(context: &Arc<StoreContext>, id: RunId, queue: &mut Queue) -> Option<Self> {
        let file = id.open(context, FileKind::Index).ok()?;
        let header = StreamReader::new(&file, 1).page(queue, 0).ok()?;
        check_header(&file, FileKind::Index, &header).ok().filter(|&version| version == PARTS_VERSION)?;
        let (index_pages, marker, point) = last_resume_point(&file, queue)?;
        let input = &mut Reader(&point);
        let (digest, level) = (Digest(input.array()?), input.byte()?);
        let position = Position { level, first_group: input.varint()?, index: input.varint()? };
        let (floor, point) = (input.varint()?, ResumePoint::decode(input, &context.params)?);
        let files_guard = RunFilesGuard::existing(context, id);
        Some(Self { key: RunKey { position, digest }, floor, point, index_pages, marker, files_guard })
    }

    pub(crate) fn id(&self) -> RunId {
        self.files_guard.id
    }

    pub(crate) fn leaves(&self) -> u64 {
        self.point.leaves
    }
}

impl ResumePoint {
    fn decode(input: &mut Reader<'_>, params: &Params) -> Option<Self> {
        let (leaves, leaf_bytes) = (input.varint()?, input.varint()?);
        let mut pages = || input.varint().filter(|pages| (1..1 << 40).contains(pages));
        let (state_pages, version_pages) = (pages()?, pages()?);
        let (last_key, version_rest) = (input.sized_bytes()?.to_vec(), input.sized_bytes()?.to_vec());
        let merkle = MerkleBuilder::decode(input, params, Some(leaves).filter(|&leaves| leaves < state_pages << 10)?)?;
        let parts = take_parts(input, state_pages)?;
        let height_index = input.0.to_vec();
        Some(Self {
            leaves,
            leaf_bytes,
            last_key,
            state_pages,
            version_pages,
            version_rest,
            merkle,
            parts,
            height_index,
        })
    }
}

/// The number of pages up to the last marker, its page, and its point. The pages after it may be torn. Gives `None` for a file
/// with a head: that run was finished, and its files may have other names by now.
fn last_resume_point(file: &PagedFile, queue: &mut Queue) -> Option<(u64, AlignedBuf, Bytes)> {
    let mut end = file.file().len().ok()? / PAGE as u64;
    while end > 0 {
        let first = end.saturating_sub(SEARCHED_PAGES);
        let mut pages = AlignedBuf::zeroed((end - first) as usize * PAGE);
        queue.read(file.file(), first * PAGE as u64, &mut pages).ok()?;
        for page in pages.rchunks(PAGE) {
            let marker = |record| {
                read_marker(file, &page[..PAYLOAD], record).filter(|_| page_is_intact(page, file.salt(), end - 1))
            };
            if marker(Record::Head).is_some() {
                return None;
            }
            if let Some((offset, len)) = marker(Record::ResumePoint) {
                let mut copy = AlignedBuf::zeroed(PAGE);
                copy.copy_from_slice(page);
                return Some((end, copy, StreamReader::new(file, end).span(queue, offset, len).ok()?));
            }
            end -= 1;
        }
    }
    None
}
