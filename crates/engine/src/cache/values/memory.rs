//! The value cache's memory, and how much of it the shards may use.
//!
//! There is one region for entries, and one for the slots of the hash tables. In each, the shards' chunks take turns:
//!
//! ```text
//! | shard 0 | shard 1 | shard 2 | shard 3 | shard 0 | shard 1 | shard 2 | shard 3 | not in use ...
//! |<------------- row 0 ----------------->|<------------- row 1 ----------------->|
//! ```
//!
//! Shards fill at the same pace. So the memory in use is always the start of a region, which suits huge pages. Nothing
//! moves when a region grows, and a reader can never reach memory that is not mapped.
//!
//! Invariant: no shard uses a row that it has not been granted, and no row is granted while the memory shrinks.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::super::sync::{AtomicU64, Words};

/// A large cache has a shard for about this many words, up to a limit.
const SHARD_WORDS: usize = 512 << 10;
const MAX_SHARDS: usize = 1024;
/// A chunk of entries has this many words, or fewer so that a small cache still has 64 rows.
const CHUNK_WORDS: std::ops::RangeInclusive<usize> = 16..=2048;

#[derive(Clone, Copy)]
pub(super) enum Part {
    Entries,
    Slots,
}

pub(super) struct Region {
    words: Words,
    chunk_bits: u32,
    shard_bits: u32,
}

impl Region {
    #[inline]
    pub(super) fn chunk_words(&self) -> usize {
        1 << self.chunk_bits
    }

    fn row_words(&self) -> usize {
        1 << (self.chunk_bits + self.shard_bits)
    }

    /// A shard's words from its own `offset` to the end of that chunk. They are none if the offset is out of range.
    #[inline]
    pub(super) fn from(&self, shard: usize, offset: usize) -> &[AtomicU64] {
        let chunk = (offset >> self.chunk_bits << self.shard_bits | shard) << self.chunk_bits;
        self.words.get(chunk + (offset & (self.chunk_words() - 1))..chunk + self.chunk_words()).unwrap_or_default()
    }
}

pub(super) struct Memory {
    pub(super) entries: Region,
    pub(super) slots: Region,
    grants: Mutex<Grants>,
    /// Rises whenever a request that was refused may succeed.
    generation: AtomicUsize,
}

#[derive(Default)]
struct Grants {
    /// In words.
    allowance: usize,
    /// For each `Part`.
    rows: [usize; 2],
    is_shrinking: bool,
}

impl Memory {
    /// Reserves address space for up to this many words. None of it is allowed yet.
    pub(super) fn reserve(words: usize) -> Option<Self> {
        let shard_bits = (words / SHARD_WORDS + 1).next_power_of_two().min(MAX_SHARDS).ilog2();
        let chunk_bits = ((words >> shard_bits) / 64).clamp(*CHUNK_WORDS.start(), *CHUNK_WORDS.end()).ilog2();
        let region = |words, chunk_bits| Some(Region { words: Words::reserve(words)?, chunk_bits, shard_bits });
        Some(Self {
            entries: region(words, chunk_bits)?,
            slots: region(words / 2, chunk_bits - 2)?,
            grants: Mutex::default(),
            generation: AtomicUsize::new(1),
        })
    }

    pub(super) fn shards(&self) -> usize {
        1 << self.entries.shard_bits
    }

    fn region(&self, part: Part) -> &Region {
        [&self.entries, &self.slots][part as usize]
    }

    fn words_of(&self, rows: [usize; 2]) -> usize {
        rows[0] * self.entries.row_words() + rows[1] * self.slots.row_words()
    }

    pub(super) fn granted_words(&self) -> usize {
        self.words_of(self.grants.lock().rows)
    }

    pub(super) fn generation(&self) -> usize {
        self.generation.load(Relaxed)
    }

    /// Lets the shards use this many words in all. It takes nothing away from them.
    pub(super) fn allow(&self, words: usize) {
        self.grants.lock().allowance = words;
        self.generation.fetch_add(1, Relaxed);
    }

    /// Asks for `wanted` words of a part for each shard. Returns how many each may have, which can be more or fewer.
    pub(super) fn request(&self, part: Part, wanted: usize) -> usize {
        let region = self.region(part);
        let grants = &mut *self.grants.lock();
        if !grants.is_shrinking {
            let rows = grants.rows[part as usize];
            let affordable = rows + grants.allowance.saturating_sub(self.words_of(grants.rows)) / region.row_words();
            let reserved = region.words.len() / region.row_words();
            grants.rows[part as usize] = wanted.div_ceil(region.chunk_words()).min(affordable).min(reserved).max(rows);
        }
        grants.rows[part as usize] * region.chunk_words()
    }

    /// Lowers the grants to at most these many words of entries and of slots. Each shard must then be made to fit.
    pub(super) fn start_shrinking(&self, words: [usize; 2]) {
        let grants = &mut *self.grants.lock();
        grants.is_shrinking = true;
        for part in [Part::Entries, Part::Slots] {
            let rows = &mut grants.rows[part as usize];
            *rows = (words[part as usize] / self.region(part).row_words()).min(*rows);
        }
    }

    /// Gives the rows that are no longer granted back to the kernel. Every shard must fit by now.
    pub(super) fn end_shrinking(&self) {
        let rows = self.grants.lock().rows;
        self.entries.words.release_from(rows[0] * self.entries.row_words());
        self.slots.words.release_from(rows[1] * self.slots.row_words());
        self.grants.lock().is_shrinking = false;
        self.generation.fetch_add(1, Relaxed);
    }
}
