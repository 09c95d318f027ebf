//! The four files of a run: their names, their first page, and their removal once nothing needs them.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use colestore_proof::internal::Reader;
use colestore_runtime::{FileKind, PAGE, PagedFile};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::context::{PARTS_VERSION, StoreContext, check_version};
use crate::{Error, Result};

/// The number in the names of a run's files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RunId(pub(crate) u64);

/// Each kind with its file name extension, and the magic number of its first page.
pub(crate) const KINDS: [(FileKind, &str, [u8; 4]); 4] = [
    (FileKind::State, "state", *b"CSST"),
    (FileKind::Index, "index", *b"CSIX"),
    (FileKind::Version, "version", *b"CSVR"),
    (FileKind::Hash, "hash", *b"CSHS"),
];

fn position(kind: FileKind) -> usize {
    KINDS.iter().position(|&(other, ..)| other == kind).expect("a kind of run file")
}

impl RunId {
    pub(crate) fn path(self, context: &StoreContext, kind: FileKind) -> PathBuf {
        self.path_in(&context.dir, kind)
    }

    pub(crate) fn path_in(self, dir: &Path, kind: FileKind) -> PathBuf {
        dir.join(format!("run-{:08}.{}", self.0, KINDS[position(kind)].1))
    }

    pub(crate) fn from_file_name(name: &str) -> Option<Self> {
        let (number, extension) = name.strip_prefix("run-")?.split_once('.')?;
        KINDS.iter().any(|&(_, known, _)| known == extension).then_some(Self(number.parse().ok()?))
    }

    /// The seed of a file's page checksums. It differs for every file, so that a page in the wrong one fails.
    fn salt(self, context: &StoreContext, kind: FileKind) -> u64 {
        xxh3_64_with_seed(&[&self.0.to_le_bytes()[..], &KINDS[position(kind)].2].concat(), context.seed)
    }

    pub(crate) fn open(self, context: &StoreContext, kind: FileKind) -> Result<PagedFile> {
        self.open_in(context, &context.dir, kind)
    }

    pub(crate) fn open_in(self, context: &StoreContext, dir: &Path, kind: FileKind) -> Result<PagedFile> {
        Ok(PagedFile::new(context.disk.open(&self.path_in(dir, kind), kind, false)?, self.salt(context, kind)))
    }
}

/// Owns the files of a run, finished or not. Dropping it queues them for deletion.
///
/// So a run's files are deleted when the last state, job or snapshot that refers to the run is gone. The
/// `ManifestWriter` refers to every run that the manifest on disk names, so no file that recovery needs is ever
/// deleted. Closing a store drops every guard too, but nothing empties the queue after that.
pub(crate) struct RunFilesGuard {
    pub(crate) context: Arc<StoreContext>,
    pub(crate) id: RunId,
    /// The files that may have pages in the buffer pool.
    pub(super) cached: Vec<PagedFile>,
    /// The files of an archived era belong to the archive, and outlive this.
    pub(super) is_archived: bool,
}

impl RunFilesGuard {
    pub(crate) fn fresh(context: &Arc<StoreContext>) -> Self {
        Self::existing(context, RunId(context.next_run_id.fetch_add(1, Relaxed)))
    }

    pub(super) fn existing(context: &Arc<StoreContext>, id: RunId) -> Self {
        Self { context: context.clone(), id, cached: Vec::new(), is_archived: false }
    }

    pub(crate) fn create(&self, kind: FileKind) -> Result<PagedFile> {
        let disk = &self.context.disk;
        let file = match self.context.read_only {
            true => disk.create_temporary(kind)?,
            false => disk.create(&self.id.path(&self.context, kind), kind)?,
        };
        Ok(PagedFile::new(file, self.id.salt(&self.context, kind)))
    }

    /// Opens one of an unfinished run's files for more writing, without the pages after the first `pages`.
    pub(super) fn reopen(&self, kind: FileKind, pages: u64) -> Result<PagedFile> {
        let (disk, path) = (&self.context.disk, self.id.path(&self.context, kind));
        let excess = disk.size(&path)?.checked_sub(pages * PAGE as u64);
        // A file with a second name may be part of somebody's backup.
        match excess {
            Some(excess) if !disk.is_linked(&path)? && (excess == 0 || disk.shorten(&path, excess)?) => {
                self.context.count_run_bytes(self.id.0, pages * PAGE as u64);
                Ok(PagedFile::new(disk.open(&path, kind, true)?, self.id.salt(&self.context, kind)))
            }
            _ => Err(Error::io("go on with", path, std::io::Error::other("it is too short, or has a second name"))),
        }
    }
}

impl Drop for RunFilesGuard {
    fn drop(&mut self) {
        if self.is_archived {
            return self.cached.iter().for_each(|file| self.context.pool.forget(file));
        }
        let paths = KINDS.iter().map(|&(kind, ..)| self.id.path(&self.context, kind)).collect();
        self.context.discard_run(self.id.0, paths, std::mem::take(&mut self.cached));
    }
}

/// The start of a file's first page, which holds nothing else.
pub(super) fn header(kind: FileKind, version: u32) -> Vec<u8> {
    [KINDS[position(kind)].2, version.to_le_bytes()].concat()
}

/// Returns the file's format version.
pub(super) fn check_header(file: &PagedFile, kind: FileKind, page: &[u8]) -> Result<u32> {
    let mut input = Reader(page);
    match (input.array() == Some(KINDS[position(kind)].2), input.array().map(u32::from_le_bytes)) {
        (true, Some(PARTS_VERSION)) if kind == FileKind::Index => Ok(PARTS_VERSION),
        (true, Some(version)) => check_version(file.file().path(), version).map(|()| version),
        _ => Err(Error::damaged(file.file().path(), 0, "it does not start like a file of its kind")),
    }
}
