//! The one interface through which every store is driven.

mod cole;
#[cfg(feature = "peers")]
mod nomt;
#[cfg(feature = "qmdb")]
mod qmdb;
#[cfg(feature = "peers")]
mod trie;

use std::fmt;
use std::path::Path;

use anyhow::{Result, bail};
use colestore::{Block, Bytes, HashFunction, Height, Options, Retention, Store};
use colestore_workload::Key;

pub use self::cole::{Cole, prove};
use crate::settings::Settings;

/// The blocks that a pruned store keeps.
pub const KEEP: u64 = 128;

/// A verified proof, and what it cost.
#[derive(Default)]
pub struct Proven {
    pub bytes: usize,
    pub prove_micros: f64,
    pub verify_micros: f64,
    /// The values that it shows, oldest first.
    pub values: Vec<Vec<u8>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Forward,
    Reverse,
}

/// How a block reads its keys.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReadMode {
    /// It knows them all ahead, as from an access list.
    Together,
    /// Each read must end before the next key is known.
    Single,
}

/// Takes the answer to each read, in the order of the keys.
pub type Visit<'a> = &'a mut dyn FnMut(Option<&[u8]>);

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum QmdbRuntime {
    IoUring,
    Tokio,
}

pub trait Subject {
    /// Applies the block, computes the root, and makes both durable.
    fn commit(&mut self, block: &Block) -> Result<[u8; 32]>;

    fn get(&mut self, key: &[u8]) -> Result<Option<Bytes>>;

    /// Gets the keys one after another, and returns how many have a value.
    fn get_each(&mut self, keys: &[Key]) -> Result<usize> {
        keys.iter().map(|key| Ok(usize::from(self.get(key)?.is_some()))).sum()
    }

    /// The same, with their disk reads in flight together if the store can do that.
    fn get_together(&mut self, keys: &[Key]) -> Result<usize> {
        self.get_each(keys)
    }

    /// Reads keys for the coming block, which then writes those that it wants in the same order.
    fn read_first(&mut self, keys: &[Key], _mode: ReadMode, visit: Visit<'_>) -> Result<()> {
        keys.iter().try_for_each(|key| self.get(key).map(|value| visit(value.as_deref())))
    }

    /// Reads up to `most` keys with their values, and visits the keys: those from `from` on, or those below it.
    fn scan(&mut self, _from: &Key, _direction: Direction, _most: usize, _visit: &mut dyn FnMut(&[u8])) -> Result<()> {
        bail!("this store has no scans")
    }

    /// Fills the empty store. This is not timed, so a store may take its fastest way.
    fn load(&mut self, blocks: &mut dyn Iterator<Item = Block>) -> Result<()> {
        for block in blocks {
            self.commit(&block)?;
        }
        Ok(())
    }

    /// Finishes the background work that is owed.
    fn settle(&mut self) -> Result<()>;

    /// Proves and verifies the value of `key`, or its absence.
    fn prove_latest(&mut self, _key: &[u8]) -> Result<Proven> {
        bail!("this store's proofs are not measured")
    }

    /// Proves and verifies all writes to `key` in `from..=to`.
    fn provenance(&mut self, _key: &[u8], _from: Height, _to: Height) -> Result<Proven> {
        bail!("this store keeps no history")
    }

