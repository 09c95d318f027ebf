//! The trees of docs/digest.md, each built from scratch, row by row.

use colestore::Params;

use super::hash::{Domain, Entry, Hash, ZERO, hash};

/// A subtree of a chunked tree. An entry has no children.
#[derive(Clone)]
pub struct Tree {
    pub level: u8,
    pub rank: u8,
    pub hash: Hash,
    pub children: Vec<Tree>,
}

impl Tree {
    pub fn leaf(hash: Hash, rank: u8) -> Self {
        Self { level: 0, rank, hash, children: Vec::new() }
    }

    /// How many entries it holds.
    pub fn width(&self) -> usize {
        self.children.iter().map(Self::width).sum::<usize>().max(1)
    }

    /// `subtree`, as nodes and leaves hash it.
    pub fn encode(&self) -> Vec<u8> {
        [&[self.level, self.rank][..], &self.hash].concat()
    }
}

/// The chunked tree over a non-empty row of entries.
pub fn chunked(params: &Params, mut row: Vec<Tree>) -> Tree {
    let mut level = 0;
    while row.len() > 1 {
        level += 1;
        let mut chunks = vec![Vec::new()];
        for subtree in row {
            let chunk = chunks.last_mut().unwrap();
            let cut = subtree.rank >= level || chunk.len() + 1 == params.max_chunk_fanout as usize;
            chunk.push(subtree);
            if cut {
                chunks.push(Vec::new());
            }
        }
        row = chunks.into_iter().filter(|chunk| !chunk.is_empty()).map(|chunk| node(params, level, chunk)).collect();
    }
    row.remove(0)
}

fn node(params: &Params, level: u8, mut children: Vec<Tree>) -> Tree {
    if children.len() == 1 {
        return children.remove(0);
    }
    let subtrees: Vec<u8> = children.iter().flat_map(Tree::encode).collect();
    let hash = hash(params, Domain::Node, &[&[level, children.len() as u8], &subtrees]);
    Tree { level, rank: children.last().unwrap().rank, hash, children }
}

/// The chunked tree over sorted entries: a group's tree, or a version tree.
pub fn entry_tree(params: &Params, entries: &[&Entry]) -> Tree {
    chunked(params, entries.iter().map(|entry| Tree::leaf(entry.hash, entry.rank)).collect())
}

/// The hash of a run's leaf, from one key's entries, oldest first.
pub fn run_leaf(params: &Params, versions: &[&Entry]) -> Hash {
    match versions.split_last().unwrap() {
        (newest, []) => hash(params, Domain::Leaf, &[&newest.version, &[0]]),
        (newest, older) => hash(params, Domain::Leaf, &[&newest.version, &[1], &entry_tree(params, older).encode()]),
    }
}

/// A Merkle tree of fixed fanout, with all its rows.
pub struct Merkle {
    pub fanout: usize,
    /// The lowest row comes first. The last holds only the root, or nothing if the tree is empty.
    pub rows: Vec<Vec<Hash>>,
}

impl Merkle {
    /// The tree of a run, from its entries in order of key and then height.
    pub fn of_run(params: &Params, entries: &[&Entry]) -> Self {
        let leaves = entries.chunk_by(|a, b| a.key == b.key).map(|versions| run_leaf(params, versions));
        Self::new(params, Domain::Branch, params.fanout as usize, leaves.collect())
    }

    /// The tree over a directory's buckets, an era's runs or the retired eras.
    pub fn binary(params: &Params, hashes: impl IntoIterator<Item = Hash>) -> Self {
        Self::new(params, Domain::Pair, 2, hashes.into_iter().collect())
    }

    fn new(params: &Params, domain: Domain, fanout: usize, lowest: Vec<Hash>) -> Self {
        let parent = |chunk: &[Hash]| match chunk {
            [only] => *only,
            _ => hash(params, domain, &[chunk.as_flattened()]),
        };
        let above = |row: &Vec<Hash>| (row.len() > 1).then(|| row.chunks(fanout).map(parent).collect());
        Self { fanout, rows: std::iter::successors(Some(lowest), above).collect() }
    }

    pub fn root(&self) -> Hash {
        self.rows.last().unwrap().first().copied().unwrap_or(ZERO)
    }
}
