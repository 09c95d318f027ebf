//! The nodes of the RS-tree, and searches in it.
//!
//! Nodes never change. A block adds one layer with the nodes on its paths, which refer to older layers for the rest,
//! so every earlier root stays whole. All entries lie at the same depth: a chunk of one child is a node here too,
//! though it keeps that child's hash.

use std::cmp::Ordering::{Greater, Less};
use std::sync::Arc;

use colestore_proof::internal::Subtree;
use colestore_runtime::cores::give_way;
use colestore_runtime::prefetch;

use super::Group;
use super::entries::Entry;
use crate::Height;
use crate::block::key::head;

/// An entry (in row 0) or a node: the block or layer that holds it, and its index there.
#[derive(Clone, Copy)]
pub(super) struct Child {
    /// The first bytes of the last key beneath.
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

#[inline]
pub(super) fn short_head(key: &[u8]) -> u32 {
    (head(key) >> 32) as u32
}

/// In this order, for `Group::prefetch`.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Node {
    /// The last entry beneath.
    pub(super) last: Child,
    /// Its children, in its layer's `children`.
    pub(super) start: u32,
    pub(super) subtree: Subtree,
    pub(super) len: u8,
}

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

    /// Descends to the first entry whose key and height are not `before`, telling `step` each node and the index taken.
    /// Returns the entry before that one.
    fn descend(
        &self,
        key: &[u8],
        before: impl Fn(Height) -> bool,
        mut step: impl FnMut(Child, usize),
    ) -> Option<Entry<'_>> {
        let top = self.layers.last()?;
        let (mut node, mut previous, head) = (top.root, None, short_head(key));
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

    fn cursor(&self, key: &[u8], before: impl Fn(Height) -> bool) -> Cursor {
        let mut path = Vec::new();
        self.descend(key, before, |node, index| path.push((node, index)));
        // Only the root can be passed altogether: any other node was entered because its last entry is not before.
        if path.last().is_some_and(|&(node, index)| index == self.children(node).len()) {
            path.clear();
        }
        Cursor { path }
    }
}

/// A position in one group's entries, in order of key and height.
pub(crate) struct Cursor {
    /// From the root down to row 1; empty at the end.
    path: Vec<(Child, usize)>,
}

impl Cursor {
    #[inline]
    pub(crate) fn entry<'a>(&self, group: &'a Group) -> Option<Entry<'a>> {
        self.path.last().map(|&(node, index)| group.entry(group.children(node)[index]))
    }

    /// Appends the next entries to `out`: at least `count` unless the group ends, and all of the last key's.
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
        let depth = self.path.len();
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
}

/// Reads scattered memory in one tight loop, so that the cache misses overlap instead of coming one by one later.
#[inline]
pub(super) fn touch(words: impl Iterator<Item = u32>) {
    std::hint::black_box(words.fold(0, |sum, word| sum ^ word));
}
