//! The nodes of a table's Merkle tree, from the shape's lowest row up to the roots of the sections.
//!
//! They lie in the order of a walk from left to right, so each subtree is in one piece. A node that was never written
//! is zero, and stands for a subtree of empty buckets. So a new table needs no hashing, and no memory until it is touched.

use colestore_proof::internal::{Domain, Hash, ZERO, hash, pair_hash};
use colestore_runtime::ZeroedBytes;

use super::page::{BUCKETS_PER_PAGE, ROWS_PER_PAGE, Shape};
use super::table::Table;
use crate::HashFunction;
use crate::hash::batch::BatchHasher;
use crate::hash::binary_tree::{BinaryTree, row_above};

/// Buckets are hashed about this many at a time.
const BUCKETS_PER_BATCH: usize = 1024;

pub(super) struct Hashes {
    shape: Shape,
    nodes: ZeroedBytes,
    /// For each row, the root of a whole subtree of empty buckets.
    empty: Vec<Hash>,
}

/// The nodes of some neighbouring sections.
pub(super) struct Sections<'a> {
    shape: Shape,
    first_bucket: u64,
    nodes: &'a mut [Hash],
    empty: &'a [Hash],
}

impl Hashes {
    pub(super) fn new(shape: Shape, function: HashFunction) -> Self {
        let empty = std::iter::successors(Some(hash(function, Domain::Bucket, &[0])), |below| {
            Some(pair_hash(function, below, below))
        });
        Self {
            shape,
            nodes: ZeroedBytes::new(Self::memory(shape) as usize),
            empty: empty.take(shape.section_rows + 1).collect(),
        }
    }

    /// In bytes, once all is touched.
    pub(super) fn memory(shape: Shape) -> u64 {
        (shape.sections() << (shape.section_rows - shape.lowest_row() + 1)) * size_of::<Hash>() as u64
    }

    pub(super) fn all(&mut self) -> Sections<'_> {
        Sections { shape: self.shape, first_bucket: 0, nodes: self.nodes.as_chunks_mut().0, empty: &self.empty }
    }

    /// Cuts the nodes into at most `count` pieces, which threads can hash side by side.
    pub(super) fn split(&mut self, count: usize) -> impl Iterator<Item = Sections<'_>> {
        let (shape, empty) = (self.shape, &self.empty[..]);
        let buckets = shape.sections().div_ceil(count as u64) << shape.section_rows;
        let pieces = self.nodes.as_chunks_mut().0.chunks_mut((2 * buckets as usize) >> shape.lowest_row()).zip(0..);
        pieces.map(move |(nodes, number)| Sections { shape, first_bucket: number * buckets, nodes, empty })
    }

    /// The tree over the sections' roots.
    pub(super) fn top(&mut self, hasher: &mut BatchHasher) -> BinaryTree {
        let (shape, all) = (self.shape, self.all());
        BinaryTree::new((0..shape.sections()).map(|section| *all.node(shape.section_rows, section)).collect(), hasher)
    }
}

impl Sections<'_> {
    pub(super) fn pages(&self) -> std::ops::Range<u64> {
        let end = (self.first_bucket + ((self.nodes.len() as u64 / 2) << self.shape.lowest_row())) / BUCKETS_PER_PAGE;
        self.first_bucket / BUCKETS_PER_PAGE..end.min(self.shape.pages())
    }

    /// Hashes the changed buckets of the next few `pages`, which rise, and the nodes above them. Returns false if there
    /// were no more.
    pub(super) fn hash_some(
        &mut self,
        table: &Table,
        pages: &mut impl Iterator<Item = u64>,
        groups: u64,
        hasher: &mut BatchHasher,
    ) -> bool {
        let mut positions = Vec::new();
        while positions.len() < BUCKETS_PER_BATCH
            && let Some(page) = pages.next()
        {
            table.take_changes(page, groups, hasher, &mut positions);
        }
        let lowest = self.shape.lowest_row();
        let hashes = (0..lowest).fold(hasher.finish().to_vec(), |below, _| row_above(&below, hasher));
        positions.iter_mut().for_each(|position| *position >>= lowest);
        positions.dedup();
        positions.iter().zip(hashes).for_each(|(&position, hash)| self.nodes[self.place(lowest, position)] = hash);
        for row in lowest + 1..=self.shape.section_rows {
            positions.iter_mut().for_each(|position| *position /= 2);
            positions.dedup();
            self.hash_row(row, &positions, hasher);
            // Where a section is one page, each directory keeps the pages' roots itself.
            if row == ROWS_PER_PAGE && self.shape.is_large() {
                positions.iter().for_each(|&page| table.note_root(page, groups, *self.node(row, page)));
            }
        }
        !positions.is_empty()
    }

    fn hash_row(&mut self, row: usize, positions: &[u64], hasher: &mut BatchHasher) {
        let has_two_children = |&&position: &&u64| (2 * position + 1) << (row - 1) < self.shape.buckets;
        for &position in positions.iter().filter(has_two_children) {
            let children = [2 * position, 2 * position + 1].map(|child| self.node(row - 1, child));
            hasher.push(Domain::Pair, |out| children.into_iter().for_each(|child| out.extend_from_slice(child)));
        }
        // Only the row's last node can have a single child, whose hash it takes.
        let single = positions.last().map(|&last| *self.node(row - 1, 2 * last));
        for (&position, hash) in positions.iter().zip(hasher.finish().iter().chain(&single)) {
            self.nodes[self.place(row, position)] = *hash;
        }
    }

    #[inline]
    fn place(&self, row: usize, position: u64) -> usize {
        let lowest = self.shape.lowest_row();
        (((2 * position + 1) << (row - lowest)) - 1 - 2 * (self.first_bucket >> lowest)) as usize
    }

    #[inline]
    fn node(&self, row: usize, position: u64) -> &Hash {
        Some(&self.nodes[self.place(row, position)]).filter(|&node| *node != ZERO).unwrap_or(&self.empty[row])
    }
}
