//! The files of an unfinished state sync, which let it go on after a kill.
//!
//! | File in `sync` | Holds |
//! |---|---|
//! | `offer` | The peer, the id, the length and the target of the snapshot that is being downloaded |
//! | `snapshot` | Its bytes so far |
//! | `blocks-H` | The targets before and after a checked range of blocks that ends at height H, and then the blocks |
//! | `unchecked-N` | A range that is being fetched |
//!
//! None is ever synced. What a power loss garbles fails its check against a trusted digest, and is fetched again.

use std::fs::{self, File};
use std::io::{self, BufReader, Read};
use std::path::{Path, PathBuf};

use colestore::{Block, Store};
use commonware_codec::{DecodeExt, Encode, FixedSize};
use commonware_cryptography::PublicKey;

use crate::p2p::wire::{block_len, read_block};
use crate::{Config, Error, Result, Target};

/// Blocks are committed together until they have this many bytes.
const COMMIT_BYTES: usize = 4 << 20;

/// A snapshot that a peer will serve.
#[derive(Clone)]
pub(super) struct Offer<P> {
    pub(super) peer: P,
    pub(super) id: u64,
    pub(super) bytes: u64,
    pub(super) target: Target,
}

/// The blocks after `base` as far as `end`, in a file.
#[derive(Clone)]
pub(super) struct Range {
    pub(super) base: Target,
    pub(super) end: Target,
    pub(super) path: PathBuf,
}

#[derive(Clone)]
pub(super) struct Files {
    pub(super) store: PathBuf,
    dir: PathBuf,
}

impl Files {
    pub(super) fn of<C>(config: &Config<C>) -> Self {
        Self { store: config.store_dir(), dir: config.dir.join("sync") }
    }

    pub(super) fn snapshot(&self) -> PathBuf {
        self.dir.join("snapshot")
    }

    pub(super) fn unchecked_range(&self, number: u64) -> PathBuf {
        self.dir.join(format!("unchecked-{number}"))
    }

    pub(super) fn checked_range(&self, end: Target) -> PathBuf {
        self.dir.join(format!("blocks-{}", end.height))
    }

    pub(super) fn save_offer<P: PublicKey>(&self, offer: &Offer<P>) -> Result<()> {
        fs::create_dir_all(&self.dir).map_err(Error::at(&self.dir))?;
        let path = self.dir.join("offer");
        fs::write(&path, (offer.peer.clone(), offer.id, offer.bytes, offer.target).encode()).map_err(Error::at(&path))
    }

    pub(super) fn saved_offer<P: PublicKey>(&self) -> Option<Offer<P>> {
        let (peer, id, bytes, target) = <(P, u64, u64, Target)>::decode(fs::read(self.dir.join("offer")).ok()?).ok()?;
        Some(Offer { peer, id, bytes, target })
    }

    /// The saved ranges that lead on from `base` and do not pass `target`, oldest first. All others are removed.
    pub(super) fn saved_ranges(&self, mut base: Target, target: Target) -> Result<Vec<Range>> {
        fs::create_dir_all(&self.dir).map_err(Error::at(&self.dir))?;
        let mut found = Vec::new();
        for entry in fs::read_dir(&self.dir).map_err(Error::at(&self.dir))? {
            let entry = entry.map_err(Error::at(&self.dir))?;
            match entry.file_name().to_string_lossy().split_once('-') {
                Some(("blocks", _)) => found.extend(Range::open(&entry.path()).ok().map(|(range, _)| range)),
                Some(("unchecked", _)) => remove_file(&entry.path())?,
                _ => {}
            }
        }
        found.sort_by_key(|range| range.end);
        let mut ranges = Vec::new();
        for range in found {
            // A kill may have left the store in the middle of a range.
            if (range.base.height..range.end.height).contains(&base.height) && range.end.height <= target.height {
                base = range.end;
                ranges.push(range);
            } else {
                remove_file(&range.path)?;
            }
        }
        Ok(ranges)
    }

    pub(super) fn remove_snapshot(&self) -> Result<()> {
        remove_file(&self.dir.join("offer"))?;
        remove_file(&self.snapshot())
    }

    /// Removes all but the store.
    pub(super) fn remove(&self) -> Result<()> {
        loop {
            match unless_missing(fs::remove_dir_all(&self.dir)) {
                // The last step of a fetch that was dropped may still make a file.
                Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty => {}
                removed => return removed.map_err(Error::at(&self.dir)),
            }
        }
    }

    /// Removes the store too, which must be closed. It is moved first, so that a kill never leaves a part of it.
    pub(super) fn remove_with_store(&self) -> Result<()> {
        self.remove()?;
        fs::create_dir_all(&self.dir).map_err(Error::at(&self.dir))?;
        unless_missing(fs::rename(&self.store, self.dir.join("abandoned"))).map_err(Error::at(&self.store))?;
        self.remove()
    }
}

impl Range {
    pub(super) fn header(base: Target, end: Target) -> impl AsRef<[u8]> {
        (base, end).encode()
    }

    fn open(path: &Path) -> io::Result<(Self, impl Read + use<>)> {
        let mut file = BufReader::new(File::open(path)?);
        let mut header = vec![0; 2 * Target::SIZE];
        file.read_exact(&mut header)?;
        let (base, end) = <(Target, Target)>::decode(header).map_err(io::Error::other)?;
        Ok((Self { base, end, path: path.to_owned() }, file))
    }

    /// Commits the blocks that the store lacks, and removes the file. Returns whether the store is then at its end.
    pub(super) fn commit_to(&self, store: &Store) -> Result<bool> {
        let Ok((_, mut file)) = Self::open(&self.path) else { return Ok(false) };
        let newest = Target::of(&store.snapshot()).height;
        let mut blocks = Vec::new();
        let mut bytes = 0;
        for height in self.base.height + 1..=self.end.height {
            let Some((block, len)) = next_block(&mut file, height) else { return Ok(false) };
            if height > newest {
                blocks.push(block);
                bytes += len;
            }
            if bytes >= COMMIT_BYTES || height == self.end.height {
                store.commit_many(&std::mem::take(&mut blocks))?;
                bytes = 0;
            }
        }
        remove_file(&self.path)?;
        Ok(Target::of(&store.snapshot()) == self.end)
    }
}

/// The next block of a range's file, and its length there. `None` if the file is garbled.
fn next_block(file: &mut impl Read, height: u64) -> Option<(Block, usize)> {
    let mut start = [0; 4];
    file.read_exact(&mut start).ok()?;
    let mut encoded = start.to_vec();
    encoded.resize(block_len(start)?, 0);
    file.read_exact(&mut encoded[4..]).ok()?;
    Some((read_block(height, &encoded)?.0, encoded.len()))
}

pub(super) fn remove_file(path: &Path) -> Result<()> {
    unless_missing(fs::remove_file(path)).map_err(Error::at(path))
}

fn unless_missing(result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
