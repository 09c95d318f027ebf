//! Adds a batch of entries to the RS-tree. It cuts the affected parts of each row into nodes again, and then hashes the
//! new nodes a row at a time.
//!
//! The *cut rule* ends a node after a child whose rank is above the child's row, or when the node is full. For example,
//! adding `c` of rank 1:
//!
//! ```text
//! row 1   [a b d] [e f]         [a b c] [d] [e f]      the node [e f] is shared with the old tree
//! row 0    a b d   e f     =>    a b c   d   e f
//! rank     0 0 1   0 1           0 0 1   1   0 1
//! ```
//!
//! An old node is reused if no new entry falls inside it and the new tree has a cut just before it. The cut rule looks
//! no further back than the last cut. So the result is the tree that one pass over all entries would give.

use std::cell::Cell;

use colestore_proof::internal::{Domain, Subtree, node_message};
use colestore_runtime::prefetch;

use super::Group;
use super::tree::{Child, Layer, Node, short_head};
use crate::Params;
use crate::block::hasher::BatchHasher;

/// Buffers for more children than this are not kept for the next block.
const MAX_KEPT_CHILDREN: usize = 1 << 17;

thread_local! {
    /// The buffers of this thread's previous batch. The groups' layers fragment the heap, so allocating large buffers
    /// anew would take longer than filling them.
    static SCRATCH: Cell<Scratch> = Cell::default();
}

#[derive(Default)]
struct Scratch {
    nodes: Vec<Node>,
    children: Vec<Child>,
    /// For each row, the children since its last cut. They are *open*: they have no parent yet.
    open: Vec<Vec<Child>>,
    /// For each row, the new nodes whose children lie in it.
    made: Vec<Vec<u32>>,
    /// The children of the nodes being hashed, and their subtrees.
    below: Vec<Child>,
    subtrees: Vec<Subtree>,
}

/// Builds the next layer, which adds the blocks of `group` that its last layer does not cover.
pub(super) fn grow(group: &Group, params: &Params, hasher: &mut BatchHasher) -> Layer {
    let top = group.layers.last();
    let covered = top.map_or(0, |top| top.blocks);
    let mut batch = Vec::new();
    for owner in covered..group.blocks.len() {
        let block = &group.blocks[owner];
        let child = |index| Child::new(short_head(block.entry(index).key()), block.slots[index].rank, owner, index);
        batch.extend((0..block.slots.len()).map(child));
    }
    if group.blocks.len() - covered > 1 {
        let position = |child: &Child| group.entry(*child).position();
        batch.sort_unstable_by(|a, b| a.head.cmp(&b.head).then_with(|| position(a).cmp(&position(b))));
    }

    let max_fanout = params.max_chunk_fanout as usize;
    let owner = group.layers.len();
    let mut cutter = Cutter { group, max_fanout, owner, new: SCRATCH.take(), open_rows: 0 };
    match top {
        Some(top) => {
            prefetch_paths(group, top, &batch);
            cutter.merge(top.root, top.depth, &batch);
        }
        None => batch.iter().for_each(|&entry| cutter.push(entry, 0)),
    }
    let (root, depth) = cutter.close_all();
    cutter.hash(hasher);

    let mut new = cutter.new;
    let bytes = size_of::<Layer>() + size_of_val(&new.nodes[..]) + size_of_val(&new.children[..]);
    let layer = Layer {
        nodes: new.nodes[..].into(),
        children: new.children[..].into(),
        root,
        depth,
        blocks: group.blocks.len(),
        total_bytes: top.map_or(0, |top| top.total_bytes) + bytes as u64,
    };
    if new.children.len() <= MAX_KEPT_CHILDREN {
        new.nodes.clear();
        new.children.clear();
        new.open.iter_mut().for_each(Vec::clear);
        new.made.iter_mut().for_each(Vec::clear);
        SCRATCH.set(new);
    }
    layer
}

