//! A store and its model, moved in step. Every move checks the digest.

use std::path::PathBuf;
use std::sync::Arc;

use colestore::{Block, Error, Height, IoBackend, Options, Params, Retention, Store};
use colestore_runtime::SimDisk;
use tempfile::TempDir;

use crate::common::caches::with_cache_for_seed;
use crate::common::chain::{Generator, params_for_seed};
use crate::common::model::Model;
use crate::compare;

/// Where a store lives.
#[derive(Clone)]
pub enum Medium {
    /// No threads: background work runs only when it is stepped or falls due.
    Simulated(SimDisk),
    Real(IoBackend, Arc<TempDir>),
}

impl Medium {
    pub fn simulated() -> Self {
        Self::Simulated(SimDisk::new(1))
    }

    pub fn real(backend: IoBackend) -> Self {
        Self::Real(backend, Arc::new(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()))
    }

    pub fn dir(&self) -> PathBuf {
        match self {
            Self::Simulated(_) => "/store".into(),
            Self::Real(_, temp) => temp.path().join("store"),
        }
    }

    pub fn apply(&self, options: Options) -> Options {
        match self {
            Self::Simulated(disk) => options.simulated(disk),
            Self::Real(backend, _) => options.io_backend(*backend),
        }
    }

    pub fn disk(&self) -> &SimDisk {
        match self {
            Self::Simulated(disk) => disk,
            Self::Real(..) => panic!("the disk is real"),
        }
    }
}

/// A small cache, since the tests open thousands of stores.
pub fn options() -> Options {
    Options::new().cache_bytes(4 << 20)
}

pub struct Node {
    store: Option<Store>,
    pub model: Model,
    /// Used when the store is next opened.
    pub options: Options,
    pub medium: Medium,
    /// The retention has never allowed the store to drop this height or any above it.
    promised: Height,
    /// The seed of its disk. A fork needs another, or a new log could draw the salt of an old one.
    generation: u64,
}

impl Node {
    pub fn new(medium: Medium, params: Params, options: Options) -> Self {
        let options = medium.apply(options);
        let store = options.clone().params(params).create(medium.dir()).unwrap();
        Self { store: Some(store), model: Model::new(params), options, medium, promised: 0, generation: 1 }
    }

    pub fn simulated(params: Params, options: Options) -> Self {
        Self::new(Medium::simulated(), params, options)
    }

    /// A simulated node with random parameters and a short reorg window, and the source of its blocks.
    pub fn random(seed: u64) -> (Self, Generator) {
        let mut source = Generator::new(seed);
        let params = params_for_seed(seed, &mut source.rng);
        source.crowd_a_bucket(&params);
        (Self::simulated(params, with_cache_for_seed(options(), seed).reorg_window(source.rng.u64(..24))), source)
    }

    /// Takes over a store that already holds the model's blocks.
    pub fn adopt(store: Store, model: Model, medium: Medium, options: Options) -> Self {
        let promised = store.status().lowest_read.unwrap_or(0);
        Self { store: Some(store), model, options: medium.apply(options), medium, promised, generation: 1 }
    }

    /// An independent node, opened on the disk as a kill would leave it.
    pub fn fork(&self) -> Self {
        let generation = self.generation + 1;
        let medium = Medium::Simulated(self.medium.disk().fork(generation));
        let options = medium.apply(self.options.clone());
        let store = Some(options.open(medium.dir()).unwrap());
        Self { store, model: self.model.clone(), options, medium, promised: self.promised, generation }
    }

    pub fn store(&self) -> &Store {
        self.store.as_ref().unwrap()
    }

    pub fn tip(&self) -> Height {
        self.model.height().unwrap()
    }

    pub fn lowest_read(&self) -> Height {
        self.store().status().lowest_read.unwrap()
    }

    pub fn lowest_rewind(&self) -> Height {
        self.store().status().lowest_rewind.unwrap()
    }

    pub fn next_height(&self, source: &Generator) -> Height {
        self.model.height().map_or(source.first_height, |tip| tip + 1)
    }

    pub fn commit(&mut self, block: &Block) {
        let committed = self.store().commit(block).unwrap_or_else(|error| panic!("{block:?}: {error}"));
        let expected = (block.height(), self.model.commit(block), false);
        assert_eq!((committed.height, committed.digest, committed.repeated), expected);
        self.note_retention();
    }

    /// Commits `count` random blocks, with a random amount of background work between them.
    pub fn extend(&mut self, source: &mut Generator, count: u64) {
        for _ in 0..count {
            self.commit(&source.block(self.next_height(source)));
            self.step(source.rng.u32(..4));
        }
    }

