//! A metadata table: the metadata of empty blocks, in one file that never changes.
//!
//! Empty blocks never seal a group, so no flush would take their metadata out of memory. It moves here instead. A table
//! is numbered, named and deleted like a run that has only a version file.
//!
//! Each page holds whole rows in order of height, then zeros. A lookup is a binary search over the pages, so a table
//! costs no memory for its rows.

use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use colestore_proof::internal::{Reader, put_varint};
use colestore_runtime::{FileKind, PAGE, PAYLOAD, PagedFile, Pages, Queue};

use super::stream::{StreamReader, StreamWriter, damaged};
use crate::block::record::put_sized;
use crate::context::StoreContext;
use crate::run::files::{RunFilesGuard, RunId, check_header};
use crate::{Height, MAX_METADATA_LEN, Result};

/// What the manifest says of a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TableSpec {
    pub(crate) id: RunId,
    /// The height of its first row.
    pub(crate) first: Height,
    /// Rows above this height were undone by a rewind, and do not count.
    pub(crate) last: Height,
    /// Counting the first page, which holds no rows.
    pub(crate) pages: u64,
}

impl TableSpec {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        for number in [self.id.0, self.first, self.last, self.pages] {
            put_varint(out, number);
        }
    }

    pub(crate) fn decode(input: &mut Reader<'_>) -> Option<Self> {
        let id = RunId(input.varint().filter(|&id| id < 1 << 62)?);
        let spec = Self { id, first: input.varint()?, last: input.varint()?, pages: input.varint()? };
        (spec.first <= spec.last && (2..1 << 40).contains(&spec.pages)).then_some(spec)
    }
}

/// Appends one row: a height, and metadata that is not empty.
pub(crate) fn put_row(out: &mut Vec<u8>, height: Height, metadata: &[u8]) {
    put_varint(out, height);
    put_sized(out, metadata);
}

/// The next row. Gives `None` at the zeros that end a page.
pub(crate) fn take_row<'a>(input: &mut Reader<'a>) -> Option<(Height, &'a [u8])> {
    let height = input.varint()?;
    let metadata = input.sized_bytes().filter(|metadata| (1..=MAX_METADATA_LEN).contains(&metadata.len()))?;
    Some((height, metadata))
}

fn rows(page: &[u8]) -> impl Iterator<Item = (Height, &[u8])> {
    let mut input = Reader(page);
    std::iter::from_fn(move || take_row(&mut input))
}

/// An open table. Clones share its file, which is deleted after the last is dropped.
#[derive(Clone)]
pub(crate) struct MetadataTable {
    pub(crate) spec: TableSpec,
    /// The guard comes last, so that the file is closed before it is deleted.
    file: Arc<(PagedFile, RunFilesGuard)>,
}

impl MetadataTable {
    pub(crate) fn open(context: &Arc<StoreContext>, spec: TableSpec, queue: &mut Queue) -> Result<Self> {
        let file = spec.id.open(context, FileKind::Version)?;
        check_header(&file, FileKind::Version, &StreamReader::new(&file, 1).page(queue, 0)?)?;
        context.count_run_bytes(spec.id.0, spec.pages * PAGE as u64);
        let files_guard =
            RunFilesGuard { context: context.clone(), id: spec.id, cached: vec![file.clone()], is_archived: false };
        Ok(Self { spec, file: Arc::new((file, files_guard)) })
    }

    /// Its file, if that is no longer whole and in its place.
    pub(crate) fn lost_file(&self) -> Result<Option<PathBuf>> {
        let file = self.file.0.file();
        Ok((!file.naming(self.spec.pages * PAGE as u64)?.is_in_place()).then(|| file.path().to_owned()))
    }

    /// The metadata of a height from the table's first to its last, if it has a row.
    pub(crate) fn find(&self, pages: &mut Pages<'_>, height: Height) -> Result<Option<Bytes>> {
        debug_assert!((self.spec.first..=self.spec.last).contains(&height));
        let file = &self.file.0;
        // The row is in the last page that starts at or below its height.
        let mut candidates = 1..self.spec.pages;
        while candidates.end - candidates.start > 1 {
            let middle = candidates.start.midpoint(candidates.end);
            match rows(&pages.page(file, middle)?).next() {
                Some((first, _)) if first <= height => candidates.start = middle,
                Some(_) => candidates.end = middle,
                None => return Err(damaged(file, middle * PAYLOAD as u64, "a page of metadata is malformed")),
            }
        }
        let page = pages.page(file, candidates.start)?;
        Ok(rows(&page).find(|&(other, _)| other == height).map(|(_, metadata)| Bytes::copy_from_slice(metadata)))
    }

    /// Passes the rows at or above `floor` to `take`, in order. Reads past the buffer pool.
    pub(crate) fn visit(
        &self,
        floor: Height,
        queue: &mut Queue,
        mut take: impl FnMut(&mut Queue, Height, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut reader = StreamReader::new(&self.file.0, self.spec.pages);
        for number in 1..self.spec.pages {
            let page = reader.page(queue, number)?;
            for (height, metadata) in rows(&page).filter(|(height, _)| (floor..=self.spec.last).contains(height)) {
                take(queue, height, metadata)?;
            }
        }
        Ok(())
    }
}

/// Writes a table from its rows in order.
pub(crate) struct TableWriter {
    stream: StreamWriter,
    /// The heights of the first and the last row.
    heights: Option<(Height, Height)>,
    row: Vec<u8>,
    files_guard: RunFilesGuard,
}

impl TableWriter {
    pub(crate) fn new(context: &Arc<StoreContext>) -> Result<Self> {
        let files_guard = RunFilesGuard::fresh(context);
        Ok(Self {
            stream: StreamWriter::create(&files_guard, FileKind::Version)?,
            heights: None,
            row: Vec::new(),
            files_guard,
        })
    }

    /// The size of the rows so far, in whole pages.
    pub(crate) fn pages(&self) -> u64 {
        self.stream.offset().div_ceil(PAYLOAD as u64)
    }

    pub(crate) fn push(&mut self, queue: &mut Queue, height: Height, metadata: &[u8]) -> Result<()> {
        debug_assert!(!metadata.is_empty() && self.heights.is_none_or(|(_, last)| last < height));
        self.heights = Some((self.heights.map_or(height, |(first, _)| first), height));
        self.row.clear();
        put_row(&mut self.row, height, metadata);
        if self.stream.offset() as usize % PAYLOAD + self.row.len() > PAYLOAD {
            self.stream.end_page();
        }
        self.stream.write(queue, &self.row)
    }

    /// Syncs the file. Its name becomes durable with the manifest that first lists it. Without rows there is no table.
    pub(crate) fn finish(mut self, queue: &mut Queue) -> Result<Option<MetadataTable>> {
        let Some((first, last)) = self.heights else { return Ok(None) };
        let spec = TableSpec { id: self.files_guard.id, first, last, pages: self.stream.finish(queue)? };
        self.files_guard.context.synced(queue.sync(&[self.stream.file.file()]))?;
        self.files_guard.cached = vec![self.stream.file.clone()];
        Ok(Some(MetadataTable { spec, file: Arc::new((self.stream.file, self.files_guard)) }))
    }
}
