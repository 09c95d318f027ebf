//! Makes the next key directory from an earlier one and the keys of more groups, a slice at a time.
//!
//! The steps are: get a table to add to, hash the keys and enter them, hash the buckets that changed, and perhaps write a
//! checkpoint. A seal adds one group from memory. Recovery, a restore and a deep rewind add many, from their runs.

use std::sync::Arc;

use colestore_proof::internal::{Domain, Hash, KeySlot, ZERO, bucket_capacity, key_message};
use colestore_runtime::{Pages, Queue};
use parking_lot::Mutex;

use super::page::{BUCKETS_PER_PAGE, ParsedPage, ROOT_KEY, ROWS_PER_PAGE, buckets_in_page, page_key};
use super::table::{Mark, Table};
use super::{Directory, InMemory, MALFORMED};
use crate::Result;
use crate::context::{StoreContext, era_params};
use crate::group::Group;
use crate::hash::batch::BatchHasher;
use crate::hash::binary_tree::BinaryTree;
use crate::run::{GroupSize, Inputs, LeafReader, Run, RunBuilder, RunSpec};

/// What one slice does at most: keys hashed, marks entered, buckets hashed, or pages copied.
const KEYS_PER_SLICE: usize = 4096;
const MARKS_PER_SLICE: usize = 8192;
const BUCKETS_PER_SLICE: usize = 2048;
const PAGES_PER_SLICE: u64 = 128;
/// Marks are sorted this many at a time, so that each page is visited once for all of them.
const MARKS_PER_BATCH: usize = 48 << 10;

/// What to make a directory from.
#[derive(Clone)]
pub(crate) struct Update {
    pub(crate) parent: Arc<Directory>,
    pub(crate) keys: Keys,
    /// How many groups the new directory covers.
    pub(crate) groups: u64,
    pub(crate) checkpoint: Checkpoint,
    /// Whether the era ends with these groups. Its directory then needs a checkpoint, and keeps nothing in memory.
    pub(crate) is_last: bool,
}

/// The keys of the groups that the parent lacks.
#[derive(Clone)]
pub(crate) enum Keys {
    /// The one group that follows the parent's.
    Group(Arc<Group>),
    /// Runs that hold all those groups. They may hold earlier ones too, and may be pruned.
    Runs(Vec<Arc<Run>>),
}

impl Keys {
    pub(crate) fn size_of_newest_group(&self) -> GroupSize {
        match self {
            Self::Group(group) => GroupSize { entries: group.fill().entries, bytes: group.fill().bytes },
            Self::Runs(runs) => runs.last().and_then(|run| run.spec().sizes.last().copied()).unwrap_or_default(),
        }
    }
}

#[derive(Clone)]
pub(crate) enum Checkpoint {
    /// The parent's checkpoint stays the newest.
    NotDue,
    /// The new directory's checkpoint is on disk already.
    Exists(Arc<Run>),
    Write(RunSpec),
}

pub(crate) struct DirectoryTask {
    context: Arc<StoreContext>,
    update: Update,
    table: Arc<Table>,
    /// The rows inside the pages, and then the pages' roots.
    lower: Vec<Vec<Hash>>,
    /// For each page, a bit for each bucket whose hash in `lower` is out of date.
    changed: Vec<u32>,
    marks: Vec<Mark>,
    /// The next key: a block of the group or a run, and how far into a block.
    source: usize,
    offset: usize,
    leaves: Option<LeafReader>,
    keys_read: u64,
    hasher: BatchHasher,
    step: Step,
}

enum Step {
    /// Only the root has to be read from a checkpoint.
    ReadCheckpoint(Arc<Run>),
    CopyTable {
        next_page: u64,
    },
    HashKeys,
    EnterMarks {
        next: usize,
        is_last_batch: bool,
    },
    HashBuckets {
        next_page: usize,
    },
    WriteCheckpoint {
        directory: Box<Directory>,
        builder: Box<RunBuilder>,
        next_page: u64,
    },
}

