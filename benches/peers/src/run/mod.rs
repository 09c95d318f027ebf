//! Drives one store through one workload, and checks what it then holds.
//!
//! Time is wall time and includes making the blocks, so background work gets no free pauses.

mod cycle;
mod pace;
mod progress;
mod read_first;
mod restart;

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use colestore::{Block, Digest, Height, Options, Store};
use tempfile::TempDir;

pub use self::cycle::Position;
pub use self::pace::Pace;
pub use self::progress::Progress;
pub use self::read_first::BlockReader;
use crate::machine::{self, Traffic};
use crate::sample::Sample;
use crate::settings::Settings;
use crate::stats::{micros, short, timed};
use crate::subject::{Cole, Kind, Subject};
use crate::usage::UsageSampler;
use colestore_workload::{Generator, Op, Workload, key};

/// A run stops before it leaves less than this on the disk.
pub const RESERVE: u64 = 4 << 30;

/// Turns a block's operations into its writes.
pub type Execute = fn(&mut dyn Subject, &mut Generator, Height, &[Op]) -> Result<Block>;

/// Sends reads straight to the store.
pub fn directly(subject: &mut dyn Subject, generator: &mut Generator, height: Height, ops: &[Op]) -> Result<Block> {
    for op in ops {
        if let Op::Read(key) = op {
            ensure!(subject.get(key)?.is_some(), "a key is lost before block {height}");
        }
    }
    Ok(generator.block(height, ops))
}

pub struct Run {
    pub execute: Execute,
    /// Without it, blocks write blind.
    pub reader: Option<BlockReader>,
    pub subject: Box<dyn Subject>,
    pub height: Height,
    pub progress: Progress,
    name: String,
    pub workload: Workload,
    generator: Generator,
    /// So many of each key's first bytes are the same.
    prefix_len: usize,
    pub limit: Duration,
    sample: Sample,
    /// Last, so that the store closes before its files go.
    dir: TempDir,
}

impl Run {
    /// A loaded store.
    pub fn new(settings: &Settings, kind: Kind, workload: &Workload) -> Result<Self> {
        Self::with_prefix(settings, kind, workload, 0)
    }

    /// A loaded store whose keys all share their first `prefix_len` bytes.
    pub fn with_prefix(settings: &Settings, kind: Kind, workload: &Workload, prefix_len: usize) -> Result<Self> {
        let dir = settings.scratch()?;
        let subject = kind.create(settings, &store_path(dir.path()), workload.keys)?;
        let limit = if kind.is_peer() { settings.limit() } else { Duration::MAX };
        Self::load(subject, kind.to_string(), dir, workload, prefix_len, limit)
    }

    /// A loaded colestore with options of its own.
    pub fn with(settings: &Settings, options: &Options, workload: &Workload) -> Result<Self> {
        let dir = settings.scratch()?;
        let subject = Box::new(Cole::create(options, &store_path(dir.path()))?);
        Self::load(subject, "colestore".into(), dir, workload, 0, Duration::MAX)
    }

    fn load(
        mut subject: Box<dyn Subject>,
        name: String,
        dir: TempDir,
        workload: &Workload,
        prefix_len: usize,
        limit: Duration,
    ) -> Result<Self> {
        let mut sample = Sample::new(workload.keys);
        let mut generator = Generator::new(workload, 1);
        let mut ops = Vec::new();
        let mut height = 0;
        subject.load(&mut workload.load_ranges().map(|range| {
            height += 1;
            generator.load_ops(range, &mut ops);
            share_prefix(&mut ops, prefix_len);
            let block = generator.block(height, &ops);
            sample.apply(&block);
            block
        }))?;
        subject.settle()?;
        let progress = Progress::default();
        let workload = workload.clone();
        Ok(Self {
            execute: directly,
            reader: None,
            subject,
            height,
            progress,
            name,
            workload,
            generator,
            prefix_len,
            limit,
            sample,
            dir,
        })
    }

    /// Panics for a peer.
    pub fn store(&self) -> &Store {
        self.subject.as_colestore().expect("only colestore is asked for")
    }

    /// Runs the whole workload as fast as the store takes it.
    pub fn finish(mut self) -> Result<Self> {
        self.advance(self.workload.blocks(), None)?;
        eprintln!("  {}: {} operations a second", self.name, short(self.progress.rate()));
        Ok(self)
    }

    /// Runs the whole workload through `commit_many`, `batch` blocks at a time, and returns each block's digest.
    pub fn finish_in_batches(&mut self, batch: u64) -> Result<Vec<Digest>> {
        let start = Instant::now();
        let mut digests = Vec::new();
        while self.progress.blocks < self.workload.blocks() {
            let count = batch.min(self.workload.blocks() - self.progress.blocks);
            let blocks: Vec<Block> = (1..=count).map(|ahead| self.generator.write_block(self.height + ahead)).collect();
            self.progress.committed += blocks.iter().map(|block| self.sample.apply(block)).sum::<u64>();
            digests.extend(self.store().commit_many(&blocks)?.iter().map(|committed| committed.digest));
            self.height += count;
            self.progress.blocks += count;
            self.progress.operations += count * self.workload.block_size;
        }
        self.progress.elapsed += start.elapsed();
        self.settle()?;
        Ok(digests)
    }

