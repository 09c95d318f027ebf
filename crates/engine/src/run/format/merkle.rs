//! The Merkle tree over a run's leaves, and the hash file that holds its upper rows.
//!
//! Row 0 has the leaves' hashes. The lowest rows are not stored, since recomputing them from the state pages is
//! cheaper. Each higher row fills pages of its own in the hash file. A row's last hashes, which do not fill a page,
//! stay in memory with the row's page numbers.
//!
//! Pages are written in the order in which they fill, and the lower row's first if one leaf fills several. So their numbers
//! follow from the number of leaves. Runs of earlier releases may have them in another order, and list the numbers.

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
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct StoredRow {
    /// The numbers of its pages in the hash file, in order.
    pub(crate) pages: Vec<u64>,
    /// The hashes after those pages.
    pub(crate) rest: Vec<Hash>,
}

impl StoredRow {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        put_list(out, &self.pages, |out, &page| put_varint(out, page));
        put_hashes(out, &self.rest);
    }

    pub(crate) fn decode(input: &mut Reader<'_>) -> Option<Self> {
        Some(Self { pages: take_list(input, Reader::varint)?, rest: take_list(input, Reader::array)? })
    }
}

/// Writes the rows without their page numbers.
pub(crate) fn put_unnumbered(out: &mut Vec<u8>, rows: &[StoredRow]) {
    put_list(out, rows, |out, row| put_hashes(out, &row.rest));
}

/// Reads what `put_unnumbered` wrote of a tree with this many leaves, and numbers the pages. A tree that `is_finished` also
/// has the last nodes, whose subtrees are short.
pub(crate) fn take_unnumbered(
    input: &mut Reader<'_>,
    params: &Params,
    leaves: u64,
    is_finished: bool,
) -> Option<Vec<StoredRow>> {
    let mut rows =
        take_list(input, |input| Some(StoredRow { pages: Vec::new(), rest: take_list(input, Reader::array)? }))?;
    let fanout = u64::from(params.fanout);
    let leaves_per_node =
        || std::iter::successors(Some(lowest_stored_row(params).1), |leaves| leaves.checked_mul(fanout));
    let mut numbers = 1..;
    for filled in (0..=leaves).step_by(leaves_per_lowest_page(params)).skip(1) {
        let fills = |&(_, beneath): &(&mut StoredRow, u64)| (filled / HASHES_PER_PAGE as u64).is_multiple_of(beneath);
        rows.iter_mut().zip(leaves_per_node()).take_while(fills).for_each(|(row, _)| row.pages.extend(numbers.next()));
    }
    for (row, beneath) in rows.iter_mut().zip(leaves_per_node()).filter(|_| is_finished) {
        if leaves.div_ceil(beneath) / HASHES_PER_PAGE as u64 > row.pages.len() as u64 {
            row.pages.extend(numbers.next());
        }
    }
    Some(rows)
}

fn put_hashes(out: &mut Vec<u8>, hashes: &[Hash]) {
    put_list(out, hashes, |out, hash| out.extend_from_slice(hash));
}

fn leaves_per_lowest_page(params: &Params) -> usize {
    lowest_stored_row(params).1 as usize * HASHES_PER_PAGE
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
    /// From the lowest.
    pub(crate) stored: Vec<StoredRow>,
    leaves: u64,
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
            leaves: 0,
            pages: Vec::new(),
            page_count: 0,
        }
    }

    /// Writes all that `decode` needs to go on. The caller must have taken the pages.
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        put_list(out, &self.unparented, |out, row| put_hashes(out, row));
        put_unnumbered(out, &self.stored);
    }

    pub(crate) fn decode(input: &mut Reader<'_>, params: &Params, leaves: u64) -> Option<Self> {
        let unparented = take_list(input, |input| take_list(input, Reader::array))?;
        let stored = take_unnumbered(input, params, leaves, false)?;
        let page_count = stored.iter().map(|row| row.pages.len() as u64).sum();
        Some(Self { unparented, stored, leaves, page_count, ..Self::new(params) })
    }

    /// The number of the last page so far.
    pub(crate) fn page_count(&self) -> u64 {
        self.page_count
    }

    pub(crate) fn extend(&mut self, mut leaves: &[Hash]) {
        let fanout = self.params.fanout as usize;
        let per_page = leaves_per_lowest_page(&self.params);
        // Stopping wherever a page fills makes the order of the pages the same for batches of any size.
        while let Some(some) = leaves.split_off(..leaves.len().min(per_page - self.leaves as usize % per_page))
            && !some.is_empty()
        {
            self.leaves += some.len() as u64;
            self.add(0, some);
            let mut row = 0;
            while row < self.unparented.len() {
                self.make_parents(row, self.unparented[row].len() / fanout * fanout);
                row += 1;
            }
        }
    }

    /// Returns the root, or `None` without leaves.
    pub(crate) fn finish(&mut self) -> Option<Hash> {
        let mut row = 0;
        while row + 1 < self.unparented.len() || self.unparented.get(row).is_some_and(|top| top.len() > 1) {
            self.make_parents(row, self.unparented[row].len());
            row += 1;
        }
        self.unparented.last().and_then(|top| top.first().copied())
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn page_numbers_follow_from_the_number_of_leaves_whatever_the_batches_are() {
        let mut random = fastrand::Rng::with_seed(1);
        for fanout in [2, 4, 5] {
            let mut params = Params::default();
            params.fanout = fanout;
            let upper_page = leaves_per_lowest_page(&params) * fanout as usize;
            for leaves in [0, 1, 40, upper_page - 30, upper_page - 1, upper_page, 2 * upper_page + 1] {
                let mut builder = MerkleBuilder::new(&params);
                let mut bytes = Vec::new();
                while let left @ 1.. = leaves - builder.leaves as usize {
                    builder.extend(&vec![[7; 32]; random.usize(1..=left.min(9_000))]);
                    bytes.clear();
                    builder.encode(&mut bytes);
                    let decoded = MerkleBuilder::decode(&mut Reader(&bytes), &params, builder.leaves).unwrap();
                    assert_eq!((&decoded.stored, decoded.page_count), (&builder.stored, builder.page_count));
                    builder = decoded;
                }
                builder.finish();
                bytes.clear();
                put_unnumbered(&mut bytes, &builder.stored);
                assert_eq!(take_unnumbered(&mut Reader(&bytes), &params, leaves as u64, true), Some(builder.stored));
            }
        }
    }
}
