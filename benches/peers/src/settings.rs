//! The command line, and the sizes and store options that follow from it.

use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Parser, ValueEnum, value_parser};
use colestore::{Options, Params};
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use crate::subject::{Kind, QmdbRuntime};
use colestore_workload::Workload;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
pub enum Scale {
    /// Seconds: shows that everything runs, and measures nothing.
    Tiny,
    /// Minutes for all experiments, on two cores.
    Quick,
    /// The paper's sizes, and those of the targets.
    Full,
}

/// Benchmarks colestore beside its peers, and reruns the evaluation of the COLE+ paper.
#[derive(Clone, Parser)]
#[command(bin_name = "benches/peers/run [--peers] [--qmdb] [--evm] [--debug]")]
pub struct Settings {
    /// Which to run [default: all]
    pub experiments: Vec<String>,
    /// Name the experiments
    #[arg(long)]
    pub list: bool,
    /// Print and plot the saved results, and run nothing
    #[arg(long)]
    pub redraw: bool,
    #[arg(long, value_enum, default_value = "quick")]
    pub scale: Scale,
    /// Interleaved repetitions [default: 3; 1 when tiny]
    #[arg(long, value_parser = value_parser!(u64).range(1..=1000))]
    runs: Option<u64>,
    /// Stop a peer's run after this many seconds [default: 600 when full, else 1]. If given, it also stops
    /// colestore in `read-first`, `block-rates` (each rate), `shared-prefix`, `catch-up` and `scans`
    #[arg(long, value_name = "SECONDS", value_parser = value_parser!(u64).range(1..=1_000_000))]
    limit: Option<u64>,
    /// Timed blocks of `paper`, `validator` and `churn`, in place of the scale's; the most at each of `block-rates`
    #[arg(long, value_parser = value_parser!(u64).range(8..=1 << 40))]
    pub blocks: Option<u64>,
    /// Compare only these stores
    #[arg(long, value_enum, value_delimiter = ',')]
    only: Vec<Kind>,
    /// The rows of `read-first`, by name or as the sets `targets`, `blind` and `others` [default: all]
    #[arg(long, value_delimiter = ',')]
    pub rows: Vec<String>,
    /// The untimed blocks of `read-first` take at least this long [default: 4 when full]
    #[arg(long, value_name = "SECONDS", value_parser = value_parser!(u64).range(0..=1_000_000))]
    warm_up: Option<u64>,
    /// Its timed blocks take at least this long [default: 6 when full]
    #[arg(long, value_name = "SECONDS", value_parser = value_parser!(u64).range(1..=1_000_000))]
    timed: Option<u64>,
    /// The blocks a second of `block-rates`
    #[arg(long, value_delimiter = ',', default_value = "1,4,10,25", value_parser = value_parser!(u32).range(1..=1000))]
    pub rates: Vec<u32>,
    /// Which of Commonware's runtimes QMDB uses
    #[arg(long, value_enum, default_value = "io-uring")]
    pub qmdb_runtime: QmdbRuntime,
    /// QMDB makes single reads with `get`, and does not add them to its staged batch
    #[arg(long)]
    pub qmdb_plain_gets: bool,
    /// Each store's cache, where an experiment does not set its own
    #[arg(long, default_value_t = 256, value_parser = value_parser!(u64).range(2..=1 << 20))]
    pub cache_mib: u64,
    /// A directory on the disk to measure
    #[arg(long, default_value = concat!(env!("CARGO_MANIFEST_DIR"), "/target"))]
    pub dir: PathBuf,
    /// Where results and plots go [default: benches/peers/target/results/SCALE]
    #[arg(long)]
    out: Option<PathBuf>,

    #[arg(long, help_heading = PARAMS)]
    group_size: Option<u32>,
    #[arg(long, help_heading = PARAMS)]
    size_ratio: Option<u32>,
    #[arg(long, help_heading = PARAMS)]
    merge_delay: Option<u32>,
    #[arg(long, help_heading = PARAMS)]
    fanout: Option<u32>,
    #[arg(long, help_heading = PARAMS)]
    chunk_fanout: Option<u32>,
    #[arg(long, help_heading = PARAMS)]
    max_chunk_fanout: Option<u32>,
    #[arg(long, help_heading = ERA_PARAMS)]
    era_ratio: Option<u32>,
    #[arg(long, help_heading = ERA_PARAMS)]
    min_era_length: Option<u32>,
    #[arg(long, help_heading = ERA_PARAMS)]
    bucket_size: Option<u32>,
    #[arg(long, help_heading = ERA_PARAMS)]
    fingerprint_bits: Option<u32>,

    #[arg(long, hide = true)]
    pub child: Option<String>,
    #[arg(long, hide = true, value_enum)]
    pub part: Option<Kind>,
    #[arg(long, hide = true, default_value_t = 0)]
    pub round: u64,
    #[arg(long, hide = true)]
    pub row: Option<String>,
    #[arg(long, hide = true, num_args = 2)]
    pub feed: Option<Vec<String>>,
    #[arg(long, hide = true)]
    pub open: Option<PathBuf>,
}

/// The keys of `hundred-million` at full scale.
pub const LARGE_KEYS: u64 = 100_000_000;

const PARAMS: &str = "Consensus parameters in place of colestore's defaults";
const ERA_PARAMS: &str = "The same for the preset `compact` alone";

impl Settings {
    pub fn validate(&self) -> Result<()> {
        self.params().validate()?;
        self.compact_params().validate()?;
        for kind in &self.only {
            ensure!(kind.is_built(), "this build has no {kind}; run with --peers");
        }
        Ok(())
    }

