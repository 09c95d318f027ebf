//! Makes one layer of the RS-tree. It cuts the affected parts of each row into nodes again, and then hashes the new nodes
//! a row at a time.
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
use super::tree::{Child, Layer, Node};
use crate::Params;
use crate::block::key::is_below;
use crate::hash::batch::BatchHasher;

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

/// Brings the batch's paths into the CPU's cache a row at a time. The old nodes are scattered over many megabytes, and
/// the depth-first walk that follows would wait for each of them in turn.
fn prefetch_paths(group: &Group, nodes: &[(Child, &[Child])], top_row: u8) {
    let mut reached: Vec<_> = nodes.iter().copied().filter(|(_, batch)| !batch.is_empty()).collect();
    let entries = reached.iter().map(|(_, batch)| batch.len()).sum();
    let mut below = Vec::with_capacity(entries);
    let mut lists = Vec::with_capacity(entries);
    for row in (0..top_row).rev() {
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

/// Whether a new entry sorts before the last entry of an old `child` in `row`. A new entry has a greater height than any
/// old one, so it sorts after the old entries of its key.
#[inline]
pub(super) fn sorts_before(group: &Group, new: Child, child: Child, row: u8) -> bool {
    new.head < child.head
        || new.head == child.head && is_below(group.entry(new).key(), group.last_entry(child, row).key())
}

/// Takes old subtrees and new entries in order, and cuts them into the nodes of a new layer.
pub(super) struct Cutter<'a> {
    group: &'a Group,
    max_fanout: usize,
    /// The index that the new layer will have.
    owner: usize,
    /// The row that is never cut, if this makes only a part of the tree.
    ceiling: u8,
    new: Scratch,
    /// Bit `r` is set if row `r` has open children.
    open_rows: u128,
}

impl<'a> Cutter<'a> {
    /// A cutter for the layer that will have index `owner`. With a `ceiling`, it makes no nodes above that row.
    pub(super) fn new(group: &'a Group, params: &Params, owner: usize, ceiling: Option<u8>) -> Self {
        let max_fanout = params.max_chunk_fanout as usize;
        Self { group, max_fanout, owner, ceiling: ceiling.unwrap_or(u8::MAX), new: SCRATCH.take(), open_rows: 0 }
    }

    /// Pushes adjacent old nodes of one row, each with the new entries that sort inside or before it.
    pub(super) fn push_merged(&mut self, nodes: &[(Child, &[Child])], row: u8) {
        prefetch_paths(self.group, nodes, row);
        nodes.iter().for_each(|&(node, batch)| self.reuse_or_merge(node, row, batch));
    }

    /// Ends every row, and hashes the layer.
    pub(super) fn finish(mut self, hasher: &mut BatchHasher) -> Layer {
        let (root, depth) = self.close_all();
        self.into_layer(root, depth, hasher)
    }

    /// Ends the rows below the ceiling, and hashes the layer. Returns it with the nodes in the ceiling's row.
    pub(super) fn finish_part(mut self, hasher: &mut BatchHasher) -> (Layer, Vec<Child>) {
        while self.has_open_below(self.ceiling) {
            let row = self.open_rows.trailing_zeros() as u8;
            let node = self.close(row);
            self.push(node, row + 1);
        }
        let row = self.ceiling;
        let tops = self.new.open[usize::from(row)].clone();
        (self.into_layer(tops[0], row, hasher), tops)
    }

    /// The layer's `total_bytes` are its own alone.
    fn into_layer(mut self, root: Child, depth: u8, hasher: &mut BatchHasher) -> Layer {
        self.hash(hasher);
        let mut new = self.new;
        let bytes = size_of::<Layer>() + size_of_val(&new.nodes[..]) + size_of_val(&new.children[..]);
        let layer = Layer {
            nodes: new.nodes[..].into(),
            children: new.children[..].into(),
            root,
            depth,
            blocks: self.group.blocks.len(),
            total_bytes: bytes as u64,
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

    #[inline]
    fn has_open_below(&self, row: u8) -> bool {
        self.open_rows & ((1 << row) - 1) != 0
    }

    #[inline]
    fn reuse_or_merge(&mut self, node: Child, row: u8, batch: &[Child]) {
        if batch.is_empty() && !self.has_open_below(row) { self.push(node, row) } else { self.merge(node, row, batch) }
    }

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
            let is_inside = |new: &&Child| sorts_before(group, **new, child, row);
            let takes_rest = row > 0 && index == children.len();
            let count = if takes_rest { batch.len() } else { batch.iter().take_while(is_inside).count() };
            let inside;
            (inside, batch) = batch.split_at(count);
            if row == 0 {
                inside.iter().for_each(|&entry| self.push(entry, 0));
                self.push(child, 0);
            } else {
                self.reuse_or_merge(child, row, inside);
            }
        }
        batch.iter().for_each(|&entry| self.push(entry, 0));
    }

    /// Appends a child to `row`, and ends a node in this and higher rows wherever the cut rule says so.
    #[inline]
    pub(super) fn push(&mut self, mut child: Child, mut row: u8) {
        loop {
            if self.new.open.len() <= row.into() {
                self.new.open.resize_with(usize::from(row) + 1, || Vec::with_capacity(self.max_fanout));
                self.new.made.resize_with(self.new.open.len(), Vec::new);
            }
            let open = &mut self.new.open[usize::from(row)];
            open.push(child);
            self.open_rows |= 1 << row;
            if child.rank() <= row && open.len() < self.max_fanout || row == self.ceiling {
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
