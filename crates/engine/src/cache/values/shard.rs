//! One shard of the value cache as readers see it: a hash table, whose slots point to entries.
//!
//! Readers take no lock. The shard is a *seqlock*: a writer makes its version odd, changes it, and makes the version even
//! again. A reader copies what it wants, and keeps the copy only if the version was even and has not changed.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use bytes::Bytes;
use colestore_runtime::prefetch;

use super::super::sync::{ATTEMPTS, AtomicU64, Mutex, fence};
use super::entry::Entry;
use super::memory::Memory;
use super::writer::Ledger;
use crate::block::key::HashedKey;

const OFFSET_BITS: u32 = 30;
const ONE_USE: u64 = 1 << OFFSET_BITS;
const MAX_USES: u64 = 3;

/// A slot has room for offsets below this.
pub(super) const MAX_OFFSET: usize = (1 << OFFSET_BITS) - 1;

/// From its high bits down: half of the key's hash (its tag), how often the entry was used lately, and the entry's
/// offset plus one. An empty slot is 0.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Slot(pub(super) u64);

impl Slot {
    pub(super) const EMPTY: Self = Self(0);

    pub(super) fn new(hash: u64, uses: u64, offset: usize) -> Self {
        Self(hash >> 32 << 32 | (uses * ONE_USE) | (offset as u64 + 1))
    }

    #[inline]
    pub(super) fn has_tag_of(self, hash: u64) -> bool {
        self.0 >> 32 == hash >> 32
    }

    #[inline]
    pub(super) fn uses(self) -> u64 {
        (self.0 / ONE_USE) & MAX_USES
    }

    pub(super) fn with_one_use_less(self) -> Self {
        Self(self.0 - ONE_USE)
    }

    #[inline]
    pub(super) fn offset(self) -> usize {
        ((self.0 & (ONE_USE - 1)) as usize).wrapping_sub(1) & MAX_OFFSET
    }
}

/// Where the search for a hash starts among `slots` slots. A slot can stand in for its hash.
#[inline]
pub(super) fn home(hash: u64, slots: usize) -> usize {
    (((hash >> 32) * slots as u64) >> 32) as usize
}

#[derive(Default)]
pub(super) struct ShardState {
    version: AtomicU64,
    slot_count: AtomicU64,
    pub(super) ledger: OwnLine<Mutex<Ledger>>,
}

/// Keeps a value out of the cache lines of its neighbours.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct OwnLine<T>(pub(super) T);

#[derive(Clone, Copy)]
pub(super) struct Shard<'a> {
    pub(super) state: &'a ShardState,
    pub(super) memory: &'a Memory,
    pub(super) number: usize,
}

pub(super) struct Found<'a> {
    /// The slot's place in the table.
    pub(super) position: usize,
    pub(super) slot: Slot,
    pub(super) entry: Entry<'a>,
}

impl<'a> Shard<'a> {
    #[inline]
    pub(super) fn slot_count(self) -> usize {
        self.state.slot_count.load(Relaxed) as usize
    }

    /// Only inside `change`.
    pub(super) fn set_slot_count(self, count: usize) {
        self.state.slot_count.store(count as u64, Relaxed);
    }

    /// `position` must be below some count of slots that the shard has had.
    #[inline]
    pub(super) fn slot(self, position: usize) -> &'a AtomicU64 {
        &self.memory.slots.from(self.number, position)[0]
    }

    #[inline]
    pub(super) fn words_from(self, offset: usize) -> &'a [AtomicU64] {
        self.memory.entries.from(self.number, offset)
    }

    /// The slots in use from a hash's home on, with their positions.
    #[inline]
    pub(super) fn probe(self, hash: u64) -> impl Iterator<Item = (usize, Slot)> {
        let count = self.slot_count();
        let start = home(hash, count);
        let positions = (start..start + count).map(move |at| if at < count { at } else { at - count });
        positions.map(move |at| (at, Slot(self.slot(at).load(Relaxed)))).take_while(|&(_, slot)| slot != Slot::EMPTY)
    }

    #[inline]
    pub(super) fn find(self, key: HashedKey<'_>) -> Option<Found<'a>> {
        self.probe(key.hash).filter(|(_, slot)| slot.has_tag_of(key.hash)).find_map(|(position, slot)| {
            let entry = Entry::at(self.words_from(slot.offset())).filter(|entry| entry.has_key(key.key))?;
            Some(Found { position, slot, entry })
        })
    }

    /// Starts to fetch a hash's slot into the CPU's cache.
    #[inline]
    pub(super) fn prefetch_slot(self, hash: u64) {
        self.memory.slots.from(self.number, home(hash, self.slot_count())).first().into_iter().for_each(prefetch);
    }

    /// The same for its entry, once the slot is there.
    #[inline]
    pub(super) fn prefetch_entry(self, hash: u64) {
        if let Some((_, slot)) = self.probe(hash).find(|(_, slot)| slot.has_tag_of(hash)) {
            self.words_from(slot.offset()).iter().step_by(8).take(2).for_each(prefetch);
        }
    }

    /// The value that the key has had since `groups` groups or fewer were sealed. `None` if the shard cannot tell.
    #[inline]
    pub(super) fn get(self, key: HashedKey<'_>, groups: u64) -> Option<Option<Bytes>> {
        for _ in 0..ATTEMPTS {
            let version = self.state.version.load(Acquire);
            if version % 2 == 1 {
                std::hint::spin_loop();
                continue;
            }
            let found = self.find(key).filter(|found| found.entry.header.since() <= groups);
            let value = found.as_ref().map(|found| found.entry.value());
            fence(Acquire);
            if self.state.version.load(Relaxed) != version {
                continue;
            }
            if let Some(Found { position, slot, .. }) = found.filter(|found| found.slot.uses() < MAX_USES) {
                // If a writer has moved the slot meanwhile, this use is not counted.
                let _ = self.slot(position).compare_exchange(slot.0, slot.0 + ONE_USE, Relaxed, Relaxed);
            }
            return value;
        }
        None
    }

    /// Makes a change that readers must see whole or not at all. The caller holds the ledger's lock.
    #[inline]
    pub(super) fn change(self, change: impl FnOnce()) {
        let version = self.state.version.load(Relaxed);
        self.state.version.store(version + 1, Relaxed);
        fence(Release);
        change();
        self.state.version.store(version + 2, Release);
    }
}
