//! The right to change a table, with all that only its holder needs.
//!
//! An update takes the editor, and puts it back when it ends or is dropped. Between two slices the editor knows of all
//! unfinished work, so the next holder can go on from there, whichever fork it is on.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use colestore_proof::internal::bucket_capacity;
use parking_lot::Mutex;

use super::hashes::Hashes;
use super::journal::{Batch, Journal};
use super::page::{BUCKETS_PER_PAGE, Shape};
use super::table::Table;
use super::{Contents, Directory, InMemory};
use crate::context::{StoreContext, era_params};
use crate::hash::batch::BatchHasher;

/// Undoing a batch takes about as long as copying this many buckets, so a small table has little use for a journal.
const BUCKETS_PER_BATCH: u64 = 16 << 10;
const FEWEST_BATCHES: u64 = 3;
const MOST_BATCHES: u64 = 64;
/// What one slice undoes at most.
const MARKS_PER_SLICE: usize = 512;
/// Each update drops the replaced entries of this share of the pages, but of no more than one slice can do.
const UPDATES_PER_SWEEP: u64 = 64;
const MOST_SWEPT_PAGES: u64 = 512;

/// A table, with its editor unless an update has that.
pub(super) struct SharedTable {
    pub(super) table: Table,
    pub(super) editor: Mutex<Option<Editor>>,
}

pub(super) struct Editor {
    pub(super) hashes: Hashes,
    pub(super) journal: Journal,
    /// The pages that have buckets to hash again, each once.
    pub(super) changed_pages: Vec<u64>,
    /// Batches whose pages still have to lose all but the first `kept_groups` groups, and how far the first has got.
    to_undo: VecDeque<Arc<Batch>>,
    marks_undone: usize,
    kept_groups: u64,
    /// The journals of the directories that it has made.
    made: Vec<Weak<Journal>>,
    next_swept_page: u64,
}

impl Editor {
    /// An empty table and its editor. The journal starts after `groups` groups, which the caller must fill in.
    pub(super) fn with_table(context: &StoreContext, shape: Shape, groups: u64) -> (Self, Arc<SharedTable>) {
        let table = Table::new(shape, bucket_capacity(&era_params(&context.params)));
        // The subtrees at the right edge may be short, and then do not hash like whole ones.
        let last_bucket = shape.buckets - 1;
        table.change(last_bucket / BUCKETS_PER_PAGE, 0, |_, _| 1 << (last_bucket % BUCKETS_PER_PAGE));
        let editor = Self {
            hashes: Hashes::new(shape, context.params.hash),
            journal: Journal::new(
                groups,
                (shape.buckets / BUCKETS_PER_BATCH).clamp(FEWEST_BATCHES, MOST_BATCHES) as usize,
            ),
            changed_pages: vec![last_bucket / BUCKETS_PER_PAGE],
            to_undo: VecDeque::new(),
            marks_undone: 0,
            kept_groups: groups,
            made: Vec::new(),
            next_swept_page: 0,
        };
        (editor, Arc::new(SharedTable { table, editor: Mutex::new(None) }))
    }

    /// Starts to take the table back to its first `groups` groups. Returns false if the journal does not reach so far.
    pub(super) fn go_back_to(&mut self, groups: u64) -> bool {
        let Some(undone) = self.journal.undo_after(groups) else { return false };
        self.to_undo.extend(undone);
        self.kept_groups = groups;
        true
    }

    /// Does one slice of going back, and returns whether there was any. Nothing may be added to the table until there is none.
    pub(super) fn undo_slice(&mut self, table: &Table) -> bool {
        let Some(batch) = self.to_undo.front() else { return false };
        let end = batch.marks.len().min(self.marks_undone + MARKS_PER_SLICE);
        for in_page in batch.marks[self.marks_undone..end].chunk_by(|a, b| a.page() == b.page()) {
            let first_undone = self.kept_groups as u16;
            if table.change(in_page[0].page(), 0, |buckets, room| buckets.remove_groups_from(room, first_undone)) {
                self.changed_pages.push(in_page[0].page());
            }
        }
        self.marks_undone = if end < batch.marks.len() { end } else { 0 };
        self.to_undo.pop_front_if(|_| self.marks_undone == 0);
        true
    }

    /// Drops from a few pages the entries that later ones have replaced for good.
    ///
    /// Neither the table nor a directory ever goes back beyond its journal's floor. So below the lowest floor, only a
    /// fingerprint's newest entry can be seen.
    pub(super) fn sweep(&mut self, table: &Table) {
        self.made.retain(|journal| journal.strong_count() > 0);
        let floors = self.made.iter().filter_map(Weak::upgrade).map(|journal| journal.floor);
        let settled_groups = floors.fold(self.journal.floor, u64::min);
        for _ in 0..table.shape.pages().div_ceil(UPDATES_PER_SWEEP).min(MOST_SWEPT_PAGES) {
            table.change(self.next_swept_page, 0, |buckets, room| {
                buckets.drop_replaced(room, settled_groups);
                0
            });
            self.next_swept_page = (self.next_swept_page + 1) % table.shape.pages();
        }
    }

    /// The directory of the table's `groups` groups, once no page has changes. This puts the editor back.
    pub(super) fn finish(mut self, shared: &Arc<SharedTable>, groups: u64, hasher: &mut BatchHasher) -> Directory {
        let top = self.hashes.top(hasher);
        let root = top.root();
        let journal = Arc::new(self.journal.clone());
        self.made.push(Arc::downgrade(&journal));
        let in_memory = InMemory { shared: shared.clone(), top, journal };
        *shared.editor.lock() = Some(self);
        Directory { groups, shape: shared.table.shape, root, contents: Contents::InMemory(in_memory) }
    }
}
