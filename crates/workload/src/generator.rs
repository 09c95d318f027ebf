//! Turns a workload into operations and blocks.

use std::ops::Range;

use super::chooser::Chooser;
use super::{Key, Random, Workload};
use colestore_engine::Block;

/// One operation. The value of a write comes from [`Generator::value`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Read(Key),
    Write(Key),
    Delete(Key),
    ReadModifyWrite(Key),
    /// Reads up to this many keys, from this one on.
    Scan(Key, u64),
}

/// Produces a workload's operations, block by block.
///
/// Reads, updates and scans choose only live keys of earlier blocks, so a read that finds nothing is a fault.
#[derive(Clone)]
pub struct Generator {
    workload: Workload,
    random: Random,
    chooser: Chooser,
    /// The upper end of each kind's share of `0.0..1.0`, in the order of `next_op`.
    ends: [f64; 4],
    /// The indexes of the keys that have been added and not deleted.
    live: Range<u64>,
    /// The index of the first key that the newest block added, if it added any.
    first_added: u64,
    value: Vec<u8>,
}

impl Generator {
    pub fn new(workload: &Workload, seed: u64) -> Self {
        let mix = workload.mix;
        let weights = [mix.update, mix.read, mix.insert, mix.scan, mix.read_modify_write];
        let end = |kind: usize| weights[..=kind].iter().sum::<f64>() / weights.iter().sum::<f64>();
        Self {
            workload: workload.clone(),
            random: Random::new(seed),
            chooser: Chooser::new(workload.distribution, workload.keys),
            ends: std::array::from_fn(end),
            live: 0..workload.keys,
            first_added: workload.keys,
            value: vec![0; workload.value_len],
        }
    }

    /// The indexes of the keys that exist after the operations so far.
    pub fn live(&self) -> Range<u64> {
        self.live.clone()
    }

    /// The indexes of the keys that the newest block added, in the order of its operations.
    pub fn added(&self) -> Range<u64> {
        self.first_added..self.live.end
    }

    /// The key with this index.
    #[inline]
    pub fn key(&self, index: u64) -> Key {
        let mut key = super::key(index);
        if self.workload.ordered {
            key[..8].copy_from_slice(&index.to_be_bytes());
        }
        key
    }

    /// A new random value.
    #[inline]
    pub fn value(&mut self) -> &[u8] {
        self.random.fill(&mut self.value);
        &self.value
    }

    /// Replaces `ops` with the next block's `count` operations.
    pub fn next_ops(&mut self, count: u64, ops: &mut Vec<Op>) {
        // One key must stay, for the other operations to choose.
        let replaced = ((count as f64 * self.workload.turnover) as u64).min(self.live.end - self.live.start - 1);
        self.first_added = self.live.end;
        ops.clear();
        ops.extend(self.live().take(replaced as usize).map(|index| Op::Delete(self.key(index))));
        self.live.start += replaced;
        self.chooser.resize(self.live.end - self.live.start);
        ops.extend((0..count - 2 * replaced).map(|_| self.next_op()));
        ops.extend((0..replaced).map(|_| self.insert()));
    }

    /// Replaces `ops` with writes of these keys, for one of [`Workload::load_ranges`].
    pub fn load_ops(&self, indexes: Range<u64>, ops: &mut Vec<Op>) {
        ops.clear();
        ops.extend(indexes.map(|index| Op::Write(self.key(index))));
    }

    /// The block that `ops` write.
    pub fn block(&mut self, height: u64, ops: &[Op]) -> Block {
        let mut block = Block::new(height);
        for op in ops {
            match op {
                Op::Write(key) | Op::ReadModifyWrite(key) => block.put(key, self.value()),
                Op::Delete(key) => block.delete(key),
                Op::Read(_) | Op::Scan(..) => continue,
            };
        }
        block
    }

    /// The writes of the next block's operations.
    pub fn write_block(&mut self, height: u64) -> Block {
        let mut ops = Vec::new();
        self.next_ops(self.workload.block_size, &mut ops);
        self.block(height, &ops)
    }

    #[inline]
    fn next_op(&mut self) -> Op {
        let draw = self.random.fraction();
        match self.ends.iter().position(|end| draw < *end) {
            Some(0) => Op::Write(self.choose()),
            Some(1) => Op::Read(self.choose()),
            Some(2) => self.insert(),
            Some(_) => {
                let (least, most) = self.workload.scan_len;
                Op::Scan(self.choose(), least + self.random.below(most - least + 1))
            }
            None => Op::ReadModifyWrite(self.choose()),
        }
    }

    #[inline]
    fn insert(&mut self) -> Op {
        self.live.end += 1;
        Op::Write(self.key(self.live.end - 1))
    }

    #[inline]
    fn choose(&mut self) -> Key {
        let index = self.live.start + self.chooser.index(&mut self.random);
        self.key(index)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn churn_deletes_the_oldest_keys_updates_live_ones_and_adds_as_many_as_it_deletes() {
        let workload = Workload { keys: 25, block_size: 50, ..Workload::churn() };
        let mut generator = Generator::new(&workload, 1);
        let mut ops = Vec::new();
        for oldest in (0..200).step_by(10) {
            generator.next_ops(workload.block_size, &mut ops);
            let keys = |indexes: Range<u64>| indexes.map(crate::key);
            let survivors: HashSet<Key> = keys(oldest + 10..oldest + 25).collect();
            assert!(ops[..10].iter().copied().eq(keys(oldest..oldest + 10).map(Op::Delete)));
            assert!(ops[10..40].iter().all(|op| matches!(op, Op::Write(key) if survivors.contains(key))));
            assert!(ops[40..].iter().copied().eq(keys(oldest + 25..oldest + 35).map(Op::Write)));
            assert_eq!(generator.live(), oldest + 10..oldest + 35);
        }
    }
}
