//! A store on a simulated disk, beside what it has promised.
//!
//! A call that succeeds is acknowledged, and must survive anything. A call that fails must have a fault to blame, and
//! may have happened or not, but wholly, or for a batch of blocks as a prefix.
//! What a store shows when it opens counts as acknowledged too.

use std::cell::RefCell;

use colestore::{Committed, Height, Options, Params, Result, Retention, Store};
use colestore_runtime::{SimDisk, SyncSite};

use crate::action::{Action, Expected};
use crate::common::caches::with_cache_for_seed;
use crate::common::chain::{Generator, params_for_seed, pick};
use crate::common::model::Model;
use crate::compare;

pub const DIR: &str = "/node/state";

thread_local! {
    /// The sync that the disks of this thread's worlds leave out.
    pub static MISSING_SYNC: RefCell<Option<SyncSite>> = const { RefCell::new(None) };
}

pub struct World {
    pub sim: SimDisk,
    pub generator: Generator,
    pub window: u64,
    /// Where the next open asks for the log.
    pub log_dir: Option<&'static str>,
    pub acknowledged: Expected,
    /// What the calls that failed since the last acknowledgement would have led to.
    undecided: Vec<Expected>,
    store: Option<Store>,
    created: bool,
    faults_at_open: u64,
    /// No retention has ever allowed this height to be pruned.
    must_keep: Height,
    highest_ever: Height,
    seed: u64,
}

impl World {
    /// An empty disk, with parameters, a reorg window and a place for the log drawn from the seed.
    pub fn new(seed: u64) -> World {
        let mut rng = fastrand::Rng::with_seed(!seed);
        let world = World::with(seed, params_for_seed(seed, &mut rng), pick(&mut rng, &[0, 1, 3, 8, 8, 20, 128]));
        World { log_dir: seed.is_multiple_of(3).then_some("/fast/log"), ..world }
    }

    pub fn with(seed: u64, params: Params, window: u64) -> World {
        let mut generator = Generator::new(seed);
        generator.crowd_a_bucket(&params);
        let sim = SimDisk::new(seed);
        sim.ignore_syncs(MISSING_SYNC.with_borrow(Clone::clone));
        World {
            sim,
            generator,
            window,
            log_dir: None,
            acknowledged: Expected { model: Model::new(params), retention: Retention::Archive },
            undecided: Vec::new(),
            store: None,
            created: false,
            faults_at_open: 0,
            must_keep: 0,
            highest_ever: 0,
            seed,
        }
    }

    /// This world after a crash, closed. `variant` decides what a power loss has left, and the blocks to come.
    pub fn fork(&self, variant: u64) -> World {
        let mut generator = Generator::new(self.seed);
        generator.crowd_a_bucket(&self.model().params());
        generator.rng.seed(variant);
        let (acknowledged, undecided) = (self.acknowledged.clone(), self.undecided.clone());
        World { sim: self.sim.fork(variant), generator, acknowledged, undecided, store: None, ..*self }
    }

    pub fn model(&self) -> &Model {
        &self.acknowledged.model
    }

    pub fn store(&self) -> &Store {
        self.store.as_ref().expect("the store is open")
    }

    pub fn options(&self) -> Options {
        let options = self.log_dir.into_iter().fold(with_cache_for_seed(Options::new(), self.seed), Options::log_dir);
        options.simulated(&self.sim).params(self.model().params()).reorg_window(self.window)
    }

    /// Ends the process without warning. Whether the power failed too is up to the disk.
    pub fn crash(&mut self) {
        self.sim.restart();
        self.store = None;
    }

    pub fn lose_power(&mut self) {
        self.sim.power_off();
        self.crash();
    }

    pub fn close(&mut self) {
        self.store = None;
    }

    /// Opens the store, unless a fault strikes meanwhile, and settles which state it is in.
    pub fn try_open(&mut self) -> bool {
        self.faults_at_open = self.sim.faults();
        let opened = if self.created { self.options().open(DIR) } else { self.options().open_or_create(DIR) };
        match opened {
            Ok(store) if !self.sim.is_down() => self.store = Some(store),
            Err(error) if !self.is_faulty() => panic!("the store does not open: {error}"),
            _ => return false,
        }
        self.created = true;
        self.settle();
        self.undecided.clear();
        self.check_status();
        true
    }

    pub fn open(&mut self) {
        assert!(self.try_open(), "a fault struck while opening");
    }

    /// Takes the state that the store shows as acknowledged, if it is one that it may be in.
    fn settle(&mut self) {
        if self.acknowledged.describes(self.store()) {
            return;
        }
        let Some(index) = self.undecided.iter().position(|state| state.describes(self.store())) else {
            let (status, model) = (self.store().status(), self.model());
            panic!(
                "acknowledged state lost: expected height {:?}, {}, {:?} or one of {} undecided, found {status:?}",
                model.height(),
                model.digest(),
                self.acknowledged.retention,
                self.undecided.len()
            );
        };
        std::mem::swap(&mut self.acknowledged, &mut self.undecided[index]);
    }

