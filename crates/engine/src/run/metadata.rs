//! What is known of a run without reading its pages.

use std::ops::Range;

use colestore_proof::internal::{Reader, put_varint};

use super::table::BlockTable;
use crate::block::record::{put_list, take_list};
use crate::{Digest, Height, Params};

/// A run's place in the schedule: the `index`-th run, from 0, that ever arrives in `level`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Position {
    pub(crate) level: u8,
    pub(crate) index: u64,
}

impl Position {
    /// How many groups a run of this level holds.
    pub(crate) fn width(self, params: &Params) -> u64 {
        u64::from(params.size_ratio).saturating_pow(u32::from(self.level) - 1)
    }

    /// The groups that it holds, numbered from 0 in the order they were sealed.
    pub(crate) fn groups(self, params: &Params) -> Range<u64> {
        self.index.saturating_mul(self.width(params))..self.index.saturating_add(1).saturating_mul(self.width(params))
    }
}

/// Names a run's content. The digest tells the runs of different forks apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RunKey {
    pub(crate) position: Position,
    /// The digest of the last block that it covers.
    pub(crate) digest: Digest,
}

/// What the maker of a run knows before it starts.
#[derive(Clone)]
pub(crate) struct RunSpec {
    pub(crate) key: RunKey,
    /// The lowest height of its entries.
    pub(crate) first: Height,
    /// The height at which each of its groups was sealed.
    pub(crate) seals: Vec<Height>,
    /// It answers for heights from here up. 0 if nothing is pruned.
    pub(crate) floor: Height,
}

impl RunSpec {
    /// The last height that the run covers.
    pub(crate) fn last(&self) -> Height {
        self.seals[self.seals.len() - 1]
    }

    /// Raises the floor. One that would drop nothing leaves the run whole.
    pub(crate) fn pruned_to(self, floor: Height) -> Self {
        Self { floor: Some(floor.max(self.floor)).filter(|&floor| floor > self.first).unwrap_or(0), ..self }
    }
}

/// All that is needed to read a run's state and version files from end to end.
#[derive(Clone)]
pub(crate) struct RunMetadata {
    pub(crate) spec: RunSpec,
    pub(crate) leaves: u64,
    /// Counting the first page of each file.
    pub(crate) state_pages: u64,
    pub(crate) version_pages: u64,
    pub(crate) table: BlockTable,
}

impl RunMetadata {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        let RunSpec { key, first, seals, floor } = &self.spec;
        out.push(key.position.level);
        out.extend_from_slice(&key.digest.0);
        for number in [key.position.index, *first, *floor, self.leaves, self.state_pages, self.version_pages] {
            put_varint(out, number);
        }
        put_list(out, seals, |out, &height| put_varint(out, height));
        self.table.encode(out);
    }

    pub(crate) fn decode(input: &mut Reader<'_>, params: &Params) -> Option<Self> {
        let (level, digest) = (input.byte().filter(|&level| level > 0)?, Digest(input.array()?));
        let position = Position { level, index: input.varint()? };
        let (first, floor, leaves) = (input.varint()?, input.varint()?, input.varint()?);
        let (state_pages, version_pages) = (input.varint()?, input.varint()?);
        let seals = take_list(input, Reader::varint)?;
        let sound = seals.len() as u64 == position.width(params)
            && seals.is_sorted_by(|a, b| a < b)
            && first <= seals[0]
            && (2..1 << 40).contains(&state_pages)
            && (1..1 << 40).contains(&version_pages)
            && (1..state_pages << 10).contains(&leaves);
        let spec = RunSpec { key: RunKey { position, digest }, first, seals, floor };
        sound.then_some(Self { spec, leaves, state_pages, version_pages, table: BlockTable::decode(input)? })
    }
}
