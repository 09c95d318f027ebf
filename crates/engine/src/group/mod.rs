//! A group: the entries of the newest blocks, in memory. It is the memtable of this LSM tree, and its RS-tree is the
//! Merkle search tree over those entries.
//!
//! A `Group` value is the group as of one block. Cloning it is cheap, and adding a block to the clone leaves the
//! original as it was. Snapshots, proposals and rewinds all rely on that.
//!
//! Invariants:
//!
//! - Blocks are added in order of height.
//! - The RS-tree's root depends only on the set of entries, however they were batched.

mod cutter;
mod entries;
mod grow;
mod heads;
mod list;
mod lookup;
mod prove;
mod tree;

use std::sync::Arc;

use colestore_proof::internal::{Hash, Link};

pub(crate) use self::entries::{Entries, Entry, Fill};
use self::heads::Heads;
use self::list::List;
use self::lookup::Lookup;
pub(crate) use self::tree::Cursor;
use self::tree::Layer;
use crate::block::record::BlockRecord;
use crate::block::writes::Writes;
use crate::context::StoreContext;
use crate::hash::batch::BatchHasher;
use crate::{Digest, Height, Params};

/// The most memory that the RS-tree's layers may take for each entry.
///
/// Random ranks need less. A writer who grinds ranks can make every block copy much of the tree. The old layers are
/// then dropped and the tree is built afresh, so that going back to an earlier block costs a rebuild.
const MAX_TREE_BYTES_PER_ENTRY: u64 = 2048;

/// A rebuilt group keeps a root after about this many entries, so that going back to any of its blocks hashes no more.
const ENTRIES_PER_REBUILT_ROOT: u64 = 2048;

/// A group as of one block.
#[derive(Clone)]
pub struct Group {
    /// The digest before the group's first block.
    parent: Digest,
    /// The record of each block that has writes or metadata.
    records: List<BlockRecord>,
    /// The non-empty blocks.
    blocks: List<Entries>,
    /// The RS-tree. Each layer has the nodes that one batch of blocks added.
    layers: List<Layer>,
    heads: Arc<Heads>,
    lookup: Option<Arc<Lookup>>,
    /// How many of `blocks` are in `lookup`.
    indexed: usize,
}

impl Group {
    /// An empty group that follows the block with digest `parent`.
    pub fn new(parent: Digest) -> Self {
        Self {
            parent,
            records: List::default(),
            blocks: List::default(),
            layers: List::default(),
            heads: Arc::default(),
            lookup: None,
            indexed: 0,
        }
    }

    /// Rebuilds a group from stored blocks, oldest first. Gives `None` if their writes are not those of their records.
    pub(crate) fn assemble(
        context: &StoreContext,
        parent: Digest,
        blocks: impl IntoIterator<Item = (BlockRecord, Writes)>,
    ) -> Option<Self> {
        let params = &context.params;
        let mut hasher = BatchHasher::new(context.params.hash);
        let mut group = Self::new(parent);
        let mut entries_in_tree = 0;
        for (record, writes) in blocks {
            let entries = (writes.count > 0).then(|| Entries::new(writes, params, context.seed, &mut hasher));
            let fingerprint = entries.as_ref().map(|entries| entries.fingerprint(params.hash));
            if fingerprint != record.summary.map(|summary| summary.fingerprint) {
                return None;
            }
            entries.into_iter().for_each(|entries| group.push_entries(entries, params));
            group.push_record(record);
            if group.fill().entries - entries_in_tree >= ENTRIES_PER_REBUILT_ROOT {
                group.update_tree(params, &mut hasher);
                entries_in_tree = group.fill().entries;
            }
        }
        group.update_tree(params, &mut hasher);
        group.update_lookup(params);
        Some(group)
    }

    /// Adds a non-empty block above all others. Call `update_tree` before the next read.
    pub(crate) fn push_entries(&mut self, mut entries: Entries, params: &Params) {
        let Writes { height, count, bytes, .. } = entries.writes;
        debug_assert!(self.blocks.last().is_none_or(|newest| newest.writes.height < height), "heights must rise");
        entries.total = self.fill().after(height, count, bytes, params).0;
        if self.blocks.len() == 0 {
            self.heads = Arc::new(Heads::for_block(&entries));
        }
        self.blocks.push(entries);
    }

    pub(crate) fn push_record(&mut self, record: BlockRecord) {
        if record.summary.is_some() || !record.metadata.is_empty() {
            self.records.push(record);
        }
    }

    /// Adds the blocks that were pushed since the last call to the RS-tree, as one batch.
    pub(crate) fn update_tree(&mut self, params: &Params, hasher: &mut BatchHasher) {
        if self.layers.last().map_or(0, |top| top.blocks) < self.blocks.len() {
            self.grow_tree(params, hasher, || ());
        }
    }

    /// Adds a non-empty block, to the RS-tree too. Returns its fingerprint.
    pub(crate) fn add_entries(&mut self, entries: Entries, params: &Params, hasher: &mut BatchHasher) -> Hash {
        self.push_entries(entries.clone(), params);
        self.grow_tree(params, hasher, || entries.fingerprint(params.hash))
    }

    fn grow_tree<R>(&mut self, params: &Params, hasher: &mut BatchHasher, beside: impl FnOnce() -> R) -> R {
        if self.tree_bytes() > self.fill().entries * MAX_TREE_BYTES_PER_ENTRY + (1 << 20) {
            self.layers = List::default();
        }
        grow::grow(self, params, hasher, beside)
    }

