//! A hash table from a key to its newest entry in a group. With it, most gets need not walk down the RS-tree.
//!
//! Invariants:
//!
//! - The states of a group at successive blocks share one table, and only the committing thread writes to it.
//! - So the table may be ahead of the state that reads it. A state trusts a slot only if the slot points into a block
//!   that the state has itself. Otherwise it searches the tree.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use colestore_runtime::prefetch;

use super::Group;
use super::entries::Entry;
use crate::block::key::HashedKey;
use crate::{Height, Params};

/// From its high bits down, a slot holds part of the key's hash (its tag), the block's index, and the entry's index in
/// that block. An empty slot is 0.
const ENTRY_BITS: u32 = 24;
const BLOCK_BITS: u32 = 18;
const TAG: u64 = !0 << (ENTRY_BITS + BLOCK_BITS);

/// Larger groups start with a table for this many entries, and double it as they grow.
const MAX_INITIAL_ENTRIES: u64 = 1 << 18;

const MAX_SEARCHED_BLOCKS: usize = 48;

pub(super) struct Lookup {
    slots: Box<[AtomicU64]>,
    /// How many blocks have been entered. If a state that is being committed has indexed fewer, the table holds blocks
    /// that a rewind has undone.
    blocks: AtomicUsize,
}

impl Lookup {
    pub(super) fn memory(&self) -> u64 {
        size_of_val(&*self.slots) as u64
    }

    /// The slots where a key may lie, in order.
    #[inline]
    fn probe(&self, hash: u64) -> impl Iterator<Item = &AtomicU64> {
        let mask = self.slots.len() - 1;
        (0..=mask).map(move |step| &self.slots[(hash as usize).wrapping_add(step) & mask])
    }
}

#[inline]
fn tag(hash: u64) -> u64 {
    (hash | 1 << 63) & TAG
}

/// The block's and the entry's index in a slot.
#[inline]
fn target(slot: u64) -> (usize, usize) {
    (((slot & !TAG) >> ENTRY_BITS) as usize, slot as usize & ((1 << ENTRY_BITS) - 1))
}

impl Group {
    #[inline]
    pub(crate) fn prefetch_lookup(&self, hash: u64) {
        self.lookup.iter().filter_map(|lookup| lookup.probe(hash).next()).for_each(prefetch);
    }

    /// The newest entry of a key at or below `height`.
    #[inline]
    pub(crate) fn get(&self, probe: HashedKey<'_>, height: Height) -> Option<Entry<'_>> {
        match self.newest(probe) {
            Some(None) => None,
            Some(Some(entry)) if entry.height() <= height => Some(entry),
            _ => self.floor(probe.key, height).filter(|entry| entry.key() == probe.key),
        }
    }

    /// The newest entry of a key. `Some(None)` means that the group has none, and `None` that only the tree can tell.
    #[inline]
    fn newest(&self, probe: HashedKey<'_>) -> Option<Option<Entry<'_>>> {
        // A proposal's own blocks are not in the table. Each has a small one of its own, but for many blocks the tree is
        // faster.
        match self.blocks.len() - self.indexed {
            0 => {}
            1..=MAX_SEARCHED_BLOCKS => {
                let mut own = (self.indexed..self.blocks.len()).rev();
                if let Some(entry) = own.find_map(|block| self.blocks[block].find(probe)) {
                    return Some(Some(entry));
                }
            }
            _ => return None,
        }
        let Some(lookup) = &self.lookup else { return Some(None) };
        for slot in lookup.probe(probe.hash).map(|slot| slot.load(Relaxed)).take_while(|&slot| slot != 0) {
            if slot & TAG == tag(probe.hash) {
                let (block, index) = Some(target(slot)).filter(|&(block, _)| block < self.indexed)?;
                let entry = self.blocks[block].entry(index);
                if entry.key() == probe.key {
                    return Some(Some(entry));
                }
            }
        }
        Some(None)
    }

    /// Takes over the table of `parent`, an earlier state of this group.
    pub(crate) fn share_lookup(&mut self, parent: &Group) {
        self.lookup = parent.lookup.clone();
        self.indexed = parent.indexed;
    }

    /// Enters the blocks that the table lacks. It makes a new table if the old one is too full, or holds blocks that a
    /// rewind has undone. Call this only on the state that is being committed.
    pub(crate) fn update_lookup(&mut self, params: &Params) {
        let is_own = |lookup: &Arc<Lookup>| lookup.blocks.load(Relaxed) == self.indexed;
        if self.indexed == self.blocks.len() && self.lookup.as_ref().is_none_or(is_own) {
            return;
        }
        let entries = self.fill().entries;
        let fits = |lookup: &Arc<Lookup>| is_own(lookup) && entries * 4 <= lookup.slots.len() as u64 * 3;
        let lookup = self.lookup.take().filter(fits).unwrap_or_else(|| {
            let expected = entries.max(u64::from(params.group_size).min(MAX_INITIAL_ENTRIES));
            let slots = (0..(expected * 3 / 2 + 2).next_power_of_two()).map(|_| AtomicU64::new(0)).collect();
            Arc::new(Lookup { slots, blocks: AtomicUsize::new(0) })
        });
        debug_assert!(self.blocks.len() <= 1 << BLOCK_BITS, "a block's index must fit in a slot");
        for owner in lookup.blocks.swap(self.blocks.len(), Relaxed)..self.blocks.len() {
            let block = &self.blocks[owner];
            block.slots.iter().filter_map(|slot| lookup.probe(slot.key_hash).next()).for_each(prefetch);
            for (index, hash) in block.slots.iter().map(|slot| slot.key_hash).enumerate() {
                let is_free_or_same = |slot: &&AtomicU64| {
                    let slot = slot.load(Relaxed);
                    let (old_block, old_index) = target(slot);
                    slot == 0
                        || slot & TAG == tag(hash)
                            && self.blocks[old_block].entry(old_index).key() == block.entry(index).key()
                };
                let slot = lookup.probe(hash).find(is_free_or_same).expect("a quarter of the slots are free");
                slot.store(tag(hash) | (owner as u64) << ENTRY_BITS | index as u64, Relaxed);
            }
        }
        self.lookup = Some(lookup);
        self.indexed = self.blocks.len();
    }
}
