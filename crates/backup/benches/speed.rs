//! What backups cost on the `validator` workload, with SeaweedFS on loopback as the bucket.
//!
//!     cargo bench -p colestore-backup -- [restore | commits] [--keys N] [--blocks N] [--rounds N] [--target T]
//!
//! `restore` times a restore from a snapshot file and one from the bucket. `commits` times commits at 20 blocks a second,
//! without a continuous backup and with one. The two sides take turns, and the medians of the rounds are compared.
//! Stores and the bucket lie under `TMPDIR`, and take about 3 GB. `--target` names an empty directory or `s3://` URL to
//! use in place of SeaweedFS, which takes its share of the machine's CPUs and disk. It is not emptied afterwards.

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/backup/support/http.rs"]
mod http;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/backup/support/seaweed.rs"]
mod seaweed;

use std::fs::File;
use std::io::{BufReader, BufWriter};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{env, thread};

use colestore_backup::{Continuous, Environment, Settings, Target, create, restore};
use colestore_engine::{Height, Options, RestoreTarget, Store};
use colestore_workload::{Generator, Workload};

const BLOCK_INTERVAL: Duration = Duration::from_millis(50);

struct Bench {
    store: Store,
    generator: Generator,
    target: Target,
    settings: Settings,
    rounds: u64,
}

fn main() {
    let args: Vec<String> = env::args().collect();
    let given = |flag: &str| args.iter().skip_while(|arg| *arg != flag).nth(1);
    let number = |flag: &str, default: u64| {
        given(flag).map_or(default, |number| number.parse().unwrap_or_else(|_| panic!("{flag} takes a whole number")))
    };
    let is_named = |name: &str| args.iter().any(|arg| arg == name);
    let workload = Workload { keys: number("--keys", Workload::validator().keys), ..Workload::validator() };

    let dir = tempfile::tempdir().unwrap();
    let mut seaweed = None;
    let target = match given("--target") {
        Some(location) => Target::new(location, &Environment::of_process()).unwrap(),
        None => seaweed::bucket(seaweed.insert(seaweed::Seaweed::start()).port(), "bench"),
    };
    let mut bench = Bench {
        store: Options::new().create(dir.path().join("store")).unwrap(),
        generator: Generator::new(&workload, 0),
        target,
        settings: Settings::new("bench"),
        rounds: number("--rounds", 3),
    };
    bench.load(&workload);
    let (seconds, created) = timed(|| bench.back_up());
    println!("full backup of {} keys: {} MiB in {seconds:.2} s", workload.keys, created >> 20);
    if !is_named("commits") {
        bench.compare_restores(dir.path());
    }
    if !is_named("restore") {
        bench.compare_commits(number("--blocks", 400));
    }
}

fn timed<T>(work: impl FnOnce() -> T) -> (f64, T) {
    let start = Instant::now();
    let outcome = work();
    (start.elapsed().as_secs_f64(), outcome)
}

fn quantile(values: &[f64], share: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[((sorted.len() - 1) as f64 * share).round() as usize]
}

/// Prints one figure of both sides, and the ratio of their medians.
fn compare(figure: &str, [plain, backed_up]: [Vec<f64>; 2]) {
    let [low, high] = [quantile(&plain, 0.5), quantile(&backed_up, 0.5)];
    println!("{figure}: {low:.3} and {high:.3}, a ratio of {:.3}; rounds {plain:.3?} and {backed_up:.3?}", high / low);
}

/// Waits until the system has written what it holds, so that no round pays for the one before.
fn settle() {
    std::process::Command::new("sync").status().unwrap();
}

impl Bench {
    fn next_height(&self) -> Height {
        self.store.snapshot().height().map_or(1, |height| height + 1)
    }

    fn load(&mut self, workload: &Workload) {
        let mut ops = Vec::new();
        for indexes in workload.load_ranges() {
            self.generator.load_ops(indexes, &mut ops);
            let block = self.generator.block(self.next_height(), &ops);
            self.store.commit(&block).unwrap();
        }
        self.store.wait_for_merges().unwrap();
    }

