//! Real processes on real files and io_uring, killed with `SIGKILL` at random moments.
//!
//! The test runs itself as the child. The child prints each call before making it and `done` after, so the parent
//! knows what was acknowledged and which one call is undecided.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use colestore::{IoBackend, Options, Params, Retention};
use fastrand::Rng;

use crate::action::{Action, Expected};
use crate::common::chain::{Generator, params, pick};
use crate::common::model::Model;
use crate::common::presets::preset_for_seed;
use crate::common::seeds::for_each_seed;
use crate::compare;

const TEST: &str = "torture::sigkill_loses_no_acknowledged_call";
/// Holds the seed, the round and the directory.
const CHILD: &str = "COLESTORE_TORTURE_CHILD";
const KILLS_PER_SEED: u64 = 15;

fn chain_params(seed: u64) -> Params {
    preset_for_seed(seed, params(24, 3, (seed % 4) as u32))
}

fn options(seed: u64) -> Options {
    let backend = if seed.is_multiple_of(3) { IoBackend::Sync } else { IoBackend::Uring };
    Options::new().params(chain_params(seed)).reorg_window(8).cache_bytes(1 << 20).io_backend(backend)
}

/// The call that a line such as `commit 7 1 99` stands for: its name, a height, a count and a seed for its blocks.
fn parse(seed: u64, call: &str) -> Action {
    let words: Vec<_> = call.split(' ').collect();
    let [height, count, blocks_seed] = [1, 2, 3].map(|index| words[index].parse().unwrap());
    let mut generator = Generator::new(seed);
    generator.rng.seed(blocks_seed);
    match words[0] {
        "commit" => Action::Commit(generator.block(height)),
        "rewind" => Action::Rewind(height),
        "fork" => Action::SwitchFork(height, generator.blocks(height + 1, count)),
        "prune" => Action::Prune(10 * count),
        other => panic!("unknown call {other}"),
    }
}

fn run_child(seed: u64, round: u64, dir: &Path) -> ! {
    // If the parent is gone, this fails and ends the child.
    let say = |line: &str| std::io::stdout().write_all(format!("\n> {line}\n").as_bytes()).unwrap();
    say("opening");
    let (store, mut rng) = (options(seed).open(dir).unwrap(), Rng::with_seed(seed << 32 | round));
    loop {
        let status = store.status();
        let next = status.height.map_or(1, |tip| tip + 1);
        let depth = pick(&mut rng, &[2, 2, 3, 9, 20]);
        let ancestor = status.lowest_rewind.map(|lowest| next.saturating_sub(depth).max(lowest));
        let (name, height) = match (rng.u8(..40), ancestor) {
            (0, Some(ancestor)) => ("rewind", ancestor),
            (1 | 2, Some(ancestor)) => ("fork", ancestor),
            (3, _) if seed.is_multiple_of(2) => ("prune", 0),
            _ => ("commit", next),
        };
        let call = format!("{name} {height} {} {}", rng.u64(1..5), rng.u64(..));
        say(&call);
        parse(seed, &call).run(&store).unwrap();
        say("done");
    }
}

/// Runs a child for a while, kills it, and returns all that it said.
fn run_and_kill(seed: u64, round: u64, dir: &Path, rng: &mut Rng) -> Vec<String> {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--exact", TEST, "--nocapture"]).env(CHILD, format!("{seed} {round} {}", dir.display()));
    let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let mut lines = lines.filter_map(|line| Some(line.unwrap().strip_prefix("> ")?.to_owned()));
    // One line in means during recovery.
    let wanted = if rng.u8(..5) == 0 { 1 } else { rng.usize(2..60) };
    let mut said: Vec<_> = lines.by_ref().take(wanted).collect();
    std::thread::sleep(Duration::from_micros(rng.u64(..2_000)));
    child.kill().unwrap();
    said.extend(lines);
    assert_eq!(child.wait().unwrap().signal(), Some(9), "the child failed by itself after {:?}", said.last());
    said
}

#[test]
fn sigkill_loses_no_acknowledged_call() {
    if let Ok(job) = std::env::var(CHILD) {
        let words: Vec<_> = job.splitn(3, ' ').collect();
        run_child(words[0].parse().unwrap(), words[1].parse().unwrap(), Path::new(words[2]));
    }
    for_each_seed(3, |seed| {
        let (dir, mut generator) = (tempfile::tempdir().unwrap(), Generator::new(seed));
        options(seed).create(&dir).unwrap();
        let mut acknowledged = Expected { model: Model::new(chain_params(seed)), retention: Retention::Archive };
        for round in 0..KILLS_PER_SEED {
            let mut undecided = None;
            for line in run_and_kill(seed, round, dir.path(), &mut generator.rng) {
                match line.as_str() {
                    "opening" => {}
                    "done" => undecided.take().map(|action: Action| action.apply(&mut acknowledged)).unwrap(),
                    call => undecided = Some(parse(seed, call)),
                }
            }
            // Read-only, so that the repairs are left to the next child.
            let store = options(seed).read_only(true).open(&dir).unwrap();
            if let Some(action) = undecided.filter(|_| !acknowledged.describes(&store)) {
                action.apply(&mut acknowledged);
            }
            assert!(acknowledged.describes(&store), "acknowledged state lost in round {round}: {:?}", store.status());
            compare::sample(&store.snapshot(), &acknowledged.model, &mut generator, 40).unwrap();
        }
        compare::everything(&options(seed).open(&dir).unwrap().snapshot(), &acknowledged.model).unwrap();
        let report = options(seed).check(&dir).unwrap();
        assert!(report.damage.is_empty() && report.height.is_some(), "{report:?}");
    });
}
