//! Loads the store and runs the timed blocks. Each block is durable before the next begins.

use std::hint::black_box;
use std::time::{Duration, Instant};

use super::latency::{HdrLog, Latencies, Summary};
use super::machine::written_bytes;
use super::read_first::BlockReader;
use super::reads::get_present;
use super::schedule::{Pace, Schedule};
use super::{Call, Executor};
use crate::cli::output::progress::block_progress;
use crate::cli::target::{Keys, Start};
use crate::cli::{Result, Target};
use crate::{Block, Height};
use colestore_workload::{Generator, Op, Workload};

/// What the timed blocks did.
#[derive(Default)]
pub(super) struct Counts {
    pub(super) reads: u64,
    /// The reads that found no value, as they had to.
    pub(super) absent_reads: u64,
    pub(super) writes: u64,
    pub(super) scans: u64,
    pub(super) scanned_keys: u64,
    /// The bytes of the keys and values in the blocks.
    pub(super) committed_bytes: u64,
}

pub(super) struct Timed {
    pub(super) counts: Counts,
    /// The time that the blocks took, including `owed_seconds`.
    pub(super) seconds: f64,
    /// The wait for background work after the last block.
    pub(super) owed_seconds: f64,
    /// The latency of commits. With `--rate`, it counts from when the block was due.
    pub(super) commit: Summary,
    /// The latency of commits, counted from when `commit` was called.
    pub(super) commit_call: Summary,
    /// With `--rate`, whether it was held.
    pub(super) pace: Option<Pace>,
    pub(super) read_first: Option<ReadFirstTimes>,
    pub(super) written_bytes: Option<u64>,
}

/// The times of blocks that read their keys first.
pub(super) struct ReadFirstTimes {
    /// The latency of a block's reads and its commit. With `--rate`, it counts from when the block was due.
    pub(super) block: Summary,
    /// The latency of all of a block's reads.
    pub(super) reads: Summary,
    /// The time that the reads of all blocks took.
    pub(super) seconds: f64,
}

/// The place from which the first run starts.
pub(super) struct Loaded {
    height: Height,
    generator: Generator,
}

pub(super) struct BlockRunner<'a> {
    target: &'a dyn Target,
    workload: &'a Workload,
    executor: Option<Box<dyn Executor>>,
    pub(super) generator: Generator,
    height: Height,
    counts: Counts,
}

impl<'a> BlockRunner<'a> {
    pub(super) fn new(
        target: &'a dyn Target,
        workload: &'a Workload,
        executor: Option<Box<dyn Executor>>,
        seed: u64,
    ) -> Self {
        let generator = Generator::new(workload, seed);
        Self { target, workload, executor, generator, height: 0, counts: Counts::default() }
    }

    /// Writes every key once, and lets the merges come to rest.
    pub(super) fn load(&mut self) -> Result<Loaded> {
        let progress = block_progress("loading", self.workload.load_ranges().len() as u64);
        let mut ops = Vec::new();
        for indexes in self.workload.load_ranges() {
            self.generator.load_ops(indexes, &mut ops);
            let block = self.execute(&ops)?;
            self.target.commit(&block)?;
            progress.inc(1);
        }
        self.counts = Counts::default();
        self.target.wait_for_merges()?;
        Ok(Loaded { height: self.height, generator: self.generator.clone() })
    }

    /// Undoes the timed blocks, so that the next run repeats them. Returns `false` if the store has pruned too much for
    /// that; the next run then goes on from the last.
    pub(super) fn go_back_to(&mut self, loaded: &Loaded) -> Result<bool> {
        if self.target.status()?.lowest_rewind.is_none_or(|lowest| lowest > loaded.height) {
            return Ok(false);
        }
        self.target.rewind(loaded.height)?;
        self.target.wait_for_merges()?;
        self.height = loaded.height;
        self.generator = loaded.generator.clone();
        Ok(true)
    }