/// Brings the batch's paths into the CPU's cache a row at a time. The old nodes are scattered over many megabytes, and
/// the depth-first walk that follows would wait for each of them in turn.
fn prefetch_paths(group: &Group, top: &Layer, batch: &[Child]) {
    let mut reached = vec![(top.root, batch)];
    let mut below = Vec::with_capacity(batch.len());
    let mut lists = Vec::with_capacity(batch.len());
    for row in (0..top.depth).rev() {
        lists.clear();
        for &(node, _) in &reached {
            let children = group.children(node);
            prefetch(&children[0]);
            prefetch(&children[children.len() - 1]);
            lists.push(children);
        }
        for (children, (_, mut batch)) in lists.iter().zip(reached.drain(..)) {
            // The node's new copy will hash all of its children, so all are fetched.
            children.iter().for_each(|&child| group.prefetch(child, row));
            while let Some(new) = batch.first() {
                let index = children[..children.len() - 1].iter().filter(|child| child.head < new.head).count();
                let count = 1 + batch[1..].iter().take_while(|new| new.head <= children[index].head).count();
                below.push((children[index], &batch[..count]));
                batch = &batch[count..];
            }
        }
        std::mem::swap(&mut reached, &mut below);
    }
    // Equal heads are told apart by their keys.
    let equal = reached.iter().filter(|(entry, batch)| entry.head == batch[0].head);
    equal.for_each(|&(entry, _)| prefetch(&group.entry(entry).key()[0]));
}

/// Takes old subtrees and new entries in order, and cuts them into the nodes of a new layer.
struct Cutter<'a> {
    group: &'a Group,
    max_fanout: usize,
    /// The index that the new layer will have.
    owner: usize,
    new: Scratch,
    /// Bit `r` is set if row `r` has open children.
    open_rows: u128,
}

