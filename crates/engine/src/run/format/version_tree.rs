//! Builds version trees from their items. It builds many at a time, so that their nodes can be hashed as one batch.
//!
//! A pruned store and an archive must get the same root when they later merge a key's trees. So a subtree may be pruned
//! only if it is *settled*, which means that no merge can reshape it. A merge joins the lists of versions and cuts them
//! again, so it could change a subtree at either end:
//!
//! ```text
//! versions   v1 v2 | v3 v4 v5 | v6 v7      `|` is a cut, after a version of rank 1
//!            ─────   ────────   ─────
//!            older   settled    newer versions
//!            versions           may join it
//!            may join it
//! ```
//!
//! - Its end is fixed if the cut rule ended it, and not the end of the list.
//! - Its start is fixed if some earlier entry has a rank of at least its level. From that entry on, the cuts of this
//!   level and below do not depend on anything older. The start of the oldest run serves too, since nothing is older.
//!
//! There is one more condition. The cut rule also ends a node that is full, but a hash does not show that a node is
//! full. So a subtree at the very end of its tree is settled only if its rank ended it. Otherwise a forged snapshot
//! file could pass off an unfinished subtree as settled, and the next merge would give a wrong digest.

use std::ops::Range;

use colestore_proof::internal::{Domain, Hash, Subtree, entry_message, node_message, rank};

use super::item::{Item, Items, Place, Stored, VersionFiles};
use crate::hash::batch::BatchHasher;
use crate::{Height, Params, Result};

/// The `anchor` of a tree in the oldest run. Nothing will ever be merged in before it, so it counts as above every
/// rank.
pub(crate) const CHAIN_START: u8 = u8::MAX;

pub(crate) struct Node {
    pub(crate) subtree: Subtree,
    pub(crate) kind: Kind,
    /// The highest rank of any version before this subtree. Its start is fixed if this is at least its level.
    pub(crate) anchor: u8,
    /// It ended by the cut rule, not because the versions ran out.
    pub(crate) complete: bool,
    /// It holds the tree's last version.
    at_end: bool,
    /// No readable height needs any version in it.
    pub(crate) expired: bool,
    /// The lowest and highest height of its versions that have not expired.
    pub(crate) heights: Option<(Height, Height)>,
}

#[derive(Clone, Copy)]
pub(crate) enum Kind {
    /// An index in `Items::list`.
    Item(u32),
    /// A range of `VersionTrees::children`.
    Inner(u32, u8),
}

impl Node {
    /// Whether it has expired and is settled, so that its hash can replace it for good.
    pub(crate) fn is_prunable(&self) -> bool {
        let Subtree { level, rank, .. } = self.subtree;
        self.expired && self.complete && self.anchor >= level && (!self.at_end || rank >= level)
    }
}

/// What a tree is built for, which decides the stored subtrees to open.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    /// To write it out, leaving out what no read at `floor` or above needs. It is an error if the input has a pruned
    /// subtree that may not be pruned.
    Prune { floor: Height },
    /// To put the versions from height `low` to `high` in a proof.
    Show { low: Height, high: Height },
}

/// One tree to build.
pub(crate) struct TreeSpec<'a> {
    pub(crate) key: &'a [u8],
    pub(crate) items: Range<usize>,
    /// The height of the version after the items.
    pub(crate) next: Height,
    pub(crate) anchor: u8,
    pub(crate) purpose: Purpose,
}

/// The nodes of a batch of trees, and the state of the tree that is being cut.
pub(crate) struct VersionTrees {
    params: Params,
    pub(crate) nodes: Vec<Node>,
    children: Vec<u32>,
    /// For each row, the children since its last cut.
    open: Vec<Vec<u32>>,
    /// Bit `r` is set if `open[r]` has children.
    open_rows: u128,
    /// For each row, the unhashed nodes whose children lie in it.
    made: Vec<Vec<u32>>,
    anchor: u8,
    /// Hashes the inner nodes, and the versions of the stored subtrees that have to be loaded.
    hasher: BatchHasher,
}

