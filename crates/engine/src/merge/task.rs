//! Makes one run, a slice at a time: from a sealed group (a flush), from runs (a merge, or a prune of one run), from
//! an era and its bottom run (a compaction), or from a key directory (a checkpoint).
//!
//! A slice is bounded in keys and in bytes, so that a more urgent job never waits long for the merge thread.

use std::mem::replace;
use std::sync::Arc;

use colestore_runtime::{Queue, Workers};

use super::compaction::Compaction;
use super::merger::{Keyed, Merger, Order};
use crate::block::key::is_same;
use crate::context::StoreContext;
use crate::directory::Directory;
use crate::group::{Cursor, Group};
use crate::run::{
    BlockTable, Body, Inputs, LeafReader, Run, RunBuilder, RunSpec, SLICE_BYTES, StatePages, UnfinishedRun,
    VersionReader,
};
use crate::{Digest, Height, Result};

/// The most entries that one slice of a flush takes.
const FLUSH_SLICE: u64 = 640;

/// Pieces of a block table that one slice copies.
const TABLE_SLICE: usize = 64;

/// The share of a task's progress that reading its keys accounts for. The rest is for the block table and the syncs.
const KEYS_SHARE: f64 = 0.9;

pub(crate) struct Task {
    builder: RunBuilder,
    input: Input,
    /// The entries or leaves that have been read, and how many there are.
    done: u64,
    total: u64,
}

enum Input {
    Group(Arc<Group>, Cursor),
    Runs(Runs),
    Compaction(Compaction),
    Directory(Arc<Directory>),
}

struct Runs {
    /// Oldest first.
    leaves: Merger<LeafReader>,
    versions: Vec<VersionReader>,
    /// The block tables that remain to be copied, the next one last.
    tables: Vec<Table>,
    key: Vec<u8>,
    /// How many leaves of the last batch each byte of its backlog stands for.
    leaves_per_byte: f64,
}

struct Table {
    input: u16,
    blocks: BlockTable,
    /// The digest before the next piece.
    parent: Digest,
    next_piece: usize,
}

/// What one slice leaves: the rest of the task, or its product.
pub(crate) enum Progress<T, P> {
    Working(T),
    Done(Arc<P>),
}

impl Task {
    /// A task that writes a sealed group as a run. It never prunes, since a rewind within the reorg window may have to
    /// rebuild the group from this run.
    pub(crate) fn flush(context: &Arc<StoreContext>, spec: RunSpec, group: &Arc<Group>) -> Result<Box<Self>> {
        let total = group.fill().entries;
        let builder = RunBuilder::new(context, spec, total)?;
        Ok(Box::new(Self { builder, input: Input::Group(group.clone(), group.seek(&[], 0)), done: 0, total }))
    }

    /// A task that merges runs and prunes them to `floor`. `bodies` must be adjacent runs, oldest first.
    pub(crate) fn merge(
        context: &Arc<StoreContext>,
        spec: RunSpec,
        bodies: &[&Body],
        floor: Height,
        queue: &mut Queue,
    ) -> Result<Box<Self>> {
        let floor = bodies.iter().map(|body| body.meta.spec.floor).fold(floor, Height::max);
        let leaves = bodies.iter().map(|body| LeafReader::new(body, queue)).collect::<Result<_>>()?;
        Ok(Self::merging(RunBuilder::new(context, spec.pruned_to(floor), leaves_of(bodies))?, bodies, leaves))
    }

    /// `leaves` has a reader for each of `bodies`, at the first key that the builder lacks.
    fn merging(builder: RunBuilder, bodies: &[&Body], leaves: Vec<LeafReader>) -> Box<Self> {
        let done = leaves.iter().zip(bodies).map(|(leaves, body)| leaves.position().unwrap_or(body.meta.leaves)).sum();
        let tables = (0..bodies.len() as u16).zip(bodies).rev().map(|(input, body)| Table {
            input,
            blocks: body.meta.table.clone(),
            parent: body.meta.table.parent,
            next_piece: 0,
        });
        let runs = Runs {
            leaves: Merger::new(leaves, Order::Ascending),
            versions: bodies.iter().map(|body| VersionReader::new(body)).collect(),
            tables: tables.collect(),
            key: Vec::new(),
            leaves_per_byte: 0.0,
        };
        Box::new(Self { builder, input: Input::Runs(runs), done, total: leaves_of(bodies) })
    }

