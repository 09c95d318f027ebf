//! An era's key directory: for each key, the newest group of the era that can have written it.
//!
//! ```text
//! key ─hash─► bucket 3, fingerprint 7f21        bucket 3: [1c09 → group 4] [7f21 → group 0]
//! ```
//!
//! A binary Merkle tree covers the buckets, and `docs/digest.md` defines its root. Buckets are handled in *pages* of 32, and
//! pages in *sections*, each a whole subtree. A directory keeps only the rows above the sections, which are few however
//! large it is. A proof recomputes the rows inside its section.
//!
//! Each seal makes a new `Directory`, which never changes. An era's directories share one `Table` in memory. A
//! *checkpoint* holds one directory's pages on disk, as the values of a run. Soon after an era has ended, it has only its
//! last checkpoint.

mod buckets;
mod editor;
mod hashes;
mod journal;
mod load;
mod page;
mod shelf;
mod table;
mod task;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use colestore_proof::internal::{Encoder, Hash, KeySlot, ZERO, key_hash};
use colestore_runtime::Pages;

use self::editor::SharedTable;
use self::hashes::Hashes;
use self::journal::Journal;
pub(crate) use self::load::Sources;
use self::page::{BUCKETS_PER_PAGE, ParsedPage, ROOT_KEY, Shape, page_key};
use self::table::View;
pub(crate) use self::task::{DirectoryTask, Keys, Update};
use crate::context::{StoreContext, era_params};
use crate::hash::batch::BatchHasher;
use crate::hash::binary_tree::BinaryTree;
use crate::run::{Pause, Run, RunBuilder};
use crate::{Height, Params, Result};

const MALFORMED: &str = "a page of a key directory is missing or malformed";

/// The directory of an era's first `groups` groups.
pub(crate) struct Directory {
    pub(crate) groups: u64,
    shape: Shape,
    pub(crate) root: Hash,
    contents: Contents,
}

enum Contents {
    Empty,
    InMemory(InMemory),
    Checkpoint(Arc<Run>),
}

struct InMemory {
    shared: Arc<SharedTable>,
    /// The tree over the sections' roots.
    top: BinaryTree,
    /// The table's editor looks at this, to see which entries are still needed.
    journal: Arc<Journal>,
}

/// Which of an era's groups last wrote a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LastWrite {
    Never,
    /// Almost always this one. It may be an earlier one or none, since keys can share a fingerprint.
    AtMost(u64),
    Unknown,
}

/// Reads a directory's pages. Those in rising order are quickest.
struct PageReader<'a> {
    context: &'a StoreContext,
    directory: &'a Directory,
    /// The last section that was read, and the tree over its pages' roots.
    section: Option<(u64, BinaryTree)>,
    hasher: BatchHasher,
}

impl<'a> PageReader<'a> {
    fn new(context: &'a StoreContext, directory: &'a Directory) -> Self {
        Self { context, directory, section: None, hasher: BatchHasher::new(context.params.hash) }
    }

    /// A page's buckets, then the hashes beside its path to the root. The directory must have groups.
    fn page(&mut self, pages: &mut Pages<'_>, number: u64) -> Result<Bytes> {
        let Directory { groups, shape, contents, .. } = self.directory;
        let InMemory { shared, top, journal } = match contents {
            Contents::InMemory(in_memory) => in_memory,
            Contents::Checkpoint(run) => {
                let stored = run.get(pages, &page_key(number), Height::MAX)?.flatten();
                return stored.ok_or_else(|| self.context.inconsistent(MALFORMED));
            }
            Contents::Empty => return Err(self.context.inconsistent(MALFORMED)),
        };
        let view = View { groups: *groups, journal };
        let mut page = Vec::new();
        shared.table.write_page(number, view, &mut page);
        let (section, place) = (number / shape.pages_per_section(), number % shape.pages_per_section());
        if shape.pages_per_section() > 1 {
            self.section.take_if(|(known, _)| *known != section);
            let (_, tree) = self.section.get_or_insert_with(|| {
                let numbers = number - place..shape.pages().min(number - place + shape.pages_per_section());
                let roots = numbers.map(|number| shared.table.page_root(number, view, &mut self.hasher)).collect();
                (section, BinaryTree::new(roots, &mut self.hasher))
            });
            tree.siblings(place).for_each(|hash| page.extend_from_slice(hash));
        }
        top.siblings(section).for_each(|hash| page.extend_from_slice(hash));
        Ok(page.into())
    }

    /// The same for a caller that waits for the disk.
    fn read_page(&mut self, number: u64) -> Result<Bytes> {
        self.page(&mut Pages::blocking(&self.context.pool), number)
    }
}

impl Directory {
    /// The directory of an era in which no group has arrived.
    pub(crate) fn empty(context: &StoreContext, buckets: u64) -> Self {
        Self { groups: 0, shape: Shape::new(buckets, context.scale.sections), root: ZERO, contents: Contents::Empty }
    }

    /// The directory that a checkpoint holds. It stays on disk.
    pub(crate) fn stored(context: &StoreContext, buckets: u64, checkpoint: &Arc<Run>) -> Result<Self> {
        let root = checkpoint.get(&mut Pages::blocking(&context.pool), ROOT_KEY, Height::MAX)?.flatten();
        let root = root.and_then(|root| root[..].try_into().ok()).ok_or_else(|| context.inconsistent(MALFORMED))?;
        Ok(Self { groups: checkpoint.position().index, root, ..Self::empty(context, buckets) }.on_disk(checkpoint))
    }

