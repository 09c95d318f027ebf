//! The value cache: for a key, its value after the sealed groups of the committed chain, or that it has none.
//!
//! Time here is a number of sealed groups. The cache *applies* each group once its seal is committed, by replacing the
//! values of the keys that it holds. Merges, compactions and prunes change no newest value, so the cache ignores them.
//!
//! Invariant: an entry's value is its key's after every number of groups from the entry's `since` up to `applied`.
//!
//! Three rules keep that true, and keep a reader from using an entry that is not about its own state:
//!
//! 1. A reader takes an entry only for a number of groups that its state shares with the committed chain. It looks for
//!    the key in all its later groups and runs first.
//! 2. A reader adds an entry only if the cache has not begun to apply a group that the reader lacks. It checks that under
//!    the shard's lock. So either the group finds the entry, or the reader finds that the group has begun.
//! 3. A rewind starts a new *fork*, and states of earlier forks no longer use the cache. It also lowers `applied`. Entries
//!    from the undone groups are then above it, and they are removed before it rises again.

mod entry;
mod memory;
mod shard;
mod writer;

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use bytes::Bytes;

use self::entry::MAX_GROUPS;
use self::memory::Memory;
use self::shard::{Shard, ShardState};
use self::writer::{Fact, Writer};
use super::sync::AtomicU64;
use crate::block::key::HashedKey;
use crate::cache::{Ancestry, SealId};

const WORD: usize = size_of::<u64>();
/// Slots are fetched twice this many items ahead, and the entries that they point to this many.
const LOOKAHEAD: usize = 8;

pub(crate) struct Values {
    memory: Memory,
    shards: Box<[ShardState]>,
    /// The seed of the keys' hashes.
    seed: u64,
    fork: AtomicU64,
    /// How many groups are applied whole.
    applied: AtomicU64,
    /// The same with those that are being applied, and the seal of the last of them.
    begun: AtomicU64,
    begun_seal: AtomicU64,
}

/// What came of an attempt to add an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fill {
    Cached,
    NoRoom,
    /// The value is too long or may be out of date, or the shard is busy.
    Refused,
}

/// What the cache holds, and the memory that it has taken.
#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    pub(crate) entries: u64,
    pub(crate) entry_bytes: u64,
    pub(crate) memory_bytes: u64,
}

impl Values {
    /// An empty cache that can grow to `bytes`, once it is allowed to. Gives `None` if there is no address space for it.
    pub(crate) fn new(bytes: u64, seed: u64) -> Option<Self> {
        let memory = Memory::reserve(usize::try_from(bytes).ok()? / WORD)?;
        let shards = (0..memory.shards()).map(|_| ShardState::default()).collect();
        let [fork, applied, begun, begun_seal] = [0; 4].map(AtomicU64::new);
        Some(Self { memory, shards, seed, fork, applied, begun, begun_seal })
    }

    pub(crate) fn shard_count(&self) -> usize {
        self.shards.len()
    }

