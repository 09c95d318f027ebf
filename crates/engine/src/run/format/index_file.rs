//! A run's index file, which has its *head* and its parts. There are two layouts.
//!
//! ```text
//! version 1    | header | lengths, head, index, filter |
//! version 4    | header | sections, index, filter | resume point | marker | sections, index, filter | ... | head | marker |
//! ```
//!
//! Version 1 is for a run of one part that has no height index. The sections are those of `height_index.rs`.
//! A *marker* is a page that says where the record before it starts. `build/resume.rs` explains the resume points.

use bytes::Bytes;
use colestore_proof::internal::{Hash, Reader};
use colestore_runtime::{FileKind, PAGE, PAYLOAD, PagedFile, Queue};
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::filter::Filter;
use super::height_index::Span;
use super::index::Index;
use super::merkle::{StoredRow, put_unnumbered, take_unnumbered};
use super::metadata::RunMetadata;
use super::parts::{Part, Parts, put_parts, take_parts};
use super::stream::{StreamReader, StreamWriter, damaged};
use crate::block::record::{put_list, take_list, take_optional};
use crate::context::PARTS_VERSION;
use crate::run::files::check_header;
use crate::{Error, Params, Result};

/// All that the store knows of a run without reading its other files.
pub(crate) struct Head {
    pub(crate) meta: RunMetadata,
    pub(crate) root: Hash,
    pub(crate) hash_pages: u64,
    pub(crate) rows: Vec<StoredRow>,
    pub(crate) parts: Parts,
    pub(crate) height_index: Option<Span>,
}

/// What a marker points to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Record {
    Head,
    ResumePoint,
}

/// Keys end up in this file, and anyone may choose those. So a marker starts with bytes that only the store knows.
fn marker_start(file: &PagedFile, record: Record) -> [u8; 16] {
    xxh3_128_with_seed(&[record as u8], file.salt()).to_le_bytes()
}

/// Appends a record, and returns the marker for it. That must go in a page of its own.
pub(crate) fn write_record(out: &mut StreamWriter, queue: &mut Queue, record: Record, bytes: &[u8]) -> Result<Vec<u8>> {
    let place = [out.offset(), bytes.len() as u64].map(u64::to_le_bytes);
    out.write(queue, bytes)?;
    out.end_page();
    Ok([&marker_start(&out.file, record), place.as_flattened()].concat())
}

/// The offset and the length of the record that a page points to, if that is a marker for such a record.
pub(crate) fn read_marker(file: &PagedFile, payload: &[u8], record: Record) -> Option<(u64, usize)> {
    let mut input = Reader(payload.strip_prefix(&marker_start(file, record))?);
    Some((input.u64()?, usize::try_from(input.u64()?).ok()?))
}

impl Head {
    /// Writes the rest of the file. Returns the number of its pages.
    pub(crate) fn write(&mut self, out: &mut StreamWriter, params: &Params, queue: &mut Queue) -> Result<u64> {
        let mut head = Vec::new();
        self.meta.encode(&mut head, params);
        head.extend_from_slice(&self.root);
        head.extend_from_slice(&self.hash_pages.to_le_bytes());
        if self.parts.file.is_some() {
            put_unnumbered(&mut head, &self.rows);
            put_parts(&mut head, &self.parts.list);
            put_list(&mut head, self.height_index.as_slice(), |out, span| span.encode(out));
            let marker = write_record(out, queue, Record::Head, &head)?;
            out.write(queue, &marker)?;
            return out.finish(queue);
        }
        put_list(&mut head, &self.rows, |out, row| row.encode(out));
        let part = &mut self.parts.list[0];
        let filter_len = part.filter().map_or(0, Filter::encoded_len);
        let mut pieces = part.store_at(0);
        head.extend(pieces.next().unwrap_or_default());
        out.write(queue, [head.len() as u64, filter_len].map(u64::to_le_bytes).as_flattened())?;
        out.write(queue, &head)?;
        pieces.try_for_each(|piece| out.write(queue, &piece))?;
        out.finish(queue)
    }

    /// Reads a file of this many pages. A bottom run's filter is left out unless it `needs_bottom_filter`.
    pub(crate) fn read(
        file: &PagedFile,
        pages: u64,
        params: &Params,
        needs_bottom_filter: bool,
        queue: &mut Queue,
    ) -> Result<Self> {
        let mut reader = StreamReader::new(file, pages);
        let version = check_header(file, FileKind::Index, &reader.page(queue, 0)?)?;
        let needs_filter = |meta: &RunMetadata| needs_bottom_filter || !meta.spec.key.position.is_bottom();
        if version == PARTS_VERSION {
            let place = read_marker(file, &reader.page(queue, pages - 1)?, Record::Head);
            let (offset, len) = place.ok_or_else(|| malformed(file, (pages - 1) * PAYLOAD as u64))?;
            let head = Self::decode_with_parts(&reader.span(queue, offset, len)?, file, params);
            let mut head = head.ok_or_else(|| malformed(file, offset))?;
            if !needs_filter(&head.meta) {
                head.parts.forgo_filters();
            }
            if let [only] = &head.parts.list[..] {
                only.load_index(file, |offset, len| reader.span(queue, offset, len))?;
                if only.filter().is_none() {
                    only.load_filter(file, |offset, len| reader.span(queue, offset, len))?;
                }
            }
            return Ok(head);
        }

        let start = PAYLOAD as u64;
        let lens = reader.span(queue, start, 16)?;
        let mut lens = Reader(&lens);
        let mut len = || lens.u64().filter(|&len| len > 0 && len < 1 << 40).ok_or_else(|| malformed(file, start));
        let (head_len, filter_len) = (len()?, len()?);
        let head = Self::decode_with_index(&reader.span(queue, start + 16, head_len as usize)?, params);
        let mut head = head.filter(|_| filter_len % 32 == 0).ok_or_else(|| malformed(file, start))?;
        if needs_filter(&head.meta) {
            let filter = Filter::read(&mut reader, queue, start + 16 + head_len, filter_len.min(pages * PAGE as u64))?;
            head.parts.list[0].filter = filter.into();
        }
        Ok(head)
    }

    fn decode_with_parts(bytes: &Bytes, file: &PagedFile, params: &Params) -> Option<Self> {
        let input = &mut Reader(bytes);
        let (meta, root, hash_pages) = (RunMetadata::decode(input, params)?, input.array()?, input.u64()?);
        let rows = take_unnumbered(input, params, meta.leaves, true)?;
        let parts = Parts::new(take_parts(input, meta.state_pages)?, Some(file.clone()));
        Some(Self { meta, root, hash_pages, rows, parts, height_index: take_optional(input, Span::decode)? })
    }

    /// The only part gets a filter that lets every key through.
    fn decode_with_index(bytes: &Bytes, params: &Params) -> Option<Self> {
        let input = &mut Reader(bytes);
        let (meta, root, hash_pages) = (RunMetadata::decode(input, params)?, input.array()?, input.u64()?);
        let rows = take_list(input, StoredRow::decode)?;
        let index = Index::decode(input).filter(|index| index.len() as u64 + 1 == meta.state_pages)?;
        let parts = Parts::new(vec![Part::new(Vec::new(), 1, index, Filter::passing_all())], None);
        Some(Self { meta, root, hash_pages, rows, parts, height_index: None })
    }
}

fn malformed(file: &PagedFile, offset: u64) -> Error {
    damaged(file, offset, "the description of the run is malformed")
}