    /// Returns the bytes that were stored.
    fn back_up(&self) -> u64 {
        create(Arc::new(self.store.clone()), &self.target, &self.settings).unwrap().bytes
    }

    fn compare_restores(&self, dir: &Path) {
        let file = dir.join("snapshot");
        let block = self.store.export(BufWriter::new(File::create(&file).unwrap())).unwrap();
        let trusted = RestoreTarget::new(block.digest).height(block.height);
        let from_file = |copy: &Path| {
            Options::new().restore_to(BufReader::new(File::open(&file).unwrap()), copy, &trusted).unwrap()
        };
        let from_bucket = |copy: &Path| restore(&self.target, &Options::new(), copy, &trusted).unwrap();
        let time = |restore: &dyn Fn(&Path) -> Store| {
            let copy = tempfile::tempdir_in(dir).unwrap();
            settle();
            timed(|| restore(copy.path())).0
        };
        let (file_seconds, bucket_seconds) = (0..self.rounds).map(|_| (time(&from_file), time(&from_bucket))).unzip();
        compare("seconds of a restore from a file and from the target", [file_seconds, bucket_seconds]);
    }

    /// Both sides of a round commit the same blocks onto the same state, and so meet the same merges.
    fn compare_commits(&mut self, blocks: u64) {
        let start = self.next_height() - 1;
        let mut sides = [Vec::new(), Vec::new()];
        let mut oldest = Duration::ZERO;
        for round in 0..self.rounds {
            for is_backed_up in [round % 2 == 1, round % 2 == 0] {
                // Other metadata makes a fork of the blocks that an earlier round has backed up.
                let (millis, age) = self.commit_on_time(blocks, &round.to_le_bytes(), is_backed_up);
                sides[usize::from(is_backed_up)].push(millis);
                oldest = oldest.max(age);
                self.store.rewind(start).unwrap();
                self.store.wait_for_merges().unwrap();
            }
        }
        let of_rounds = |figure: &dyn Fn(&[f64]) -> f64| {
            sides.each_ref().map(|rounds| rounds.iter().map(|millis| figure(millis)).collect())
        };
        println!("milliseconds of a commit without and with a continuous backup, over {blocks} blocks");
        compare("  mean", of_rounds(&|millis| millis.iter().sum::<f64>() / millis.len() as f64));
        compare("  p50", of_rounds(&|millis| quantile(millis, 0.5)));
        compare("  p99", of_rounds(&|millis| quantile(millis, 0.99)));
        println!("  the backup's greatest age: {oldest:.1?}");
    }

    /// Returns each commit's milliseconds, and the greatest age that the backup had after its first block.
    fn commit_on_time(&self, blocks: u64, metadata: &[u8], is_backed_up: bool) -> (Vec<f64>, Duration) {
        settle();
        let mut generator = self.generator.clone();
        let start_backup = || Continuous::start(Arc::new(self.store.clone()), &self.target, &self.settings).unwrap();
        let backup = is_backed_up.then(start_backup);
        let mut oldest = Duration::ZERO;
        let mut millis = Vec::new();
        let start = Instant::now();
        for number in 1..=blocks as u32 {
            let mut block = generator.write_block(self.next_height());
            block.set_metadata(metadata);
            thread::sleep((BLOCK_INTERVAL * number).saturating_sub(start.elapsed()));
            millis.push(timed(|| self.store.commit(&block).unwrap()).0 * 1e3);
            oldest = oldest.max(backup.as_ref().map_or(oldest, |backup| backup.status().age.min(start.elapsed())));
        }
        if let Some(backup) = backup {
            backup.stop(Duration::from_secs(60));
            assert_eq!(backup.status().last_error, None);
            let newest = colestore_backup::list(&self.target).unwrap().newest;
            assert_eq!(newest, Some((self.next_height() - 1, self.store.snapshot().digest())));
        }
        (millis, oldest)
    }
}
