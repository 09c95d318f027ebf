//! The mean size and cost of proofs, over keys and over a whole era, and the memory of the key directories.
//!
//! The workload goes on, and proofs are taken after every block. Each is made twice, and the second, for which the
//! cache is warm, is timed and verified.

use std::fmt::Display;

use anyhow::{Result, ensure};
use colestore::{Query, Snapshot, verify_many};
use colestore_workload::{Random, key};
use serde::{Deserialize, Serialize};

use crate::report::Bound::AtMost;
use crate::report::{Report, Table};
use crate::run::Run;
use crate::stats::{mean, median, timed};
use crate::subject::{Kind, Proven, prove};

pub const VALUE: &str = "a value";
pub const ABSENCE: &str = "absence";
const HISTORIES: [(&str, u64); 2] = [("history over 2 blocks", 2), ("history over 128 blocks", 128)];
const TOGETHER: &str = "20 keys of a contract, together";
const APART: &str = "20 keys of a contract, one by one";

/// The contract has this many slots. They are written once, and from then on as often as any other key.
const SLOTS: u64 = 1_000;
/// Proofs about the contract are taken after one in this many blocks, since they are large.
const CONTRACT_STRIDE: u64 = 11;

/// The tables that surveys fill, with a series for each store.
#[derive(Serialize, Deserialize)]
pub struct Survey {
    pub bytes: Table,
    prove: Table,
    verify: Table,
    median: Table,
    pub directory: Table,
}

impl Survey {
    pub fn new(workload: &str) -> Self {
        let title = |what: &str| format!("Proofs on {workload}, {what}");
        Self {
            bytes: Table::bars("proof-bytes", &title("mean size"), "bytes"),
            prove: Table::bars("prove", &title("mean time to prove"), "µs"),
            verify: Table::bars("verify", &title("mean time to verify"), "µs"),
            median: Table::bars("proof-time", &title("median time to prove and verify"), "µs"),
            directory: Table::bars("directory", "Memory of the key directories", "bytes for each live key"),
        }
    }

    /// Surveys one whole era. Under `classic` it surveys a quarter as many blocks as the workload has.
    pub fn add(&mut self, series: impl Display + Copy, run: &mut Run) -> Result<()> {
        if run.subject.as_colestore().is_none() {
            return self.add_peer(series, run);
        }
        let mut chain = ContractChain::deploy(run)?;
        let mut proofs: Vec<(&str, Proven)> = Vec::new();
        let mut directory_bytes = 0;
        let first_era = chain.run.open_era();
        while first_era.is_some() && chain.run.open_era() == first_era {
            chain.commit()?;
        }
        let era = chain.run.open_era();
        for block in 0..if era.is_some() { u64::MAX } else { chain.run.workload.blocks().div_ceil(4) } {
            chain.take_proofs(block % CONTRACT_STRIDE == 0, &mut proofs)?;
            let eras = chain.run.store().status().eras;
            directory_bytes = directory_bytes.max(eras.map_or(0, |eras| eras.directory_memory_bytes));
            chain.commit()?;
            if chain.run.open_era() != era {
                break;
            }
        }

        self.add_means(series, &[VALUE, ABSENCE, HISTORIES[0].0, HISTORIES[1].0, TOGETHER, APART], &proofs);
        if era.is_some() {
            self.directory.add(series, "peak", directory_bytes as f64 / chain.run.workload.keys as f64);
        }
        Ok(())
    }

    /// A peer proves only values and absence. It has no eras, so a few blocks are enough.
    fn add_peer(&mut self, series: impl Display + Copy, run: &mut Run) -> Result<()> {
        let mut random = Random::new(3);
        let mut proofs = Vec::new();
        let keys = run.workload.keys;
        for _ in 0..run.workload.blocks().min(25) {
            for (name, first) in [(VALUE, 0), (ABSENCE, keys)].repeat(20) {
                let key = key(first + random.below(keys));
                run.subject.prove_latest(&key)?;
                let proven = run.subject.prove_latest(&key)?;
                ensure!(proven.values.is_empty() == (name == ABSENCE), "{series} gives no proof of {name}");
                proofs.push((name, proven));
            }
            run.commit_with(|_| {})?;
        }
        self.add_means(series, &[VALUE, ABSENCE], &proofs);
        Ok(())
    }

    fn add_means(&mut self, series: impl Display + Copy, names: &[&str], proofs: &[(&str, Proven)]) {
        for &name in names {
            let each = |figure: fn(&Proven) -> f64| -> Vec<f64> {
                proofs.iter().filter(|proof| proof.0 == name).map(|proof| figure(&proof.1)).collect()
            };
            self.bytes.add(series, name, mean(&each(|proven| proven.bytes as f64)));
            self.prove.add(series, name, mean(&each(|proven| proven.prove_micros)));
            self.verify.add(series, name, mean(&each(|proven| proven.verify_micros)));
            self.median.add(series, name, median(&each(|proven| proven.prove_micros + proven.verify_micros)));
        }
    }

