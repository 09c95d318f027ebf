//! Changes one shard of the value cache: adds, replaces and evicts its entries, and resizes its table.
//!
//! Entries and holes lie end to end, and none crosses from one chunk to the next. A new entry goes at the end while the
//! shard may grow. After that, room is made by the CLOCK algorithm. A *hand* goes round the entries: it takes one use
//! from each that has some, and evicts each that has none.
//!
//! Invariant: each entry has exactly one slot, and some slot is empty.

use std::sync::atomic::Ordering::{Relaxed, Release};

use super::super::sync::{MutexGuard, fence};
use super::entry::{self, Entry, Header, MAX_WORDS, words_for};
use super::memory::Part;
use super::shard::{Found, MAX_OFFSET, Shard, Slot, home};
use crate::block::key::HashedKey;

/// After passing over this many entries that must stay, the hand gives up on a new entry.
const PATIENCE: usize = 64;

/// What only the holder of a shard's lock knows. All lengths and offsets are in words.
#[derive(Default)]
pub(super) struct Ledger {
    pub(super) entries: usize,
    /// The length of those entries, without the holes.
    pub(super) live: usize,
    end: usize,
    hand: usize,
    /// For each `Part`, the generation of the memory in which more of it was refused.
    refused_in: [usize; 2],
    /// A buffer for an entry's key.
    key: Vec<u8>,
}

pub(super) struct Writer<'a> {
    pub(super) shard: Shard<'a>,
    pub(super) ledger: MutexGuard<'a, Ledger>,
    pub(super) seed: u64,
}

/// A key with the value that it has had since this many groups were sealed.
#[derive(Clone, Copy)]
pub(super) struct Fact<'a> {
    pub(super) key: HashedKey<'a>,
    pub(super) value: Option<&'a [u8]>,
    pub(super) since: u64,
}

impl Fact<'_> {
    #[inline]
    fn words(self) -> usize {
        words_for(self.key.key.len(), self.value.map_or(0, <[u8]>::len))
    }
}

/// The most entries that a table with this many slots takes.
fn capacity(slots: usize) -> usize {
    slots * 4 / 5
}

