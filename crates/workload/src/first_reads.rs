//! The reads of a block that reads each key before it writes it, as a validator's does.

use super::chooser::Chooser;
use super::{Generator, Key, Op, Random, Workload};

/// No workload writes a key with an index this high.
const FIRST_ABSENT_INDEX: u64 = 1 << 63;

/// A key to read before a block is committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FirstRead {
    pub key: Key,
    /// Whether the store must have a value for it.
    pub is_present: bool,
}

/// Lists each block's reads. It has its own random numbers, so the blocks are the same with it and without it.
pub struct FirstReads {
    /// How many keys that are never written are read for each key of the block.
    absent_per_key: f64,
    /// The fraction of such a read that is still to be made.
    absent_owed: f64,
    chooser: Chooser,
    random: Random,
}

impl FirstReads {
    /// `absent_share` of the reads, which is below 1, are for keys that are never written. There are as many such keys
    /// as the workload loads, and they are chosen by its distribution.
    pub fn new(workload: &Workload, absent_share: f64, seed: u64) -> Self {
        Self {
            absent_per_key: absent_share / (1.0 - absent_share),
            // Starting from a half rounds the count to the nearest.
            absent_owed: 0.5,
            chooser: Chooser::new(workload.distribution, workload.keys),
            random: Random::new(!seed),
        }
    }

    /// Replaces `reads` with the key of each operation but the scans, and with absent keys spread among them.
    /// `ops` are the newest that `generator` has produced.
    pub fn next(&mut self, generator: &Generator, ops: &[Op], reads: &mut Vec<FirstRead>) {
        reads.clear();
        let mut added = generator.added().map(|index| generator.key(index)).peekable();
        for op in ops {
            let (Op::Read(key) | Op::Write(key) | Op::Delete(key) | Op::ReadModifyWrite(key)) = *op else { continue };
            reads.push(FirstRead { key, is_present: added.next_if_eq(&key).is_none() });
            self.absent_owed += self.absent_per_key;
            while self.absent_owed >= 1.0 {
                self.absent_owed -= 1.0;
                let key = super::key(FIRST_ABSENT_INDEX + self.chooser.index(&mut self.random));
                reads.push(FirstRead { key, is_present: false });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn every_written_key_is_read_and_known_to_be_present_or_absent() {
        let workload = Workload { keys: 100, block_size: 90, ..Workload::churn() };
        let mut generator = Generator::new(&workload, 1);
        let mut first_reads = FirstReads::new(&workload, 0.1, 1);
        let mut ops = Vec::new();
        let mut reads = Vec::new();
        for height in 0..20 {
            let live: HashSet<Key> = generator.live().map(crate::key).collect();
            generator.next_ops(workload.block_size, &mut ops);
            first_reads.next(&generator, &ops, &mut reads);
            assert_eq!(reads.len(), 100);
            assert!(reads.iter().all(|read| read.is_present == live.contains(&read.key)));
            let block = generator.block(height, &ops);
            assert!(block.writes().all(|(key, _)| reads.iter().any(|read| read.key == key)));
        }
    }
}
