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
    ReadModifyWrite(Key),
    /// Reads up to this many keys, from this one on.
    Scan(Key, u64),
}

/// Produces a workload's operations, block by block.
///
/// Reads, updates and scans choose only keys of earlier blocks, so a read that finds nothing is a fault.
pub struct Generator {
    workload: Workload,
    random: Random,
    chooser: Chooser,
    /// The upper end of each kind's share of `0.0..1.0`, in the order of `next_op`.
    ends: [f64; 4],
    keys: u64,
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
            keys: workload.keys,
            value: vec![0; workload.value_len],
        }
    }

    /// The number of keys, with those inserted so far.
    pub fn keys(&self) -> u64 {
        self.keys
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
        self.chooser.grow_to(self.keys);
        ops.clear();
        ops.extend((0..count).map(|_| self.next_op()));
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
            if let Op::Write(key) | Op::ReadModifyWrite(key) = op {
                block.put(key, self.value());
            }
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
            Some(2) => {
                self.keys += 1;
                Op::Write(self.key(self.keys - 1))
            }
            Some(_) => {
                let (least, most) = self.workload.scan_len;
                Op::Scan(self.choose(), least + self.random.below(most - least + 1))
            }
            None => Op::ReadModifyWrite(self.choose()),
        }
    }

    #[inline]
    fn choose(&mut self) -> Key {
        let index = self.chooser.index(&mut self.random);
        self.key(index)
    }
}