/// Queues the hashes of the versions among `items[range]`, which `VersionTrees::cut` needs.
#[inline]
pub(crate) fn hash_versions(hasher: &mut BatchHasher, params: &Params, key: &[u8], items: &Items, range: Range<usize>) {
    for item in &items.list[range] {
        if let Item::Version(height, value) = item {
            let value = items.hashed(params.hash, value);
            hasher.push(value.domain(), |out| entry_message(out, key, *height, &value));
        }
    }
}

impl VersionTrees {
    pub(crate) fn new(params: &Params) -> Self {
        Self {
            params: *params,
            nodes: Vec::new(),
            children: Vec::new(),
            open: Vec::new(),
            open_rows: 0,
            made: Vec::new(),
            anchor: 0,
            hasher: BatchHasher::new(params.hash),
        }
    }

    pub(crate) fn clear(&mut self) {
        self.nodes.clear();
        self.children.clear();
    }

    pub(crate) fn children(&self, start: u32, len: u8) -> &[u32] {
        &self.children[start as usize..][..len.into()]
    }

    /// Cuts a non-empty list of items into a tree and returns its root. Inner nodes get their hashes from `hash`.
    pub(crate) fn cut(
        &mut self,
        tree: &TreeSpec<'_>,
        items: &mut Items,
        hashes: &mut std::slice::Iter<'_, Hash>,
        files: &mut impl VersionFiles,
    ) -> Result<u32> {
        debug_assert!(!tree.items.is_empty(), "a tree needs an item");
        self.anchor = tree.anchor;
        self.add(tree, true, items, hashes, files)?;
        loop {
            let row = self.open_rows.trailing_zeros() as u8;
            if let ([root], true) = (&self.open[usize::from(row)][..], self.open_rows == 1 << row) {
                let root = *root;
                self.open[usize::from(row)].clear();
                self.open_rows = 0;
                return Ok(root);
            }
            let node = self.close(row, false);
            self.enter(node, row + 1);
        }
    }

    /// Cuts and hashes a single tree, and returns its root.
    pub(crate) fn build(
        &mut self,
        tree: &TreeSpec<'_>,
        items: &mut Items,
        files: &mut impl VersionFiles,
    ) -> Result<u32> {
        hash_versions(&mut self.hasher, &self.params, tree.key, items, tree.items.clone());
        let hashes = self.hasher.finish().to_vec();
        let root = self.cut(tree, items, &mut hashes.iter(), files)?;
        self.hash();
        Ok(root)
    }

    /// Feeds the items to the cut rule. `ends_tree` says that no item of the tree follows them.
    fn add(
        &mut self,
        tree: &TreeSpec<'_>,
        ends_tree: bool,
        items: &mut Items,
        hashes: &mut std::slice::Iter<'_, Hash>,
        files: &mut impl VersionFiles,
    ) -> Result<()> {
        for index in tree.items.clone() {
            // `next` is the height of the following version. If that is pruned it lies below the floor, so 0 will do.
            let next = match index + 1 < tree.items.end {
                true => items.list[index + 1].heights().map_or(0, |(first, _)| first),
                false => tree.next,
            };
            // A version expires only when the next one is below the floor too. The last version below the floor stays,
            // since it is the key's value at the floor, and a proof shows it as the left neighbour of a range.
            let expired = matches!(tree.purpose, Purpose::Prune { floor } if next < floor);
            let item = &items.list[index];
            let subtree = match *item {
                Item::Version(..) => {
                    let hash = *hashes.next().expect("one hash for each version");
                    Subtree { level: 0, rank: rank(&hash, self.params.chunk_fanout), hash }
                }
                Item::Pruned(subtree) | Item::Stored(Stored { subtree, .. }) => subtree,
            };
            let kind = Kind::Item(index as u32);
            let heights = item.heights().filter(|_| !expired);
            let at_end = ends_tree && index + 1 == tree.items.end;
            let node = Node { subtree, kind, anchor: self.anchor, complete: true, at_end, expired, heights };
            // A subtree keeps its shape only if it starts at a cut in every row below its level.
            let fits = self.open_rows & ((1 << subtree.level) - 1) == 0;
            match *item {
                Item::Stored(stored) if !fits || tree.purpose.opens(&stored, &node) => {
                    let inner = TreeSpec { items: items.load_stored(files, &stored)?, next, ..*tree };
                    hash_versions(&mut self.hasher, &self.params, tree.key, items, inner.items.clone());
                    let hashes = self.hasher.finish().to_vec();
                    self.add(&inner, at_end, items, &mut hashes.iter(), files)?;
                }
                Item::Pruned(_) if !fits || matches!(tree.purpose, Purpose::Prune { .. }) && !node.is_prunable() => {
                    return Err(
                        files.damaged(Place { input: 0, offset: 0 }, "versions that are still needed are pruned")
                    );
                }
                _ => {
                    self.anchor = self.anchor.max(subtree.rank);
                    self.nodes.push(node);
                    self.push(self.nodes.len() as u32 - 1, subtree.level);
                }
            }
        }
        Ok(())
    }

