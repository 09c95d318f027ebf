//! The frame around a log record's body: whole pages, with a header, a checksum, and a *stamp* at the end of every
//! sector.
//!
//! ```text
//! | header, body... stamp | ...body... stamp | ...body, zeros stamp |      one sector each, of 512 bytes
//! ```
//!
//! The stamp depends on the record's number, and a disk writes a sector whole or not at all. So a record that has all
//! its stamps was written completely. If it still fails its checksum, it is damaged and not merely torn by a crash,
//! even at the very end of the log.

use colestore_proof::internal::Reader;
use colestore_runtime::{AlignedBuf, PAGE};
use xxhash_rust::xxh3::{Xxh3, xxh3_64_with_seed};

use crate::context::FORMAT_VERSION;

const MAGIC: [u8; 4] = *b"CSLG";
pub(super) const SECTOR: usize = 512;
const SECTOR_PAYLOAD: usize = SECTOR - 4;
const PAGE_PAYLOAD: usize = PAGE / SECTOR * SECTOR_PAYLOAD;
/// Magic, version, record number, length of the body, checksum of the padded body, checksum of all that.
const HEADER: usize = 40;

/// The stamp of a record's sectors. It is never zero, and differs between any 2^31 consecutive records.
pub(super) fn stamp(salt: u64, number: u64) -> u32 {
    (salt.wrapping_add(number) as u32) << 1 | 1
}

pub(super) fn stamps(pages: &[u8]) -> impl Iterator<Item = u32> {
    pages.as_chunks::<SECTOR>().0.iter().map(|sector| sector.last_chunk().copied().map_or(0, u32::from_le_bytes))
}

/// The bytes on disk of a record with this much body.
pub(super) fn framed_len(body_len: u64) -> u64 {
    body_len.saturating_add(HEADER as u64).div_ceil(PAGE_PAYLOAD as u64).saturating_mul(PAGE as u64)
}

/// Writes the record into `out`. Leaves `body` padded.
pub(super) fn frame(salt: u64, number: u64, body: &mut Vec<u8>, out: &mut AlignedBuf) {
    let len = body.len() as u64;
    out.resize(framed_len(len) as usize);
    body.resize(out.len() / PAGE * PAGE_PAYLOAD - HEADER, 0);
    out[..4].copy_from_slice(&MAGIC);
    out[4..8].copy_from_slice(&FORMAT_VERSION.to_le_bytes());
    out[8..32].copy_from_slice([number, len, xxh3_64_with_seed(body, salt)].map(u64::to_le_bytes).as_flattened());
    let checksum = xxh3_64_with_seed(&out[..32], salt);
    out[32..HEADER].copy_from_slice(&checksum.to_le_bytes());
    let mut rest = &body[..];
    let mut start = HEADER;
    for sector in out.chunks_mut(SECTOR) {
        let part;
        (part, rest) = rest.split_at(SECTOR_PAYLOAD - start);
        sector[std::mem::take(&mut start)..SECTOR_PAYLOAD].copy_from_slice(part);
        sector[SECTOR_PAYLOAD..].copy_from_slice(&stamp(salt, number).to_le_bytes());
    }
}

pub(super) struct Header {
    pub(super) version: u32,
    pub(super) number: u64,
    pub(super) len: u64,
    checksum: u64,
}

impl Header {
    /// The header at the start of `page`, if one of this log lies there intact.
    pub(super) fn read(page: &[u8], salt: u64) -> Option<Self> {
        let mut input = Reader(page);
        input.array().filter(|magic| *magic == MAGIC)?;
        let version = u32::from_le_bytes(input.array()?);
        let header = Self { version, number: input.u64()?, len: input.u64()?, checksum: input.u64()? };
        (input.u64()? == xxh3_64_with_seed(&page[..32], salt)).then_some(header)
    }
}

/// Takes the body out of a record's pages, some pages at a time.
pub(super) struct Unframer {
    hasher: Xxh3,
    checksum: u64,
    /// Where the payload of the next sector starts: after the header in the first, and at 0 in all others.
    start: usize,
    /// The bytes of the body that are still to come. Zeros follow them.
    remaining: u64,
}

impl Unframer {
    pub(super) fn new(header: &Header, salt: u64) -> Self {
        Self { hasher: Xxh3::with_seed(salt), checksum: header.checksum, start: HEADER, remaining: header.len }
    }

    /// Puts the part of the body that the next `pages` hold into `piece`.
    pub(super) fn unframe(&mut self, pages: &[u8], piece: &mut Vec<u8>) {
        piece.clear();
        for sector in pages.chunks(SECTOR) {
            piece.extend_from_slice(&sector[std::mem::take(&mut self.start)..SECTOR_PAYLOAD]);
        }
        self.hasher.update(piece);
        piece.truncate(self.remaining.min(piece.len() as u64) as usize);
        self.remaining -= piece.len() as u64;
    }

    /// Whether the pages so far are the whole record and pass its checksum.
    pub(super) fn is_intact(&self) -> bool {
        self.hasher.digest() == self.checksum
    }
}
