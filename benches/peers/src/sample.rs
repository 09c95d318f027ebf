//! What a store must hold for a share of the keys, so that a run can check it.

use std::collections::{HashMap, VecDeque};

use colestore::Block;
use colestore_workload::key;

/// Only the newest deletes are remembered, so that the benchmark's own memory does not grow with a run.
const DELETES: usize = 512;

/// The key with this index is always sampled. A Zipfian block writes it many times, so a stale read soon shows.
pub const HOT_KEY: u64 = 9;

/// The keys are chosen by their last bytes. No workload writes a key again once it has deleted it.
#[derive(Clone)]
pub struct Sample {
    /// A sampled key's last two bytes have these bits of `end`.
    mask: u16,
    end: u16,
    pub values: HashMap<Vec<u8>, Vec<u8>>,
    pub deleted: VecDeque<Vec<u8>>,
}

impl Sample {
    /// A sample of a few hundred among this many keys.
    pub fn new(keys: u64) -> Self {
        let mask = ((keys / 512).next_power_of_two().min(1 << 16) - 1) as u16;
        let [.., low, high] = key(HOT_KEY);
        Self { mask, end: u16::from_le_bytes([low, high]), values: HashMap::new(), deleted: VecDeque::new() }
    }

    #[inline]
    pub fn covers(&self, key: &[u8]) -> bool {
        key.last_chunk().is_some_and(|end| (u16::from_le_bytes(*end) ^ self.end) & self.mask == 0)
    }

    /// Returns the block's bytes.
    pub fn apply(&mut self, block: &Block) -> u64 {
        let mut bytes = 0;
        for (key, value) in block.writes() {
            bytes += key.len() + value.map_or(0, <[u8]>::len);
            if !self.covers(key) {
                continue;
            }
            if let Some(value) = value {
                self.values.insert(key.to_vec(), value.to_vec());
            } else {
                self.values.remove(key);
                self.deleted.push_front(key.to_vec());
                self.deleted.truncate(DELETES);
            }
        }
        bytes as u64
    }
}