    /// Runs the blocks back to back, or `rate` a second.
    pub(super) fn run(
        &mut self,
        mut reader: Option<BlockReader>,
        rate: Option<f64>,
        log: Option<&HdrLog>,
    ) -> Result<Timed> {
        let progress = block_progress("running", self.workload.blocks());
        let mut commit = Latencies::logged(log, "commit");
        let mut commit_call = Latencies::new();
        let mut whole_block = Latencies::logged(log, "block");
        let mut block_reads = Latencies::new();
        let mut reading = Duration::ZERO;
        let mut ops = Vec::new();
        let mut left = self.workload.operations;
        let written_before = written_bytes();
        let started = Instant::now();
        let mut schedule = rate.map(Schedule::new);
        while left > 0 {
            self.generator.next_ops(left.min(self.workload.block_size), &mut ops);
            left -= ops.len() as u64;
            let block = match &mut reader {
                Some(reader) => self.plan(reader, &ops),
                None => self.execute(&ops)?,
            };
            self.count_writes(&ops, &block);

            let due = schedule.as_mut().map(Schedule::wait);
            let begun = Instant::now();
            if let Some(reader) = &reader {
                reader.read(self.target)?;
                ops.iter().filter(|op| matches!(op, Op::Scan(..))).try_for_each(|op| self.read(op))?;
            }
            let called = Instant::now();
            self.target.commit(&block)?;
            let done = Instant::now();

            let overdue = due.map_or(Duration::ZERO, |due| begun - due);
            commit.record(overdue + (done - called));
            commit_call.record(done - called);
            if reader.is_some() {
                whole_block.record(overdue + (done - begun));
                block_reads.record(called - begun);
                reading += called - begun;
            }
            progress.inc(1);
        }
        let ended = Instant::now();
        self.target.wait_for_merges()?;
        Ok(Timed {
            seconds: started.elapsed().as_secs_f64(),
            owed_seconds: ended.elapsed().as_secs_f64(),
            counts: std::mem::take(&mut self.counts),
            commit: commit.finish(),
            commit_call: commit_call.finish(),
            pace: schedule.map(Schedule::finish),
            read_first: reader.map(|_| ReadFirstTimes {
                block: whole_block.finish(),
                reads: block_reads.finish(),
                seconds: reading.as_secs_f64(),
            }),
            written_bytes: self.target.local().and(written_bytes().zip(written_before)).map(|(now, then)| now - then),
        })
    }

    /// Returns the writes as the next block, and leaves the reads to `reader`.
    fn plan(&mut self, reader: &mut BlockReader, ops: &[Op]) -> Block {
        self.height += 1;
        let reads = reader.plan(&self.generator, ops);
        self.counts.reads += reads.len() as u64;
        self.counts.absent_reads += reads.iter().filter(|read| !read.is_present).count() as u64;
        self.generator.block(self.height, ops)
    }

    /// Does the reads, and returns the writes as the next block.
    fn execute(&mut self, ops: &[Op]) -> Result<Block> {
        self.height += 1;
        self.counts.reads += ops.iter().filter(|op| matches!(op, Op::Read(_) | Op::ReadModifyWrite(_))).count() as u64;
        match &mut self.executor {
            Some(executor) => {
                let calls = calls(ops, self.workload, &mut self.generator, &mut self.counts);
                executor.execute(self.target, self.height, &calls)
            }
            None => {
                ops.iter().try_for_each(|op| self.read(op))?;
                Ok(self.generator.block(self.height, ops))
            }
        }
    }

    fn count_writes(&mut self, ops: &[Op], block: &Block) {
        let writes = ops.iter().filter(|op| matches!(op, Op::Write(_) | Op::Delete(_) | Op::ReadModifyWrite(_)));
        self.counts.writes += writes.count() as u64;
        let lengths = block.writes().map(|(key, value)| key.len() + value.map_or(0, <[u8]>::len));
        self.counts.committed_bytes += lengths.sum::<usize>() as u64;
    }

    fn read(&mut self, op: &Op) -> Result<()> {
        match op {
            Op::Write(_) | Op::Delete(_) => Ok(()),
            Op::Read(key) | Op::ReadModifyWrite(key) => get_present(self.target, key),
            Op::Scan(key, len) => {
                self.counts.scans += 1;
                self.target.scan(Keys::new(Start::From(key), Some(*len)), None, &mut |key, value| {
                    black_box((key, value));
                    self.counts.scanned_keys += 1;
                    Ok(())
                })
            }
        }
    }
}

/// A contract cannot scan its storage, so a scan becomes reads of as many loaded keys, from a place that its key picks.
fn calls(ops: &[Op], workload: &Workload, generator: &mut Generator, counts: &mut Counts) -> Vec<Call> {
    let mut calls = Vec::with_capacity(ops.len());
    let read = |key| Call::Read { key, len: workload.value_len };
    for op in ops {
        if let Op::Read(key) | Op::ReadModifyWrite(key) = *op {
            calls.push(read(key));
        }
        if let Op::Write(key) | Op::ReadModifyWrite(key) = *op {
            calls.push(Call::Write { key, value: generator.value().to_vec() });
        }
        if let Op::Delete(key) = *op {
            // A contract deletes a slot by writing zeros to it.
            calls.push(Call::Write { key, value: vec![0; workload.value_len] });
        }
        if let Op::Scan(key, len) = *op {
            let first = u64::from_le_bytes(std::array::from_fn(|at| key[24 + at])) % workload.keys;
            let indexes = first..first.saturating_add(len).min(workload.keys);
            counts.scans += 1;
            counts.scanned_keys += indexes.end - first;
            calls.extend(indexes.map(|index| read(generator.key(index))));
        }
    }
    calls
}
