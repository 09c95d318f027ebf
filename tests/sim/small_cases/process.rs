//! One process with a store on the simulated disk, and what it leaves to the next.

use std::hash::Hash;
use std::path::Path;

use colestore::{Block, Options, Proposal, Store};
use colestore_runtime::{AlignedBuf, Disk, FileKind, SimDisk};
use xxhash_rust::xxh3::Xxh3Default;

use super::step::{KEPT_BLOCKS, Promised, Step};
use super::{Background, Case, answers};
use crate::common::model::Model;
use crate::world::DIR;

/// Any hash of 128 bits will do: among a billion states, the chance that two collide is below 1e-20.
pub type Fingerprint = u128;

/// All that a process starts with.
pub struct Start {
    source: Source,
    pub promised: Promised,
    pub fingerprint: Fingerprint,
}

enum Source {
    NewStore,
    Files(SimDisk),
    SnapshotFile(Vec<u8>),
}

impl Start {
    pub fn first(case: &Case) -> Start {
        Start::new(Source::NewStore, Promised::new(case))
    }

    fn new(source: Source, promised: Promised) -> Start {
        let mut hasher = Xxh3Default::new();
        (std::mem::discriminant(&source), &promised).hash(&mut hasher);
        match &source {
            Source::NewStore => {}
            Source::Files(sim) => hash_files(sim, &mut hasher),
            Source::SnapshotFile(file) => file.hash(&mut hasher),
        }
        Start { source, promised, fingerprint: hasher.digest128() }
    }

    /// Has the engine re-hash all the files that the last process left.
    pub fn check_files(&self) {
        let Source::Files(sim) = &self.source else { return };
        let report = options(&sim.fork(0)).check(DIR).unwrap();
        assert!(report.damage.is_empty(), "damage without a fault: {:?}", report.damage);
        assert_eq!(report.height, self.promised.chain.height());
    }
}

fn options(sim: &SimDisk) -> Options {
    Options::new().simulated(sim).cache_bytes(1 << 20).value_cache(true)
}

/// Hashes the name of each directory and file, each file's bytes, and whether it has a second link.
pub fn hash_files(sim: &SimDisk, hasher: &mut Xxh3Default) {
    let disk = Disk::simulated(sim);
    let mut queue = disk.queue(&[]);
    let mut paths = vec![Path::new(DIR).to_owned()];
    while let Some(path) = paths.pop() {
        path.hash(hasher);
        if let Ok(names) = disk.list(&path) {
            paths.extend(names.iter().map(|name| path.join(name)));
            continue;
        }
        let file = disk.open(&path, FileKind::Manifest, false).unwrap();
        let mut bytes = AlignedBuf::zeroed(file.len().unwrap() as usize);
        queue.read(&file, 0, &mut bytes).unwrap();
        (&bytes[..], disk.is_linked(&path).unwrap()).hash(hasher);
    }
}

pub struct Process {
    /// Oldest first.
    pub proposals: Vec<Proposal>,
    pub store: Store,
    pub sim: SimDisk,
    background: Background,
}

impl Process {
    pub fn start(case: &Case, start: &Start) -> Process {
        // With one seed for all, a new log would get the salt of an earlier process's, which a real store never does.
        let seed = start.fingerprint as u64;
        let sim = if let Source::Files(sim) = &start.source { sim.fork(seed) } else { SimDisk::new(seed) };
        let store = match &start.source {
            Source::NewStore => options(&sim).params(case.params).reorg_window(case.window).create(DIR),
            Source::Files(_) => options(&sim).open(DIR),
            Source::SnapshotFile(file) => options(&sim).restore(&file[..], DIR, &start.promised.chain.digest()),
        };
        let process = Process { proposals: Vec::new(), store: store.unwrap(), sim, background: case.background };
        process.settle(&start.promised);
        process
    }

    /// Takes a step that does not end the process. `promised` is what must hold after it.
    pub fn take(&mut self, step: Step, promised: &Promised) {
        let store = &self.store;
        let committed = match step {
            Step::Commit(_) => store.commit(newest_block(&promised.chain)).map(Some),
            Step::Propose(_) => {
                let block = newest_block(promised.proposals.last().unwrap());
                let made = self.proposals.last().map_or_else(|| store.propose(block), |parent| parent.propose(block));
                made.map(|proposal| self.proposals.push(proposal)).map(|()| None)
            }
            Step::CommitOldestProposal => store.commit_proposal(self.proposals.remove(0)).map(Some),
            Step::DropProposals => {
                self.proposals.clear();
                Ok(None)
            }
            Step::Rewind(height) => store.rewind(height).map(Some),
            Step::Prune => store.prune(KEPT_BLOCKS).map(|_| None),
            Step::RaiseFloor => store.prune_below(promised.tip()).map(|floor| {
                assert_eq!(floor, Some(promised.tip()));
                None
            }),
            Step::FinishBackgroundWork => {
                while store.step_background() {}
                Ok(None)
            }
            Step::Restart | Step::Kill | Step::Restore => unreachable!("{step:?} ends the process"),
        };
        if let Some(committed) = committed.unwrap() {
            assert_eq!((committed.height, committed.digest), (promised.tip(), promised.chain.digest()));
        }
        self.settle(promised);
    }

    /// What follows each step. The reads are part of the state, since they fill the caches.
    fn settle(&self, promised: &Promised) {
        while self.background == Background::AfterEachStep && self.store.step_background() {}
        answers::compare_latest_values(self, promised);
    }

    /// What the next process starts with, after a kill or a restore. This one can go on.
    pub fn leave(&self, step: Step, promised: Promised) -> Start {
        let source = match step {
            Step::Kill => Source::Files(self.sim.fork(0)),
            Step::Restore => {
                let mut file = Vec::new();
                self.store.export(&mut file).unwrap();
                Source::SnapshotFile(file)
            }
            _ => unreachable!("{step:?} is neither"),
        };
        Start::new(source, promised)
    }

    /// What the next process starts with, after a clean close.
    pub fn close(self, promised: Promised) -> Start {
        let Process { proposals, store, sim, .. } = self;
        drop((proposals, store));
        Start::new(Source::Files(sim), promised)
    }
}

fn newest_block(chain: &Model) -> &Block {
    chain.blocks().last().unwrap()
}
