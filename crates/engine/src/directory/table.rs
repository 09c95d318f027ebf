//! All the buckets of an era, in memory. Every directory of the era reads this one table, so each state in the reorg
//! window can prove without a copy of its own.
//!
//! Only the holder of the table's `Editor` changes it. A stretch of pages is locked only while a few entries go in or out,
//! while one page's buckets are read, or while its shelf moves.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use colestore_proof::internal::{Domain, Hash, KeySlot};
use parking_lot::{Mutex, MutexGuard};

use super::LastWrite;
use super::buckets::{Buckets, Entry, Mark};
use super::journal::Journal;
use super::page::{BUCKETS_PER_PAGE, Shape};
use super::shelf::{PAGES_PER_SHELF, Shelf};
use crate::hash::batch::BatchHasher;
use crate::hash::binary_tree::BinaryTree;

pub(super) struct Table {
    pub(super) shape: Shape,
    /// Each is made when it first changes, so that a large table costs little to start.
    stretches: Box<[Mutex<Option<Stretch>>]>,
    /// The most fingerprints that a bucket lists.
    capacity: usize,
    /// The bytes that the stretches take.
    allocated: AtomicU64,
}

/// The pages of one shelf.
struct Stretch {
    pages: Vec<Page>,
    shelf: Shelf,
}

