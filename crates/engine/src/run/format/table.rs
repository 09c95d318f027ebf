//! A run's block table: the record of each block that the run covers, with its digest and metadata. It lies at the end
//! of the version file.
//!
//! Only an index of the table is in memory. It has the first height and the place of each *piece* of 32 records.

use colestore_proof::internal::{Reader, put_varint};

use super::item::{Place, VersionFiles};
use super::stream::StreamWriter;
use crate::block::record::{BlockRecord, put_list, take_list};
use crate::{Digest, Height, Result};

/// Records are read in pieces of this many.
const PIECE: usize = 32;

#[derive(Clone)]
pub(crate) struct BlockTable {
    /// The digest before the first record.
    pub(crate) parent: Digest,
    pieces: Vec<Piece>,
    /// The records in the last piece, while the table is written.
    filled: usize,
}

#[derive(Clone, Copy)]
struct Piece {
    first: Height,
    offset: u64,
    len: usize,
}

impl BlockTable {
    pub(crate) fn new() -> Self {
        Self { parent: Digest([0; 32]), pieces: Vec::new(), filled: PIECE }
    }

    pub(crate) fn push(&mut self, parent: Digest, record: &BlockRecord, file: &mut StreamWriter) {
        if self.pieces.is_empty() {
            self.parent = parent;
        }
        if self.filled == PIECE {
            self.pieces.push(Piece { first: record.height, offset: file.offset(), len: 0 });
            self.filled = 0;
        }
        record.encode(&mut file.buffer);
        self.filled += 1;
        if let Some(piece) = self.pieces.last_mut() {
            piece.len = (file.offset() - piece.offset) as usize;
        }
    }

    /// The height of the first record.
    pub(crate) fn first_height(&self) -> Option<Height> {
        self.pieces.first().map(|piece| piece.first)
    }

    pub(crate) fn piece_count(&self) -> usize {
        self.pieces.len()
    }

    /// The records of one piece. `input` numbers this table's run in `files`.
    pub(crate) fn piece(&self, index: usize, input: u16, files: &mut impl VersionFiles) -> Result<Vec<BlockRecord>> {
        let piece = self.pieces[index];
        let place = Place { input, offset: piece.offset };
        let bytes = files.read(place, piece.len)?;
        let mut reader = Reader(&bytes);
        let records = std::iter::from_fn(|| (!reader.0.is_empty()).then(|| BlockRecord::decode(&mut reader)));
        let records: Option<Vec<_>> = records.collect();
        records
            .filter(|records| records.first().is_some_and(|record| record.height == piece.first))
            .ok_or_else(|| files.damaged(place, "the table of blocks is malformed"))
    }

    /// The record of a height that the run covers, at or above its floor.
    pub(crate) fn find(&self, height: Height, files: &mut impl VersionFiles) -> Result<BlockRecord> {
        let index = self.pieces.partition_point(|piece| piece.first <= height).checked_sub(1);
        let records = index.map(|index| self.piece(index, 0, files)).transpose()?.unwrap_or_default();
        Ok(match records.into_iter().rfind(|record| record.height <= height) {
            Some(record) if record.height == height => record,
            earlier => BlockRecord::blank(height, earlier.map_or(self.parent, |record| record.digest)),
        })
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.parent.0);
        put_list(out, &self.pieces, |out, piece| {
            [piece.first, piece.offset, piece.len as u64].into_iter().for_each(|number| put_varint(out, number));
        });
    }

    pub(crate) fn decode(input: &mut Reader<'_>) -> Option<Self> {
        let parent = Digest(input.array()?);
        let pieces = take_list(input, |input| {
            Some(Piece {
                first: input.varint()?,
                offset: input.varint()?,
                len: input.size(PIECE * BlockRecord::MAX_LEN)?,
            })
        })?;
        Some(Self { parent, pieces, filled: PIECE })
    }
}
