//! What the store knows of a run without reading its pages: its place among the levels, its heights and its size.

use colestore_proof::internal::{Reader, put_varint};

use super::table::BlockTable;
use crate::block::record::{put_list, take_list};
use crate::run::position::{Position, RunKey};
use crate::{Digest, Height, Params};

/// How much a group held when it was sealed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct GroupSize {
    pub(crate) entries: u64,
    pub(crate) bytes: u64,
}

/// What is known of a run before it is written.
#[derive(Clone)]
pub(crate) struct RunSpec {
    pub(crate) key: RunKey,
    /// The lowest height of its entries.
    pub(crate) first: Height,
    /// The height at which each of its groups was sealed.
    pub(crate) seals: Vec<Height>,
    /// Under `compact`, the size of each of its groups, since those decide when its era ends. Otherwise empty.
    pub(crate) sizes: Vec<GroupSize>,
    /// The run can answer reads at this height and above. 0 if nothing is pruned.
    pub(crate) floor: Height,
}

impl RunSpec {
    /// The spec of a bottom run or of a directory's checkpoint, which follows from the blocks up to `last`.
    pub(crate) fn derived(key: RunKey, last: Height) -> Self {
        debug_assert!(!key.position.holds_blocks());
        Self { key, first: 0, seals: vec![last], sizes: Vec::new(), floor: 0 }
    }

    /// The last height that the run covers.
    pub(crate) fn last(&self) -> Height {
        self.seals[self.seals.len() - 1]
    }

    /// Raises the floor. If no entry lies below the new floor, the run stays marked as unpruned, so that a deep rewind
    /// can still take it apart.
    pub(crate) fn pruned_to(self, floor: Height) -> Self {
        Self {
            floor: Some(floor.max(self.floor))
                .filter(|&floor| floor > self.first && self.key.position.holds_blocks())
                .unwrap_or(0),
            ..self
        }
    }
}

/// All that is needed to read a run's state and version files from end to end.
#[derive(Clone)]
pub(crate) struct RunMetadata {
    pub(crate) spec: RunSpec,
    pub(crate) leaves: u64,
    /// The lengths of the leaves' keys and values, added up. It is stored only under `compact`.
    pub(crate) leaf_bytes: u64,
    /// Counting the first page of each file.
    pub(crate) state_pages: u64,
    pub(crate) version_pages: u64,
    pub(crate) table: BlockTable,
}

pub(crate) fn stores_leaf_bytes(params: &Params) -> bool {
    params.eras.is_some()
}

impl RunMetadata {
    pub(crate) fn encode(&self, out: &mut Vec<u8>, params: &Params) {
        let RunSpec { key, first, seals, sizes, floor } = &self.spec;
        out.push(key.position.level);
        out.extend_from_slice(&key.digest.0);
        for number in [key.position.index, *first, *floor, self.leaves, self.state_pages, self.version_pages] {
            put_varint(out, number);
        }
        put_list(out, seals, |out, &height| put_varint(out, height));
        self.table.encode(out);
        if params.eras.is_some() {
            put_varint(out, key.position.first_group);
            put_varint(out, self.leaf_bytes);
            put_list(out, sizes, |out, size| {
                [size.entries, size.bytes].into_iter().for_each(|number| put_varint(out, number))
            });
        }
    }

    pub(crate) fn decode(input: &mut Reader<'_>, params: &Params) -> Option<Self> {
        let level = input.byte()?;
        let digest = Digest(input.array()?);
        let index = input.varint()?;
        let first = input.varint()?;
        let floor = input.varint()?;
        let leaves = input.varint()?;
        let state_pages = input.varint().filter(|pages| (2..1 << 40).contains(pages))?;
        let version_pages = input.varint().filter(|pages| (1..1 << 40).contains(pages))?;
        let seals = take_list(input, Reader::varint)?;
        let table = BlockTable::decode(input)?;
        let key = RunKey { position: Position { first_group: 0, level, index }, digest };
        let spec = RunSpec { key, first, seals, sizes: Vec::new(), floor };
        let mut meta = Self { spec, leaves, leaf_bytes: 0, state_pages, version_pages, table };
        if params.eras.is_some() {
            meta.spec.key.position.first_group = input.varint().filter(|&groups| groups < 1 << 62)?;
            meta.leaf_bytes = input.varint().filter(|&bytes| bytes < 1 << 54)?;
            meta.spec.sizes =
                take_list(input, |input| Some(GroupSize { entries: input.varint()?, bytes: input.varint()? }))?;
        }
        meta.is_sound(params).then_some(meta)
    }

    fn is_sound(&self, params: &Params) -> bool {
        let RunSpec { key: RunKey { position, .. }, first, seals, sizes, floor } = &self.spec;
        let fewest_leaves = if position.is_bottom() { 0 } else { 1 };
        if !(fewest_leaves..self.state_pages << 10).contains(&self.leaves) {
            return false;
        }
        if position.holds_blocks() {
            let sizes_fit = params.eras.is_none() || sizes.len() == seals.len();
            return seals.len() as u64 == position.width(params)
                && seals.is_sorted_by(|a, b| a < b)
                && *first <= seals[0]
                && sizes_fit;
        }
        let has_no_blocks = sizes.is_empty() && self.table.piece_count() == 0 && *first == 0 && *floor == 0;
        let index_fits = if position.is_bottom() { position.index == 0 } else { position.index > 0 };
        params.eras.is_some() && seals.len() == 1 && has_no_blocks && index_fits
    }
}
