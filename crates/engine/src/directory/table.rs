//! All the buckets of an era, in memory. Every directory of the era reads this one table, so each state in the reorg
//! window can prove without a copy of its own.
//!
//! Only the holder of the table's `Editor` changes it. A page is locked only while a few entries go in or out, or while its
//! buckets are copied.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use colestore_proof::internal::{Domain, Hash, KeySlot};
use parking_lot::Mutex;

use super::LastWrite;
use super::buckets::{Buckets, Mark};
use super::journal::Journal;
use super::page::{BUCKETS_PER_PAGE, Shape};
use crate::hash::batch::BatchHasher;
use crate::hash::binary_tree::BinaryTree;

pub(super) struct Table {
    pub(super) shape: Shape,
    /// A page is made when it first changes, so that a large table costs little to start.
    pages: Box<[Mutex<Option<Box<Page>>>]>,
    /// The most fingerprints that a bucket lists.
    capacity: usize,
    /// The bytes that the pages take.
    allocated: AtomicU64,
}

#[derive(Default)]
struct Page {
    buckets: Buckets,
    /// A bit for each bucket whose hash is out of date.
    changed: u32,
    /// The page's root after this many groups or more, until it next changes.
    root: Option<(u64, Hash)>,
}

/// Which of a table's entries make up one directory.
#[derive(Clone, Copy)]
pub(super) struct View<'a> {
    pub(super) groups: u64,
    pub(super) journal: &'a Journal,
}

impl Table {
    pub(super) fn new(shape: Shape, capacity: usize) -> Self {
        let pages = (0..shape.pages()).map(|_| Mutex::new(None)).collect();
        Self { shape, pages, capacity, allocated: AtomicU64::new(0) }
    }

    /// In bytes.
    pub(super) fn memory(&self) -> u64 {
        size_of_val(&*self.pages) as u64 + self.allocated.load(Relaxed)
    }

    /// Lets `change` change a page's buckets. It returns a bit for each that must be hashed again. This returns whether the
    /// page had none of those before, and has some now.
    pub(super) fn change(&self, number: u64, change: impl FnOnce(&mut Buckets) -> u32) -> bool {
        let mut slot = self.pages[number as usize].lock();
        let before = slot.as_ref().map_or(0, |page| size_of::<Page>() as u64 + page.buckets.allocated());
        let page = slot.get_or_insert_default();
        let changed = change(&mut page.buckets);
        let after = size_of::<Page>() as u64 + page.buckets.allocated();
        if after != before {
            self.allocated.fetch_add(after - before, Relaxed);
        }
        page.root.take_if(|_| changed != 0);
        let was_clean = page.changed == 0;
        page.changed |= changed;
        was_clean && changed != 0
    }

    /// Adds sorted marks, and tells `changed` of each page for which `change` returns true.
    pub(super) fn insert(&self, marks: &[Mark], mut changed: impl FnMut(u64)) {
        for in_page in marks.chunk_by(|a, b| a.page() == b.page()) {
            if self.change(in_page[0].page(), |buckets| buckets.insert(in_page, self.capacity)) {
                changed(in_page[0].page());
            }
        }
    }

    /// Fills an empty page from its buckets' messages.
    pub(super) fn load_page(&self, number: u64, messages: &[&[u8]]) -> bool {
        self.change(number, |buckets| {
            *buckets = Buckets::from_messages(messages);
            u32::MAX
        })
    }

    /// Gives the hasher a page's changed buckets, as they are after `groups` groups, and appends their numbers to `out`.
    ///
    /// It also gives the buckets that share a node of the lowest row with one of those.
    pub(super) fn take_changes(&self, number: u64, groups: u64, hasher: &mut BatchHasher, out: &mut Vec<u64>) {
        let Some(page) = &mut *self.pages[number as usize].lock() else { return };
        let changed = std::mem::take(&mut page.changed);
        let width = 1 << self.shape.lowest_row();
        let is_needed = |bucket: &usize| changed >> (bucket & !(width - 1)) & ((1 << width) - 1) != 0;
        for bucket in (0..self.shape.buckets_in_page(number)).filter(is_needed) {
            hasher.push(Domain::Bucket, |message| page.buckets.write_bucket(bucket, groups, message));
            out.push(number * BUCKETS_PER_PAGE + bucket as u64);
        }
    }

    /// Notes a page's root after `groups` groups, which are all that the table has.
    pub(super) fn note_root(&self, number: u64, groups: u64, root: Hash) {
        self.pages[number as usize].lock().iter_mut().for_each(|page| page.root = Some((groups, root)));
    }

    /// Appends the messages of a page's buckets.
    pub(super) fn write_page(&self, number: u64, view: View<'_>, out: &mut Vec<u8>) {
        let numbers = 0..self.shape.buckets_in_page(number);
        self.read(number, view, |buckets, _| numbers.for_each(|bucket| buckets.write_bucket(bucket, view.groups, out)));
    }

    pub(super) fn last_write(&self, slot: KeySlot, view: View<'_>) -> LastWrite {
        self.read(slot.bucket / BUCKETS_PER_PAGE, view, |buckets, _| buckets.last_write(slot, view.groups))
    }

    pub(super) fn page_root(&self, number: u64, view: View<'_>, hasher: &mut BatchHasher) -> Hash {
        let noted = self.read(number, view, |buckets, root| {
            for bucket in (0..self.shape.buckets_in_page(number)).filter(|_| root.is_none()) {
                hasher.push(Domain::Bucket, |message| buckets.write_bucket(bucket, view.groups, message));
            }
            root
        });
        noted.unwrap_or_else(|| BinaryTree::new(hasher.finish().to_vec(), hasher).root())
    }

    /// Passes `read` a page's buckets with all the groups of a view, and the page's root in that view if it is known.
    fn read<T>(&self, number: u64, view: View<'_>, read: impl FnOnce(&Buckets, Option<Hash>) -> T) -> T {
        let slot = self.pages[number as usize].lock();
        let empty = Page::default();
        let page = slot.as_deref().unwrap_or(&empty);
        // Batches are marked as undone before any page loses them, so this must be asked under the lock.
        let Some(first_undone) = view.journal.first_undone_group() else {
            return read(&page.buckets, page.root.filter(|&(since, _)| since <= view.groups).map(|(_, root)| root));
        };
        let mut buckets = page.buckets.clone();
        drop(slot);
        buckets.remove_groups_from(first_undone);
        for batch in view.journal.batches_from(first_undone) {
            buckets.insert(batch.marks_of_page(number), self.capacity);
        }
        read(&buckets, None)
    }
}