impl DirectoryTask {
    pub(crate) fn new(context: &Arc<StoreContext>, update: Update) -> Box<Self> {
        let parent = &update.parent;
        debug_assert!(parent.groups < update.groups && update.groups <= u16::MAX.into());
        let capacity = bucket_capacity(&era_params(&context.params));
        let page_count = parent.page_count() as usize;
        let taken = parent.in_memory.as_ref().and_then(|part| Some((part.table.clone(), part.lower.lock().take()?)));
        let (table, lower, changed, step) = match (&update.checkpoint, taken) {
            (Checkpoint::Exists(run), taken) if update.is_last || taken.is_none() => {
                (Arc::new(Table::new(0, capacity)), Vec::new(), Vec::new(), Step::ReadCheckpoint(run.clone()))
            }
            (_, Some((table, lower))) => (table, lower, vec![0; page_count], Step::HashKeys),
            (_, None) => {
                let row = |row: usize| vec![ZERO; parent.buckets.div_ceil(1u64 << row) as usize];
                let step = if parent.groups == 0 { Step::HashKeys } else { Step::CopyTable { next_page: 0 } };
                let table = Arc::new(Table::new(parent.buckets, capacity));
                (table, (0..=ROWS_PER_PAGE).map(row).collect(), vec![u32::MAX; page_count], step)
            }
        };
        Box::new(Self {
            context: context.clone(),
            hasher: BatchHasher::new(context.params.hash),
            update,
            table,
            lower,
            changed,
            marks: Vec::new(),
            source: 0,
            offset: 0,
            leaves: None,
            keys_read: 0,
            step,
        })
    }

    /// From 0 to 1.
    pub(crate) fn progress(&self) -> f64 {
        let pages = self.update.parent.page_count() as f64;
        let keys = match &self.update.keys {
            Keys::Group(group) => group.fill().entries,
            Keys::Runs(runs) => runs.iter().map(|run| run.body.meta.leaves).sum(),
        };
        // The share of the work that comes before the checkpoint.
        let hashing = if matches!(self.update.checkpoint, Checkpoint::Write(_)) { 0.5 } else { 1.0 };
        let keys_done = |entered: usize| {
            let weighed = self.keys_read as f64 - 0.5 * (self.marks.len() - entered) as f64;
            0.5 * hashing * weighed / keys.max(1) as f64
        };
        match self.step {
            Step::ReadCheckpoint(_) | Step::CopyTable { .. } => 0.0,
            Step::HashKeys => keys_done(0),
            Step::EnterMarks { next, .. } => keys_done(next),
            Step::HashBuckets { next_page } => 0.5 * hashing * (1.0 + next_page as f64 / pages),
            Step::WriteCheckpoint { next_page, .. } => hashing + 0.4 * next_page as f64 / pages,
        }
    }

    /// Does one slice. Returns the directory once it is made. After that, or after an error, drop the task.
    pub(crate) fn step(&mut self, queue: &mut Queue) -> Result<Option<Arc<Directory>>> {
        self.step = match std::mem::replace(&mut self.step, Step::HashKeys) {
            Step::ReadCheckpoint(run) => {
                return Ok(Some(Arc::new(Directory::stored(&self.context, self.update.parent.buckets, run)?)));
            }
            Step::CopyTable { next_page } => self.copy_table(next_page)?,
            Step::HashKeys => self.hash_keys(queue)?,
            Step::EnterMarks { next, is_last_batch } => self.enter_marks(next, is_last_batch),
            Step::HashBuckets { next_page } if next_page < self.changed.len() => self.hash_buckets(next_page),
            Step::HashBuckets { .. } => {
                let directory = self.finish_tree();
                let Checkpoint::Write(spec) = &self.update.checkpoint else { return Ok(Some(Arc::new(directory))) };
                let builder = Box::new(RunBuilder::new(&self.context, spec.clone(), directory.page_count() + 1)?);
                Step::WriteCheckpoint { directory: Box::new(directory), builder, next_page: 0 }
            }
            Step::WriteCheckpoint { mut directory, builder, next_page } if next_page > directory.page_count() => {
                directory.checkpoint = Some(Arc::new(builder.finish(queue)?));
                directory.in_memory.take_if(|_| self.update.is_last);
                return Ok(Some(directory.into()));
            }
            Step::WriteCheckpoint { directory, mut builder, next_page } => {
                let next_page = self.write_pages(&directory, &mut builder, next_page, queue)?;
                Step::WriteCheckpoint { directory, builder, next_page }
            }
        };
        Ok(None)
    }

