//! Loads an empty store, and makes each run: the timed blocks, then the bare disk, then gets.

use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use super::args::Args;
use super::blocks::{BlockRunner, Timed};
use super::executor::Executor;
use super::latency::HdrLog;
use super::machine::{self, BareDisk};
use super::read_first::BlockReader;
use super::reads::{KeySet, OpenLoop, Reads};
use super::report::{Report, Run};
use crate::cli::{Result, Target};
use colestore_workload::{FirstReads, Generator, Workload};

pub(super) struct Bench<'a> {
    pub(super) args: &'a Args,
    pub(super) workload: &'a Workload,
    pub(super) target: &'a dyn Target,
    pub(super) log: Option<&'a HdrLog>,
}

impl Bench<'_> {
    pub(super) fn measure(&self, executor: Option<Box<dyn Executor>>) -> Result<Report> {
        let store_dir = self.target.local().map(|_| self.args.store.store.as_path());
        // Commits wait for the log, so its disk is the one to measure.
        let log_dir = self.target.local().and_then(|store| store.status().log_dir);
        let disk_dir = self.args.disk_dir.as_deref().or(log_dir.as_deref()).or(store_dir);

        let mut runner = BlockRunner::new(self.target, self.workload, executor, self.args.seed);
        let loaded = runner.load()?;
        let mut report = Report { runs: Vec::new(), is_rewound: true, machine: machine::describe(disk_dir, store_dir) };
        for index in 0..self.args.runs {
            if index > 0 {
                report.is_rewound &= runner.go_back_to(&loaded)?;
            }
            report.runs.push(self.run(&mut runner, disk_dir)?);
        }
        Ok(report)
    }

    fn sample_time(&self) -> Duration {
        Duration::from_secs_f64(self.args.sample_time)
    }

    fn run(&self, runner: &mut BlockRunner<'_>, disk_dir: Option<&Path>) -> Result<Run> {
        let (timed, gets) = self.time_blocks(runner)?;
        let status = self.target.status()?;
        let block_bytes = timed.counts.committed_bytes / self.workload.blocks();
        let disk = disk_dir.map(|dir| BareDisk::measure(dir, self.sample_time(), status.io_backend, block_bytes));
        let reads = self.reads_of(runner.generator.live())?;
        let batch = self.args.batch.into();
        // In this order, since each step warms the cache for the next.
        Ok(Run {
            disk: disk.transpose()?,
            uncached: reads.uncached()?,
            batched: reads.all_keys(batch)?,
            single: reads.all_keys(1)?,
            cached: reads.cached(1)?,
            cached_batched: reads.cached(batch)?,
            peak_rss_bytes: machine::peak_rss_bytes(),
            name: self.args.workload.to_string_lossy().into_owned(),
            settings: self.args.settings(self.workload),
            workload: self.workload.clone(),
            timed,
            gets,
            status,
        })
    }

    /// With `--read-rate`, also returns the gets on the idle store, and those beside the blocks.
    fn time_blocks(&self, runner: &mut BlockRunner<'_>) -> Result<(Timed, Option<[OpenLoop; 2]>)> {
        let Args { read_first, absent_reads, seed, rate, read_rate, .. } = *self.args;
        let reader = read_first.map(|mode| BlockReader::new(mode, FirstReads::new(self.workload, absent_reads, seed)));
        let Some(read_rate) = read_rate else { return Ok((runner.run(reader, rate, self.log)?, None)) };
        let reads = self.reads_of(0..self.workload.keys)?;
        let rest = || {
            std::thread::sleep(self.sample_time());
            Ok(())
        };
        let ((), idle) = reads.open_loop_during(read_rate, self.log, "get-idle", rest)?;
        let (timed, loaded) =
            reads.open_loop_during(read_rate, self.log, "get", || runner.run(reader, rate, self.log))?;
        Ok((timed, Some([idle, loaded])))
    }

    fn reads_of(&self, live: Range<u64>) -> Result<Reads<'_>> {
        let keys = if self.args.evm {
            KeySet::listed(self.target)?
        } else {
            KeySet::Generated(Generator::new(self.workload, 0).into(), live)
        };
        Ok(Reads { target: self.target, keys, threads: self.args.readers.into(), duration: self.sample_time() })
    }
}