    /// Runs up to `blocks` timed blocks in all, one every `interval` if that is given, then the background work that
    /// is owed, and then checks the values.
    pub fn advance(&mut self, blocks: u64, interval: Option<Duration>) -> Result<()> {
        self.run_until(interval, |run| run.progress.blocks >= blocks)?;
        self.settle()
    }

    /// Runs timed blocks up to the one that ends the open era. Under `classic` it does nothing.
    pub fn finish_era(&mut self) -> Result<()> {
        let Some(era) = self.open_era() else { return Ok(()) };
        self.run_until(None, |run| run.open_era() != Some(era))
    }

    /// The index of the open era, if the store has eras.
    pub fn open_era(&self) -> Option<u64> {
        Some(self.subject.as_colestore()?.status().eras?.open_index)
    }

    /// Runs timed blocks until `is_done`, and leaves background work as it stands.
    pub fn run_until(&mut self, interval: Option<Duration>, is_done: impl Fn(&Self) -> bool) -> Result<()> {
        let traffic = Traffic::so_far()?;
        let start = Instant::now();
        let pace = interval.map(Pace::new);
        let mut ops = Vec::new();
        let mut space_checked = start;
        for number in 0.. {
            if self.progress.stopped || is_done(self) {
                break;
            }
            self.generator.next_ops(self.workload.block_size, &mut ops);
            share_prefix(&mut ops, self.prefix_len);
            self.height += 1;
            self.read_first(&ops)?;
            let block = (self.execute)(&mut *self.subject, &mut self.generator, self.height, &ops)?;
            self.progress.committed += self.sample.apply(&block);

            let due = pace.as_ref().map(|pace| pace.wait(number));
            let (root, call) = timed(|| self.subject.commit(&block));
            root?;
            let now = Instant::now();
            self.progress.calls.push(call);
            self.progress.latencies.extend(due.map(|due| micros(now - due)));
            self.progress.blocks += 1;
            self.progress.operations += ops.len() as u64;
            self.progress.stopped = self.progress.elapsed + (now - start) > self.limit && !is_done(self);
            if now - space_checked > Duration::from_secs(1) {
                space_checked = now;
                if machine::free_space(self.dir.path())? < RESERVE {
                    ensure!(self.subject.as_colestore().is_none(), "the disk is nearly full; give another --dir");
                    self.progress.stopped = true;
                }
            }
        }
        self.progress.add_since(start, traffic)
    }

    /// Runs the background work that is owed, which is timed, and then checks the values.
    pub fn settle(&mut self) -> Result<()> {
        let traffic = Traffic::so_far()?;
        let start = Instant::now();
        self.subject.settle()?;
        self.progress.add_since(start, traffic)?;
        self.check()
    }

    /// Commits the workload's next block, untimed, with the writes that `add` adds to it.
    pub fn commit_with(&mut self, add: impl FnOnce(&mut Block)) -> Result<()> {
        self.height += 1;
        let mut block = self.generator.write_block(self.height);
        add(&mut block);
        self.sample.apply(&block);
        self.subject.commit(&block).map(drop)
    }

    /// Runs so many blocks, one every `interval`, and then rewinds them.
    pub fn commit_and_rewind(&mut self, blocks: u64, interval: Duration) -> Result<()> {
        let height = self.height;
        let digest = self.store().snapshot().digest();
        let sample = self.sample.clone();
        self.run_until(Some(interval), |run| run.height >= height + blocks)?;
        ensure!(self.store().rewind(height)?.digest == digest, "a rewind gives another digest");
        self.height = height;
        self.sample = sample;
        Ok(())
    }

    fn check(&mut self) -> Result<()> {
        ensure!(!self.sample.values.is_empty(), "no key was sampled");
        let live = self.sample.values.iter().map(|(key, value)| (key, Some(&value[..])));
        for (key, value) in live.chain(self.sample.deleted.iter().map(|key| (key, None))) {
            let right = self.subject.get(key)?.as_deref() == value;
            ensure!(right, "{} has a wrong value for 0x{}", self.name, const_hex::encode(key));
        }
        ensure!(self.subject.get(&key(u64::MAX))?.is_none(), "{} has a key that nobody wrote", self.name);
        self.subject.settle()
    }

    pub fn disk_bytes(&self) -> u64 {
        machine::disk_usage(self.dir.path())
    }

    pub fn sample_usage(&self) -> UsageSampler {
        UsageSampler::start(self.dir.path())
    }
}

fn share_prefix(ops: &mut [Op], len: usize) {
    for op in ops {
        let (Op::Read(key) | Op::Write(key) | Op::Delete(key) | Op::ReadModifyWrite(key) | Op::Scan(key, _)) = op;
        key[..len].fill(0x5a);
    }
}

/// Where a run's store lies in its directory.
pub fn store_path(dir: &Path) -> std::path::PathBuf {
    dir.join("store")
}
