//! The keys that a full value cache has lately missed, each as two bytes of its hash. A later one takes an earlier one's place.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;

pub(super) struct Ghosts {
    len: usize,
    /// Made when the cache is first full.
    table: OnceLock<Box<[AtomicU16]>>,
}

impl Ghosts {
    pub(super) fn new(bytes: u64) -> Self {
        Self { len: (bytes as usize / size_of::<u16>()).clamp(1, u32::MAX as usize), table: OnceLock::new() }
    }

    /// About how many misses it remembers.
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn memory_bytes(&self) -> u64 {
        self.table.get().map_or(0, |table| size_of_val(&**table) as u64)
    }

    /// Notes a miss. Returns whether the key's last miss is still remembered.
    pub(super) fn note(&self, hash: u64) -> bool {
        let table = self.table.get_or_init(|| (0..self.len).map(|_| AtomicU16::new(0)).collect());
        let ghost = &table[(((hash >> 32) * self.len as u64) >> 32) as usize];
        let mark = ((hash >> 16) as u16).max(1);
        let is_remembered = ghost.load(Relaxed) == mark;
        ghost.store(mark, Relaxed);
        is_remembered
    }
}