    pub fn pick<T>(&self, tiny: T, quick: T, full: T) -> T {
        match self.scale {
            Scale::Tiny => tiny,
            Scale::Quick => quick,
            Scale::Full => full,
        }
    }

    pub fn runs(&self) -> u64 {
        self.runs.unwrap_or(self.pick(1, 3, 3))
    }

    pub fn limit(&self) -> Duration {
        Duration::from_secs(self.limit.unwrap_or(self.pick(1, 1, 600)))
    }

    /// The limit that was asked for, or none.
    pub fn given_limit(&self) -> Duration {
        self.limit.map_or(Duration::MAX, Duration::from_secs)
    }

    pub fn warm_up(&self) -> Duration {
        self.warm_up.map_or(Duration::from_millis(self.pick(0, 200, 4_000)), Duration::from_secs)
    }

    pub fn timed(&self) -> Duration {
        self.timed.map_or(Duration::from_millis(self.pick(0, 400, 6_000)), Duration::from_secs)
    }

    pub fn cache_bytes(&self) -> u64 {
        self.cache_mib << 20
    }

    /// These settings with a cache that is to this scale's `validator` what `full_mib` is to the full one.
    pub fn with_validator_cache(&self, full_mib: u64) -> Self {
        Self { cache_mib: (full_mib * self.validator().keys / Workload::validator().keys).max(2), ..self.clone() }
    }

    /// Those of `kinds` that are built in and asked for, in an order that turns with each run.
    pub fn lineup(&self, kinds: &[Kind], run: u64) -> Vec<Kind> {
        let mut kinds: Vec<_> = kinds.iter().copied().filter(|kind| kind.is_built()).collect();
        kinds.retain(|kind| self.only.is_empty() || self.only.contains(kind));
        let turn = run as usize % kinds.len().max(1);
        kinds.rotate_left(turn);
        kinds
    }

    /// The parameters of `classic`.
    pub fn params(&self) -> Params {
        self.with_flags(Params::default())
    }

    pub fn compact_params(&self) -> Params {
        let mut params = self.with_flags(Params::compact());
        let eras = params.eras.as_mut().expect("`compact` has eras");
        eras.ratio = self.era_ratio.unwrap_or(eras.ratio);
        eras.min_length = self.min_era_length.unwrap_or(self.pick(3, eras.min_length, eras.min_length));
        eras.bucket_size = self.bucket_size.unwrap_or(eras.bucket_size);
        eras.fingerprint_bits = self.fingerprint_bits.unwrap_or(eras.fingerprint_bits);
        params
    }

    fn with_flags(&self, mut params: Params) -> Params {
        // Small groups let even a tiny run merge.
        params.group_size = self.group_size.unwrap_or(self.pick(500, params.group_size, params.group_size));
        params = params.with_size_ratio(self.size_ratio.unwrap_or(params.size_ratio));
        params.merge_delay = self.merge_delay.unwrap_or(params.merge_delay);
        params.fanout = self.fanout.unwrap_or(params.fanout);
        params.chunk_fanout = self.chunk_fanout.unwrap_or(params.chunk_fanout);
        params.max_chunk_fanout = self.max_chunk_fanout.unwrap_or(params.max_chunk_fanout);
        params
    }

    pub fn options(&self) -> Options {
        Options::new().params(self.params()).cache_bytes(self.cache_bytes())
    }

    pub fn paper(&self) -> Workload {
        let paper = Workload::paper();
        let (keys, blocks) = self.pick((1_000, 150), (paper.keys, 5_000), (paper.keys, paper.blocks()));
        self.with_blocks(Workload { keys, operations: blocks * paper.block_size, ..paper })
    }

    pub fn validator(&self) -> Workload {
        let full = Workload::validator();
        let tiny = Workload { keys: 3_000, operations: 10 * 500, block_size: 500, ..full.clone() };
        let quick = Workload { keys: 200_000, operations: 100 * full.block_size, ..full.clone() };
        self.with_blocks(self.pick(tiny, quick, full))
    }

    /// The workload of the experiment `paper`, `validator` or `hundred-million`.
    pub fn workload(&self, name: &str) -> Workload {
        let validator = self.validator();
        match name {
            "paper" => self.paper(),
            "hundred-million" => Workload { keys: self.pick(9_000, LARGE_KEYS / 20, LARGE_KEYS), ..validator },
            _ => validator,
        }
    }

    pub fn churn(&self) -> Workload {
        let full = Workload::churn();
        let tiny = Workload { keys: 1_000, operations: 24 * 500, block_size: 500, ..full.clone() };
        let quick = Workload { keys: 40_000, operations: 400 * full.block_size, ..full.clone() };
        self.with_blocks(self.pick(tiny, quick, full))
    }

    fn with_blocks(&self, workload: Workload) -> Workload {
        Workload {
            operations: self.blocks.map_or(workload.operations, |blocks| blocks * workload.block_size),
            ..workload
        }
    }

    pub fn out(&self) -> PathBuf {
        let results = PathBuf::from(concat!(env!("CARGO_MANIFEST_DIR"), "/target/results"));
        self.out.clone().unwrap_or_else(|| results.join(self.pick("tiny", "quick", "full")))
    }

    /// Holds all stores, and is deleted after each experiment.
    pub fn data(&self) -> PathBuf {
        self.dir.join("colestore-bench-data")
    }

    pub fn scratch(&self) -> Result<TempDir> {
        Ok(tempfile::tempdir_in(self.data())?)
    }
}

/// This program with the arguments that it was given.
pub fn this_command() -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(std::env::args_os().skip(1));
    Ok(command)
}
