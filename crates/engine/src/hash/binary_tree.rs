//! The binary Merkle tree of the `compact` preset, over a directory's buckets, an era's runs or the retired eras.
//!
//! Each row pairs the hashes of the row below from the left. A last hash without a partner moves up unchanged.

use colestore_proof::internal::{Domain, Hash, Reader, ZERO, pair_hash};

use super::batch::BatchHasher;
use crate::HashFunction;

/// A whole tree in memory.
#[derive(Clone)]
pub(crate) struct BinaryTree {
    /// From the leaves up to the root.
    rows: Vec<Vec<Hash>>,
}

impl BinaryTree {
    pub(crate) fn new(leaves: Vec<Hash>, hasher: &mut BatchHasher) -> Self {
        let above = |row: &Vec<Hash>| (row.len() > 1).then(|| row_above(row, hasher));
        Self { rows: std::iter::successors(Some(leaves), above).collect() }
    }

    /// `ZERO` for a tree without leaves.
    pub(crate) fn root(&self) -> Hash {
        self.rows[self.rows.len() - 1].first().copied().unwrap_or(ZERO)
    }

    pub(crate) fn node(&self, row: usize, position: u64) -> &Hash {
        &self.rows[row][position as usize]
    }

    /// The hashes beside a leaf's path to the root, from the lowest.
    pub(crate) fn siblings(&self, leaf: u64) -> impl Iterator<Item = &Hash> {
        sibling_places(leaf, self.rows[0].len() as u64).map(|(row, position)| self.node(row, position))
    }

    /// In bytes.
    pub(crate) fn memory(&self) -> u64 {
        self.rows.iter().map(|row| (row.capacity() * size_of::<Hash>()) as u64).sum()
    }
}

pub(crate) fn row_above(row: &[Hash], hasher: &mut BatchHasher) -> Vec<Hash> {
    let (pairs, single) = row.as_chunks::<2>();
    pairs.iter().for_each(|pair| hasher.push(Domain::Pair, |out| out.extend_from_slice(pair.as_flattened())));
    [hasher.finish(), single].concat()
}

/// The row and the position of each hash beside a leaf's path, in a tree of `width` leaves.
pub(crate) fn sibling_places(leaf: u64, width: u64) -> impl Iterator<Item = (usize, u64)> {
    let rows = 0..width.next_power_of_two().trailing_zeros() as usize;
    rows.map(move |row| (row, leaf >> row ^ 1)).filter(move |&(row, position)| position << row < width)
}

/// The roots of the largest whole subtrees of a tree, from left to right. They are all that appending a leaf needs.
///
/// There is one for each bit that is set in the number of leaves.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Peaks {
    pub(crate) leaves: u64,
    pub(crate) hashes: Vec<Hash>,
}

impl Peaks {
    /// Reads the joined hashes of the peaks over this many leaves.
    pub(crate) fn decode(input: &mut Reader<'_>, leaves: u64) -> Option<Self> {
        Some(Self { leaves, hashes: (0..leaves.count_ones()).map(|_| input.array()).collect::<Option<_>>()? })
    }

    pub(crate) fn with_leaf(&self, function: HashFunction, leaf: &Hash) -> Self {
        let kept = self.hashes.len() - self.leaves.trailing_ones() as usize;
        let mut hashes = self.hashes[..kept].to_vec();
        hashes.push(fold(function, &self.hashes[kept..], leaf));
        Self { leaves: self.leaves + 1, hashes }
    }

    pub(crate) fn root(&self, function: HashFunction) -> Hash {
        self.hashes.split_last().map_or(ZERO, |(last, before)| fold(function, before, last))
    }

    /// The peak that covers 2^`row` leaves. That bit must be set in the number of leaves.
    pub(crate) fn peak_in_row(&self, row: usize) -> Hash {
        self.hashes[(self.leaves >> row).count_ones() as usize - 1]
    }

    /// The node in `row` above the next leaf, in a tree where that leaf is the node's last.
    pub(crate) fn node_ending_in(&self, function: HashFunction, row: usize, leaf: &Hash) -> Hash {
        fold(function, &self.hashes[(self.leaves >> row).count_ones() as usize..], leaf)
    }
}

/// Joins subtrees from the right.
fn fold(function: HashFunction, subtrees: &[Hash], last: &Hash) -> Hash {
    subtrees.iter().rev().fold(*last, |right, left| pair_hash(function, left, &right))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn peaks_give_the_root_and_the_nodes_of_the_whole_tree() {
        let function = HashFunction::Blake3;
        let mut hasher = BatchHasher::new(function);
        let mut peaks = Peaks::default();
        let leaves: Vec<Hash> = (1..=40).map(|number| [number; 32]).collect();
        for (position, leaf) in leaves.iter().enumerate() {
            let tree = BinaryTree::new(leaves[..=position].to_vec(), &mut hasher);
            for row in 0..tree.rows.len() {
                assert_eq!(peaks.node_ending_in(function, row, leaf), *tree.node(row, position as u64 >> row));
            }
            for (row, left) in sibling_places(position as u64, position as u64 + 1) {
                assert_eq!(peaks.peak_in_row(row), *tree.node(row, left));
            }
            peaks = peaks.with_leaf(function, leaf);
            assert_eq!(peaks.root(function), tree.root());
        }
    }
}