    /// The same directory, read from its checkpoint.
    pub(crate) fn on_disk(&self, checkpoint: &Arc<Run>) -> Self {
        debug_assert_eq!(checkpoint.position().index, self.groups);
        Self { contents: Contents::Checkpoint(checkpoint.clone()), ..*self }
    }

    fn in_memory(&self) -> Option<&InMemory> {
        if let Contents::InMemory(in_memory) = &self.contents { Some(in_memory) } else { None }
    }

    /// Only a large directory in memory tells. A small era has few runs, whose filters are quicker to ask.
    #[inline]
    pub(crate) fn last_write(&self, params: &Params, key: &[u8]) -> LastWrite {
        let Some(own) = self.in_memory().filter(|_| self.shape.is_large()) else { return LastWrite::Unknown };
        let slot = KeySlot::new(&key_hash(params.hash, key), self.shape.buckets, &era_params(params));
        own.shared.table.last_write(slot, View { groups: self.groups, journal: &own.journal })
    }

    /// How many keys its checkpoint has: one for each page, and the root.
    pub(crate) fn checkpoint_keys(&self) -> u64 {
        self.shape.pages() + 1
    }

    /// About the size of its checkpoint, if it is in memory.
    pub(crate) fn checkpoint_bytes(&self) -> u64 {
        self.in_memory().map_or(0, |own| own.shared.table.memory())
    }

    /// Gives the builder of its checkpoint a batch of keys, from the one numbered `next`. That ends with a section.
    pub(crate) fn add_to_checkpoint(
        &self,
        context: &StoreContext,
        builder: &mut RunBuilder,
        next: &mut u64,
    ) -> Result<()> {
        let mut reader = PageReader::new(context, self);
        while *next < self.shape.pages() {
            if builder.batch_is_full() && next.is_multiple_of(self.shape.pages_per_section()) {
                return Ok(());
            }
            builder.items.push_version(0, Some(&reader.read_page(*next)?));
            builder.end_key(&page_key(*next));
            *next += 1;
        }
        builder.items.push_version(0, Some(&self.root));
        builder.end_key(ROOT_KEY);
        *next += 1;
        Ok(())
    }

    /// Shows the buckets of the pending keys and their path, and sets those keys' `bounds`.
    pub(crate) fn prove(
        &self,
        context: &StoreContext,
        pages: &mut Pages<'_>,
        bounds: &mut [Option<u64>],
        out: &mut Encoder<'_>,
    ) -> Result<()> {
        let function = context.params.hash;
        let keys = out.pending.question.keys;
        let slot = |position: usize| {
            KeySlot::new(&key_hash(function, keys[position]), self.shape.buckets, &era_params(&context.params))
        };
        let mut slots: Vec<(KeySlot, usize)> =
            out.pending.positions().map(|position| (slot(position), position)).collect();
        slots.sort_unstable();

        let mut reader = PageReader::new(context, self);
        let mut shown_buckets = Vec::new();
        let mut known_hashes = Vec::new();
        for in_page in slots.chunk_by(|a, b| a.0.bucket / BUCKETS_PER_PAGE == b.0.bucket / BUCKETS_PER_PAGE) {
            let number = in_page[0].0.bucket / BUCKETS_PER_PAGE;
            let bytes = reader.page(pages, number)?;
            let page = ParsedPage::new(&bytes, number, self.shape).ok_or_else(|| context.inconsistent(MALFORMED))?;
            for &(slot, position) in in_page {
                let message = page.messages[(slot.bucket % BUCKETS_PER_PAGE) as usize];
                bounds[position] = slot.bound(message);
                if shown_buckets.last() != Some(&slot.bucket) {
                    shown_buckets.push(slot.bucket);
                    out.bucket(message);
                }
            }
            page.list_hashes(&mut reader.hasher, &mut known_hashes);
        }
        known_hashes.sort_unstable_by_key(|&(place, _)| place);
        out.path(shown_buckets, self.shape.buckets, 2, |row, position| {
            let found = known_hashes.binary_search_by_key(&(row, position), |&(place, _)| place);
            found.map(|index| known_hashes[index].1).map_err(|_| context.inconsistent(MALFORMED))
        })
    }

    /// Whether both have the same root and the same pages.
    pub(crate) fn equals(&self, other: &Self, context: &StoreContext, pause: &Pause<'_>) -> Result<bool> {
        if (self.root, self.groups, self.shape) != (other.root, other.groups, other.shape) {
            return Ok(false);
        }
        let [mut own, mut others] = [self, other].map(|directory| PageReader::new(context, directory));
        for number in (0..self.shape.pages()).filter(|_| self.groups > 0) {
            if own.read_page(number)? != others.read_page(number)? {
                return Ok(false);
            }
            pause(0)?;
        }
        Ok(true)
    }

    /// The memory that some directories keep alive together, in bytes.
    pub(crate) fn memory<'a>(directories: impl Iterator<Item = &'a Arc<Self>>) -> u64 {
        // They share much, so each piece is listed by its address.
        let mut pieces = HashMap::new();
        for own in directories.filter_map(|directory| directory.in_memory()) {
            let table = &own.shared.table;
            pieces.insert(Arc::as_ptr(&own.shared).addr(), table.memory() + Hashes::memory(table.shape));
            pieces.insert(std::ptr::from_ref(own).addr(), own.top.memory());
            let marks = own.journal.batches.iter().map(|batch| &batch.marks[..]);
            pieces.extend(marks.map(|marks| (marks.as_ptr().addr(), size_of_val(marks) as u64)));
        }
        pieces.into_values().sum()
    }
}