    /// `bodies` are a bottom run, if there is one, and then the runs of the era above it, oldest first.
    pub(crate) fn compaction(
        context: &Arc<StoreContext>,
        spec: RunSpec,
        bodies: &[&Body],
        workers: &Arc<Workers>,
        queue: &mut Queue,
    ) -> Result<Box<Self>> {
        let inputs = bodies.iter().map(|&body| Ok((body, StatePages::new(body, 1..body.meta.state_pages, queue)?)));
        let inputs = inputs.collect::<Result<_>>()?;
        Ok(Self::compacting(RunBuilder::new(context, spec, leaves_of(bodies))?, inputs, Vec::new(), workers))
    }

    fn compacting(
        builder: RunBuilder,
        inputs: Vec<(&Body, StatePages)>,
        start: Vec<u8>,
        workers: &Arc<Workers>,
    ) -> Box<Self> {
        let total = inputs.iter().map(|(body, _)| body.meta.leaves).sum();
        let done = inputs.iter().map(|(body, pages)| pages.position().unwrap_or(body.meta.leaves)).sum();
        Box::new(Self { builder, input: Input::Compaction(Compaction::new(inputs, start, workers)), done, total })
    }

    /// A task that goes on with the merge or the compaction of `runs`, from where an earlier process left it.
    pub(super) fn resume(
        unfinished: UnfinishedRun,
        spec: RunSpec,
        runs: &[Arc<Run>],
        queue: &mut Queue,
    ) -> Result<Box<Self>> {
        let bodies: Vec<_> = runs.iter().map(|run| &run.body).collect();
        let is_compaction = spec.key.position.is_bottom();
        let builder = RunBuilder::resume(unfinished, spec, leaves_of(&bodies), queue)?;
        let start = [builder.last_key(), &[0]].concat();
        if !is_compaction {
            let leaves = runs.iter().map(|run| LeafReader::from_key(run, &start, queue)).collect::<Result<_>>()?;
            return Ok(Self::merging(builder, &bodies, leaves));
        }
        let mut inputs = Vec::new();
        for run in runs {
            let numbers = run.first_page_for(&start)?..run.body.meta.state_pages;
            inputs.push((&run.body, StatePages::new(&run.body, numbers, queue)?));
        }
        let workers = builder.context().helpers.for_jobs.clone();
        Ok(Self::compacting(builder, inputs, start, &workers))
    }

    /// The same task, for a run that the next process will need too if this one stops.
    pub(super) fn resumable(self) -> Box<Self> {
        Box::new(Self { builder: self.builder.resumable(), ..self })
    }

    /// Whether the next process could go on from what it has written.
    pub(super) fn can_resume(&self) -> bool {
        self.builder.can_resume()
    }

    pub(crate) fn checkpoint(
        context: &Arc<StoreContext>,
        spec: RunSpec,
        directory: &Arc<Directory>,
    ) -> Result<Box<Self>> {
        let total = directory.checkpoint_keys();
        let input = Input::Directory(directory.clone());
        Ok(Box::new(Self { builder: RunBuilder::new(context, spec, total)?, input, done: 0, total }))
    }

    /// From 0 to 1.
    pub(crate) fn progress(&self) -> f64 {
        let unwritten = match &self.input {
            Input::Group(..) | Input::Compaction(_) | Input::Directory(_) => 0.0,
            Input::Runs(runs) => runs.leaves_per_byte * self.builder.backlog_bytes() as f64,
        };
        KEYS_SHARE * (self.done as f64 - unwritten) / self.total.max(1) as f64
    }

    pub(crate) fn step(mut self: Box<Self>, queue: &mut Queue) -> Result<Progress<Box<Self>, Run>> {
        let more = match &mut self.input {
            Input::Group(group, cursor) => flush_slice(group, cursor, &mut self.builder, &mut self.done, queue)?,
            Input::Compaction(inputs) => inputs.slice(&mut self.builder, &mut self.done, queue)?,
            Input::Directory(directory) => {
                directory.add_to_checkpoint(&self.builder.context().clone(), &mut self.builder, &mut self.done)?;
                self.builder.write_batch(&mut Inputs { queue, readers: &mut [] })?;
                self.done < self.total
            }
            Input::Runs(runs) => {
                runs.merge_slice(&mut self.builder, &mut self.done, queue)?
                    || runs.table_slice(&mut self.builder, queue)?
            }
        };
        if more {
            Ok(Progress::Working(self))
        } else {
            self.builder.finish(queue).map(|run| Progress::Done(Arc::new(run)))
        }
    }