    fn as_colestore(&self) -> Option<&Store> {
        None
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Kind {
    Archive,
    Pruned,
    CompactArchive,
    CompactPruned,
    Sha256,
    Qmdb,
    QmdbUnordered,
    Nomt,
    Trie,
}

impl Kind {
    pub const ALL: [Self; 9] = [
        Self::Archive,
        Self::Pruned,
        Self::CompactPruned,
        Self::CompactArchive,
        Self::Sha256,
        Self::Qmdb,
        Self::Nomt,
        Self::Trie,
        Self::QmdbUnordered,
    ];
    /// Those that the paper's figures compare.
    pub const MAIN: [Self; 4] = [Self::Archive, Self::Pruned, Self::Nomt, Self::Trie];

    pub fn is_peer(self) -> bool {
        self.is_qmdb() || matches!(self, Self::Nomt | Self::Trie)
    }

    pub fn is_qmdb(self) -> bool {
        matches!(self, Self::Qmdb | Self::QmdbUnordered)
    }

    pub fn is_built(self) -> bool {
        match self {
            Self::Qmdb | Self::QmdbUnordered => cfg!(feature = "qmdb"),
            _ => !self.is_peer() || cfg!(feature = "peers"),
        }
    }

    pub fn is_compact(self) -> bool {
        matches!(self, Self::CompactArchive | Self::CompactPruned)
    }

    /// The options of a kind that is not a peer.
    pub fn options(self, settings: &Settings) -> Options {
        let mut params = if self.is_compact() { settings.compact_params() } else { settings.params() };
        if self == Self::Sha256 {
            params.hash = HashFunction::Sha256;
        }
        let prunes = matches!(self, Self::Pruned | Self::CompactPruned);
        settings.options().params(params).retention(if prunes { Retention::Blocks(KEEP) } else { Retention::Archive })
    }

    /// An empty store that will hold about `keys` keys.
    #[cfg_attr(not(feature = "qmdb"), allow(unused_variables))]
    pub fn create(self, settings: &Settings, dir: &Path, keys: u64) -> Result<Box<dyn Subject>> {
        Ok(match self {
            Self::Archive | Self::Pruned | Self::CompactArchive | Self::CompactPruned | Self::Sha256 => {
                Box::new(Cole::create(&self.options(settings), dir)?)
            }
            #[cfg(feature = "qmdb")]
            Self::Qmdb | Self::QmdbUnordered => qmdb::open(settings, self, dir, settings.cache_bytes(), keys)?,
            #[cfg(feature = "peers")]
            Self::Nomt => Box::new(nomt::Peer::create(settings, dir, keys)?),
            #[cfg(feature = "peers")]
            Self::Trie => Box::new(trie::Peer::create(settings, dir)?),
            #[cfg(not(feature = "peers"))]
            _ => bail!("this build has no {self}; run with --peers"),
        })
    }

    /// Opens a store that [`Self::create`] made, with a cache of its own.
    #[cfg_attr(not(feature = "qmdb"), allow(unused_variables))]
    pub fn open(self, settings: &Settings, dir: &Path, keys: u64, cache_bytes: u64) -> Result<Box<dyn Subject>> {
        Ok(match self {
            #[cfg(feature = "qmdb")]
            Self::Qmdb | Self::QmdbUnordered => qmdb::open(settings, self, dir, cache_bytes, keys)?,
            _ if self.is_peer() => bail!("the benchmark cannot open {self} again"),
            _ => Box::new(Cole::open(&self.options(settings).cache_bytes(cache_bytes), dir)?),
        })
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Archive => "colestore archive",
            Self::Pruned => "colestore pruned",
            Self::CompactArchive => "compact archive",
            Self::CompactPruned => "compact pruned",
            Self::Sha256 => "colestore SHA-256",
            Self::Qmdb => "QMDB",
            Self::QmdbUnordered => "QMDB unordered",
            Self::Nomt => "NOMT",
            Self::Trie => "trie on RocksDB",
        })
    }
}

/// Both tries want keys that look like hashes. The workloads' keys do; others are hashed.
#[cfg(feature = "peers")]
fn path(key: &[u8]) -> [u8; 32] {
    key.try_into().unwrap_or_else(|_| blake3::hash(key).into())
}

/// Loads a trie in key order and in large batches, which writes each node about once and leaves it compact.
#[cfg(feature = "peers")]
fn load_sorted(subject: &mut dyn Subject, blocks: &mut dyn Iterator<Item = Block>) -> Result<()> {
    let blocks: Vec<Block> = blocks.collect();
    let mut writes: Vec<_> = blocks.iter().flat_map(Block::writes).map(|(key, value)| (path(key), value)).collect();
    writes.sort_by_key(|write| write.0);
    for writes in writes.chunks(100_000) {
        let mut batch = Block::new(blocks[blocks.len() - 1].height());
        for (key, value) in writes {
            match value {
                Some(value) => batch.put(key, value),
                None => batch.delete(key),
            };
        }
        subject.commit(&batch)?;
    }
    Ok(())
}