    /// Does all the work on this thread.
    pub(crate) fn complete(&mut self, queue: &mut Queue) -> Result<Arc<Directory>> {
        loop {
            self.context.check_running()?;
            if let Some(directory) = self.step(queue)? {
                return Ok(directory);
            }
        }
    }

    fn copy_table(&mut self, first_page: u64) -> Result<Step> {
        let parent = &self.update.parent;
        let end = parent.page_count().min(first_page + PAGES_PER_SLICE);
        for number in first_page..end {
            let bytes = parent.page(&self.context, &mut Pages::blocking(&self.context.pool), number)?;
            let page = ParsedPage::new(&bytes, number, parent.buckets);
            self.table.load_page(number, &page.ok_or_else(|| self.context.inconsistent(MALFORMED))?.messages);
        }
        Ok(if end < parent.page_count() { Step::CopyTable { next_page: end } } else { Step::HashKeys })
    }

    fn hash_keys(&mut self, queue: &mut Queue) -> Result<Step> {
        let mut groups = Vec::with_capacity(KEYS_PER_SLICE);
        let more = match self.update.keys.clone() {
            Keys::Group(group) => self.read_group(&group, &mut groups),
            Keys::Runs(runs) => self.read_runs(&runs, &mut groups, queue)?,
        };
        let eras = era_params(&self.context.params);
        let mark = |(hash, group)| Mark::new(KeySlot::new(hash, self.update.parent.buckets, &eras), group);
        self.marks.extend(self.hasher.finish().iter().zip(groups).map(mark));
        if more && self.marks.len() < MARKS_PER_BATCH {
            return Ok(Step::HashKeys);
        }
        self.marks.sort_unstable();
        self.marks.dedup();
        Ok(Step::EnterMarks { next: 0, is_last_batch: !more })
    }

    /// Gives some keys to the hasher, and each one's group to `groups`. Returns whether more may follow.
    fn read_group(&mut self, group: &Group, groups: &mut Vec<u16>) -> bool {
        while groups.len() < KEYS_PER_SLICE {
            let Some(entries) = group.entries_of_block(self.source, self.offset) else { return false };
            let keys = entries.map(|entry| entry.key());
            let room = KEYS_PER_SLICE - groups.len();
            let taken = keys.take(room).map(|key| self.hasher.push(Domain::Key, |out| key_message(out, key))).count();
            groups.resize(groups.len() + taken, self.update.parent.groups as u16);
            self.keys_read += taken as u64;
            self.offset += taken;
            if taken < room {
                self.source += 1;
                self.offset = 0;
            }
        }
        true
    }

    /// The same from runs. A leaf's height says which of its run's groups last wrote the key.
    fn read_runs(&mut self, runs: &[Arc<Run>], groups: &mut Vec<u16>, queue: &mut Queue) -> Result<bool> {
        let Some(run) = runs.get(self.source) else { return Ok(false) };
        let first_group = run.position().groups(&self.context.params).start - run.position().first_group;
        let mut leaves = self.leaves.take().map_or_else(|| LeafReader::new(&run.body, queue), Ok)?;
        for _ in 0..KEYS_PER_SLICE {
            let Some(key) = leaves.key() else {
                self.source += 1;
                return Ok(self.source < runs.len());
            };
            let height = leaves.height()?;
            let group = first_group + run.spec().seals.partition_point(|&seal| seal < height) as u64;
            if (self.update.parent.groups..self.update.groups).contains(&group) {
                self.hasher.push(Domain::Key, |out| key_message(out, key));
                groups.push(group as u16);
            }
            self.keys_read += 1;
            leaves.advance(queue)?;
        }
        self.leaves = Some(leaves);
        Ok(true)
    }

