//! Lists a target's backups, and verifies them. Neither changes anything, so a web server will do.

use std::ops::RangeInclusive;
use std::time::SystemTime;

use colestore_engine::{Digest, Height, Params};

use crate::error::{Error, Result};
use crate::jobs::Fetches;
use crate::layout::{Index, MAX_BLOCK_FILE_LEN, MAX_PIECE_LEN, ObjectRef, Span, decompress};
use crate::objects::{millis, time_of};
use crate::target::{Event, Target};

/// A target with more damaged objects than this is not looked at further.
const MAX_DAMAGE: usize = 1_000;

/// What a target's index says. None of it is vouched for by a digest.
#[derive(Clone, Debug)]
pub struct Listing {
    /// The chain's consensus parameters.
    pub params: Params,
    /// The heights that can be restored, ascending.
    pub covered: Vec<RangeInclusive<Height>>,
    /// The highest of them, and its digest.
    pub newest: Option<(Height, Digest)>,
    /// The full snapshots, oldest first.
    pub snapshots: Vec<SnapshotEntry>,
    /// The name of the writer that last added something.
    pub source: String,
    /// The name of the writer that holds the target now.
    pub writer: Option<String>,
    /// When the backups were last seen to cover their store's newest block.
    pub complete_at: Option<SystemTime>,
}

/// One full snapshot.
#[derive(Clone, Debug)]
pub struct SnapshotEntry {
    /// Its block.
    pub height: Height,
    /// That block's digest.
    pub digest: Digest,
    /// What it takes in the target.
    pub bytes: u64,
    /// When it was begun.
    pub taken_at: SystemTime,
}

impl Listing {
    pub(crate) fn of(index: &Index) -> Self {
        let mut reachable = index.clone();
        reachable.drop_unreachable_blocks();
        let entries = index.snapshots.iter().map(|snapshot| SnapshotEntry {
            height: snapshot.block.height,
            digest: snapshot.block.digest,
            bytes: snapshot.bytes,
            taken_at: time_of(snapshot.taken_at),
        });
        let holder = index.holder.as_ref().filter(|holder| holder.expires_at > millis(SystemTime::now()));
        Self {
            params: index.params,
            covered: index.covered(),
            newest: reachable.newest().map(|block| (block.height, block.digest)),
            snapshots: entries.collect(),
            source: index.source.clone(),
            writer: holder.map(|holder| holder.name.clone()),
            complete_at: index.complete_at.map(time_of),
        }
    }
}

/// Reads the index alone.
pub fn list(target: &Target) -> Result<Listing> {
    Ok(Listing::of(&target.read_index()?.index))
}

/// The digest that the backups state for a height, if they cover it.
pub fn digest_at(target: &Target, height: Height) -> Result<Option<Digest>> {
    let index = target.read_index()?.index;
    let block = if index.covers(height) { target.block_at(&index, height)? } else { None };
    Ok(block.map(|block| block.digest))
}

/// What [`verify`] found.
#[derive(Clone, Debug)]
pub struct Verified {
    /// What the index says.
    pub listing: Listing,
    /// How many pieces and block files were looked at.
    pub objects: u64,
    /// Their bytes.
    pub bytes: u64,
    /// An [`Error::Damaged`] for each object that is missing or altered, up to a thousand.
    pub damage: Vec<Error>,
}

/// Fetches every object, and checks its hash and its form. Only a restore shows that they lead to a digest.
///
/// A damaged index is an error, since nothing else can be found without it.
pub fn verify(target: &Target) -> Result<Verified> {
    let mut index = target.read_index()?.index;
    loop {
        let verified = verify_index(target, &index)?;
        if verified.damage.is_empty() {
            return Ok(verified);
        }
        // A prune may have deleted objects meanwhile, which is no damage.
        let now = target.read_index()?.index;
        if now.snapshots.starts_with(&index.snapshots) {
            return Ok(verified);
        }
        target.note("snapshots were dropped meanwhile, so the backups are verified again");
        index = now;
    }
}

fn verify_index(target: &Target, index: &Index) -> Result<Verified> {
    let mut damage = Vec::new();
    let mut keep = |error: Error| {
        error.is_damage().then(|| damage.push(error.clone())).ok_or(error)?;
        Ok(damage.len() < MAX_DAMAGE)
    };
    let mut pieces = Vec::new();
    for snapshot in &index.snapshots {
        match target.piece_list(snapshot) {
            Ok(list) => pieces.extend(list.pieces),
            Err(error) => drop(keep(error)?),
        }
    }
    let mut files = Vec::new();
    let collect = |span: &Span| {
        files.extend((span.depth == 0).then_some(*span));
        true
    };
    target.walk(&index.blocks, collect, |error| keep(error).map(drop))?;

    let file_objects: Vec<ObjectRef> = files.iter().map(|file| file.object).collect();
    let sizes: Vec<u64> = pieces.iter().chain(&file_objects).map(|object| object.bytes).collect();
    let total = sizes.iter().copied().fold(0, u64::saturating_add);
    let checked_pieces = Fetches::new(target, pieces, |target, piece| {
        target.blame(piece, decompress(&target.fetch(piece, MAX_PIECE_LEN)?, MAX_PIECE_LEN).map(drop))
    });
    let checked_files = Fetches::new(target, file_objects, |target, file| target.fetch(file, MAX_BLOCK_FILE_LEN))
        .zip(&files)
        .map(|(stored, file)| target.read_blocks(file, &stored?, |_, _, _| Ok(())));

    let mut objects = 0;
    let mut bytes = 0u64;
    for (outcome, size) in checked_pieces.chain(checked_files).zip(sizes) {
        objects += 1;
        bytes = bytes.saturating_add(size);
        target.tell(Event::Progress { done: bytes, total: Some(total) });
        if !outcome.map_or_else(&mut keep, |()| Ok(true))? {
            break;
        }
    }
    Ok(Verified { listing: Listing::of(index), objects, bytes, damage })
}