    /// Hashes a non-empty block into the RS-tree and returns the new root: the commit path's work, for benchmarks.
    pub fn apply(&mut self, writes: Writes, params: &Params, hasher: &mut BatchHasher) -> Option<[u8; 32]> {
        self.push_entries(Entries::new(writes, params, 0, hasher), params);
        self.update_tree(params, hasher);
        self.link().map(|link| link.root)
    }

    /// The state at the end of block `height`.
    pub(crate) fn at(&self, height: Height, params: &Params, hasher: &mut BatchHasher) -> Self {
        let mut group = self.clone();
        let blocks = self.blocks.partition_point(|block| block.writes.height <= height);
        group.records.truncate(self.records.partition_point(|record| record.height <= height));
        group.blocks.truncate(blocks);
        group.layers.truncate(self.layers.partition_point(|layer| layer.blocks <= blocks));
        group.indexed = self.indexed.min(blocks);
        group.update_tree(params, hasher);
        group
    }

    pub(crate) fn fill(&self) -> Fill {
        self.blocks.last().map_or_else(Fill::default, |block| block.total)
    }

    /// What the digest's hash chain says of this group, or `None` if it has no entries.
    pub(crate) fn link(&self) -> Option<Link> {
        let top = self.layers.last()?;
        let newest = self.blocks.last()?;
        debug_assert_eq!(top.blocks, self.blocks.len(), "the RS-tree must cover every block");
        let root = self.node(top.root).subtree.hash;
        Some(Link {
            level: 0,
            count: newest.total.entries,
            first: newest.total.first?,
            last: newest.writes.height,
            root,
        })
    }

    pub(crate) fn parent(&self) -> Digest {
        self.parent
    }

    /// The digest after the group's last block.
    pub(crate) fn digest(&self) -> Digest {
        self.records.last().map_or(self.parent, |record| record.digest)
    }

    /// The record of a height that this group covers.
    pub(crate) fn record(&self, height: Height) -> BlockRecord {
        match self.records.partition_point(|record| record.height <= height).checked_sub(1) {
            Some(index) if self.records[index].height == height => self.records[index].clone(),
            Some(index) => BlockRecord::blank(height, self.records[index].digest),
            None => BlockRecord::blank(height, self.parent),
        }
    }

    pub(crate) fn records(&self) -> impl Iterator<Item = &BlockRecord> {
        self.records.iter()
    }

    /// The record of the newest non-empty block, with the digest before it.
    pub(crate) fn last_change(&self) -> Option<(Digest, BlockRecord)> {
        let height = self.blocks.last()?.writes.height;
        let parent = height.checked_sub(1).map_or(self.parent, |before| self.record(before).digest);
        Some((parent, self.record(height)))
    }

    /// The entries of one of its non-empty blocks, which are numbered from 0, without the first `skip`.
    pub(crate) fn entries_of_block(&self, block: usize, skip: usize) -> Option<impl Iterator<Item = Entry<'_>>> {
        let entries = (block < self.blocks.len()).then(|| &self.blocks[block])?;
        Some((skip..entries.slots.len()).map(|index| entries.entry(index)))
    }

    /// How many of its non-empty blocks lie at or below `height`, or `None` if all do.
    pub(crate) fn blocks_to_skip(&self, height: Option<Height>) -> Option<usize> {
        Some(self.blocks.partition_point(|block| Some(block.writes.height) <= height))
            .filter(|&old| old < self.blocks.len())
    }

    /// The writes of a height that this group covers.
    pub(crate) fn writes(&self, height: Height) -> Writes {
        let index = self.blocks.partition_point(|block| block.writes.height < height);
        let found = (index < self.blocks.len()).then(|| &self.blocks[index].writes);
        found.filter(|writes| writes.height == height).cloned().unwrap_or(Writes { height, ..Writes::default() })
    }

    /// The number of empty blocks that have a record, which they do for their metadata.
    #[inline]
    pub(crate) fn empty_record_count(&self) -> u64 {
        (self.records.len() - self.blocks.len()) as u64
    }

    /// Drops the records of the empty blocks up to `height`, whose metadata the caller has stored.
    pub(crate) fn forget_empty_blocks(&mut self, height: Height) {
        let mut kept = List::default();
        for record in self.records.iter().filter(|record| record.summary.is_some() || record.height > height) {
            kept.push(record.clone());
        }
        self.records = kept;
    }

    /// About the length of its blocks in one log record.
    pub(crate) fn log_bytes(&self) -> u64 {
        self.fill().log_bytes(self.records.len())
    }

    /// The memory that this state keeps alive, in bytes.
    pub(crate) fn memory(&self) -> u64 {
        let fill = self.fill();
        let per_block =
            (self.records.len() * size_of::<BlockRecord>() + self.blocks.len() * size_of::<Entries>()) as u64;
        let lookup = self.lookup.as_ref().map_or(0, |lookup| lookup.memory());
        fill.bytes + fill.entries * (size_of::<entries::Slot>() as u64 + 6) + per_block + self.tree_bytes() + lookup
    }

    fn tree_bytes(&self) -> u64 {
        self.layers.last().map_or(0, |top| top.total_bytes)
    }
}
