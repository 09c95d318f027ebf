//! The nodes of the RS-tree, and searches in it.
//!
//! Row 0 holds the entries, sorted by key and then height. Each block adds one *layer*: new copies of the nodes on the
//! paths to its entries. These point into older layers for everything else.
//!
//! ```text
//! layer 0 (block 1)   root0 ──► [a1 b1]   [c1 d1]
//!                                  ▲
//! layer 1 (block 2)   root1 ───────┴────► [c1 c2 d1]
//! ```
//!
//! Invariants:
//!
//! - A node never changes, so each earlier root still describes the group as of its block.
//! - All entries lie at the same depth. The digest skips a node that has one child. Here such a node exists, and has
//!   its child's hash.

use std::cmp::Ordering::{Greater, Less};
use std::sync::Arc;

use colestore_proof::internal::Subtree;
use colestore_runtime::cores::give_way;
use colestore_runtime::prefetch;

use super::Group;
use super::entries::Entry;
use crate::Height;

/// A reference to an entry (in row 0) or to a node. It names the *owner*, which is the entry's block or the node's
/// layer, and an index within that.
#[derive(Clone, Copy)]
pub(super) struct Child {
    /// The head of the greatest key in this subtree, as `heads.rs` makes it.
    pub(super) head: u32,
    /// The owner's index, then the rank in the low byte.
    owner_and_rank: u32,
    pub(super) index: u32,
}

impl Child {
    #[inline]
    pub(super) fn new(head: u32, rank: u8, owner: usize, index: usize) -> Self {
        Self { head, owner_and_rank: (owner as u32) << 8 | u32::from(rank), index: index as u32 }
    }

    #[inline]
    pub(super) fn owner(self) -> usize {
        (self.owner_and_rank >> 8) as usize
    }

    #[inline]
    pub(super) fn rank(self) -> u8 {
        self.owner_and_rank as u8
    }
}

/// The order of the fields is fixed, because `Group::prefetch` fetches the first and the last.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Node {
    /// The greatest entry in this subtree.
    pub(super) last: Child,
    /// Where its `len` children start in its layer's `children`.
    pub(super) start: u32,
    pub(super) subtree: Subtree,
    pub(super) len: u8,
}

/// The nodes that one batch of blocks added, with the root of the whole tree after that batch.
///
/// A batch that several threads share adds a layer for each part, and then a last one. Only that has the tree's root.
#[derive(Clone)]
pub(super) struct Layer {
    pub(super) nodes: Arc<[Node]>,
    pub(super) children: Arc<[Child]>,
    pub(super) root: Child,
    /// The row of the root, at least 1.
    pub(super) depth: u8,
    /// How many of the group's blocks the root covers.
    pub(super) blocks: usize,
    /// The memory of this layer and all before it.
    pub(super) total_bytes: u64,
}

impl Group {
    #[inline]
    pub(super) fn entry(&self, child: Child) -> Entry<'_> {
        self.blocks[child.owner()].entry(child.index as usize)
    }

    #[inline]
    pub(super) fn node(&self, child: Child) -> &Node {
        &self.layers[child.owner()].nodes[child.index as usize]
    }

    #[inline]
    pub(super) fn children(&self, child: Child) -> &[Child] {
        let layer = &self.layers[child.owner()];
        let node = &layer.nodes[child.index as usize];
        &layer.children[node.start as usize..][..node.len.into()]
    }

    #[inline]
    pub(super) fn subtree(&self, child: Child, row: u8) -> Subtree {
        if row == 0 { self.entry(child).subtree() } else { self.node(child).subtree }
    }

    /// Starts to fetch the entry or node, which may lie across two cache lines.
    #[inline]
    pub(super) fn prefetch(&self, child: Child, row: u8) {
        if row == 0 {
            let slot = &self.blocks[child.owner()].slots[child.index as usize];
            prefetch(&slot.hash[0]);
            prefetch(&slot.rank);
        } else {
            let node = self.node(child);
            prefetch(&node.last);
            prefetch(&node.len);
        }
    }

    #[inline]
    pub(super) fn last_entry(&self, child: Child, row: u8) -> Entry<'_> {
        self.entry(if row == 0 { child } else { self.node(child).last })
    }

    /// Walks down to the first entry that has a greater key than `key`, or has that key and a height for which `before`
    /// is false. It calls `step` with each node on the way and the index of the child taken.
    ///
    /// Returns the entry just before that one.
    fn descend(
        &self,
        key: &[u8],
        before: impl Fn(Height) -> bool,
        mut step: impl FnMut(Child, usize),
    ) -> Option<Entry<'_>> {
        let top = self.layers.last()?;
        let mut node = top.root;
        let mut previous = None;
        let head = self.heads.of(key);
        for row in (0..top.depth).rev() {
            let children = self.children(node);
            let index = children.partition_point(|&child| {
                if child.head != head {
                    return child.head < head;
                }
                let last = self.last_entry(child, row);
                last.key().cmp(key).then(if before(last.height()) { Less } else { Greater }).is_lt()
            });
            previous = index.checked_sub(1).map(|index| (children[index], row)).or(previous);
            step(node, index);
            let Some(&next) = children.get(index) else { break };
            node = next;
        }
        previous.map(|(child, row)| self.last_entry(child, row))
    }

    /// The last entry at or before `(key, height)`, of any key.
    pub(super) fn floor(&self, key: &[u8], height: Height) -> Option<Entry<'_>> {
        self.descend(key, |other| other <= height, |_, _| ())
    }

    /// The last entry before `(key, height)`, of any key.
    pub(super) fn predecessor(&self, key: &[u8], height: Height) -> Option<Entry<'_>> {
        self.descend(key, |other| other < height, |_, _| ())
    }

    /// A cursor at the first entry at or after `(key, height)`.
    pub(crate) fn seek(&self, key: &[u8], height: Height) -> Cursor {
        self.cursor(key, |other| other < height)
    }

    /// A cursor at the first entry after `(key, height)`.
    pub(crate) fn seek_after(&self, key: &[u8], height: Height) -> Cursor {
        self.cursor(key, |other| other <= height)
    }

    /// A cursor at the last entry whose key is not above `key`, or at the last of all.
    pub(crate) fn seek_last(&self, key: Option<&[u8]>) -> Cursor {
        let mut cursor = key.map_or(Cursor { path: Vec::new() }, |key| self.seek_after(key, Height::MAX));
        if !cursor.path.is_empty() {
            cursor.retreat(self);
        } else if let Some(top) = self.layers.last() {
            cursor.path.push((top.root, self.children(top.root).len() - 1));
            cursor.descend_to_last(self, top.depth.into());
        }
        cursor
    }

    fn cursor(&self, key: &[u8], before: impl Fn(Height) -> bool) -> Cursor {
        let mut path = Vec::new();
        self.descend(key, before, |node, index| path.push((node, index)));
        // If every entry is before the target, the walk stops past the root's last child. That cannot happen lower
        // down, since a node is entered only if its last entry is not before the target.
        if path.last().is_some_and(|&(node, index)| index == self.children(node).len()) {
            path.clear();
        }
        Cursor { path }
    }
}

