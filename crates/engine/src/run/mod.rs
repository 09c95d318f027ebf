//! A run: the entries of a range of heights, sorted by key, in four files that never change. It is the SSTable of this
//! LSM tree.
//!
//! | File | Holds | Code in `format/` |
//! |---|---|---|
//! | State | Each key's latest version | `state.rs` |
//! | Version | Earlier versions, long values and the block table | `item.rs`, `version_tree.rs`, `table.rs` |
//! | Hash | The upper rows of the Merkle tree over the keys | `merkle.rs` |
//! | Index | The run's metadata, a learned index and a Bloom filter for each of its parts, and a height index | `index_file.rs`, `metadata.rs`, `parts.rs`, `index.rs`, `filter.rs`, `height_index.rs` |
//!
//! `build/` writes a run, `read/` reads it and proves from it, and `audit/` checks it. `files.rs` decides when its files
//! are deleted.

mod audit;
mod build;
mod files;
pub(crate) mod format;
mod position;
mod read;

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock, Weak};

use colestore_proof::internal::{Hash, Link, details_hash};
use colestore_runtime::{FileKind, PAGE, PagedFile, Queue};
use parking_lot::Mutex;

pub(crate) use self::audit::{Pause, audit_body, audit_pages, audit_run};
pub(crate) use self::build::RunBuilder;
pub(crate) use self::build::backlog::SLICE_BYTES;
pub(crate) use self::build::copied::CopiedLeaves;
pub(crate) use self::build::input::{Inputs, LeafReader, StatePages, VersionReader};
pub(crate) use self::build::resume::UnfinishedRun;
pub(crate) use self::files::{KINDS, RunFilesGuard, RunId};
use self::format::height_index::Span;
use self::format::index_file::Head;
pub(crate) use self::format::item::{Item, Items};
use self::format::merkle::StoredRow;
pub(crate) use self::format::metadata::{GroupSize, RunMetadata, RunSpec};
pub(crate) use self::format::metadata_table::{MetadataTable, TableSpec, TableWriter, put_row, take_row};
use self::format::parts::Parts;
pub(crate) use self::format::state::{Page, PageCursor};
pub(crate) use self::format::stream::{StreamReader, StreamWriter};
pub(crate) use self::format::table::BlockTable;
pub(crate) use self::position::{Position, RunKey};
pub(crate) use self::read::RunCursor;
pub(crate) use self::read::reverse::ReverseCursor;
pub(crate) use self::read::written::WrittenCursor;
use crate::context::{StoreContext, missing_is_damage};
use crate::{Error, Height, Result};

/// A run's metadata, state file and version file. The other two files can be rebuilt from these, so a snapshot file
/// carries only these.
pub(crate) struct Body {
    pub(crate) meta: RunMetadata,
    pub(crate) state: PagedFile,
    pub(crate) version: PagedFile,
}

pub(crate) struct Run {
    pub(crate) body: Body,
    hash: PagedFile,
    hash_pages: u64,
    index_pages: u64,
    root: Hash,
    rows: Vec<StoredRow>,
    parts: Parts,
    /// Where the index file lists the sections of its height index.
    height_index: Option<Span>,
    details: OnceLock<Hash>,
    /// The most pruned copy of this run, which new states use. All copies share this once there are two. The reference
    /// is weak, so that a snapshot of an old copy does not keep the later ones on disk.
    newest_copy: OnceLock<Arc<Mutex<Weak<Run>>>>,
    /// Last, so that the files are closed before they are deleted.
    files_guard: RunFilesGuard,
}

impl Run {
    /// Opens a run in the store's own directory. Its files are deleted when it is dropped.
    pub(crate) fn open(context: &Arc<StoreContext>, id: RunId, queue: &mut Queue) -> Result<Self> {
        let mut run = Self::read_index(context, &context.dir, id, true, queue)?;
        run.files_guard.is_archived = false;
        context.set_run_bytes(id.0, run.disk_bytes());
        Ok(run)
    }

    /// Opens a run of the archived era in `dir`. Its files stay when it is dropped.
    ///
    /// A bottom run's filter is not read: it is as large as the whole state, and would spare a get one page at most.
    pub(crate) fn open_archived(context: &Arc<StoreContext>, dir: &Path, id: RunId, queue: &mut Queue) -> Result<Self> {
        Self::read_index(context, dir, id, false, queue)
    }

    fn read_index(
        context: &Arc<StoreContext>,
        dir: &Path,
        id: RunId,
        with_bottom_filter: bool,
        queue: &mut Queue,
    ) -> Result<Self> {
        let file = id.open_in(context, dir, FileKind::Index)?;
        let index_pages = file.file().len()? / PAGE as u64;
        let head = Head::read(&file, index_pages, &context.params, with_bottom_filter, queue)?;
        let mut open = |kind| {
            let file = id.open_in(context, dir, kind)?;
            files::check_header(&file, kind, &StreamReader::new(&file, 1).page(queue, 0)?).map(|_| file)
        };
        let files = [open(FileKind::State)?, open(FileKind::Version)?, open(FileKind::Hash)?];
        let files_guard = RunFilesGuard { context: context.clone(), id, cached: Vec::new(), is_archived: true };
        Ok(Self::new(head, index_pages, files, files_guard))
    }

