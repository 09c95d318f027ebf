//! Makes a store from a backup: restores a snapshot, and commits the blocks after it.
//!
//! Only the last digest is trusted. Each digest binds the one before, so blocks that lead to it vouch for the digest that
//! the index states for the snapshot. They are checked first, where they have chain hashes. Until the store itself has
//! the trusted digest, it is hidden in a work directory.

mod check;
mod goal;
mod input;
mod work_dir;

use std::path::Path;

use bytes::Bytes;
use colestore_engine::{Block, Cancellation, Digest, Height, Options, RestoreTarget, Store};

use self::input::Input;
use self::work_dir::WorkDir;
pub use self::work_dir::is_unfinished_restore;
use crate::error::{Error, Result};
use crate::jobs::Fetches;
use crate::layout::{
    BlockId, Index, MAX_BLOCK_FILE_LEN, MAX_PIECE_LEN, ObjectRef, Snapshot, Span, decompress, range_with,
};
use crate::target::{Event, Target};

/// Blocks are committed together up to this many, since a file may hold very many empty ones.
const BLOCKS_PER_COMMIT: usize = 1_024;

/// The height of a block with this digest: one at which a snapshot or a block file ends, or one inside the newest
/// block files.
pub fn find(target: &Target, digest: Digest) -> Result<Height> {
    Ok(goal::find(target, &target.read_index()?.index, digest, None)?.height)
}

/// Makes a store in `dir` whose newest block has the trusted digest. Without a height, that is the block of [`find`].
///
/// `dir` must be new or empty, or hold an unfinished restore. That goes on where it stopped, and fetches nothing again.
/// If the newest snapshot below the block is damaged, an earlier one is used. A failure leaves no store, unless it is that
/// of the last step, which opens the verified store and moves its log to where `options` want it.
pub fn restore(target: &Target, options: &Options, dir: impl AsRef<Path>, trusted: &RestoreTarget) -> Result<Store> {
    let dir = dir.as_ref();
    let (digest, height, cancellation) = trusted.parts();
    let target = &target.clone().cancellation(cancellation);
    if WorkDir::finish_earlier(dir, digest, height)? {
        let store = options.open(dir)?;
        let newest = store.snapshot();
        if newest.digest() == digest && height.is_none_or(|height| newest.height() == Some(height)) {
            return Ok(store);
        }
    }
    WorkDir::check_free(dir)?;
    let index = &target.read_index()?.index;
    let goal = goal::find(target, index, digest, height)?;
    let work = WorkDir::open(dir)?;
    match (Restore { target, index, goal, options, work: &work, cancellation }).run() {
        Ok(()) => work.finish(goal)?,
        // What was fetched leads to another digest, so it is of no use to another attempt.
        Err(error @ Error::Rejected(_)) => return work.remove().and(Err(error)),
        Err(error) => return target.check_running().and(Err(error)),
    }
    Ok(options.open(dir)?)
}

struct Restore<'a> {
    target: &'a Target,
    index: &'a Index,
    /// It has the trusted digest.
    goal: BlockId,
    /// Those of the finished store.
    options: &'a Options,
    work: &'a WorkDir,
    cancellation: &'a Cancellation,
}