    /// Whether a fault has struck since the store was opened.
    pub fn is_faulty(&self) -> bool {
        self.sim.faults() > self.faults_at_open
    }

    /// From now on calls must succeed again, without a reopen.
    pub fn forgive_faults(&mut self) {
        self.faults_at_open = self.sim.faults();
    }

    pub fn act(&mut self, action: &Action) -> Result<()> {
        self.act_through(action, |store| action.run(store))
    }

    /// Makes a call that must have the effect of `action`.
    pub fn act_through(
        &mut self,
        action: &Action,
        call: impl FnOnce(&Store) -> Result<Option<Committed>>,
    ) -> Result<()> {
        let ancestor = if let Action::Rewind(at) | Action::SwitchFork(at, _) = action { Some(*at) } else { None };
        let result = call(self.store());
        if std::env::var_os("COLESTORE_SEED").is_some() {
            println!("step {}: {action:?} -> {result:?}", self.sim.steps());
        }
        match &result {
            Ok(committed) => {
                action.apply(&mut self.acknowledged);
                if let Some(committed) = committed {
                    let expected = (self.model().height(), self.model().digest());
                    assert_eq!((Some(committed.height), committed.digest), expected, "wrong answer: {action:?}");
                    // A rewind to the newest block writes nothing, so it decides nothing.
                    if Some(committed.height) != ancestor {
                        self.undecided.clear();
                    }
                }
            }
            Err(error) => {
                assert!(self.is_faulty(), "{action:?} failed without a fault: {error}");
                if let Action::CommitMany(blocks) = action {
                    for prefix in (1..blocks.len()).map(|count| Action::CommitMany(blocks[..count].to_vec())) {
                        prefix.apply(self.undecided.push_mut(self.acknowledged.clone()));
                    }
                }
                action.apply(self.undecided.push_mut(self.acknowledged.clone()));
            }
        }
        for state in self.undecided.iter().chain([&self.acknowledged]) {
            let tip = state.model.height().unwrap_or(0);
            self.highest_ever = self.highest_ever.max(tip);
            if let Retention::Blocks(keep) = state.retention {
                self.must_keep = self.must_keep.max((tip + 1).saturating_sub(keep));
            }
        }
        if result.is_err() && !self.sim.is_down() {
            self.settle();
        }
        result.map(drop)
    }

    pub fn next_height(&self) -> Height {
        self.model().height().map_or(self.generator.first_height, |tip| tip + 1)
    }

    pub fn next_commit(&mut self) -> Action {
        Action::Commit(self.generator.block(self.next_height()))
    }

    /// Commits blocks with some background work in between.
    pub fn extend(&mut self, blocks: u64) -> Result<()> {
        (0..blocks).try_for_each(|_| {
            let (commit, slices) = (self.next_commit(), self.generator.rng.u32(..3));
            self.act(&commit).and_then(|()| self.act(&Action::Background(slices)))
        })
    }

    /// Nothing is out of reach that the retention and the window promise.
    pub fn check_status(&self) {
        let (status, Some(first)) = (self.store().status(), self.model().first_height()) else { return };
        let must_read = self.must_keep.max(first);
        let must_rewind = match must_read == first {
            true => first,
            false => must_read.max(self.highest_ever.saturating_sub(self.window)),
        };
        assert!(status.lowest_read <= Some(must_read), "history lost: {must_read} must be readable: {status:?}");
        assert!(status.lowest_rewind <= Some(must_rewind), "history lost: {must_rewind} must be in reach: {status:?}");
    }

    /// Runs reads, which may fail only if a fault strikes while they run.
    pub fn read(&mut self, reads: impl FnOnce(&Store, &Model, &mut Generator) -> Result<()>) {
        let faults = self.sim.faults();
        let store = self.store.as_ref().expect("the store is open");
        if let Err(error) = reads(store, &self.acknowledged.model, &mut self.generator) {
            assert!(self.sim.is_down() || self.sim.faults() > faults, "a read failed without a fault: {error}");
        }
    }

    pub fn compare_some(&mut self, questions: usize) {
        self.read(|store, model, generator| compare::sample(&store.snapshot(), model, generator, questions));
    }

    pub fn compare_everything(&mut self) {
        self.read(|store, model, _| compare::everything(&store.snapshot(), model));
    }

    /// Closes the store and has it re-hash all its files.
    pub fn check_files(&mut self) {
        self.close();
        let report = self.options().check(DIR).unwrap_or_else(|error| panic!("the store does not open: {error}"));
        assert!(report.damage.is_empty(), "damage without a fault: {:?}", report.damage);
        assert_eq!(report.height, self.model().height());
    }
}
