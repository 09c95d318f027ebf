//! The arguments of `bench`, and the workload that they describe.

use std::path::PathBuf;

use clap::{ValueEnum, value_parser};
use serde_json::{Value, json};

use crate::MAX_BLOCK_BYTES;
use crate::cli::target::open::{StoreArgs, as_url};
use crate::cli::target::writer::WriterArgs;
use crate::cli::{Failure, Result};
use colestore_workload::ycsb;
use colestore_workload::{Distribution, Mix, Workload};

const AFTER_HELP: &str = "\
Every block is durable before the next begins. Loading is not timed; merges still owed at the end are.

Examples:
  colestore bench scratch
  colestore bench scratch --workload validator --blocks 400 --json
  colestore bench scratch --workload validator --read-first batched --absent-reads 0.1
  colestore bench scratch --mix read-write --distribution zipfian --keep 128
  colestore bench scratch --workload validator --rate 20 --blocks 400 --runs 3 --report disk.html
  colestore bench http://127.0.0.1:7600 --rate 1000 --read-rate 2000 --hdr-log latency.hlog";

const WORKLOAD: &str = "Workload";
const MEASUREMENT: &str = "Measurement";

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub(crate) struct Args {
    #[command(flatten)]
    pub(super) store: StoreArgs,

    /// paper (20,000 keys, 100 writes a block), validator (4,000,000 keys, 5,000 a block), churn (400,000 keys that
    /// come and go, 5,000 writes a block) or a YCSB property file
    #[arg(long, value_name = "paper|validator|churn|FILE", default_value = "paper", help_heading = WORKLOAD)]
    pub(super) workload: PathBuf,

    /// The number of timed blocks [default: the workload's]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..), help_heading = WORKLOAD)]
    blocks: Option<u64>,

    /// The number of keys to load [default: the workload's]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..), help_heading = WORKLOAD)]
    keys: Option<u64>,

    /// Operations in a block [default: the workload's; 100 for a YCSB file]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..), help_heading = WORKLOAD)]
    block_size: Option<u64>,

    /// Reads and updates in this proportion [default: the workload's]
    #[arg(long, help_heading = WORKLOAD)]
    mix: Option<MixName>,

    /// How keys are chosen [default: the workload's]
    #[arg(long, help_heading = WORKLOAD)]
    distribution: Option<DistributionName>,

    /// Each block reads the keys that it then writes: with one batched get, or one by one [default: it writes blind]
    #[arg(long, conflicts_with = "evm", help_heading = WORKLOAD)]
    pub(super) read_first: Option<ReadFirst>,

    /// Add reads of keys that do not exist, so that they make up this share of a block's reads
    #[arg(long, value_name = "SHARE", default_value_t = 0.0, value_parser = share, help_heading = WORKLOAD)]
    #[arg(requires = "read_first")]
    pub(super) absent_reads: f64,

    /// Run each operation as a transaction of a key/value contract
    #[arg(long, help_heading = WORKLOAD)]
    pub(super) evm: bool,

    /// Equal seeds give equal blocks
    #[arg(long, value_name = "N", default_value_t = 0, help_heading = WORKLOAD)]
    pub(super) seed: u64,

    /// Measure N times, and show the spread. A store that keeps its history is rewound, to repeat the same blocks
    #[arg(long, value_name = "N", default_value_t = 1, help_heading = MEASUREMENT)]
    #[arg(value_parser = value_parser!(u8).range(1..=100))]
    pub(super) runs: u8,

    /// Also write the result, with plots of its latencies, as one HTML file
    #[arg(long, value_name = "FILE.html", help_heading = MEASUREMENT)]
    pub(super) report: Option<PathBuf>,

    /// Commit R blocks a second, timing each from when it was due [default: back to back]
    #[arg(long, value_name = "R", value_parser = positive, help_heading = MEASUREMENT)]
    pub(super) rate: Option<f64>,

    /// Also get R keys a second, timed likewise: on the idle store, then beside the blocks
    #[arg(long, value_name = "R", value_parser = positive, help_heading = MEASUREMENT)]
    pub(super) read_rate: Option<f64>,

    /// Write those latencies as an HdrHistogram interval log
    #[arg(long, value_name = "FILE", help_heading = MEASUREMENT)]
    pub(super) hdr_log: Option<PathBuf>,

    /// How long each measurement of gets or of the bare disk runs
    #[arg(long, value_name = "SECONDS", default_value_t = 1.0, value_parser = positive, help_heading = MEASUREMENT)]
    pub(super) sample_time: f64,

    /// Keys in a batched get
    #[arg(long, value_name = "N", default_value_t = 128, help_heading = MEASUREMENT)]
    #[arg(value_parser = value_parser!(u16).range(2..))]
    pub(super) batch: u16,

    /// Threads that measure the rates of gets
    #[arg(long, value_name = "N", default_value_t = 1, help_heading = MEASUREMENT)]
    #[arg(value_parser = value_parser!(u16).range(1..=1024))]
    pub(super) readers: u16,

    /// Measure the bare disk in this directory [default: that of the store's log; none for a server]
    #[arg(long, value_name = "DIR", help_heading = MEASUREMENT)]
    pub(super) disk_dir: Option<PathBuf>,

    #[command(flatten)]
    pub(super) writer: WriterArgs,
}