    #[inline]
    fn shard(&self, number: usize) -> Shard<'_> {
        Shard { state: &self.shards[number], memory: &self.memory, number }
    }

    #[inline]
    fn shard_of(&self, hash: u64) -> Shard<'_> {
        self.shard(hash as usize & (self.shards.len() - 1))
    }

    #[inline]
    fn lock<'a>(&self, shard: Shard<'a>) -> Writer<'a> {
        Writer { shard, ledger: shard.state.ledger.0.lock(), seed: self.seed }
    }

    /// Starts to fetch into the CPU's cache the first thing that a call about this hash needs.
    #[inline]
    pub(crate) fn prefetch_slot(&self, hash: u64) {
        self.shard_of(hash).prefetch_slot(hash);
    }

    /// Calls `each` with every item and its place, in order. It fetches their slots and entries into the CPU's cache ahead.
    #[inline]
    pub(crate) fn for_each_prefetched<T>(
        &self,
        items: &[T],
        hash: impl Fn(&T) -> u64,
        mut each: impl FnMut(usize, &T),
    ) {
        for ahead in 0..items.len() + 2 * LOOKAHEAD {
            let behind = |distance: usize| items.get(ahead.wrapping_sub(distance));
            behind(0).map(&hash).into_iter().for_each(|hash| self.prefetch_slot(hash));
            behind(LOOKAHEAD).map(&hash).into_iter().for_each(|hash| self.shard_of(hash).prefetch_entry(hash));
            behind(2 * LOOKAHEAD).into_iter().for_each(|item| each(ahead - 2 * LOOKAHEAD, item));
        }
    }

    /// The number of groups after which the cache can tell a state with this ancestry a key's value.
    #[inline]
    pub(crate) fn groups_for(&self, ancestry: &Ancestry) -> u64 {
        self.applied.load(Acquire).min(ancestry.groups)
    }

    /// The key's value after `groups` groups, which `groups_for` has given. `None` if the cache cannot tell.
    #[inline]
    pub(crate) fn get(&self, key: HashedKey<'_>, ancestry: &Ancestry, groups: u64) -> Option<Option<Bytes>> {
        // The fork is read last, so that it has changed if the entry or `groups` comes from after a rewind.
        self.shard_of(key.hash).get(key, groups).filter(|_| self.fork.load(Relaxed) == ancestry.fork)
    }

    /// Adds the value that a key has after `groups` groups, and after each later group of a state with this ancestry.
    ///
    /// It waits for a shard that is busy only if `waits`. If there is no room, it asks `may_evict`.
    pub(crate) fn fill(
        &self,
        key: HashedKey<'_>,
        value: Option<&[u8]>,
        (ancestry, groups): (&Ancestry, u64),
        waits: bool,
        may_evict: impl FnOnce() -> bool,
    ) -> Fill {
        let shard = self.shard_of(key.hash);
        let ledger = &shard.state.ledger.0;
        let Some(ledger) = (if waits { Some(ledger.lock()) } else { ledger.try_lock() }) else { return Fill::Refused };
        let mut writer = Writer { shard, ledger, seed: self.seed };
        let fact = Fact { key, value, since: groups };
        let has_every_group =
            self.begun.load(Acquire) <= ancestry.groups || ancestry.has_proposed(SealId(self.begun_seal.load(Acquire)));
        if !has_every_group || self.fork.load(Relaxed) != ancestry.fork || groups >= MAX_GROUPS || !writer.takes(fact) {
            return Fill::Refused;
        }
        match shard.find(key).is_some() || writer.insert(fact, 0, false) || may_evict() && writer.insert(fact, 0, true)
        {
            true => Fill::Cached,
            false => Fill::NoRoom,
        }
    }

    /// Starts to apply the groups up to this many, of which `seal` ended the last. Then call `apply` for each of their
    /// entries, or `clear` for each shard, and then `end`.
    ///
    /// One thread at a time may call this and the methods below it.
    pub(crate) fn begin(&self, groups: u64, seal: SealId) {
        // A reader that sees the new number must not take the seal before for the last.
        self.begun_seal.store(seal.0, Release);
        self.begun.store(groups, Release);
    }

    /// Applies one entry. A key that the cache lacks is added only if `adds` says so, and there is room.
    #[inline]
    pub(crate) fn apply(&self, key: HashedKey<'_>, value: Option<&[u8]>, adds: bool) {
        let mut writer = self.lock(self.shard_of(key.hash));
        let fact = Fact { key, value, since: self.begun.load(Relaxed).min(MAX_GROUPS - 1) };
        match writer.shard.find(key) {
            Some(found) => writer.replace(found, fact),
            None => drop(adds && writer.insert(fact, 0, false)),
        }
    }

    pub(crate) fn clear(&self, shard: usize) {
        self.lock(self.shard(shard)).clear();
    }

    /// Whether it holds nothing, so that the groups that have begun need not be applied.
    pub(crate) fn is_empty(&self) -> bool {
        (0..self.shards.len()).all(|shard| self.lock(self.shard(shard)).ledger.entries == 0)
    }

    pub(crate) fn end(&self) {
        // From the limit on, entries that change are always too new for a reader.
        self.applied.store(self.begun.load(Relaxed).min(MAX_GROUPS - 2), Release);
    }

    /// Starts a fork that shares `groups` groups with the one before. Returns whether later ones had begun. If so, call
    /// `forget_undone` for each shard before the next `begin`.
    pub(crate) fn rewind(&self, fork: u64, groups: u64) -> bool {
        self.fork.store(fork, Relaxed);
        let undoes_groups = self.begun.load(Relaxed) > groups;
        if undoes_groups {
            let kept = self.applied.load(Relaxed).min(groups);
            self.applied.store(kept, Release);
            self.begin(kept, SealId::NONE);
        }
        undoes_groups
    }

    pub(crate) fn applied(&self) -> u64 {
        self.applied.load(Acquire)
    }

    pub(crate) fn forget_undone(&self, shard: usize) {
        self.lock(self.shard(shard)).forget_after(self.applied.load(Relaxed));
    }
}

/// The cache's size. One thread at a time may change it.
impl Values {
    pub(crate) fn memory_bytes(&self) -> u64 {
        (self.memory.granted_words() * WORD) as u64
    }

    pub(crate) fn usage(&self) -> Usage {
        let mut usage = Usage { memory_bytes: self.memory_bytes(), ..Usage::default() };
        for shard in &self.shards {
            let ledger = shard.ledger.0.lock();
            usage.entries += ledger.entries as u64;
            usage.entry_bytes += (ledger.live * WORD) as u64;
        }
        usage
    }

    /// Lets it grow to this size.
    pub(crate) fn allow(&self, bytes: u64) {
        self.memory.allow(bytes as usize / WORD);
    }

    /// Starts to shrink to this size, with tables that suit the entries' mean length. Then call `fit` for each shard,
    /// and then `end_shrinking`.
    pub(crate) fn start_shrinking(&self, bytes: u64) {
        let Usage { entries, entry_bytes, .. } = self.usage();
        let slot_bytes = (entries * WORD as u64) as f64 * 1.4;
        let words = bytes as usize / WORD;
        let slots = (words as f64 * slot_bytes / (slot_bytes + entry_bytes as f64).max(1.0)) as usize;
        self.memory.start_shrinking([words - slots, slots]);
        self.allow(bytes);
    }

    pub(crate) fn fit(&self, shard: usize) {
        self.lock(self.shard(shard)).fit();
    }

    pub(crate) fn end_shrinking(&self) {
        self.memory.end_shrinking();
    }
}