    /// Holds `compact` against its targets: those for history on `paper`, and the others on `validator`.
    pub fn add_targets(&self, report: &mut Report, is_paper: bool) {
        let compact = Kind::CompactPruned;
        let to_classic = |table: &Table, name| table.get(compact, name).over(&table.get(Kind::Pruned, name));
        for name in if is_paper { HISTORIES.map(|(name, _)| name) } else { [VALUE, ABSENCE] } {
            if is_paper {
                report.target(
                    format!("proof of {name}, compact / classic"),
                    to_classic(&self.bytes, name),
                    AtMost(1.0),
                );
            } else {
                report.target(
                    format!("proof of {name}, compact, bytes"),
                    self.bytes.get(compact, name),
                    AtMost(5_500.0),
                );
            }
            for table in [&self.prove, &self.verify] {
                let what = format!("time to {} {name}, compact / classic", table.name);
                report.target(what, to_classic(table, name), AtMost(1.0));
            }
        }
        if !is_paper {
            let share = self.bytes.get(compact, TOGETHER).over(&self.bytes.get(compact, APART));
            report.target("20 keys together / one by one, compact", share, AtMost(0.5));
            report.target("directory bytes for each live key", self.directory.get(compact, "peak"), AtMost(8.0));
        }
    }

    pub fn tables(&mut self) -> [&mut Table; 5] {
        [&mut self.bytes, &mut self.prove, &mut self.verify, &mut self.median, &mut self.directory]
    }
}

/// A run whose blocks also write the slots of one contract.
struct ContractChain<'a> {
    run: &'a mut Run,
    random: Random,
}

/// The contract's address, then the hash of the slot.
fn slot_key(slot: u64) -> Vec<u8> {
    [&key(u64::MAX - 1)[..20], &key(slot)].concat()
}

impl<'a> ContractChain<'a> {
    fn deploy(run: &'a mut Run) -> Result<Self> {
        run.commit_with(|block| (0..SLOTS).for_each(|slot| _ = block.put(slot_key(slot), key(slot))))?;
        Ok(Self { run, random: Random::new(3) })
    }

    fn commit(&mut self) -> Result<()> {
        let workload = &self.run.workload;
        let expected_writes = (SLOTS * workload.block_size) as f64 / workload.keys as f64;
        let writes = (expected_writes + self.random.fraction()) as u64;
        self.run.commit_with(|block| {
            for _ in 0..writes {
                block.put(slot_key(self.random.below(SLOTS)), key(self.random.word()));
            }
        })
    }

    fn take_proofs(&mut self, of_contract: bool, proofs: &mut Vec<(&str, Proven)>) -> Result<()> {
        let snapshot = self.run.store().snapshot();
        let keys = self.run.workload.keys;
        let present = key(self.random.below(keys));
        proofs.push((VALUE, latest(&snapshot, &present, true)?));
        proofs.push((ABSENCE, latest(&snapshot, &key(keys + self.random.below(keys)), false)?));
        for (name, blocks) in HISTORIES {
            let to = self.run.height;
            let query = Query::Range { from: (to + 1).saturating_sub(blocks).max(1), to };
            snapshot.prove(present, query)?;
            proofs.push((name, prove(&snapshot, &present, query)?));
        }
        if of_contract {
            let first = self.random.below(SLOTS);
            let slots: Vec<Vec<u8>> = (first..first + 20).map(|slot| slot_key(slot % SLOTS)).collect();
            let mut apart = Proven::default();
            for slot in &slots {
                let one = latest(&snapshot, slot, true)?;
                apart.bytes += one.bytes;
                apart.prove_micros += one.prove_micros;
                apart.verify_micros += one.verify_micros;
                apart.values.extend(one.values);
            }
            let together = latest_of_all(&snapshot, &slots)?;
            ensure!(together.values == apart.values, "a proof for a list shows other values than single proofs");
            proofs.extend([(TOGETHER, together), (APART, apart)]);
        }
        Ok(())
    }
}

fn latest(snapshot: &Snapshot, key: &[u8], exists: bool) -> Result<Proven> {
    snapshot.prove(key, Query::Latest)?;
    let proven = prove(snapshot, key, Query::Latest)?;
    let value = snapshot.get(key)?;
    let right = value.is_some() == exists && proven.values.last().map(Vec::as_slice) == value.as_deref();
    ensure!(right, "a proof shows another value than a get");
    Ok(proven)
}

fn latest_of_all(snapshot: &Snapshot, keys: &[Vec<u8>]) -> Result<Proven> {
    snapshot.prove_many(keys, Query::Latest)?;
    let (proof, prove_micros) = timed(|| snapshot.prove_many(keys, Query::Latest));
    let proof = proof?;
    let digest = snapshot.digest();
    let (answers, verify_micros) = timed(|| verify_many(&proof, &digest, keys, Query::Latest));
    let values = answers?.iter().filter_map(|answer| answer.value().map(<[u8]>::to_vec)).collect();
    Ok(Proven { bytes: proof.len(), prove_micros, verify_micros, values })
}
