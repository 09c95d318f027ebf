//! An ordinary Merkle B-tree: nodes split when full and change in place, so the root depends on the order of inserts
//! and no earlier root survives. It hashes the RS-tree's messages, level by level, in the same lanes.

use colestore::internal::BatchHasher;
use colestore::{Block, Height};
use colestore_proof::internal::{Domain, Hash, Subtree, Value, ZERO, entry_message, node_message};

/// The workloads' keys have 32 bytes. As numbers they compare faster.
type Position = ([u128; 2], Height);

#[derive(Clone, Copy)]
struct Child {
    first: Position,
    /// A node, or at the bottom an entry.
    index: usize,
}

struct Node {
    children: Vec<Child>,
    hash: Hash,
    dirty: bool,
}

pub struct MerkleBTree {
    /// Nodes are about two thirds full, so this gives the RS-tree's mean fanout.
    max_children: usize,
    /// Each entry's hash and value.
    entries: Vec<(Hash, [u8; 32])>,
    nodes: Vec<Node>,
    root: usize,
    /// For each level from the bottom, the nodes to hash again.
    dirty: Vec<Vec<usize>>,
}

impl MerkleBTree {
    pub fn new(mean_fanout: usize) -> Self {
        let nodes = vec![Node { children: Vec::new(), hash: ZERO, dirty: false }];
        Self { max_children: mean_fanout * 3 / 2, entries: Vec::new(), nodes, root: 0, dirty: vec![Vec::new()] }
    }

    /// Returns the new root hash.
    pub fn apply(&mut self, block: &Block, lanes: &mut BatchHasher) -> Hash {
        let mut writes: Vec<_> = block.writes().map(|(key, value)| (key, value.unwrap_or_default())).collect();
        writes.sort_unstable_by_key(|write| write.0);
        writes.dedup_by_key(|write| write.0);
        for (key, value) in &writes {
            lanes.push(Domain::Entry, |out| entry_message(out, key, block.height(), &Value::Short(value)));
        }
        for ((key, value), hash) in writes.into_iter().zip(lanes.finish()) {
            let halves = key.as_chunks().0;
            let first = ([halves[0], halves[1]].map(u128::from_be_bytes), block.height());
            let entry = Child { first, index: self.entries.len() };
            self.entries.push((*hash, value.try_into().expect("values have 32 bytes")));
            if let Some(sibling) = self.insert(self.root, self.dirty.len() - 1, entry) {
                let old = Child { first: self.nodes[self.root].children[0].first, index: self.root };
                self.dirty.push(Vec::new());
                self.root = self.add_node(self.dirty.len() - 1, vec![old, sibling]);
            }
        }
        self.rehash(lanes);
        self.nodes[self.root].hash
    }

    fn add_node(&mut self, level: usize, children: Vec<Child>) -> usize {
        self.dirty[level].push(self.nodes.len());
        self.nodes.push(Node { children, hash: ZERO, dirty: true });
        self.nodes.len() - 1
    }

    /// Returns the new right sibling, if the node split.
    fn insert(&mut self, index: usize, level: usize, entry: Child) -> Option<Child> {
        let node = &mut self.nodes[index];
        if !std::mem::replace(&mut node.dirty, true) {
            self.dirty[level].push(index);
        }
        let mut at = node.children.partition_point(|child| child.first < entry.first);
        let mut added = entry;
        if level > 0 {
            at = at.max(1);
            let below = &mut node.children[at - 1];
            below.first = below.first.min(entry.first);
            let below = below.index;
            added = self.insert(below, level - 1, entry)?;
        }
        let children = &mut self.nodes[index].children;
        children.insert(at, added);
        if children.len() <= self.max_children {
            return None;
        }
        let mut right = Vec::with_capacity(self.max_children + 1);
        right.extend(children.drain(children.len() / 2..));
        Some(Child { first: right[0].first, index: self.add_node(level, right) })
    }

    fn rehash(&mut self, lanes: &mut BatchHasher) {
        for (level, dirty) in (0..).zip(&mut self.dirty) {
            let hash =
                |child: &Child| if level == 0 { self.entries[child.index].0 } else { self.nodes[child.index].hash };
            for &index in &*dirty {
                let children =
                    self.nodes[index].children.iter().map(|child| Subtree { level, rank: 0, hash: hash(child) });
                lanes.push(Domain::Node, |out| node_message(out, level + 1, children));
            }
            for (index, hash) in dirty.drain(..).zip(lanes.finish()) {
                (self.nodes[index].hash, self.nodes[index].dirty) = (*hash, false);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use colestore::HashFunction;

    use super::*;
    use colestore_workload::{Generator, Workload};

    /// Hashes a subtree from nothing, and lists its entries.
    fn walk(tree: &MerkleBTree, index: usize, level: u8, entries: &mut Vec<Position>) -> Hash {
        let mut subtree = |child: &Child| match level {
            0 => {
                entries.push(child.first);
                tree.entries[child.index].0
            }
            _ => walk(tree, child.index, level - 1, entries),
        };
        let children = tree.nodes[index].children.iter().map(|child| Subtree { level, rank: 0, hash: subtree(child) });
        let mut message = Vec::new();
        node_message(&mut message, level + 1, children);
        colestore_proof::internal::hash(HashFunction::Blake3, Domain::Node, &message)
    }

    #[test]
    fn the_root_covers_every_entry_in_order() {
        let (mut tree, mut lanes) = (MerkleBTree::new(4), BatchHasher::new(HashFunction::Blake3));
        let mut generator = Generator::new(&Workload::paper(), 1);
        for height in 1..20 {
            let (root, mut entries) = (tree.apply(&generator.write_block(height), &mut lanes), Vec::new());
            assert_eq!(walk(&tree, tree.root, tree.dirty.len() as u8 - 1, &mut entries), root);
            assert!(entries.is_sorted() && entries.len() == tree.entries.len());
        }
    }
}
