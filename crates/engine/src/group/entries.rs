//! One block's entries in a group: its writes, each with its hash and rank.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use colestore_proof::internal::{Hash, Subtree, Value, ZERO, entry_message, rank, writes_hash};

use crate::block::key::HashedKey;
use crate::block::writes::Writes;
use crate::hash::batch::BatchHasher;
use crate::{HashFunction, Height, Params};

/// Any value may keep a block of this size alive, as one from a run keeps its page.
const MAX_SHARED_BLOCK: usize = 8 << 10;

/// The entries of one non-empty block.
#[derive(Clone)]
pub(crate) struct Entries {
    pub(crate) writes: Writes,
    /// One for each write, in key order.
    pub(super) slots: Arc<[Slot]>,
    /// Finds a key while the block is only proposed, and so is not in the group's lookup table.
    by_hash: Arc<OnceLock<Box<[u32]>>>,
    /// The group's totals up to and including this block.
    pub(super) total: Fill,
}

/// How much a group holds.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Fill {
    pub(crate) entries: u64,
    pub(crate) bytes: u64,
    /// The lowest height of its entries.
    pub(crate) first: Option<Height>,
}

/// A group is sealed by a block this far above its first, so that a quiet chain does not keep a long log.
const MAX_SPAN: u64 = 1 << 16;

impl Fill {
    /// The fill after a non-empty block, and whether that block seals the group.
    pub(crate) fn after(self, height: Height, entries: u64, bytes: u64, params: &Params) -> (Self, bool) {
        let first = self.first.unwrap_or(height);
        let entries = self.entries.saturating_add(entries);
        let bytes = self.bytes.saturating_add(bytes);
        let seals =
            entries >= params.group_size.into() || bytes >= params.group_bytes.into() || height - first >= MAX_SPAN;
        (Self { entries, bytes, first: Some(first) }, seals)
    }

    /// About the length in one log record of a group with this fill, and this many blocks that have a record.
    pub(crate) fn log_bytes(self, blocks: usize) -> u64 {
        // Each entry has two lengths. Each block has a height, three counts, a summary and some metadata.
        self.bytes.saturating_add(self.entries.saturating_mul(3)).saturating_add(128 * blocks as u64)
    }

    /// How full the group is. At 1 it is sealed.
    pub(crate) fn share(self, params: &Params) -> f64 {
        (self.entries as f64 / f64::from(params.group_size)).max(self.bytes as f64 / f64::from(params.group_bytes))
    }
}

/// One entry's hashes and rank, and where its key and value lie in the block's writes.
///
/// The order of the fields is fixed, because `Group::prefetch` fetches the first and the last.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Slot {
    pub(super) hash: Hash,
    pub(super) key_hash: u64,
    start: u32,
    /// 0 for a delete, else the value's length plus one.
    code: u32,
    key_len: u16,
    pub(super) rank: u8,
}

impl Slot {
    const EMPTY: Self = Self { hash: ZERO, key_hash: 0, start: 0, code: 0, key_len: 0, rank: 0 };
}

impl Entries {
    /// Hashes the writes. `seed` is the store's seed for key hashes.
    pub(crate) fn new(writes: Writes, params: &Params, seed: u64, hasher: &mut BatchHasher) -> Self {
        let count = writes.count as usize;
        let mut slots: Arc<[Slot]> = std::iter::repeat_n(Slot::EMPTY, count).collect();
        let unfilled = Arc::get_mut(&mut slots).expect("nobody else has the slots yet");
        match hasher.share(count) {
            None => fill_slots(unfilled, &writes, 0, params, seed, hasher),
            Some((workers, parts)) => {
                let part_len = count.div_ceil(parts);
                workers.map(unfilled.chunks_mut(part_len).zip(writes.offsets().step_by(part_len)), |(part, start)| {
                    fill_slots(part, &writes, start, params, seed, &mut BatchHasher::new(params.hash));
                });
            }
        }
        Self { writes, slots, by_hash: Arc::default(), total: Fill::default() }
    }

    pub(crate) fn fingerprint(&self, function: HashFunction) -> Hash {
        writes_hash(function, self.slots.iter().map(|slot| slot.hash))
    }