    fn enter_marks(&mut self, first: usize, is_last_batch: bool) -> Step {
        let next = self.marks.len().min(first + MARKS_PER_SLICE);
        for in_page in self.marks[first..next].chunk_by(|a, b| a.page() == b.page()) {
            self.changed[in_page[0].page() as usize] |= self.table.insert(in_page);
        }
        if next < self.marks.len() {
            return Step::EnterMarks { next, is_last_batch };
        }
        self.marks.clear();
        if is_last_batch { Step::HashBuckets { next_page: 0 } } else { Step::HashKeys }
    }

    /// Hashes the changed buckets of some pages, and the nodes from them up to those pages' roots.
    fn hash_buckets(&mut self, mut next_page: usize) -> Step {
        let mut positions: Vec<usize> = Vec::new();
        while next_page < self.changed.len() && positions.len() < BUCKETS_PER_SLICE {
            let buckets = 0..buckets_in_page(next_page as u64, self.update.parent.buckets);
            let changed = buckets.filter(|bucket| self.changed[next_page] >> bucket & 1 == 1);
            positions.extend(changed.map(|bucket| next_page * BUCKETS_PER_PAGE as usize + bucket));
            next_page += 1;
        }
        for &bucket in &positions {
            self.hasher.push(Domain::Bucket, |out| self.table.write_bucket(bucket as u64, self.update.groups, out));
        }
        positions.iter().zip(self.hasher.finish()).for_each(|(&bucket, hash)| self.lower[0][bucket] = *hash);
        for row in 1..=ROWS_PER_PAGE {
            positions.iter_mut().for_each(|position| *position /= 2);
            positions.dedup();
            let (below, above) = self.lower.split_at_mut(row);
            let below = &below[row - 1];
            for pair in positions.iter().filter_map(|&position| below.get(2 * position..2 * position + 2)) {
                self.hasher.push(Domain::Pair, |out| out.extend_from_slice(pair.as_flattened()));
            }
            // Only the row's last node can have a single child, whose hash it takes.
            let hashes = self.hasher.finish().iter().chain(below.last());
            positions.iter().zip(hashes).for_each(|(&position, hash)| above[0][position] = *hash);
        }
        Step::HashBuckets { next_page }
    }

    fn finish_tree(&mut self) -> Directory {
        let upper = BinaryTree::new(self.lower[ROWS_PER_PAGE].clone(), &mut self.hasher);
        let lower = Mutex::new(Some(std::mem::take(&mut self.lower)));
        Directory {
            groups: self.update.groups,
            buckets: self.update.parent.buckets,
            root: upper.root(),
            checkpoint: match &self.update.checkpoint {
                Checkpoint::Exists(run) => Some(run.clone()),
                _ => self.update.parent.checkpoint.clone(),
            },
            in_memory: Some(InMemory { table: self.table.clone(), upper, lower }),
        }
    }

    /// Writes a batch of pages, and after the last of them the root. Returns the next page.
    fn write_pages(
        &self,
        directory: &Directory,
        builder: &mut RunBuilder,
        mut next: u64,
        queue: &mut Queue,
    ) -> Result<u64> {
        let mut pages = Pages::blocking(&self.context.pool);
        while next <= directory.page_count() && !builder.batch_is_full() {
            if next < directory.page_count() {
                builder.items.push_version(0, Some(&directory.page(&self.context, &mut pages, next)?));
                builder.end_key(&page_key(next));
            } else {
                builder.items.push_version(0, Some(&directory.root));
                builder.end_key(ROOT_KEY);
            }
            next += 1;
        }
        builder.write_batch(&mut Inputs { queue, readers: &mut [] })?;
        Ok(next)
    }
}