#[derive(Clone, Copy, ValueEnum)]
pub(super) enum ReadFirst {
    Batched,
    Single,
}

impl ReadFirst {
    fn name(self) -> &'static str {
        match self {
            Self::Batched => "batched",
            Self::Single => "single",
        }
    }
}

#[derive(Clone, Copy, ValueEnum)]
enum MixName {
    ReadOnly,
    ReadWrite,
    WriteHeavy,
    WriteOnly,
}

#[derive(Clone, Copy, ValueEnum)]
enum DistributionName {
    Uniform,
    Zipfian,
}

fn positive(text: &str) -> Result<f64, String> {
    let number = text.parse().ok().filter(|number| (1e-3..=1e9).contains(number));
    number.ok_or_else(|| "expected a number from 0.001 to 1000000000".to_owned())
}

fn share(text: &str) -> Result<f64, String> {
    let number = text.parse().ok().filter(|number| (0.0..=0.9).contains(number));
    number.ok_or_else(|| "expected a number from 0 to 0.9, such as 0.1 for a tenth".to_owned())
}

impl Args {
    /// The `workload` field of a result.
    pub(super) fn settings(&self, workload: &Workload) -> Value {
        let Mix { read, update, insert, scan, read_modify_write } = workload.mix;
        json!({
            "name": self.workload.to_string_lossy(),
            "keys": workload.keys,
            "block_size": workload.block_size,
            "value_bytes": workload.value_len,
            "mix": {"read": read, "update": update, "insert": insert, "scan": scan, "read_modify_write": read_modify_write},
            "distribution": workload.distribution.name(),
            "read_first": self.read_first.map(ReadFirst::name),
            "absent_reads": self.absent_reads,
            "evm": self.evm,
            "seed": self.seed,
            "rate": self.rate,
            "read_rate": self.read_rate,
            "batch": self.batch,
            "readers": self.readers,
            "server": as_url(&self.store.store),
        })
    }

    pub(super) fn workload(&self) -> Result<Workload> {
        let named = self.workload.to_str().and_then(Workload::named);
        let is_named = named.is_some();
        let mut workload = match named {
            Some(workload) => workload,
            None => {
                ycsb::read(&self.workload).map_err(|cause| Failure::bad_input(cause).at(self.workload.display()))?
            }
        };
        // A named workload is a number of blocks, and a YCSB file a number of operations.
        let blocks = self.blocks.or(is_named.then(|| workload.blocks()));
        workload.keys = self.keys.unwrap_or(workload.keys);
        workload.block_size = self.block_size.unwrap_or(workload.block_size);
        workload.operations = blocks.map_or(workload.operations, |blocks| blocks.saturating_mul(workload.block_size));
        workload.mix = self.mix.map_or(workload.mix, |mix| match mix {
            MixName::ReadOnly => Mix::reads(1.0),
            MixName::ReadWrite => Mix::reads(0.5),
            MixName::WriteHeavy => Mix::reads(0.25),
            MixName::WriteOnly => Mix::reads(0.0),
        });
        workload.distribution = self.distribution.map_or(workload.distribution, |name| match name {
            DistributionName::Uniform => Distribution::Uniform,
            DistributionName::Zipfian => Distribution::Zipfian,
        });
        let most = (MAX_BLOCK_BYTES / (workload.value_len + 48)) as u64;
        if workload.block_size > most {
            return Err(Failure::bad_input(format_args!("a block would pass 256 MiB; lower --block-size to {most}")));
        }
        if workload.turnover > 0.0 && self.read_rate.is_some() {
            return Err(Failure::bad_input("--read-rate needs keys that stay, and `churn` deletes them all in turn"));
        }
        Ok(workload)
    }
}