#[derive(Clone, Default)]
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
        let stretches = (0..shape.pages().div_ceil(PAGES_PER_SHELF)).map(|_| Mutex::new(None)).collect();
        Self { shape, stretches, capacity, allocated: AtomicU64::new(0) }
    }

    /// In bytes.
    pub(super) fn memory(&self) -> u64 {
        size_of_val(&*self.stretches) as u64 + self.allocated.load(Relaxed)
    }

    /// The stretch with a page, and the page's place in it.
    #[inline]
    fn lock(&self, number: u64) -> (MutexGuard<'_, Option<Stretch>>, usize) {
        (self.stretches[(number / PAGES_PER_SHELF) as usize].lock(), (number % PAGES_PER_SHELF) as usize)
    }

    /// Lets `change` change a page's buckets, with room for `more` entries. It returns a bit for each bucket that must be
    /// hashed again. This returns whether the page had none of those before, and has some now.
    pub(super) fn change(
        &self,
        number: u64,
        more: usize,
        change: impl FnOnce(&mut Buckets, &mut [Entry]) -> u32,
    ) -> bool {
        let (mut slot, place) = self.lock(number);
        let before = slot.as_ref().map_or(0, Stretch::memory);
        let stretch = slot.get_or_insert_with(|| {
            let count = (self.shape.pages() - (number - place as u64)).min(PAGES_PER_SHELF) as usize;
            Stretch { pages: vec![Page::default(); count], shelf: Shelf::new(count) }
        });
        let len_of = |place: usize| stretch.pages[place].buckets.len();
        let room = stretch.shelf.room_mut(place, len_of(place) + more, len_of);
        let page = &mut stretch.pages[place];
        let changed = change(&mut page.buckets, room);
        page.root.take_if(|_| changed != 0);
        let was_clean = page.changed == 0;
        page.changed |= changed;
        if stretch.memory() != before {
            self.allocated.fetch_add(stretch.memory().wrapping_sub(before), Relaxed);
        }
        was_clean && changed != 0
    }

    /// Adds sorted marks, and tells `changed` of each page for which `change` returns true.
    pub(super) fn insert(&self, marks: &[Mark], mut changed: impl FnMut(u64)) {
        for in_page in marks.chunk_by(|a, b| a.page() == b.page()) {
            let number = in_page[0].page();
            if self.change(number, in_page.len(), |buckets, room| buckets.insert(room, in_page, self.capacity)) {
                changed(number);
            }
        }
    }

    /// Fills an empty page from its buckets' messages.
    pub(super) fn load_page(&self, number: u64, messages: &[&[u8]]) -> bool {
        self.change(number, messages.iter().map(|message| message.len() / 4).sum(), |buckets, room| {
            *buckets = Buckets::from_messages(messages, room);
            u32::MAX
        })
    }

    /// Gives the hasher a page's changed buckets, as they are after `groups` groups, and appends their numbers to `out`.
    ///
    /// It also gives the buckets that share a node of the lowest row with one of those.
    pub(super) fn take_changes(&self, number: u64, groups: u64, hasher: &mut BatchHasher, out: &mut Vec<u64>) {
        let (mut slot, place) = self.lock(number);
        let Some(Stretch { pages, shelf }) = &mut *slot else { return };
        let (page, room) = (&mut pages[place], shelf.room(place));
        let changed = std::mem::take(&mut page.changed);
        let width = 1 << self.shape.lowest_row();
        let is_needed = |bucket: &usize| changed >> (bucket & !(width - 1)) & ((1 << width) - 1) != 0;
        for bucket in (0..self.shape.buckets_in_page(number)).filter(is_needed) {
            hasher.push(Domain::Bucket, |message| page.buckets.write_bucket(room, bucket, groups, message));
            out.push(number * BUCKETS_PER_PAGE + bucket as u64);
        }
    }

    /// Notes a page's root after `groups` groups, which are all that the table has.
    pub(super) fn note_root(&self, number: u64, groups: u64, root: Hash) {
        let (mut slot, place) = self.lock(number);
        slot.iter_mut().for_each(|stretch| stretch.pages[place].root = Some((groups, root)));
    }

    /// Appends the messages of a page's buckets.
    pub(super) fn write_page(&self, number: u64, view: View<'_>, out: &mut Vec<u8>) {
        self.read(number, view, |buckets, room, _| {
            for bucket in 0..self.shape.buckets_in_page(number) {
                buckets.write_bucket(room, bucket, view.groups, out);
            }
        });
    }

    pub(super) fn last_write(&self, slot: KeySlot, view: View<'_>) -> LastWrite {
        self.read(slot.bucket / BUCKETS_PER_PAGE, view, |buckets, room, _| buckets.last_write(room, slot, view.groups))
    }

    pub(super) fn page_root(&self, number: u64, view: View<'_>, hasher: &mut BatchHasher) -> Hash {
        let noted = self.read(number, view, |buckets, room, root| {
            for bucket in (0..self.shape.buckets_in_page(number)).filter(|_| root.is_none()) {
                hasher.push(Domain::Bucket, |message| buckets.write_bucket(room, bucket, view.groups, message));
            }
            root
        });
        noted.unwrap_or_else(|| BinaryTree::new(hasher.finish().to_vec(), hasher).root())
    }

    /// Passes `read` a page's buckets with all the groups of a view, and the page's root in that view if it is known.
    fn read<T>(&self, number: u64, view: View<'_>, read: impl FnOnce(&Buckets, &[Entry], Option<Hash>) -> T) -> T {
        let (slot, place) = self.lock(number);
        let empty = Page::default();
        let (page, room) =
            slot.as_ref().map_or((&empty, &[][..]), |stretch| (&stretch.pages[place], stretch.shelf.room(place)));
        // Batches are marked as undone before any page loses them, so this must be asked under the lock.
        let Some(first_undone) = view.journal.first_undone_group() else {
            let root = page.root.filter(|&(since, _)| since <= view.groups).map(|(_, root)| root);
            return read(&page.buckets, room, root);
        };
        let (mut buckets, mut room) = (page.buckets, room.to_vec());
        drop(slot);
        buckets.remove_groups_from(&mut room, first_undone);
        for marks in view.journal.batches_from(first_undone).map(|batch| batch.marks_of_page(number)) {
            room.resize(buckets.len() + marks.len(), 0);
            buckets.insert(&mut room, marks, self.capacity);
        }
        read(&buckets, &room, None)
    }
}

impl Stretch {
    #[inline]
    fn memory(&self) -> u64 {
        size_of_val(&self.pages[..]) as u64 + self.shelf.memory()
    }
}
