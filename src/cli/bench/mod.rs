//! `bench`: loads an empty store, measures the bare disk, times blocks, then times gets.

mod args;
mod blocks;
#[cfg(feature = "evm")]
mod contract;
mod executor;
mod latency;
mod machine;
mod read_first;
mod reads;
mod report;

use std::ops::Range;
use std::time::Duration;

pub(super) use self::args::Args;
use self::blocks::BlockRunner;
pub(super) use self::executor::{Call, Executor};
use self::latency::HdrLog;
use self::read_first::BlockReader;
use self::reads::{KeySet, Reads};
use self::report::Report;
use super::{Failure, Output, Result, Target, note};
use colestore_workload::{FirstReads, Generator};

pub(super) fn run(args: Args, out: &mut Output) -> Result<()> {
    let workload = args.workload()?;
    let executor = args.evm.then(executor).transpose()?;
    // The log's thread starts before this one is pinned, so that it may run on another CPU.
    let log = args.hdr_log.as_deref().map(HdrLog::create).transpose()?;
    let target = &*args.writer.open(&args.store, require_empty)?;
    if cfg!(debug_assertions) {
        note("note: this is a debug build, which is many times slower; build with --release");
    }
    let duration = Duration::from_secs_f64(args.sample_time);
    let reads_of = |live: Range<u64>| -> Result<Reads<'_>> {
        let keys = if args.evm {
            KeySet::listed(target)?
        } else {
            KeySet::Generated(Generator::new(&workload, 0).into(), live)
        };
        Ok(Reads { target, keys, threads: args.readers.into(), duration })
    };

    let mut runner = BlockRunner::new(target, &workload, executor, args.seed);
    runner.load()?;
    let disk_dir = args.disk_dir.as_ref().or(target.local().map(|_| &args.store.store));
    let disk = disk_dir.map(|directory| machine::disk_rate(directory, duration)).transpose()?;

    let reader =
        args.read_first.map(|mode| BlockReader::new(mode, FirstReads::new(&workload, args.absent_reads, args.seed)));
    let run_blocks = || runner.run(reader, args.rate, log.as_ref());
    let (timed, gets) = match args.read_rate {
        None => (run_blocks()?, None),
        Some(rate) => {
            let reads = reads_of(0..workload.keys)?;
            let rest = || {
                std::thread::sleep(duration);
                Ok(())
            };
            let ((), idle) = reads.open_loop_during(rate, log.as_ref(), "get-idle", rest)?;
            let (timed, loaded) = reads.open_loop_during(rate, log.as_ref(), "get", run_blocks)?;
            (timed, Some((idle, loaded)))
        }
    };
    log.map(HdrLog::finish).transpose()?;

    let status = target.status()?;
    let reads = reads_of(runner.generator.live())?;
    let batch = args.batch.into();
    // In this order, since each step warms the cache for the next.
    let report = Report {
        uncached: reads.uncached()?,
        batched: reads.all_keys(batch)?,
        single: reads.all_keys(1)?,
        cached: reads.cached(1)?,
        cached_batched: reads.cached(batch)?,
        peak_rss_bytes: machine::peak_rss_bytes(),
        name: args.workload.to_string_lossy().into_owned(),
        workload: workload.clone(),
        evm: args.evm,
        read_first: args.read_first,
        absent_reads: args.absent_reads,
        rate: args.rate,
        batch,
        disk,
        timed,
        gets,
        status,
    };
    report.print(out)
}

fn require_empty(target: &dyn Target) -> Result<()> {
    match target.status()?.height {
        None => Ok(()),
        Some(_) => {
            Err(Failure::bad_input("the store holds blocks, and `bench` would add its own; give it an empty one"))
        }
    }
}

#[cfg(feature = "evm")]
fn executor() -> Result<Box<dyn Executor>> {
    Ok(Box::new(contract::Contract::new()))
}

#[cfg(not(feature = "evm"))]
fn executor() -> Result<Box<dyn Executor>> {
    Err(Failure::bad_input("--evm needs a build with the `evm` feature"))
}
