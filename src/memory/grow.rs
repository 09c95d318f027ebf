//! Adds a batch of entries to the RS-tree: cuts the affected rows anew, then hashes them row by row in lanes.
//!
//! An old node is kept if no new entry falls inside it and the new tree has a cut just before it. The cut rule looks
//! no further back than that, so the result is the tree that one pass over all entries would give.

use colestore_proof::internal::{Domain, Subtree, node_message};

use super::Group;
use super::tree::{Child, Layer, Node, short_head};
use crate::Params;
use crate::lanes::Lanes;

/// The layer that covers the blocks of `group` that its last layer does not.
pub(super) fn grow(group: &Group, params: &Params, lanes: &mut Lanes) -> Layer {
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

    let expected_nodes = if top.is_some() { 4 * batch.len().min(1 << 14) + 8 } else { batch.len() / 2 };
    let mut cutter = Cutter {
        group,
        max_fanout: params.max_chunk_fanout as usize,
        owner: group.layers.len(),
        nodes: Vec::with_capacity(expected_nodes),
        children: Vec::with_capacity(7 * expected_nodes),
        open: Vec::new(),
        open_rows: 0,
        made: Vec::new(),
    };
    match top {
        Some(top) => cutter.merge(top.root, top.depth, &batch),
        None => batch.iter().for_each(|&entry| cutter.push(entry, 0)),
    }
    let (root, depth) = cutter.close_all();
    cutter.hash(lanes);
    let bytes = size_of::<Layer>() + size_of_val(&cutter.nodes[..]) + size_of_val(&cutter.children[..]);
    Layer {
        nodes: cutter.nodes.into(),
        children: cutter.children.into(),
        root,
        depth,
        blocks: group.blocks.len(),
        total_bytes: top.map_or(0, |top| top.total_bytes) + bytes as u64,
    }
}

struct Cutter<'a> {
    group: &'a Group,
    max_fanout: usize,
    /// The index that the new layer will have.
    owner: usize,
    nodes: Vec<Node>,
    children: Vec<Child>,
    /// For each row, the children since its last cut.
    open: Vec<Vec<Child>>,
    /// Bit `r` is set if `open[r]` has children.
    open_rows: u128,
    /// For each row, the new nodes whose children lie in it.
    made: Vec<Vec<u32>>,
}

impl Cutter<'_> {
    /// Passes on the old `node` of `row`, with the new entries that sort inside or before it.
    fn merge(&mut self, node: Child, row: u8, mut batch: &[Child]) {
        let group = self.group;
        let children = group.children(node);
        let row = row - 1;
        for (index, &child) in children.iter().enumerate() {
            // A new entry is higher than any old one, so it sorts after an equal key.
            let sorts_before = |new: &&Child| {
                new.head < child.head
                    || new.head == child.head && group.entry(**new).key() < group.last_entry(child, row).key()
            };
            let takes_rest = row > 0 && index + 1 == children.len();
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

    #[inline]
    fn push(&mut self, mut child: Child, mut row: u8) {
        loop {
            if self.open.len() <= row.into() {
                self.open.resize_with(usize::from(row) + 1, || Vec::with_capacity(self.max_fanout));
                self.made.resize_with(self.open.len(), Vec::new);
            }
            let open = &mut self.open[usize::from(row)];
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
        let open = &mut self.open[usize::from(row)];
        let last = open[open.len() - 1];
        self.made[usize::from(row)].push(self.nodes.len() as u32);
        let subtree = Subtree { level: row + 1, rank: last.rank(), ..Subtree::default() };
        self.nodes.push(Node { subtree, start: self.children.len() as u32, len: open.len() as u8, last });
        self.children.append(open);
        self.open_rows &= !(1 << row);
        Child::new(last.head, last.rank(), self.owner, self.nodes.len() - 1)
    }

    /// Ends every row, and returns the root and its row.
    fn close_all(&mut self) -> (Child, u8) {
        loop {
            let row = self.open_rows.trailing_zeros() as u8;
            if let ([root], true) = (&self.open[usize::from(row)][..], row > 0 && self.open_rows == 1 << row) {
                return (*root, row);
            }
            let node = self.close(row);
            self.push(node, row + 1);
        }
    }

    fn hash(&mut self, lanes: &mut Lanes) {
        let mut subtrees = Vec::with_capacity(self.max_fanout);
        for (row, made) in (0..).zip(&self.made) {
            for &index in made {
                let node = &self.nodes[index as usize];
                let children = &self.children[node.start as usize..][..node.len.into()];
                let mut last = node.last;
                subtrees.clear();
                subtrees.extend(children.iter().map(|&child| {
                    if row == 0 {
                        return self.group.entry(child).subtree();
                    }
                    let is_new = child.owner() == self.owner;
                    let below = if is_new { &self.nodes[child.index as usize] } else { self.group.node(child) };
                    last = below.last;
                    below.subtree
                }));
                let node = &mut self.nodes[index as usize];
                node.last = last;
                match subtrees[..] {
                    [only] => node.subtree = only,
                    _ => lanes.push(Domain::Node, |out| node_message(out, row + 1, subtrees.iter().copied())),
                }
            }
            let mut hashes = lanes.finish().iter();
            for &index in made {
                let node = &mut self.nodes[index as usize];
                if node.len > 1 {
                    node.subtree.hash = *hashes.next().expect("one hash for each message");
                }
            }
        }
    }
}