    /// Appends a node to `row`, and ends a node in this and higher rows wherever the cut rule says so.
    #[inline]
    fn push(&mut self, mut node: u32, mut row: u8) {
        let rank = self.nodes[node as usize].subtree.rank;
        while self.enter(node, row) == self.params.max_chunk_fanout as usize || rank > row {
            node = self.close(row, true);
            row += 1;
        }
    }

    /// Appends a node to the open children of `row`, and returns how many those now are.
    #[inline]
    fn enter(&mut self, node: u32, row: u8) -> usize {
        if self.open.len() <= row.into() {
            self.open.resize_with(usize::from(row) + 1, Vec::new);
            self.made.resize_with(self.open.len(), Vec::new);
        }
        self.open_rows |= 1 << row;
        let open = &mut self.open[usize::from(row)];
        open.push(node);
        open.len()
    }

    /// Makes one subtree of the open children of `row`. `complete` says that the cut rule ended it.
    fn close(&mut self, row: u8, complete: bool) -> u32 {
        self.open_rows &= !(1 << row);
        let open = &mut self.open[usize::from(row)];
        if let [only] = open[..] {
            open.clear();
            return only;
        }
        let (first, last) = (&self.nodes[open[0] as usize], &self.nodes[open[open.len() - 1] as usize]);
        let lowest = open.iter().find_map(|&child| self.nodes[child as usize].heights);
        debug_assert!(open.len() <= self.params.max_chunk_fanout as usize, "a full node must be cut");
        let node = Node {
            subtree: Subtree { level: row + 1, rank: last.subtree.rank, ..Subtree::default() },
            kind: Kind::Inner(self.children.len() as u32, open.len() as u8),
            anchor: first.anchor,
            complete,
            at_end: last.at_end,
            expired: last.expired,
            heights: lowest.zip(last.heights).map(|(lowest, highest)| (lowest.0, highest.1)),
        };
        self.children.append(open);
        self.made[usize::from(row)].push(self.nodes.len() as u32);
        self.nodes.push(node);
        self.nodes.len() as u32 - 1
    }

    /// Hashes the inner nodes that were made since the last call, from the lowest row up.
    pub(crate) fn hash(&mut self) {
        for made in &mut self.made {
            for &index in made.iter() {
                let node = &self.nodes[index as usize];
                if let Kind::Inner(start, len) = node.kind {
                    let children = self.children[start as usize..][..len.into()].iter();
                    let subtrees = children.map(|&child| self.nodes[child as usize].subtree);
                    self.hasher.push(Domain::Node, |out| node_message(out, node.subtree.level, subtrees));
                }
            }
            for (index, hash) in made.drain(..).zip(self.hasher.finish()) {
                self.nodes[index as usize].subtree.hash = *hash;
            }
        }
    }
}

impl Purpose {
    /// Whether a stored subtree's record must be loaded, to prune or to show a part of it.
    fn opens(self, stored: &Stored, node: &Node) -> bool {
        match self {
            Self::Prune { floor } => stored.first < floor && !node.is_prunable(),
            Self::Show { low, high } => stored.first <= high && low <= stored.last,
        }
    }
}