impl Restore<'_> {
    fn run(&self) -> Result<()> {
        let lowest = range_with(&self.index.covered(), self.goal.height).map_or(Height::MAX, |range| *range.start());
        let leads_to_goal = |snapshot: &&Snapshot| (lowest..=self.goal.height).contains(&snapshot.block.height);
        let snapshots: Vec<&Snapshot> = self.index.snapshots.iter().rev().filter(leads_to_goal).collect();
        let mut meter = Meter { target: self.target, done: 0, total: 0 };
        let store = match self.earlier_store(&snapshots)? {
            Some((store, block)) => {
                self.check_blocks(block, &self.files_above(block.height)?)?;
                store
            }
            None => self.restore_any(&snapshots, &mut meter)?,
        };
        let files = self.files_above(store.snapshot().height().unwrap_or(0))?;
        meter.total = total_bytes(files.iter().map(|file| &file.object)).saturating_add(meter.done);
        self.replay(&store, &files, &mut meter)?;
        let reached = store.snapshot();
        if reached.digest() != self.goal.digest || reached.height() != Some(self.goal.height) {
            return Err(Error::Rejected(format!("it leads to the digest {}, not the trusted one", reached.digest())));
        }
        Ok(())
    }

    /// The hidden store keeps its log inside, so that nothing unverified gets out of the work directory.
    fn work_options(&self) -> Options {
        // That directory need not be empty, as one for the log alone must be.
        self.options.clone().log_dir(self.work.store_dir()).replaces_log(true)
    }

    /// The store that an interrupted restore has left, and its newest block, if it is on the way to the goal.
    fn earlier_store(&self, snapshots: &[&Snapshot]) -> Result<Option<(Store, BlockId)>> {
        let Ok(store) = self.work_options().open(self.work.store_dir()) else { return Ok(None) };
        let state = store.snapshot();
        let is_on_the_way = |height: &Height| {
            *height <= self.goal.height && snapshots.iter().any(|snapshot| snapshot.block.height <= *height)
        };
        let Some(height) = state.height().filter(is_on_the_way) else { return Ok(None) };
        let block = BlockId::of(&state.block(height)?);
        Ok((self.target.block_at(self.index, height)? == Some(block)).then_some((store, block)))
    }

    fn restore_any(&self, newest_first: &[&Snapshot], meter: &mut Meter<'_>) -> Result<Store> {
        let mut first_failure = None;
        for snapshot in newest_first {
            self.target.check_running()?;
            if let Some(error) = &first_failure {
                self.target.note(format_args!("trying the snapshot of block {}, since {error}", snapshot.block.height));
            }
            // An earlier snapshot needs these blocks too, so it is no way around a fault in them.
            let files = self.files_above(snapshot.block.height)?;
            self.check_blocks(snapshot.block, &files)?;
            match self.restore_snapshot(snapshot, &files, meter) {
                Err(error @ (Error::Damaged { .. } | Error::Rejected(_))) => {
                    first_failure = first_failure.or(Some(error))
                }
                outcome => return outcome,
            }
        }
        Err(first_failure.unwrap_or_else(|| goal::not_covered(self.target, self.index, self.goal.height)))
    }

    fn restore_snapshot(&self, snapshot: &Snapshot, files: &[Span], meter: &mut Meter<'_>) -> Result<Store> {
        let pieces = self.target.piece_list(snapshot)?.pieces;
        let needed: Vec<&ObjectRef> = pieces.iter().chain(files.iter().map(|file| &file.object)).collect();
        self.work.start_again(&needed)?;
        meter.done = 0;
        meter.total = total_bytes(needed.into_iter());

        let work = self.work.clone();
        let fetches = Fetches::new(self.target, pieces.clone(), move |target, piece| {
            let stored = work.fetch(target, piece, MAX_PIECE_LEN)?;
            Ok((piece.bytes, target.blame(piece, decompress(&stored, MAX_PIECE_LEN))?))
        });
        let contents = fetches.map(|fetched| {
            let (stored_bytes, contents) = fetched?;
            meter.add(stored_bytes);
            Ok(contents.into())
        });
        let mut input = Input::new(contents);
        let stated =
            RestoreTarget::new(snapshot.block.digest).height(snapshot.block.height).cancellation(self.cancellation);
        // A read-only restore checks the file's head and the directory for the log, and stops before it writes.
        let trial = self.options.clone().read_only(true);
        let restored = match input.peek(|input| trial.restore_to(input, self.work.store_dir(), &stated)) {
            Err(colestore_engine::Error::ReadOnly) => {
                self.work_options().restore_to(&mut input, self.work.store_dir(), &stated)
            }
            refused => refused,
        };
        // To the engine, a fetch that failed is only an input that failed.
        let store = restored.map_err(|error| input.failure.take().unwrap_or(error.into()))?;
        pieces.iter().try_for_each(|piece| self.work.forget(piece))?;
        Ok(store)
    }

    fn files_above(&self, height: Height) -> Result<Vec<Span>> {
        match height < self.goal.height {
            true => self.target.block_files(&self.index.blocks, height + 1..=self.goal.height),
            false => Ok(Vec::new()),
        }
    }

    /// The stored bytes of each file. They stay in the work directory.
    fn fetch_files(&self, files: &[Span]) -> impl Iterator<Item = Result<Bytes>> {
        let work = self.work.clone();
        let objects = files.iter().map(|file| file.object).collect();
        Fetches::new(self.target, objects, move |target, file| work.fetch(target, file, MAX_BLOCK_FILE_LEN))
    }

    fn replay(&self, store: &Store, files: &[Span], meter: &mut Meter<'_>) -> Result<()> {
        let start = store.snapshot().height();
        let mut batch = Batch::default();
        for (file, stored) in files.iter().zip(self.fetch_files(files)) {
            self.target.read_blocks(file, &stored?, |block, id, _| {
                if Some(id.height) > start && id.height <= self.goal.height {
                    batch.blocks.push(block);
                    batch.digests.push(id.digest);
                }
                if batch.blocks.len() < BLOCKS_PER_COMMIT { Ok(()) } else { batch.commit(store) }
            })?;
            self.target.check_running()?;
            batch.commit(store)?;
            self.work.forget(&file.object)?;
            meter.add(file.object.bytes);
        }
        Ok(())
    }
}

/// Blocks, and the digest that the backup states for each.
#[derive(Default)]
struct Batch {
    blocks: Vec<Block>,
    digests: Vec<Digest>,
}

impl Batch {
    fn commit(&mut self, store: &Store) -> Result<()> {
        let Self { blocks, digests } = std::mem::take(self);
        let committed = store.commit_many(&blocks)?;
        match committed.iter().zip(digests).find(|(block, stated)| block.digest != *stated) {
            Some((block, _)) => Err(wrong_digest(block.height)),
            None => Ok(()),
        }
    }
}

fn wrong_digest(height: Height) -> Error {
    Error::Rejected(format!("block {height} does not give its digest"))
}

struct Meter<'a> {
    target: &'a Target,
    done: u64,
    total: u64,
}

impl Meter<'_> {
    fn add(&mut self, bytes: u64) {
        self.done += bytes;
        self.target.tell(Event::Progress { done: self.done, total: Some(self.total) });
    }
}

fn total_bytes<'a>(objects: impl Iterator<Item = &'a ObjectRef>) -> u64 {
    objects.map(|object| object.bytes).fold(0, u64::saturating_add)
}