    fn new(head: Head, index_pages: u64, files: [PagedFile; 3], mut files_guard: RunFilesGuard) -> Self {
        let Head { meta, root, hash_pages, rows, parts, height_index } = head;
        files_guard.cached = files.iter().chain(&parts.file).cloned().collect();
        let [state, version, hash] = files;
        Self {
            body: Body { meta, state, version },
            hash,
            hash_pages,
            index_pages,
            root,
            rows,
            parts,
            height_index,
            details: OnceLock::new(),
            newest_copy: OnceLock::new(),
            files_guard,
        }
    }

    pub(crate) fn id(&self) -> RunId {
        self.files_guard.id
    }

    pub(crate) fn spec(&self) -> &RunSpec {
        &self.body.meta.spec
    }

    pub(crate) fn position(&self) -> Position {
        self.spec().key.position
    }

    pub(crate) fn last(&self) -> Height {
        self.spec().last()
    }

    pub(crate) fn link(&self) -> Link {
        let level = self.position().level;
        let first = self.spec().first;
        Link { level, count: self.body.meta.leaves, first, last: self.last(), root: self.root }
    }

    /// Under `compact`, the hash of what later digests need of this run besides its leaves.
    pub(crate) fn details(&self) -> Hash {
        *self.details.get_or_init(|| {
            let RunSpec { first, seals, sizes, .. } = self.spec();
            let groups = seals.iter().zip(sizes).map(|(&last, size)| [last, size.entries, size.bytes]);
            details_hash(self.files_guard.context.params.hash, *first, self.body.meta.leaf_bytes, groups)
        })
    }

    pub(crate) fn is_archived(&self) -> bool {
        self.files_guard.is_archived
    }

    /// Gives each of its files a second name, in `dir`.
    pub(crate) fn link_into(&self, dir: &Path) -> Result<()> {
        let context = &self.files_guard.context;
        let link = |kind| context.disk.link(&self.id().path(context, kind), &self.id().path_in(dir, kind));
        Ok(KINDS.into_iter().map(|(kind, ..)| kind).try_for_each(link)?)
    }

    pub(crate) fn disk_bytes(&self) -> u64 {
        let meta = &self.body.meta;
        (meta.state_pages + meta.version_pages + self.hash_pages + self.index_pages) * PAGE as u64
    }

    /// Whether the sizes of its newest values are stored, so that `bytes_after_pruning` can count the long ones.
    pub(crate) fn knows_its_live_bytes(&self) -> bool {
        !self.spec().sizes.is_empty()
    }

    /// About what a copy that is pruned to `floor` would take on disk.
    pub(crate) fn bytes_after_pruning(&self, floor: Height) -> u64 {
        let meta = &self.body.meta;
        let version_bytes = meta.version_pages * PAGE as u64;
        // Long values lie in the version file, and a key keeps a few hashes of its pruned versions there.
        let long_values = meta.leaf_bytes.saturating_sub(meta.state_pages * PAGE as u64);
        let kept = if floor > self.last() { version_bytes.min(long_values + 128 * meta.leaves) } else { version_bytes };
        self.disk_bytes() - version_bytes + kept
    }

    /// One of its files that is no longer whole and in its place.
    pub(crate) fn lost_file(&self) -> Result<Option<PathBuf>> {
        let meta = &self.body.meta;
        let open = [
            (&self.body.state, meta.state_pages),
            (&self.body.version, meta.version_pages),
            (&self.hash, self.hash_pages),
        ];
        for (file, pages) in open {
            if !file.file().naming(pages * PAGE as u64)?.is_in_place() {
                return Ok(Some(file.file().path().to_owned()));
            }
        }
        let context = &self.files_guard.context;
        let index = self.id().path(context, FileKind::Index);
        match context.disk.size(&index).map_err(|error| missing_is_damage(error.into())) {
            Err(Error::Damaged { .. }) => Ok(Some(index)),
            len => Ok((len? != self.index_pages * PAGE as u64).then_some(index)),
        }
    }

    /// Makes `pruned`, a new copy of this run, the one that `newest` gives for all of them.
    pub(crate) fn supersede(&self, pruned: &Arc<Run>) -> Result<()> {
        if pruned.link() != self.link() {
            return Err(self.files_guard.context.inconsistent("a run no longer hashes to its root"));
        }
        let shared = pruned.newest_copy.get_or_init(|| self.newest_copy.get_or_init(Arc::default).clone());
        *shared.lock() = Arc::downgrade(pruned);
        Ok(())
    }

    /// The most pruned copy of this run, if that still exists, or else this one.
    pub(crate) fn newest(self: &Arc<Self>) -> Arc<Self> {
        self.newest_copy.get().and_then(|newest| newest.lock().upgrade()).unwrap_or_else(|| self.clone())
    }
}
