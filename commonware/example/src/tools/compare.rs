//! `compare`: runs the same chain on each store in turn, and prints the medians of several rounds.
//!
//! All figures are those of validator 0, over the blocks after the warm-up.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;

use super::process::{Process, free_ports};
use super::run::{Load, OPENED_PER_BLOCK, Store};
use crate::meter::{Step, StoreTime};
use crate::stores::qmdb::PARTITION;

/// The disk is measured once in this many blocks.
const BLOCKS_PER_DISK_SAMPLE: u64 = 16;

#[derive(clap::Args)]
pub struct Flags {
    /// The stores to run [default: all]
    #[arg(long, value_delimiter = ',')]
    stores: Vec<Store>,
    /// How many validators run, all on this machine
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    validators: u16,
    /// The blocks after the last account is opened that are not measured
    #[arg(long, default_value_t = 150)]
    warm_up: u64,
    /// The blocks that are measured
    #[arg(long, default_value_t = 300, value_parser = clap::value_parser!(u64).range(1..))]
    blocks: u64,
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// Where the validators' directories are made and deleted [default: the temporary directory]
    #[arg(long)]
    dir: Option<PathBuf>,
    #[command(flatten)]
    load: Load,
}

/// The figures of one run. Times are means for a block, in milliseconds.
struct Figures {
    transfers_per_second: f64,
    steps: [f64; Step::NAMES.len()],
    /// The whole process's time on the CPUs, with consensus and the store's background work.
    cpu: f64,
    peak_memory_mib: f64,
    mean_disk_mib: f64,
}

pub fn compare(flags: &Flags) -> Result<()> {
    let stores = if flags.stores.is_empty() { Store::value_variants() } else { &flags.stores };
    let mut runs: Vec<Vec<Figures>> = stores.iter().map(|_| Vec::new()).collect();
    for round in 1..=flags.rounds {
        for (&store, runs) in stores.iter().zip(&mut runs) {
            let figures = measure(flags, store)?;
            eprintln!("round {round}, {}: {:.1} ms of the store in a block", name(store), figures.store_time());
            runs.push(figures);
        }
    }

    let steps = Step::NAMES.join(" | ");
    println!("| Store | Transfers a second | Store's ms in a block | {steps} | CPU ms | Memory, MiB | Disk, MiB |");
    println!("|---|---|---|{}---|---|---|", "---|".repeat(Step::NAMES.len()));
    for (&store, runs) in stores.iter().zip(&runs) {
        let median = |figure: &dyn Fn(&Figures) -> f64| {
            let mut values: Vec<f64> = runs.iter().map(figure).collect();
            values.sort_by(f64::total_cmp);
            values[values.len() / 2]
        };
        let steps: Vec<_> =
            (0..Step::NAMES.len()).map(|step| format!("{:.1}", median(&|run| run.steps[step]))).collect();
        println!(
            "| {} | {:.0} | {:.1} | {} | {:.1} | {:.0} | {:.0} |",
            name(store),
            median(&|run| run.transfers_per_second),
            median(&Figures::store_time),
            steps.join(" | "),
            median(&|run| run.cpu),
            median(&|run| run.peak_memory_mib),
            median(&|run| run.mean_disk_mib),
        );
    }
    Ok(())
}

impl Figures {
    fn store_time(&self) -> f64 {
        self.steps.iter().sum()
    }
}

fn name(store: Store) -> String {
    store.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

fn measure(flags: &Flags, store: Store) -> Result<Figures> {
    let parent = flags.dir.clone().unwrap_or_else(std::env::temp_dir);
    let dir = tempfile::tempdir_in(&parent).with_context(|| format!("cannot use {}", parent.display()))?;
    let ports = free_ports(flags.validators.into())?;
    let Load { accounts, transfers, cache_mib } = flags.load;
    let run_flags = [
        format!("--store={}", name(store)),
        format!("--accounts={accounts}"),
        format!("--transfers={transfers}"),
        format!("--cache-mib={cache_mib}"),
    ];
    let program = std::env::current_exe()?;
    let start = |index: usize| Process::start(&program, &dir.path().join(index.to_string()), &ports, index, &run_flags);
    let validators = (0..ports.len()).map(start).collect::<Result<Vec<_>>>()?;
    let validator = &validators[0];

    let last_unmeasured = u64::from(accounts.div_ceil(OPENED_PER_BLOCK)) + flags.warm_up;
    let started = loop {
        let (block, printed) = validator.next_block()?;
        if block.height >= last_unmeasured {
            break printed;
        }
    };
    let cpu_before = cpu_time(validator)?;
    let mut ended = started;
    let mut transfers = 0;
    let mut time = StoreTime::default();
    let mut disk_samples = Vec::new();
    for number in 0..flags.blocks {
        let (block, printed) = validator.next_block()?;
        ended = printed;
        transfers += block.transfers;
        time.iter_mut().zip(block.time).for_each(|(total, time)| *total += time);
        if number % BLOCKS_PER_DISK_SAMPLE == 0 {
            disk_samples.push(store_bytes(&dir.path().join("0"))?);
        }
    }
    let per_block = |time: Duration| time.as_secs_f64() * 1e3 / flags.blocks as f64;
    Ok(Figures {
        transfers_per_second: transfers as f64 / (ended - started).as_secs_f64(),
        steps: time.map(per_block),
        cpu: per_block(cpu_time(validator)? - cpu_before),
        peak_memory_mib: peak_memory_kib(validator)? as f64 / 1024.0,
        mean_disk_mib: disk_samples.iter().sum::<u64>() as f64 / disk_samples.len() as f64 / f64::from(1 << 20),
    })
}

fn cpu_time(process: &Process) -> Result<Duration> {
    let stat = fs::read_to_string(format!("/proc/{}/stat", process.id()))?;
    // The user and system times are the 12th and 13th fields after the program's name, in hundredths of a second.
    let fields = stat.rsplit_once(')').context("/proc has no process name")?.1.split_whitespace();
    let ticks = fields.skip(11).take(2).map(str::parse::<u64>).sum::<Result<u64, _>>()?;
    Ok(Duration::from_millis(10 * ticks))
}

fn peak_memory_kib(process: &Process) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{}/status", process.id()))?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    Ok(peak.context("/proc has no peak of memory")?.trim().parse()?)
}

/// The disk that the store takes in a validator's directory, without the blocks and the votes.
fn store_bytes(dir: &Path) -> Result<u64> {
    let is_store = |entry: &fs::DirEntry| entry.file_name().to_string_lossy().starts_with(PARTITION);
    let bytes = fs::read_dir(dir)?.flatten().filter(is_store).map(|entry| disk_bytes(&entry.path())).sum();
    ensure!(bytes > 0, "{} has no store", dir.display());
    Ok(bytes)
}

/// Files that go meanwhile count as empty.
fn disk_bytes(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| disk_bytes(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0, |file| file.blocks() * 512),
    }
}
