//! The trees of docs/digest.md, each built from scratch, row by row.

use colestore::Params;

use super::hash::{Domain, Entry, Hash, hash};

/// A node of any tree. A leaf has no children.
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

/// The Merkle tree over a run's leaves.
pub fn run_tree(params: &Params, leaves: Vec<Hash>) -> Tree {
    let mut row: Vec<Tree> = leaves.into_iter().map(|hash| Tree::leaf(hash, 0)).collect();
    while row.len() > 1 {
        let mut rest = row.into_iter().peekable();
        row = Vec::new();
        while rest.peek().is_some() {
            let mut children: Vec<Tree> = rest.by_ref().take(params.fanout as usize).collect();
            row.push(if children.len() == 1 {
                children.remove(0)
            } else {
                let hashes: Vec<&[u8]> = children.iter().map(|child| &child.hash[..]).collect();
                Tree { level: 0, rank: 0, hash: hash(params, Domain::Branch, &hashes), children }
            });
        }
    }
    row.remove(0)
}
