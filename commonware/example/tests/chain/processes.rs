//! Four validators as real processes, on loopback ports of their own.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;
use transfers::tools::process::{Process, free_ports};

const PROGRAM: &str = env!("CARGO_BIN_EXE_transfers");

struct Network {
    store: &'static str,
    ports: Vec<u16>,
    /// The root that the first validator to print each height gave it.
    roots: BTreeMap<u64, String>,
    dir: TempDir,
}

impl Network {
    fn start(&self, index: usize, more_flags: &[&str]) -> Process {
        let flags = ["--store", self.store, "--accounts=500", "--transfers=10", "--cache-mib=4", "--block-ms=100"];
        let flags: Vec<_> = flags.iter().chain(more_flags).map(|flag| flag.to_string()).collect();
        Process::start(Path::new(PROGRAM), &self.dir.path().join(index.to_string()), &self.ports, index, &flags)
            .unwrap()
    }

    /// Checks a validator's blocks against the others', until it has reached `height`. Returns the first that it saw.
    fn follow(&mut self, validator: &Process, height: u64) -> u64 {
        let mut first = None;
        loop {
            let (block, _) = validator.next_block().unwrap();
            let root = self.roots.entry(block.height).or_insert_with(|| block.root.clone());
            assert_eq!(*root, block.root, "at height {}", block.height);
            let first = *first.get_or_insert(block.height);
            if block.height >= height {
                return first;
            }
        }
    }

    fn newest(&self) -> u64 {
        self.roots.last_key_value().map_or(0, |(&height, _)| height)
    }
}

fn a_joiner_syncs_and_killed_validators_come_back(store: &'static str) {
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let mut network = Network { store, ports: free_ports(4).unwrap(), roots: BTreeMap::new(), dir };
    let mut validators: Vec<_> = (0..3).map(|index| network.start(index, &[])).collect();
    validators.iter().for_each(|validator| assert_eq!(network.follow(validator, 6), 1));

    validators.push(network.start(3, &["--state-sync"]));
    assert!(network.follow(&validators[3], 0) > 1, "the joiner has run the first block");

    // With one validator gone, the chain needs the joiner's votes.
    drop(validators.remove(0));
    let height = network.newest() + 6;
    validators.iter().for_each(|validator| _ = network.follow(validator, height));

    validators.clear();
    let validators: Vec<_> = (0..4).map(|index| network.start(index, &[])).collect();
    let height = network.newest() + 6;
    validators.iter().for_each(|validator| _ = network.follow(validator, height));
}

#[test]
fn four_processes_agree_on_colestore() {
    a_joiner_syncs_and_killed_validators_come_back("compact");
}

#[test]
fn four_processes_agree_on_qmdb() {
    a_joiner_syncs_and_killed_validators_come_back("qmdb");
}

#[test]
fn the_comparison_has_a_row_of_figures_for_each_store() {
    let flags = ["--accounts=300", "--transfers=20", "--cache-mib=4", "--warm-up=1", "--blocks=5", "--rounds=1"];
    let output = Command::new(PROGRAM).args(["compare", "--stores=classic,qmdb"]).args(flags).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let table = String::from_utf8(output.stdout).unwrap();
    let rows: Vec<Vec<_>> = table.lines().skip(2).map(|row| row.split('|').map(str::trim).collect()).collect();
    assert_eq!(rows.iter().map(|row| row[1]).collect::<Vec<_>>(), ["classic", "qmdb"]);
    for row in rows {
        assert!(row[2..4].iter().all(|figure| figure.parse::<f64>().unwrap() > 0.0), "{table}");
    }
}
