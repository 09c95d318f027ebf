//! An era's key directory: for each key, the newest group of the era that can have written it.
//!
//! ```text
//! key ─hash─► bucket 3, fingerprint 7f21        bucket 3: [1c09 → group 4] [7f21 → group 0]
//! ```
//!
//! A binary Merkle tree covers the buckets, and `docs/digest.md` defines its root. Buckets are handled in *pages* of 32,
//! each a whole subtree. A proof recomputes the rows inside one page, so only the rows above the pages are kept.
//!
//! Each seal makes a new `Directory`, which never changes. The open era's directories share one `Table` in memory. A
//! *checkpoint* holds one directory's pages on disk, as the values of a run. An era that has ended has only its
//! checkpoint.

mod page;
mod table;
mod task;

use std::sync::Arc;

use bytes::Bytes;
use colestore_proof::internal::{Encoder, Hash, KeySlot, ZERO, key_hash};
use colestore_runtime::Pages;
use parking_lot::Mutex;

use self::page::{BUCKETS_PER_PAGE, ParsedPage, ROOT_KEY, page_key};
use self::table::Table;
pub(crate) use self::task::{Checkpoint, DirectoryTask, Keys, Update};
use crate::context::{StoreContext, era_params};
use crate::hash::batch::BatchHasher;
use crate::hash::binary_tree::BinaryTree;
use crate::run::Run;
use crate::{Height, Result};

const MALFORMED: &str = "a page of a key directory is missing or malformed";

/// The directory of an era's first `groups` groups.
pub(crate) struct Directory {
    pub(crate) groups: u64,
    buckets: u64,
    pub(crate) root: Hash,
    /// The newest checkpoint of this directory or an earlier one. It is this one's own unless `in_memory` is set.
    pub(crate) checkpoint: Option<Arc<Run>>,
    in_memory: Option<InMemory>,
}

struct InMemory {
    table: Arc<Table>,
    /// The tree over the pages' roots.
    upper: BinaryTree,
    /// The rows inside the pages, from the buckets' hashes up to the pages' roots. The first update that starts from this
    /// directory takes them, and with them the right to add to `table`. Any other, as on a fork, copies the table.
    lower: Mutex<Option<Vec<Vec<Hash>>>>,
}

impl Directory {
    /// The directory of an era in which no group has arrived.
    pub(crate) fn empty(buckets: u64) -> Self {
        Self { groups: 0, buckets, root: ZERO, checkpoint: None, in_memory: None }
    }

    /// The directory that a checkpoint holds.
    pub(crate) fn stored(context: &StoreContext, buckets: u64, checkpoint: Arc<Run>) -> Result<Self> {
        let root = checkpoint.get(&mut Pages::blocking(&context.pool), ROOT_KEY, Height::MAX)?.flatten();
        let root = root.and_then(|root| root[..].try_into().ok()).ok_or_else(|| context.inconsistent(MALFORMED))?;
        Ok(Self { groups: checkpoint.position().index, buckets, root, checkpoint: Some(checkpoint), in_memory: None })
    }

    fn page_count(&self) -> u64 {
        self.buckets.div_ceil(BUCKETS_PER_PAGE)
    }

    /// A page's buckets, then the hashes beside its path to the root. The directory must have groups.
    fn page(&self, context: &StoreContext, pages: &mut Pages<'_>, number: u64) -> Result<Bytes> {
        let Some(InMemory { table, upper, .. }) = &self.in_memory else {
            let stored = self.checkpoint.as_ref().map(|run| run.get(pages, &page_key(number), Height::MAX));
            return stored.transpose()?.flatten().flatten().ok_or_else(|| context.inconsistent(MALFORMED));
        };
        let mut page = Vec::new();
        table.write_page(number, self.groups, &mut page);
        upper.siblings(number).for_each(|hash| page.extend_from_slice(hash));
        Ok(page.into())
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
            KeySlot::new(&key_hash(function, keys[position]), self.buckets, &era_params(&context.params))
        };
        let mut slots: Vec<(KeySlot, usize)> =
            out.pending.positions().map(|position| (slot(position), position)).collect();
        slots.sort_unstable();

        let mut hasher = BatchHasher::new(function);
        let mut shown_buckets = Vec::new();
        let mut known_hashes = Vec::new();
        for in_page in slots.chunk_by(|a, b| a.0.bucket / BUCKETS_PER_PAGE == b.0.bucket / BUCKETS_PER_PAGE) {
            let number = in_page[0].0.bucket / BUCKETS_PER_PAGE;
            let bytes = self.page(context, pages, number)?;
            let page = ParsedPage::new(&bytes, number, self.buckets).ok_or_else(|| context.inconsistent(MALFORMED))?;
            for &(slot, position) in in_page {
                let message = page.messages[(slot.bucket % BUCKETS_PER_PAGE) as usize];
                bounds[position] = slot.bound(message);
                if shown_buckets.last() != Some(&slot.bucket) {
                    shown_buckets.push(slot.bucket);
                    out.bucket(message);
                }
            }
            page.list_hashes(&mut hasher, &mut known_hashes);
        }
        known_hashes.sort_unstable_by_key(|&(place, _)| place);
        out.path(shown_buckets, self.buckets, 2, |row, position| {
            let found = known_hashes.binary_search_by_key(&(row, position), |&(place, _)| place);
            found.map(|index| known_hashes[index].1).map_err(|_| context.inconsistent(MALFORMED))
        })
    }

    /// Whether both have the same root and the same pages.
    pub(crate) fn equals(&self, other: &Self, context: &StoreContext) -> Result<bool> {
        if (self.root, self.groups, self.buckets) != (other.root, other.groups, other.buckets) {
            return Ok(false);
        }
        for number in (0..self.page_count()).filter(|_| self.groups > 0) {
            let mut pages = Pages::blocking(&context.pool);
            if self.page(context, &mut pages, number)? != other.page(context, &mut pages, number)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The memory that some directories keep alive together, in bytes.
    pub(crate) fn memory<'a>(directories: impl Iterator<Item = &'a Arc<Self>>) -> u64 {
        let mut counted: Vec<*const InMemory> = Vec::new();
        let mut counted_tables: Vec<*const Table> = Vec::new();
        let mut bytes = 0;
        for part in directories.filter_map(|directory| directory.in_memory.as_ref()) {
            if counted.contains(&std::ptr::from_ref(part)) {
                continue;
            }
            counted.push(part);
            bytes += part.upper.memory();
            if !counted_tables.contains(&Arc::as_ptr(&part.table)) {
                counted_tables.push(Arc::as_ptr(&part.table));
                // An update may hold the lower rows right now, so they are counted once for each table.
                bytes += part.table.memory() + 2 * part.table.buckets() * size_of::<Hash>() as u64;
            }
        }
        bytes
    }
}
