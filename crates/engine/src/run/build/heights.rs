//! Collects the height index of a run that is being written.
//!
//! A merge copies a stored subtree without looking inside it, but the index needs the heights there. So this reads their
//! records, without hashing them. One key can have gigabytes of them, so the work waits in a queue and is done in slices.

use std::collections::VecDeque;
use std::mem::take;

use bytes::Bytes;
use colestore_proof::internal::put_varint;
use colestore_runtime::cores::give_way;
use colestore_runtime::{PagedFile, Queue};

use super::backlog::SLICE_BYTES;
use super::input::Inputs;
use crate::block::record::put_list;
use crate::run::RunSpec;
use crate::run::format::height_index::{Bands, HeightIndex, LeafAddress, Section, Span};
use crate::run::format::item::{Item, Items, Place, Stored, VersionFiles};
use crate::run::format::stream::{StreamReader, StreamWriter, damaged};
use crate::{Error, Height, Result};

pub(super) struct HeightIndexWriter {
    /// The sections that have been written.
    pub(super) index: HeightIndex,
    /// The postings of the next section, their length, and the address of the last.
    bands: Vec<Band>,
    pub(super) section_bytes: u64,
    last: LeafAddress,
    /// What is not in a band yet, in order.
    waiting: VecDeque<(LeafAddress, Versions)>,
    /// The sum of their `bytes`.
    pub(super) waiting_bytes: u64,
    loaded: Items,
}

#[derive(Clone, Default)]
struct Band {
    postings: Vec<u8>,
    last: LeafAddress,
}

enum Versions {
    One(Height),
    Stored(Stored),
}

impl Versions {
    /// No more than they take in the version file.
    fn bytes(&self) -> u64 {
        match self {
            Self::One(_) => 1,
            Self::Stored(stored) => stored.extent.len,
        }
    }
}

impl HeightIndexWriter {
    pub(super) fn new(index: HeightIndex) -> Self {
        Self {
            bands: vec![Band::default(); index.bands.count()],
            index,
            section_bytes: 0,
            last: LeafAddress::default(),
            waiting: VecDeque::new(),
            waiting_bytes: 0,
            loaded: Items::default(),
        }
    }

    /// A writer for the heights from `first` up. Gives `None` if all of them are pruned, and for a run of one group: a
    /// pass over that does not grow with the state.
    pub(super) fn for_run(spec: &RunSpec, first: Height) -> Option<Self> {
        let position = spec.key.position;
        let bands = Bands::new(first.max(spec.floor), spec.last())?;
        (position.holds_blocks() && position.level > 1).then(|| Self::new(HeightIndex { bands, sections: Vec::new() }))
    }

    /// Adds the items of the next leaf.
    #[inline]
    pub(super) fn push(&mut self, address: LeafAddress, items: &[Item]) {
        for item in items {
            match self.covered(item) {
                None => {}
                Some(Versions::One(height)) if self.waiting.is_empty() => self.post(address, height),
                Some(versions) => {
                    self.waiting_bytes += versions.bytes();
                    self.waiting.push_back((address, versions));
                }
            }
        }
    }

    #[inline]
    fn covered(&self, item: &Item) -> Option<Versions> {
        let bands = &self.index.bands;
        match item {
            Item::Version(height, _) if bands.covers(*height) => Some(Versions::One(*height)),
            Item::Stored(stored) if stored.last >= bands.lowest => Some(Versions::Stored(*stored)),
            _ => None,
        }
    }

    #[inline]
    fn post(&mut self, address: LeafAddress, height: Height) {
        let band = &mut self.bands[self.index.bands.of(height)];
        let before = band.postings.len();
        self.index.bands.put_posting(&mut band.postings, address.0 - band.last.0, height);
        self.section_bytes += (band.postings.len() - before) as u64;
        (band.last, self.last) = (address, address);
    }

    /// Does one slice of the work that waits.
    pub(super) fn read_slice(&mut self, inputs: &mut Inputs<'_>) -> Result<()> {
        let mut read = 0;
        while read < SLICE_BYTES
            && let Some((address, versions)) = self.waiting.pop_front()
        {
            self.waiting_bytes -= versions.bytes();
            read += match versions {
                Versions::One(height) => {
                    self.post(address, height);
                    1
                }
                Versions::Stored(stored) => self.read_subtree(address, &stored, inputs)?,
            };
        }
        Ok(())
    }

    /// Posts all versions of a small subtree, or queues the items of a large one. Returns the bytes that it has read.
    fn read_subtree(&mut self, address: LeafAddress, stored: &Stored, inputs: &mut Inputs<'_>) -> Result<u64> {
        let extent = stored.extent;
        let is_small = extent.len <= SLICE_BYTES;
        // A record lies after all that it points to. Reading a small extent whole keeps the reader moving forwards.
        let len = if is_small { extent.len } else { extent.record_len };
        let reader = &mut inputs.readers[usize::from(extent.place.input)].subtrees;
        let mut piece = Piece::read(reader, inputs.queue, extent.place.offset + (extent.len - len), len)?;
        self.loaded.load_stored(&mut piece, stored)?;
        while let Some(item) = self.loaded.list.pop() {
            match self.covered(&item) {
                None => {}
                Some(Versions::One(height)) => self.post(address, height),
                Some(Versions::Stored(inner)) if is_small => {
                    give_way(self.loaded.load_stored(&mut piece, &inner)?.len() as u32)
                }
                Some(versions) => {
                    self.waiting_bytes += versions.bytes();
                    self.waiting.push_front((address, versions));
                }
            }
        }
        self.loaded.clear();
        Ok(len)
    }

    /// Writes the postings in the bands as a section.
    pub(super) fn write_section(&mut self, out: &mut StreamWriter, queue: &mut Queue) -> Result<()> {
        let mut lengths = Vec::new();
        put_list(&mut lengths, &self.bands, |out, band| put_varint(out, band.postings.len() as u64));
        let span = Span { offset: out.offset(), len: lengths.len() };
        self.index.sections.push(Section { lengths: span, last: self.last });
        self.section_bytes = 0;
        out.write(queue, &lengths)?;
        self.bands.iter_mut().try_for_each(|band| out.write(queue, &take(band).postings))
    }

    /// Writes the list of the sections, and returns where that lies.
    pub(super) fn write_list(&self, out: &mut StreamWriter, queue: &mut Queue) -> Result<Span> {
        debug_assert!(self.section_bytes == 0 && self.waiting.is_empty());
        let mut list = Vec::new();
        self.index.encode(&mut list);
        let span = Span { offset: out.offset(), len: list.len() };
        out.write(queue, &list).map(|()| span)
    }
}

/// A piece of a version file, in memory.
struct Piece<'a> {
    file: &'a PagedFile,
    offset: u64,
    bytes: Bytes,
}

impl<'a> Piece<'a> {
    fn read(reader: &'a mut StreamReader, queue: &mut Queue, offset: u64, len: u64) -> Result<Self> {
        Ok(Self { bytes: reader.span(queue, offset, len as usize)?, file: &reader.file, offset })
    }
}

impl VersionFiles for Piece<'_> {
    fn read(&mut self, place: Place, len: usize) -> Result<Bytes> {
        let start = place.offset.checked_sub(self.offset).map(|start| start as usize);
        let start = start.filter(|start| start.saturating_add(len) <= self.bytes.len());
        let start = start.ok_or_else(|| self.damaged(place, "a record of versions lies outside its subtree"))?;
        Ok(self.bytes.slice(start..start + len))
    }

    fn damaged(&self, place: Place, cause: &'static str) -> Error {
        damaged(self.file, place.offset, cause)
    }
}
