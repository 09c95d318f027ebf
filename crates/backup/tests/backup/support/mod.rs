//! A chain to back up, and the servers to back it up to.

pub mod http;
pub mod seaweed;

use std::fmt::Debug;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fs, thread};

use colestore_backup::{Created, Environment, Result, Settings, Target, create, list, restore, verify};
use colestore_engine::{Block, Height, Options, Params, RestoreTarget, Store};
use tempfile::TempDir;

/// Parameters under which a few blocks fill a group.
pub fn small(mut params: Params) -> Params {
    params.group_size = 100;
    params
}

pub fn options() -> Options {
    Options::new().cache_bytes(1 << 20).reorg_window(8)
}

/// Small pieces, so that a small store has many. No block file is ended before it is full, however slow the machine is.
pub fn settings() -> Settings {
    Settings { piece_bytes: 8 << 10, max_lag: Duration::from_secs(3600), ..Settings::new("node-1") }
}

/// For a writer that is to publish blocks while it runs.
pub fn eager() -> Settings {
    Settings { max_lag: Duration::from_millis(200), ..settings() }
}

pub fn keep(snapshots: usize) -> NonZeroUsize {
    snapshots.try_into().unwrap()
}

pub struct Chain {
    pub store: Store,
    pub dir: TempDir,
    random: fastrand::Rng,
}

impl Chain {
    /// With blocks from 1 to `height`. Equal seeds give equal blocks.
    pub fn new(seed: u64, height: Height) -> Self {
        Self::with(options().params(small(Params::default())), seed, height)
    }

    pub fn with(options: Options, seed: u64, height: Height) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let store = options.create(dir.path()).unwrap();
        let mut chain = Self { store, dir, random: fastrand::Rng::with_seed(seed) };
        chain.grow(height);
        chain
    }

    pub fn height(&self) -> Height {
        self.store.snapshot().height().unwrap_or(0)
    }

    /// Commits blocks of about a kibibyte, with deletes, empty values and metadata.
    pub fn grow(&mut self, blocks: u64) {
        let first = self.height() + 1;
        let blocks: Vec<Block> = (first..first + blocks).map(|height| self.block(height)).collect();
        self.store.commit_many(&blocks).unwrap();
    }

    fn block(&mut self, height: Height) -> Block {
        let mut block = Block::new(height);
        block.set_metadata(self.random.u64(..).to_le_bytes());
        for _ in 0..20 {
            let key = format!("key {}", self.random.u32(..1_000));
            let value: Vec<u8> = (0..self.random.usize(..100)).map(|_| self.random.u8(..)).collect();
            block.write(key.as_bytes(), (self.random.u8(..10) > 0).then_some(&value));
        }
        block
    }

    /// Replaces the blocks above `ancestor` with so many others.
    pub fn fork(&mut self, ancestor: Height, blocks: u64) {
        self.store.rewind(ancestor).unwrap();
        self.random = fastrand::Rng::with_seed(self.random.u64(..));
        self.grow(blocks);
    }

    pub fn try_back_up(&self, target: &Target, settings: &Settings) -> Result<Created> {
        create(Arc::new(self.store.clone()), target, settings)
    }

    #[track_caller]
    pub fn back_up(&self, target: &Target) -> Created {
        self.try_back_up(target, &settings()).unwrap()
    }

    #[track_caller]
    pub fn back_up_fully(&self, target: &Target) -> Created {
        self.try_back_up(target, &Settings { full: true, ..settings() }).unwrap()
    }

    pub fn trusted(&self, height: Height) -> RestoreTarget {
        RestoreTarget::new(self.store.snapshot().block(height).unwrap().digest).height(height)
    }

    /// Fails unless `restored` has this chain's block and state at `height`, and nothing after it.
    #[track_caller]
    pub fn assert_same(&self, restored: &Store, height: Height) {
        let restored = restored.snapshot();
        let own = self.store.snapshot().at(height).unwrap();
        assert_eq!(restored.height(), Some(height));
        assert_eq!(restored.block(height).unwrap(), own.block(height).unwrap());
        assert!(restored.scan().map(Result::unwrap).eq(own.scan().map(Result::unwrap)));
    }

    #[track_caller]
    pub fn assert_restores(&self, target: &Target, height: Height) {
        let dir = tempfile::tempdir().unwrap();
        self.assert_same(&restore(target, &options(), dir.path(), &self.trusted(height)).unwrap(), height);
    }
}

/// A directory for backups.
pub struct Shelf {
    pub target: Target,
    dir: TempDir,
}

impl Shelf {
    pub fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        Self { target: Target::new(dir.path().join("backups"), &Environment::default()).unwrap(), dir }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join("backups").join(name)
    }

    /// The objects' files, in the order in which they were written.
    pub fn objects(&self) -> Vec<PathBuf> {
        let mut names = names_in(&self.path("objects"));
        names.sort_by_key(|name| name.split('-').take(2).map(|part| part.parse().ok()).collect::<Vec<Option<u64>>>());
        names.iter().map(|name| self.path("objects").join(name)).collect()
    }

    /// Stores these bytes as object `number` of a late term, and returns its reference.
    pub fn put_object(&self, number: u64, stored: &[u8]) -> serde_json::Value {
        let hash = blake3::hash(stored).to_string();
        fs::write(self.path(&format!("objects/9-{number}-{}", &hash[..16])), stored).unwrap();
        serde_json::json!({"serial": [9, number], "bytes": stored.len(), "hash": format!("0x{hash}")})
    }

    /// Changes the index's JSON, and gives it a hash that fits.
    pub fn edit_index(&self, edit: impl FnOnce(&mut serde_json::Value)) {
        let text = fs::read_to_string(self.path("index")).unwrap();
        let mut index = serde_json::from_str(text.split_once('\n').unwrap().1).unwrap();
        edit(&mut index);
        let body = index.to_string();
        fs::write(self.path("index"), format!("colestore-backup 1 0x{}\n{body}", blake3::hash(body.as_bytes())))
            .unwrap();
    }
}

pub fn names_in(dir: &Path) -> Vec<String> {
    let entries = fs::read_dir(dir).into_iter().flatten();
    entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}

/// The first and the last height of each range that can be restored.
#[track_caller]
pub fn covered(target: &Target) -> Vec<(Height, Height)> {
    list(target).unwrap().covered.into_iter().map(|range| range.into_inner()).collect()
}

#[track_caller]
pub fn assert_whole(target: &Target) {
    let damage = verify(target).unwrap().damage;
    assert!(damage.is_empty(), "{damage:?}");
}

/// Fails unless the outcome is an error of this variant whose message has this text.
#[track_caller]
pub fn assert_fails<T: Debug>(outcome: Result<T>, variant: &str, text: &str) {
    let error = outcome.unwrap_err();
    assert!(format!("{error:?}").starts_with(variant) && error.to_string().contains(text), "{error:?}");
}

/// Waits until `holds` does. The deadline only keeps a failing test from hanging.
#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(120), "waited in vain");
        thread::sleep(Duration::from_millis(10));
    }
}

/// The server that tests share, each under a prefix of its own.
pub fn shared_seaweed() -> &'static seaweed::Seaweed {
    static SHARED: std::sync::OnceLock<seaweed::Seaweed> = std::sync::OnceLock::new();
    SHARED.get_or_init(seaweed::Seaweed::start)
}
