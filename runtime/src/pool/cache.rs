//! One shard's entries, and their eviction by the S3-FIFO algorithm.
//!
//! A new entry starts *on probation*, in a small queue. It moves to the main queue only if it is used again, either
//! while on probation or soon after it was evicted from there. So a scan displaces at most a tenth of the cache.
//!
//! Invariant: the entries' total weight never exceeds the capacity.

use std::collections::{HashSet, VecDeque};

use bytes::Bytes;

use super::ENTRY_OVERHEAD;
use super::key::{Key, KeyMap, Prehashed};
use crate::{PAGE, prefetch};

const MAX_USES: u8 = 3;
/// However small it is, a cache can then tell whether it would gain from growing.
const LEAST_GHOSTS: usize = 16;

#[derive(Default)]
pub(super) struct Cache {
    entries: KeyMap<Entry>,
    /// Both queues may hold keys that were removed since. Eviction skips those.
    probation: VecDeque<Key>,
    main: VecDeque<Key>,
    /// The hashes of the keys most recently evicted from probation, as a queue and as a set. S3-FIFO calls them ghosts.
    ghost_queue: VecDeque<u64>,
    ghosts: HashSet<u64, Prehashed>,
    capacity: usize,
    weight: usize,
    probation_weight: usize,
    evictions: u64,
}

struct Entry {
    bytes: Bytes,
    uses: u8,
    on_probation: bool,
}

fn weight(key: &Key) -> usize {
    ENTRY_OVERHEAD + if key.is_span() { key.len } else { PAGE }
}

impl Cache {
    /// Evicts whatever does not fit, and every entry for which `must_go` says so.
    pub(super) fn resize(&mut self, capacity: usize, must_go: Option<&dyn Fn(&Bytes) -> bool>) {
        self.capacity = capacity;
        if let Some(must_go) = must_go {
            // The queues have the same order each time that a simulation is repeated, and the table has not.
            let is_going = |key: &&Key| self.entries.get(key).is_some_and(|entry| must_go(&entry.bytes));
            let keys: Vec<Key> = self.probation.iter().chain(&self.main).filter(is_going).copied().collect();
            keys.iter().for_each(|key| self.remove(key));
        }
        while self.weight > self.capacity {
            self.advance_queues();
        }
        if self.entries.capacity() > 4 * self.entries.len() {
            self.entries.shrink_to_fit();
            self.ghosts.shrink_to_fit();
            [&mut self.probation, &mut self.main].into_iter().for_each(VecDeque::shrink_to_fit);
        }
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn weight(&self) -> usize {
        self.weight
    }

    pub(super) fn evictions(&self) -> u64 {
        self.evictions
    }

    pub(super) fn was_evicted_lately(&self, key: &Key) -> bool {
        self.ghosts.contains(&key.hash)
    }

    #[inline]
    pub(super) fn get(&mut self, key: &Key, counts_as_reuse: bool) -> Option<Bytes> {
        let entry = self.entries.get_mut(key)?;
        // The bytes and their reference count lie apart, so their two cache misses may as well overlap.
        entry.bytes.first().into_iter().for_each(prefetch);
        entry.uses = (entry.uses + u8::from(counts_as_reuse)).min(MAX_USES);
        Some(entry.bytes.clone())
    }

    pub(super) fn insert(&mut self, key: Key, bytes: Bytes) {
        if weight(&key) > self.capacity || self.entries.contains_key(&key) {
            return;
        }
        let on_probation = !self.ghosts.remove(&key.hash);
        while self.weight + weight(&key) > self.capacity {
            self.advance_queues();
        }
        self.weight += weight(&key);
        if on_probation {
            self.probation_weight += weight(&key);
            self.probation.push_back(key);
        } else {
            self.main.push_back(key);
        }
        self.entries.insert(key, Entry { bytes, uses: 0, on_probation });
        debug_assert!(self.probation_weight <= self.weight && self.weight <= self.capacity);
    }

    /// Looks at the oldest key of one queue, and promotes it, gives it another round or evicts it.
    fn advance_queues(&mut self) {
        let from_probation = self.probation_weight > self.capacity / 10 || self.main.is_empty();
        let queue = if from_probation { &mut self.probation } else { &mut self.main };
        let key = queue.pop_front().expect("every entry is in its queue");
        let Some(entry) = self.entries.get_mut(&key).filter(|entry| entry.on_probation == from_probation) else {
            return;
        };
        if entry.uses > 0 {
            entry.uses -= 1;
            if std::mem::take(&mut entry.on_probation) {
                self.probation_weight -= weight(&key);
            }
            return self.main.push_back(key);
        }
        self.discard(&key);
        self.evictions += 1;
        if from_probation {
            self.ghosts.insert(key.hash);
            self.ghost_queue.push_back(key.hash);
            let kept = (self.entries.len() + 1).max(LEAST_GHOSTS);
            for hash in self.ghost_queue.drain(..self.ghost_queue.len().saturating_sub(kept)) {
                self.ghosts.remove(&hash);
            }
        }
    }

    fn discard(&mut self, key: &Key) {
        if let Some(entry) = self.entries.remove(key) {
            self.weight -= weight(key);
            self.probation_weight -= if entry.on_probation { weight(key) } else { 0 };
        }
    }

    pub(super) fn remove(&mut self, key: &Key) {
        self.discard(key);
        if self.probation.len() + self.main.len() > 2 * self.entries.len() + 16 {
            self.probation.retain(|key| self.entries.contains_key(key));
            self.main.retain(|key| self.entries.contains_key(key));
        }
    }

    pub(super) fn remove_file(&mut self, file: u64) {
        let keys: Vec<Key> = self.probation.iter().chain(&self.main).filter(|key| key.file == file).copied().collect();
        keys.iter().for_each(|key| self.discard(key));
        self.probation.retain(|key| key.file != file);
        self.main.retain(|key| key.file != file);
    }
}