impl Cutter<'_> {
    /// Pushes the contents of the old `node`, which is in `row`, merged with the new entries that sort inside or before
    /// it.
    fn merge(&mut self, node: Child, row: u8, mut batch: &[Child]) {
        let group = self.group;
        let children = group.children(node);
        let row = row - 1;
        let mut index = 0;
        while index < children.len() {
            // A fast path. Only a node's last child can have a rank that causes a cut. So the other children, up to the
            // next new entry, are copied in one piece.
            if let Some(open) =
                self.new.open.get_mut(usize::from(row)).filter(|_| self.open_rows & ((1 << row) - 1) == 0)
            {
                let inner = &children[index..children.len() - 1];
                let passed =
                    batch.first().map_or(inner.len(), |new| inner.iter().filter(|child| child.head < new.head).count());
                let passed = passed.min(self.max_fanout - 1 - open.len());
                open.extend_from_slice(&inner[..passed]);
                self.open_rows |= u128::from(passed > 0) << row;
                index += passed;
            }
            let child = children[index];
            index += 1;
            // A new entry has a greater height than any old one, so it sorts after the old entries of its key.
            let sorts_before = |new: &&Child| {
                new.head < child.head
                    || new.head == child.head && group.entry(**new).key() < group.last_entry(child, row).key()
            };
            let takes_rest = row > 0 && index == children.len();
            let count = if takes_rest { batch.len() } else { batch.iter().take_while(sorts_before).count() };
            let inside;
            (inside, batch) = batch.split_at(count);
            if row == 0 {
                inside.iter().for_each(|&entry| self.push(entry, 0));
                self.push(child, 0);
            } else if inside.is_empty() && self.open_rows & ((1 << row) - 1) == 0 {
                self.push(child, row);
            } else {
                self.merge(child, row, inside);
            }
        }
        batch.iter().for_each(|&entry| self.push(entry, 0));
    }

    /// Appends a child to `row`, and ends a node in this and higher rows wherever the cut rule says so.
    #[inline]
    fn push(&mut self, mut child: Child, mut row: u8) {
        loop {
            if self.new.open.len() <= row.into() {
                self.new.open.resize_with(usize::from(row) + 1, || Vec::with_capacity(self.max_fanout));
                self.new.made.resize_with(self.new.open.len(), Vec::new);
            }
            let open = &mut self.new.open[usize::from(row)];
            open.push(child);
            self.open_rows |= 1 << row;
            if child.rank() <= row && open.len() < self.max_fanout {
                return;
            }
            child = self.close(row);
            row += 1;
        }
    }

    /// Makes a node of the open children of `row`. Its `subtree` and, above row 0, its `last` are set by `hash`.
    fn close(&mut self, row: u8) -> Child {
        let open = &mut self.new.open[usize::from(row)];
        let last = open[open.len() - 1];
        debug_assert!(open.len() <= self.max_fanout, "a full node must be cut");
        debug_assert!(open[..open.len() - 1].iter().all(|child| child.rank() <= row), "a high rank must end its node");
        self.new.made[usize::from(row)].push(self.new.nodes.len() as u32);
        let subtree = Subtree { level: row + 1, rank: last.rank(), ..Subtree::default() };
        self.new.nodes.push(Node { subtree, start: self.new.children.len() as u32, len: open.len() as u8, last });
        self.new.children.append(open);
        self.open_rows &= !(1 << row);
        Child::new(last.head, last.rank(), self.owner, self.new.nodes.len() - 1)
    }

    /// Ends every row, and returns the root and its row.
    fn close_all(&mut self) -> (Child, u8) {
        loop {
            let row = self.open_rows.trailing_zeros() as u8;
            if let ([root], true) = (&self.new.open[usize::from(row)][..], row > 0 && self.open_rows == 1 << row) {
                return (*root, row);
            }
            let node = self.close(row);
            self.push(node, row + 1);
        }
    }

    /// Hashes the new nodes, from the lowest row up.
    fn hash(&mut self, hasher: &mut BatchHasher) {
        let Scratch { nodes, children, made, below, subtrees, .. } = &mut self.new;
        // In pieces, so that the children's hashes are still in the cache when they are copied into messages.
        for (row, made) in (0..).zip(&*made).flat_map(|(row, made)| made.chunks(256).map(move |made| (row, made))) {
            below.clear();
            for node in made.iter().map(|&index| &nodes[index as usize]) {
                below.extend_from_slice(&children[node.start as usize..][..node.len.into()]);
            }
            // One flat loop over all the children, so that their cache misses overlap.
            subtrees.clear();
            if row == 0 {
                subtrees.extend(below.iter().map(|&child| self.group.entry(child).subtree()));
            } else {
                let node = |nodes: &[Node], child: Child| match child.owner() == self.owner {
                    true => nodes[child.index as usize],
                    false => *self.group.node(child),
                };
                subtrees.extend(below.iter().map(|&child| node(nodes, child).subtree));
                for &index in made {
                    nodes[index as usize].last = node(nodes, nodes[index as usize].last).last;
                }
            }

            let mut rest = &subtrees[..];
            for &index in made {
                let node = &mut nodes[index as usize];
                let own;
                (own, rest) = rest.split_at(node.len.into());
                match own {
                    [only] => node.subtree = *only,
                    _ => hasher.push(Domain::Node, |out| node_message(out, row + 1, own.iter().copied())),
                }
            }
            let mut hashes = hasher.finish().iter();
            for &index in made {
                let node = &mut nodes[index as usize];
                if node.len > 1 {
                    node.subtree.hash = *hashes.next().expect("one hash for each message");
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use colestore_proof::internal::{Value, entry_message, hash, rank};

    use super::*;
    use crate::block::writes::Writes;
    use crate::group::MAX_TREE_BYTES_PER_ENTRY;
    use crate::{Block, Digest};

    /// Fills a default group with entries whose ranks pass `wanted`, and counts the children that are hashed on the way.
    fn work(block_size: u64, wanted: fn(u8) -> bool) -> f64 {
        let params = Params::default();
        let mut random = fastrand::Rng::with_seed(4);
        let (mut group, mut hasher, mut hashed) = (Group::new(Digest([0; 32])), BatchHasher::new(params.hash), 0);
        for height in 0..u64::from(params.group_size).div_ceil(block_size) {
            let mut block = Block::new(height);
            while (block.len() as u64) < block_size {
                let key = random.u64(..).to_le_bytes();
                let mut message = Vec::new();
                entry_message(&mut message, &key, height, &Value::Short(b"value"));
                if wanted(rank(&hash(params.hash, Domain::Entry, &message), params.chunk_fanout)) {
                    block.put(key, "value");
                }
            }
            group.apply(Writes::of(&block), &params, &mut hasher);
            let layer = group.layers.last().unwrap();
            assert!(layer.children.len() as u64 <= 2 * group.fill().entries, "no block hashes more than the group");
            assert!(group.tree_bytes() <= group.fill().entries * (MAX_TREE_BYTES_PER_ENTRY + 64) + (1 << 20));
            hashed += layer.children.len();
        }
        hashed as f64
    }

    #[test]
    fn ranks_ground_to_zero_cost_the_stated_factor_in_hashing() {
        for (block_size, bound) in [(100, 9.0), (1_000, 2.0), (5_000, 1.0)] {
            let factor = work(block_size, |rank| rank == 0) / work(block_size, |_| true);
            println!("blocks of {block_size}: {factor:.2} times the work");
            assert!(factor <= bound, "{factor} times the work with blocks of {block_size}");
        }
    }
}
