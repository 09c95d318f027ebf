//! The Merkle tree over a run's leaves, and the hash file that holds its upper rows.
//!
//! Row 0 has the leaves' hashes. The lowest rows are not stored, since recomputing them from the state pages is
//! cheaper. Each higher row fills pages of its own in the hash file. A row's last hashes, which do not fill a page,
//! stay in memory with the row's page numbers.

use colestore_proof::internal::{Domain, Hash, Reader, put_varint};
use colestore_runtime::PAYLOAD;

use crate::Params;
use crate::block::record::{put_list, take_list};
use crate::hash::batch::BatchHasher;

pub(crate) const HASHES_PER_PAGE: usize = PAYLOAD / size_of::<Hash>();

/// The lowest stored row, and the number of leaves under each of its nodes.
pub(crate) fn lowest_stored_row(params: &Params) -> (usize, u64) {
    let fanout = u64::from(params.fanout);
    let row = 15u64.ilog(fanout) + 1;
    (row as usize, fanout.pow(row))
}

/// One stored row of the tree.
#[derive(Default, PartialEq, Eq)]
pub(crate) struct StoredRow {
    /// The numbers of its pages in the hash file, in order.
    pub(crate) pages: Vec<u64>,
    /// The hashes after those pages.
    pub(crate) rest: Vec<Hash>,
}

impl StoredRow {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        put_list(out, &self.pages, |out, &page| put_varint(out, page));
        put_list(out, &self.rest, |out, hash| out.extend_from_slice(hash));
    }

    pub(crate) fn decode(input: &mut Reader<'_>) -> Option<Self> {
        Some(Self { pages: take_list(input, Reader::varint)?, rest: take_list(input, Reader::array)? })
    }
}

/// The parents of the hashes in `row`. That may be part of a row, if it starts at a multiple of the fanout.
pub(crate) fn row_above(row: &[Hash], params: &Params, hasher: &mut BatchHasher) -> Vec<Hash> {
    let chunks = row.chunks(params.fanout as usize);
    for chunk in chunks.clone().filter(|chunk| chunk.len() > 1) {
        hasher.push(Domain::Branch, |out| out.extend_from_slice(chunk.as_flattened()));
    }
    let mut above = hasher.finish().to_vec();
    above.extend(chunks.last().filter(|chunk| chunk.len() == 1).map(|chunk| chunk[0]));
    above
}

/// Builds the tree from the leaves' hashes, in order. It keeps only the hashes that have no parent yet or fill no page
/// yet.
pub(crate) struct MerkleBuilder {
    params: Params,
    hasher: BatchHasher,
    /// For each row, the nodes that have no parent yet.
    unparented: Vec<Vec<Hash>>,
    stored: Vec<StoredRow>,
    /// Payloads for the hash file, which the caller takes away in order. They are numbered from 1.
    pub(crate) pages: Vec<u8>,
    page_count: u64,
}

impl MerkleBuilder {
    pub(crate) fn new(params: &Params) -> Self {
        Self {
            params: *params,
            hasher: BatchHasher::new(params.hash),
            unparented: Vec::new(),
            stored: Vec::new(),
            pages: Vec::new(),
            page_count: 0,
        }
    }

    pub(crate) fn extend(&mut self, leaves: &[Hash]) {
        self.add(0, leaves);
        let mut row = 0;
        while row < self.unparented.len() {
            let fanout = self.params.fanout as usize;
            self.make_parents(row, self.unparented[row].len() / fanout * fanout);
            row += 1;
        }
    }

    /// Returns the root, or `None` without leaves, and the stored rows from the lowest.
    pub(crate) fn finish(&mut self) -> (Option<Hash>, Vec<StoredRow>) {
        let mut row = 0;
        while row + 1 < self.unparented.len() || self.unparented.get(row).is_some_and(|top| top.len() > 1) {
            self.make_parents(row, self.unparented[row].len());
            row += 1;
        }
        (self.unparented.last().and_then(|top| top.first().copied()), std::mem::take(&mut self.stored))
    }

    /// Hashes the first `count` unparented nodes of a row into the row above.
    fn make_parents(&mut self, row: usize, count: usize) {
        if count > 0 {
            let parents = row_above(&self.unparented[row][..count], &self.params, &mut self.hasher);
            self.unparented[row].drain(..count);
            self.add(row + 1, &parents);
        }
    }

    fn add(&mut self, row: usize, hashes: &[Hash]) {
        self.unparented.resize_with(self.unparented.len().max(row + 1), Vec::new);
        self.unparented[row].extend_from_slice(hashes);
        let Some(index) = row.checked_sub(lowest_stored_row(&self.params).0) else { return };
        self.stored.resize_with(self.stored.len().max(index + 1), StoredRow::default);
        let stored = &mut self.stored[index];
        for hash in hashes {
            stored.rest.push(*hash);
            if stored.rest.len() == HASHES_PER_PAGE {
                self.pages.extend_from_slice(stored.rest.as_flattened());
                self.pages.resize(self.pages.len().next_multiple_of(PAYLOAD), 0);
                self.page_count += 1;
                stored.pages.push(self.page_count);
                stored.rest.clear();
            }
        }
    }
}