impl Writer<'_> {
    /// Whether an entry is short enough to be cached.
    pub(super) fn takes(&self, fact: Fact<'_>) -> bool {
        fact.words() <= MAX_WORDS.min(self.shard.memory.entries.chunk_words() / 2)
    }

    /// Adds a key that the shard lacks. Returns false if there is no room, and none may be or can be made.
    pub(super) fn insert(&mut self, fact: Fact<'_>, uses: u64, may_evict: bool) -> bool {
        let words = fact.words();
        if !self.takes(fact) || !self.free_a_slot(may_evict) {
            return false;
        }
        let has_many_holes = self.ledger.live * 4 < self.ledger.end * 3;
        let offset = has_many_holes.then(|| self.take_at_hand(words, false)).flatten();
        let offset = offset.or_else(|| self.take_at_end(words));
        let Some(offset) = offset.or_else(|| may_evict.then(|| self.take_at_hand(words, true)).flatten()) else {
            return false;
        };
        self.shard.change(|| {
            entry::write(self.shard.words_from(offset), fact.key.key, fact.value, fact.since);
            self.place(Slot::new(fact.key.hash, uses, offset));
        });
        self.ledger.entries += 1;
        self.ledger.live += words;
        true
    }

    /// Gives an entry a new value. If that does not fit, the entry goes.
    #[inline]
    pub(super) fn replace(&mut self, Found { position, slot, entry }: Found<'_>, fact: Fact<'_>) {
        if entry.header.words() == fact.words() {
            let words = self.shard.words_from(slot.offset());
            return self.shard.change(|| entry::write(words, fact.key.key, fact.value, fact.since));
        }
        self.remove(position, slot);
        self.insert(fact, slot.uses(), true);
    }

    /// Removes the entries that say nothing of the time when `groups` groups were sealed.
    pub(super) fn forget_after(&mut self, groups: u64) {
        self.remove_from(0, |header| header.since() > groups);
    }

    pub(super) fn clear(&mut self) {
        self.shard.change(|| self.shard.set_slot_count(0));
        *self.ledger = Ledger::default();
    }

    /// Evicts until the shard is within what the memory now grants.
    pub(super) fn fit(&mut self) {
        let [words, slots] = [Part::Entries, Part::Slots].map(|part| self.shard.memory.request(part, 0));
        self.remove_from(words, |_| true);
        self.ledger.end = self.ledger.end.min(words);
        self.ledger.hand = self.ledger.hand.min(self.ledger.end);
        while self.ledger.entries > capacity(slots) {
            self.move_hand(false);
        }
        if self.shard.slot_count() > slots {
            self.resize_table(slots);
        }
    }

    fn remove_from(&mut self, mut offset: usize, must_go: impl Fn(Header) -> bool) {
        while offset < self.ledger.end {
            let header = self.header(offset);
            if !header.is_hole() && must_go(header) {
                let (position, slot) = self.slot_of(offset);
                self.remove(position, slot);
            }
            offset += header.words();
        }
    }

    fn header(&self, offset: usize) -> Header {
        Header::load(&self.shard.words_from(offset)[0])
    }

    fn make_hole(&self, offset: usize, words: usize) {
        if words > 0 {
            // The header may lie where a value was. A reader that sees it must see the shard's new version too.
            fence(Release);
            Header::hole(words).store(&self.shard.words_from(offset)[0]);
        }
    }

    /// Asks the memory for more of a part than the shard `has`. Returns what it may have now.
    fn request(&mut self, part: Part, has: usize, wanted: usize) -> usize {
        let generation = self.shard.memory.generation();
        if self.ledger.refused_in[part as usize] == generation {
            return has;
        }
        let granted = self.shard.memory.request(part, wanted);
        if granted <= has {
            self.ledger.refused_in[part as usize] = generation;
        }
        granted.clamp(has, wanted.next_multiple_of(self.shard.memory.slots.chunk_words()))
    }

    /// Makes sure that the table takes one more entry, if it can.
    fn free_a_slot(&mut self, may_evict: bool) -> bool {
        let slots = self.shard.slot_count();
        if self.ledger.entries >= capacity(slots) {
            let granted = self.request(Part::Slots, slots, slots + slots / 3 + 1);
            if granted > slots {
                self.resize_table(granted);
            }
        }
        let capacity = capacity(self.shard.slot_count());
        let mut passed = 0;
        while may_evict && capacity > 0 && self.ledger.entries >= capacity && passed < PATIENCE {
            self.move_hand(true);
            passed += 1;
        }
        self.ledger.entries < capacity
    }

    fn resize_table(&mut self, count: usize) {
        let shard = self.shard;
        let slots = (0..shard.slot_count()).map(|position| Slot(shard.slot(position).load(Relaxed)));
        let slots: Vec<Slot> = slots.filter(|&slot| slot != Slot::EMPTY).collect();
        shard.change(|| {
            shard.set_slot_count(count);
            (0..count).for_each(|position| shard.slot(position).store(Slot::EMPTY.0, Relaxed));
            slots.into_iter().for_each(|slot| self.place(slot));
        });
    }

    /// Puts a slot in the first free position from its home on.
    fn place(&self, slot: Slot) {
        let count = self.shard.slot_count();
        let position = home(slot.0, count) + self.shard.probe(slot.0).count();
        self.shard.slot(if position < count { position } else { position - count }).store(slot.0, Relaxed);
    }

    /// The slot of the entry at `offset`, with its position.
    fn slot_of(&mut self, offset: usize) -> (usize, Slot) {
        Entry::at(self.shard.words_from(offset)).expect("an entry lies here").key_into(&mut self.ledger.key);
        let hash = HashedKey::new(&self.ledger.key, self.seed).hash;
        self.shard.probe(hash).find(|(_, slot)| slot.offset() == offset).expect("each entry has a slot")
    }

    /// Turns an entry into a hole. The slots after its own move up, so that no search ends early.
    fn remove(&mut self, mut vacant: usize, slot: Slot) {
        let shard = self.shard;
        let count = shard.slot_count();
        let words = self.header(slot.offset()).words();
        let distance = |from: usize, to: usize| if from <= to { to - from } else { to + count - from };
        shard.change(|| {
            for position in (vacant + 1..count).chain(0..vacant) {
                let later = Slot(shard.slot(position).load(Relaxed));
                if later == Slot::EMPTY {
                    break;
                }
                if distance(home(later.0, count), position) >= distance(vacant, position) {
                    shard.slot(vacant).store(later.0, Relaxed);
                    vacant = position;
                }
            }
            shard.slot(vacant).store(Slot::EMPTY.0, Relaxed);
            self.make_hole(slot.offset(), words);
        });
        self.ledger.entries -= 1;
        self.ledger.live -= words;
    }

    /// Finds room after the last entry, in a new chunk if need be.
    fn take_at_end(&mut self, words: usize) -> Option<usize> {
        let chunk = self.shard.memory.entries.chunk_words();
        let chunk_end = self.ledger.end.next_multiple_of(chunk);
        if self.ledger.end + words > chunk_end {
            self.make_hole(self.ledger.end, chunk_end - self.ledger.end);
            self.ledger.end = chunk_end;
            if chunk_end + chunk > MAX_OFFSET || self.request(Part::Entries, chunk_end, chunk_end + chunk) == chunk_end
            {
                return None;
            }
        }
        self.ledger.end += words;
        Some(self.ledger.end - words)
    }

    /// Moves the hand on until enough free words lie behind it. It gives up after a while.
    fn take_at_hand(&mut self, words: usize, may_evict: bool) -> Option<usize> {
        let chunk = self.shard.memory.entries.chunk_words();
        let mut free = 0;
        let mut passed = 0;
        while free < words {
            if self.ledger.end == 0 || passed == PATIENCE {
                return None;
            }
            if self.ledger.hand == self.ledger.end {
                self.ledger.hand = 0;
            }
            let offset = self.ledger.hand;
            let header = self.header(offset);
            match may_evict {
                true => self.move_hand(true),
                false => self.ledger.hand += header.words(),
            }
            let before = if offset.is_multiple_of(chunk) { 0 } else { free };
            free = if self.header(offset).is_hole() { before + header.words() } else { 0 };
            passed += usize::from(free == 0 || before == 0);
        }
        let offset = self.ledger.hand - free;
        self.ledger.hand = offset + words;
        self.make_hole(self.ledger.hand, free - words);
        Some(offset)
    }

    /// Moves the hand past one entry or hole. The entry is evicted, unless it has been used and may be spared.
    fn move_hand(&mut self, may_spare: bool) {
        let offset = if self.ledger.hand == self.ledger.end { 0 } else { self.ledger.hand };
        let header = self.header(offset);
        self.ledger.hand = offset + header.words();
        if header.is_hole() {
            return;
        }
        match self.slot_of(offset) {
            (position, slot) if may_spare && slot.uses() > 0 => {
                self.shard.slot(position).store(slot.with_one_use_less().0, Relaxed);
            }
            (position, slot) => self.remove(position, slot),
        }
    }
}
