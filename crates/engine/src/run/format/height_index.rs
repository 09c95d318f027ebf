//! A run's *height index*: the leaves of the keys that each block wrote. With it, a few old blocks can be read without a
//! pass over their run.
//!
//! It has one *posting* for each version: the version's height, and the address of its key's leaf. A run is written in the
//! order of its keys, and sorting all postings by height would take memory or a second pass. So they are only dealt into
//! up to 256 *bands* of heights, and written as a *section* whenever they fill a mebibyte:
//!
//! ```text
//! section = | the length of each band | postings of band 0 | postings of band 1 | ... |
//! ```
//!
//! To find a block's leaves, read its band of each section. That is about a page for each half million versions.
//!
//! Invariant: addresses never fall, neither within a band nor from one section to the next.

use std::ops::{Range, RangeInclusive};

use bytes::Bytes;
use colestore_proof::internal::{Reader, put_varint};
use colestore_runtime::PagedFile;

use super::stream::damaged;
use crate::block::record::{put_list, take_list};
use crate::{Error, Height, Result};

const BAND_BITS: u32 = 8;
/// A page has room for under 700 leaves.
const SLOT_BITS: u32 = 10;
/// No list of sections and no band that was ever written has this length.
const TOO_LONG: usize = 1 << 30;

/// Where a leaf lies in the state file. Addresses are in the order of the keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LeafAddress(pub(crate) u64);

impl LeafAddress {
    #[inline]
    pub(crate) fn new(page: u64, slot: usize) -> Self {
        Self(page << SLOT_BITS | slot as u64)
    }

    pub(crate) fn page(self) -> u64 {
        self.0 >> SLOT_BITS
    }

    pub(crate) fn slot(self) -> usize {
        (self.0 % (1 << SLOT_BITS)) as usize
    }
}

/// A range of the index file's stream.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Span {
    pub(crate) offset: u64,
    pub(crate) len: usize,
}

impl Span {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        [self.offset, self.len as u64].into_iter().for_each(|number| put_varint(out, number));
    }

    pub(crate) fn decode(input: &mut Reader<'_>) -> Option<Self> {
        Some(Self { offset: input.varint().filter(|&offset| offset < 1 << 52)?, len: input.size(TOO_LONG)? })
    }
}

/// The heights that an index covers, cut into bands of `2^shift` heights.
#[derive(Clone, Copy)]
pub(crate) struct Bands {
    pub(crate) lowest: Height,
    pub(crate) last: Height,
    shift: u32,
}

impl Bands {
    /// Gives `None` if there is no height to cover.
    pub(crate) fn new(lowest: Height, last: Height) -> Option<Self> {
        let bits = Height::BITS - last.checked_sub(lowest)?.leading_zeros();
        Some(Self { lowest, last, shift: bits.saturating_sub(BAND_BITS) })
    }

    #[inline]
    pub(crate) fn covers(&self, height: Height) -> bool {
        (self.lowest..=self.last).contains(&height)
    }

    pub(crate) fn count(&self) -> usize {
        self.of(self.last) + 1
    }

    /// The band of a height that is covered.
    #[inline]
    pub(crate) fn of(&self, height: Height) -> usize {
        ((height - self.lowest) >> self.shift) as usize
    }

    /// Appends a posting to its band. `gap` is its address less the one before it there.
    #[inline]
    pub(crate) fn put_posting(&self, band: &mut Vec<u8>, gap: u64, height: Height) {
        put_varint(band, gap);
        if self.shift > 0 {
            put_varint(band, (height - self.lowest) % (1 << self.shift));
        }
    }

    /// Passes on the postings of one band. Gives `None` if they are malformed, or if an address is not among `addresses`.
    fn take_postings(
        &self,
        (number, band): (usize, &[u8]),
        addresses: &RangeInclusive<LeafAddress>,
        take: &mut impl FnMut(LeafAddress, Height),
    ) -> Option<()> {
        let first = self.lowest + ((number as u64) << self.shift);
        let (mut input, mut address) = (Reader(band), LeafAddress(0));
        while !input.0.is_empty() {
            address.0 = address.0.checked_add(input.varint()?)?;
            let within = if self.shift > 0 { input.varint().filter(|within| within >> self.shift == 0)? } else { 0 };
            let height = first.checked_add(within).filter(|&height| height <= self.last)?;
            addresses.contains(&address).then(|| take(address, height))?;
        }
        Some(())
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Section {
    /// Where the lengths of its bands lie. The bands follow.
    pub(crate) lengths: Span,
    /// The address of its last posting.
    pub(crate) last: LeafAddress,
}

/// Where the sections of a run's height index lie.
pub(crate) struct HeightIndex {
    pub(crate) bands: Bands,
    pub(crate) sections: Vec<Section>,
}

impl HeightIndex {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        put_varint(out, self.bands.lowest);
        put_list(out, &self.sections, |out, section| {
            section.lengths.encode(out);
            put_varint(out, section.last.0);
        });
    }

    /// `last` is the run's last height.
    pub(crate) fn decode(bytes: &[u8], last: Height) -> Option<Self> {
        let input = &mut Reader(bytes);
        let bands = Bands::new(input.varint()?, last)?;
        let section = |input: &mut Reader<'_>| {
            Some(Section { lengths: Span::decode(input)?, last: LeafAddress(input.varint()?) })
        };
        let sections = take_list(input, section)?;
        (input.0.is_empty() && sections.is_sorted_by_key(|section| section.last)).then_some(Self { bands, sections })
    }

    /// Passes on the postings in some bands of one section. `read` gives a range of `file`, which is the index file.
    pub(crate) fn visit(
        &self,
        file: &PagedFile,
        (section, bands): (usize, Range<usize>),
        mut read: impl FnMut(Span) -> Result<Bytes>,
        mut take: impl FnMut(LeafAddress, Height),
    ) -> Result<()> {
        let Section { lengths: span, last } = self.sections[section];
        let malformed = || malformed_index(file, span.offset);
        let lengths = take_list(&mut Reader(&read(span)?), |input| input.size(TOO_LONG));
        let lengths = lengths.filter(|lengths| lengths.len() == self.bands.count()).ok_or_else(malformed)?;
        let offset = span.offset + (span.len + lengths[..bands.start].iter().sum::<usize>()) as u64;
        let postings = read(Span { offset, len: lengths[bands.clone()].iter().sum() })?;
        let mut postings = Reader(&postings);
        let first = section.checked_sub(1).map_or(LeafAddress::new(1, 0), |before| self.sections[before].last);
        for number in bands {
            let band = postings.bytes(lengths[number]).ok_or_else(malformed)?;
            self.bands.take_postings((number, band), &(first..=last), &mut take).ok_or_else(malformed)?;
        }
        Ok(())
    }
}

pub(crate) fn malformed_index(file: &PagedFile, offset: u64) -> Error {
    damaged(file, offset, "the run's height index is malformed")
}