    /// Does all the work on this thread.
    pub(crate) fn complete(mut self: Box<Self>, queue: &mut Queue) -> Result<Arc<Run>> {
        loop {
            self.builder.context().check_running()?;
            match self.step(queue)? {
                Progress::Working(task) => self = task,
                Progress::Done(run) => return Ok(run),
            }
        }
    }
}

fn leaves_of(bodies: &[&Body]) -> u64 {
    bodies.iter().map(|body| body.meta.leaves).sum()
}

/// Returns whether work remains.
fn flush_slice(
    group: &Group,
    cursor: &mut Cursor,
    builder: &mut RunBuilder,
    done: &mut u64,
    queue: &mut Queue,
) -> Result<bool> {
    let fill = group.fill();
    let average_entry_bytes = fill.bytes.div_ceil(fill.entries);
    let mut entries = Vec::new();
    cursor.take(group, (SLICE_BYTES / average_entry_bytes).clamp(1, FLUSH_SLICE) as usize, &mut entries);
    let mut bytes = 0;
    let mut inputs = Inputs { queue, readers: &mut [] };
    for versions in entries.chunk_by(|a, b| a.key() == b.key()) {
        if bytes >= SLICE_BYTES {
            // These values are larger than the group's average, so the rest is left for the next slice.
            *cursor = group.seek(versions[0].key(), 0);
            break;
        }
        if builder.batch_is_full() {
            builder.write_batch(&mut inputs)?;
        }
        for entry in versions {
            let value = entry.value();
            bytes += value.map_or(0, <[u8]>::len) as u64;
            builder.items.push_version(entry.height(), value);
        }
        *done += versions.len() as u64;
        builder.end_key(versions[0].key());
    }
    builder.write_batch(&mut inputs)?;
    let more = cursor.entry(group).is_some();
    if !more {
        let mut parent = group.parent();
        group
            .records()
            .try_for_each(|record| builder.push_record(replace(&mut parent, record.digest), record, queue))?;
    }
    Ok(more)
}

impl Keyed for LeafReader {
    #[inline]
    fn key(&self) -> Option<&[u8]> {
        LeafReader::key(self)
    }
}

impl Runs {
    /// Returns whether any of the keys remains to be written.
    fn merge_slice(&mut self, builder: &mut RunBuilder, done: &mut u64, queue: &mut Queue) -> Result<bool> {
        let mut inputs = Inputs { queue, readers: &mut self.versions };
        if builder.backlog_bytes() > 0 {
            return builder.continue_batch(&mut inputs).map(|()| true);
        }
        let done_before = *done;
        while !builder.batch_is_full()
            && let Some(key) = self.leaves.key()
        {
            key.clone_into(&mut self.key);
            let has_key = |(_, leaves): &(usize, &LeafReader)| leaves.key().is_some_and(|key| is_same(key, &self.key));
            while let Some((input, leaves)) = self.leaves.first().filter(has_key) {
                leaves.load(input as u16, &mut builder.items, &mut inputs)?;
                self.leaves.move_first(|leaves| leaves.advance(inputs.queue))?;
                *done += 1;
            }
            builder.end_key(&self.key);
        }
        builder.start_batch(&mut inputs)?;
        self.leaves_per_byte = (*done - done_before) as f64 / (builder.backlog_bytes() + SLICE_BYTES) as f64;
        Ok(self.leaves.key().is_some() || builder.backlog_bytes() > 0)
    }

    /// Returns whether records remain.
    fn table_slice(&mut self, builder: &mut RunBuilder, queue: &mut Queue) -> Result<bool> {
        for _ in 0..TABLE_SLICE {
            let Some(Table { input, blocks: table, parent, next_piece: piece }) = self.tables.last_mut() else { break };
            if *piece == table.piece_count() {
                self.tables.pop();
                continue;
            }
            for record in table.piece(*piece, *input, &mut Inputs { queue, readers: &mut self.versions })? {
                builder.push_record(replace(parent, record.digest), &record, queue)?;
            }
            *piece += 1;
        }
        Ok(!self.tables.is_empty())
    }
}
