//! The one interface through which every store is driven.

mod cole;
#[cfg(feature = "peers")]
mod nomt;
#[cfg(feature = "peers")]
mod trie;

use std::fmt;
use std::path::Path;

use anyhow::{Result, bail};
use colestore::{Block, Bytes, HashFunction, Height, Options, Retention, Store};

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

pub trait Subject {
    /// Applies the block, computes the root, and makes both durable.
    fn commit(&mut self, block: &Block) -> Result<[u8; 32]>;

    fn get(&mut self, key: &[u8]) -> Result<Option<Bytes>>;

    /// Fills the empty store. This is not timed, so a store may take its fastest way.
    fn load(&mut self, blocks: &mut dyn Iterator<Item = Block>) -> Result<()> {
        for block in blocks {
            self.commit(&block)?;
        }
        Ok(())
    }

    /// Finishes the background work that is owed.
    fn settle(&mut self) -> Result<()>;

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
    Nomt,
    Trie,
}

impl Kind {
    pub const ALL: [Self; 7] =
        [Self::Archive, Self::Pruned, Self::CompactPruned, Self::CompactArchive, Self::Sha256, Self::Nomt, Self::Trie];
    /// Those that the paper's figures compare.
    pub const MAIN: [Self; 4] = [Self::Archive, Self::Pruned, Self::Nomt, Self::Trie];

    pub fn is_peer(self) -> bool {
        matches!(self, Self::Nomt | Self::Trie)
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
    #[cfg_attr(not(feature = "peers"), allow(unused_variables))]
    pub fn create(self, settings: &Settings, dir: &Path, keys: u64) -> Result<Box<dyn Subject>> {
        Ok(match self {
            Self::Archive | Self::Pruned | Self::CompactArchive | Self::CompactPruned | Self::Sha256 => {
                Box::new(Cole::create(&self.options(settings), dir)?)
            }
            #[cfg(feature = "peers")]
            Self::Nomt => Box::new(nomt::Peer::create(settings, dir, keys)?),
            #[cfg(feature = "peers")]
            Self::Trie => Box::new(trie::Peer::create(settings, dir)?),
            #[cfg(not(feature = "peers"))]
            Self::Nomt | Self::Trie => bail!("this build has no peers; run with --peers"),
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
