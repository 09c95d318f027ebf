//! Keeps analysed bytecode from block to block.
//!
//! Code is found by its hash, so an entry is right on every branch and at every height, and is never invalidated.

use std::{fmt, mem};

use parking_lot::Mutex;
use revm::bytecode::Bytecode;
use revm::primitives::{B256, B256Map};

/// What an entry costs besides its code and jump table.
const ENTRY_BYTES: usize = 256;

/// Recently used contracts, ready to run. Keep one for the life of the node, and share it between threads.
///
/// revm scans code for jump targets before it runs it. Without a cache, every block pays that for every contract.
pub struct CodeCache {
    budget: usize,
    generations: Mutex<Generations>,
}

/// Code enters `young` when it is inserted or used. When `young` fills half the budget, it replaces `old`. That drops
/// the code that was not used while `young` filled.
#[derive(Default)]
struct Generations {
    young: B256Map<Bytecode>,
    young_bytes: usize,
    old: B256Map<Bytecode>,
}

impl CodeCache {
    /// A cache that holds at most `bytes`.
    pub fn new(bytes: usize) -> Self {
        Self { budget: bytes, generations: Mutex::default() }
    }

    pub(super) fn get(&self, hash: B256) -> Option<Bytecode> {
        let mut generations = self.generations.lock();
        if let Some(code) = generations.young.get(&hash) {
            return Some(code.clone());
        }
        let code = generations.old.remove(&hash)?;
        generations.insert(hash, &code, self.budget / 2);
        Some(code)
    }

    pub(super) fn insert(&self, hash: B256, code: &Bytecode) {
        self.generations.lock().insert(hash, code, self.budget / 2);
    }
}

impl Generations {
    fn insert(&mut self, hash: B256, code: &Bytecode, limit: usize) {
        let bytes = code.len() + code.len() / 8 + ENTRY_BYTES;
        if bytes > limit {
            return;
        }
        if self.young_bytes + bytes > limit {
            self.old = mem::take(&mut self.young);
            self.young_bytes = 0;
        }
        if self.young.insert(hash, code.clone()).is_none() {
            self.young_bytes += bytes;
        }
    }
}

impl Default for CodeCache {
    /// A cache of 64 MiB.
    fn default() -> Self {
        Self::new(64 << 20)
    }
}

impl fmt::Debug for CodeCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CodeCache").field("budget", &self.budget).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stays_within_its_budget_and_keeps_what_is_used() {
        let cache = CodeCache::new(20_000);
        let code = |byte: u8| Bytecode::new_legacy(vec![byte; 1000].into());
        for byte in 0..=255 {
            cache.insert(B256::repeat_byte(byte), &code(byte));
            assert_eq!(cache.get(B256::ZERO), Some(code(0)));
            let held = cache.generations.lock();
            assert!(held.young.values().chain(held.old.values()).map(Bytecode::len).sum::<usize>() <= 20_000);
        }
        assert_eq!(cache.get(B256::repeat_byte(1)), None);
    }
}