    #[inline]
    pub(super) fn entry(&self, index: usize) -> Entry<'_> {
        Entry { block: self, slot: &self.slots[index] }
    }

    /// Looks for a key in a table that is made at the first call.
    #[inline]
    pub(super) fn find(&self, key: HashedKey<'_>) -> Option<Entry<'_>> {
        let table = self.by_hash.get_or_init(|| table_by_hash(&self.slots));
        let places = (0..).map(|step| table[(key.hash as usize).wrapping_add(step) & (table.len() - 1)]);
        let alike = places.take_while(|&place| place != 0).filter(|place| place >> INDEX_BITS == tag(key.hash));
        let mut entries = alike.map(|place| self.entry((place % (1 << INDEX_BITS)) as usize - 1));
        entries.find(|entry| entry.key() == key.key)
    }
}

/// A block has fewer writes than fit in this many bits.
const INDEX_BITS: u32 = 24;

#[inline]
fn tag(hash: u64) -> u32 {
    (hash >> (u32::BITS + INDEX_BITS)) as u32
}

/// A hash table, in which each place is 0, or has an entry's tag and its index plus one.
fn table_by_hash(slots: &[Slot]) -> Box<[u32]> {
    let mut table = vec![0; (slots.len() * 2).next_power_of_two()];
    let mask = table.len() - 1;
    for (slot, index) in slots.iter().zip(1..) {
        let mut at = slot.key_hash as usize & mask;
        while table[at] != 0 {
            at = (at + 1) & mask;
        }
        table[at] = tag(slot.key_hash) << INDEX_BITS | index;
    }
    table.into()
}

/// Hashes a write for each slot, as one batch, starting with the one at `offset` in the block's data.
fn fill_slots(
    slots: &mut [Slot],
    writes: &Writes,
    offset: usize,
    params: &Params,
    seed: u64,
    hasher: &mut BatchHasher,
) {
    for (slot, (key, value)) in slots.iter_mut().zip(writes.iter_from(offset)) {
        let hashed = Value::new(params.hash, value);
        hasher.push(hashed.domain(), |out| entry_message(out, key, writes.height, &hashed));
        slot.key_hash = HashedKey::new(key, seed).hash;
        slot.start = (key.as_ptr().addr() - writes.data.as_ptr().addr()) as u32;
        slot.code = hashed.parts().0;
        slot.key_len = key.len() as u16;
    }
    for (slot, hash) in slots.iter_mut().zip(hasher.finish()) {
        slot.hash = *hash;
        slot.rank = rank(hash, params.chunk_fanout);
    }
}

/// One version of one key.
#[derive(Clone, Copy)]
pub(crate) struct Entry<'a> {
    block: &'a Entries,
    slot: &'a Slot,
}

impl<'a> Entry<'a> {
    #[inline]
    pub(crate) fn key(self) -> &'a [u8] {
        &self.block.writes.data[self.slot.start as usize..][..self.slot.key_len.into()]
    }

    #[inline]
    pub(crate) fn hashed_key(self) -> HashedKey<'a> {
        HashedKey { key: self.key(), hash: self.slot.key_hash }
    }

    #[inline]
    pub(crate) fn height(self) -> Height {
        self.block.writes.height
    }

    #[inline]
    pub(crate) fn value(self) -> Option<&'a [u8]> {
        let start = self.slot.start as usize + usize::from(self.slot.key_len);
        self.slot.code.checked_sub(1).map(|len| &self.block.writes.data[start..][..len as usize])
    }

    /// The value, for a caller who may keep it for long. It shares the block's memory only if that keeps little else
    /// alive.
    #[inline]
    pub(crate) fn shared_value(self) -> Option<Bytes> {
        let data = &self.block.writes.data;
        self.value().map(|value| match data.len() <= MAX_SHARED_BLOCK || data.len() <= 2 * value.len() {
            true => data.slice_ref(value),
            false => Bytes::copy_from_slice(value),
        })
    }

    /// What the RS-tree sorts by.
    #[inline]
    pub(super) fn position(self) -> (&'a [u8], Height) {
        (self.key(), self.height())
    }

    #[inline]
    pub(super) fn subtree(self) -> Subtree {
        Subtree { level: 0, rank: self.slot.rank, hash: self.slot.hash }
    }
}