/// A position in one group's entries, in order of key and height.
pub(crate) struct Cursor {
    /// Each node from the root down to row 1, with the index of the child taken. Empty once the cursor is past the last
    /// entry.
    path: Vec<(Child, usize)>,
}

impl Cursor {
    #[inline]
    pub(crate) fn entry<'a>(&self, group: &'a Group) -> Option<Entry<'a>> {
        self.path.last().map(|&(node, index)| group.entry(group.children(node)[index]))
    }

    /// Appends the next entries to `out`, until it has at least `count` or the group ends. It never stops between two
    /// entries of one key.
    pub(crate) fn take<'a>(&mut self, group: &'a Group, count: usize, out: &mut Vec<Entry<'a>>) {
        while let Some((node, index)) = self.path.last_mut().filter(|_| out.len() < count) {
            let children = group.children(*node);
            out.extend(children[*index..].iter().map(|&child| group.entry(child)));
            *index = children.len() - 1;
            give_way(children.len() as u32);
            self.advance(group);
        }
        while let Some(next) = self.entry(group).filter(|next| out.last().is_some_and(|last| last.key() == next.key()))
        {
            out.push(next);
            self.advance(group);
        }
        touch(out.iter().map(|entry| entry.key().len() as u32));
        touch(out.iter().map(|entry| u32::from(entry.key()[0] ^ entry.value().and_then(<[u8]>::last).unwrap_or(&0))));
    }

    #[inline]
    pub(crate) fn advance(&mut self, group: &Group) {
        self.advance_to_depth(group, self.path.len());
    }

    /// Moves to the entry before. Before the first, the cursor is at the end.
    #[inline]
    pub(crate) fn retreat(&mut self, group: &Group) {
        self.retreat_to_depth(group, self.path.len());
    }

    /// Moves on, or with `reverse` back, until the entry is not one of the group's first `blocks` blocks.
    ///
    /// It passes over each subtree that is as old as those blocks, so its time follows the later entries alone.
    #[inline]
    pub(crate) fn skip_blocks(&mut self, group: &Group, blocks: usize, reverse: bool) {
        let depth = self.path.len();
        let is_old = |level: usize, (node, index): (Child, usize)| {
            let owner = group.children(node)[index].owner();
            if level + 1 == depth { owner < blocks } else { group.layers[owner].blocks <= blocks }
        };
        while blocks > 0
            && let Some(level) = (0..self.path.len()).find(|&level| is_old(level, self.path[level]))
        {
            self.path.truncate(level + 1);
            if reverse { self.retreat_to_depth(group, depth) } else { self.advance_to_depth(group, depth) }
        }
    }

    /// Moves past the child at which the path ends, to the first entry of the next.
    #[inline]
    fn advance_to_depth(&mut self, group: &Group, depth: usize) {
        while let Some((node, index)) = self.path.last_mut() {
            *index += 1;
            if *index < group.node(*node).len.into() {
                break;
            }
            self.path.pop();
        }
        while let Some(&(node, index)) = self.path.last().filter(|_| self.path.len() < depth) {
            self.path.push((group.children(node)[index], 0));
        }
    }

    #[inline]
    fn retreat_to_depth(&mut self, group: &Group, depth: usize) {
        while self.path.pop_if(|(_, index)| *index == 0).is_some() {}
        if let Some((_, index)) = self.path.last_mut() {
            *index -= 1;
        }
        self.descend_to_last(group, depth);
    }

    /// Extends the path to `depth` nodes, through the last child of each.
    #[inline]
    fn descend_to_last(&mut self, group: &Group, depth: usize) {
        while let Some(&(node, index)) = self.path.last().filter(|_| self.path.len() < depth) {
            let child = group.children(node)[index];
            self.path.push((child, usize::from(group.node(child).len) - 1));
        }
    }
}

/// Reads scattered memory in one tight loop, so that the cache misses overlap instead of coming one by one later.
#[inline]
pub(super) fn touch(words: impl Iterator<Item = u32>) {
    std::hint::black_box(words.fold(0, |sum, word| sum ^ word));
}