    pub fn step(&self, steps: u32) {
        if matches!(self.medium, Medium::Simulated(_)) {
            for _ in 0..steps {
                self.store().step_background();
            }
        }
    }

    pub fn rewind(&mut self, height: Height) {
        let tip = self.tip();
        let committed = self.store().rewind(height).unwrap_or_else(|error| panic!("{tip} to {height}: {error}"));
        self.model.rewind(height);
        assert_eq!((committed.height, committed.digest), (height, self.model.digest()), "rewinding from {tip}");
    }

    pub fn switch_fork(&mut self, ancestor: Height, blocks: &[Block]) {
        let committed = self.store().switch_fork(ancestor, blocks).unwrap();
        self.model.rewind(ancestor);
        for block in blocks {
            self.model.commit(block);
        }
        assert_eq!((committed.height, committed.digest), (self.tip(), self.model.digest()));
        self.note_retention();
    }

    /// A rewind to just below `lowest_rewind` must name that height and change nothing.
    pub fn refuses_deeper_rewind(&self) {
        let lowest = self.lowest_rewind();
        if let Some(height) = lowest.checked_sub(1) {
            let error = self.store().rewind(height).unwrap_err();
            assert!(matches!(error, Error::RewindTooDeep { lowest: named, .. } if named == lowest), "{error}");
            assert_eq!(self.store().status().digest, self.model.digest());
        }
    }

    pub fn set_retention(&mut self, retention: Retention) {
        assert_eq!(self.store().set_retention(retention).unwrap(), self.store().status().lowest_read);
        self.note_retention();
    }

    pub fn with_retention(mut self, retention: Retention) -> Self {
        self.set_retention(retention);
        self
    }

    /// Returns the bytes freed.
    pub fn prune(&mut self, keep: u64) -> u64 {
        let report = self.store().prune(keep).unwrap();
        assert_eq!(report.lowest_read, self.store().status().lowest_read);
        self.note_retention();
        report.bytes_freed
    }

    pub fn note_retention(&mut self) {
        if let (Retention::Blocks(keep), Some(tip)) = (self.store().status().retention, self.model.height()) {
            self.promised = self.promised.max(tip.saturating_sub(keep - 1));
        }
    }

    pub fn close(&mut self) {
        self.store = None;
    }

    pub fn restart(&mut self) {
        self.close();
        self.store = Some(self.options.open(self.medium.dir()).unwrap());
        assert_eq!(self.store().status().digest, self.model.digest(), "after a restart");
    }

    /// Restarts, and has `check` re-hash the closed store.
    pub fn check_files(&mut self) {
        self.close();
        let report = self.options.check(self.medium.dir()).unwrap();
        assert!(report.damage.is_empty(), "{:?}", report.damage);
        assert_eq!(report.height, self.model.height());
        assert!(report.height.is_none() || report.digest == Some(self.model.digest()));
        self.restart();
    }

    /// Compares the status, the newest block and one earlier block with the model, asking `probes` questions of each.
    pub fn compare(&self, source: &mut Generator, probes: usize) {
        let status = self.store().status();
        assert_eq!((status.height, status.digest), (self.model.height(), self.model.digest()));
        assert_eq!(status.failure, None);
        let Some(tip) = status.height else { return };
        let (first, lowest_read) = (self.model.first_height().unwrap(), status.lowest_read.unwrap());
        assert!((first..=self.promised.max(first)).contains(&lowest_read), "{status:?} promised {}", self.promised);
        let lowest_proof = status.lowest_proof.unwrap();
        assert!((lowest_read..=tip).contains(&lowest_proof), "{status:?}");
        assert!((lowest_read..=tip).contains(&status.lowest_rewind.unwrap()), "{status:?}");

        let earlier = compare::height_in(&mut source.rng, lowest_proof, tip);
        for (height, snapshot) in
            [(tip, self.store().snapshot()), (earlier, self.store().snapshot_at(earlier).unwrap())]
        {
            assert_eq!(snapshot.height(), Some(height));
            compare::reads(&snapshot, &self.model, source, probes);
            compare::proofs(&snapshot, &self.model, source, probes);
        }
        let read = self.store().read_block(earlier).unwrap();
        let entries = self.model.entries(earlier, earlier);
        assert!(read.writes().eq(entries.iter().map(|entry| (&entry.key[..], entry.value.as_deref()))), "{read:?}");
        assert_eq!(read.metadata(), self.model.block(earlier).metadata());
    }
}
