//! The order of durable steps. Whatever moment the power fails, the manifest on disk and its log describe a whole store.
//!
//! 1. A block, a batch of blocks, or a rewind or a fork switch in the reorg window is durable with its one log
//!    record (`Log::append`).
//! 2. A run's files are synced when it is finished (`RunBuilder::finish`), and so is a metadata table.
//! 3. The directory is synced, so that the files' names last.
//! 4. The new manifest is written under another name, synced, and renamed over the old; the directory is synced again.
//! 5. Only now may the runs and log segments that the old manifest named be deleted or used again.
//!
//! A retired era moves to the archive the same way: its directory there is made and synced first (`Archive::with_era`),
//! the manifest then stops naming its runs, and only after that are their files unlinked from the store's directory.
//!
//! A deep rewind writes its runs and a whole new log first, and takes effect at the rename. So does a rewrite of
//! the log (`log_limit.rs`), with its metadata table.

use std::path::PathBuf;
use std::sync::Arc;

use colestore_runtime::{File, FileKind, Naming, PAGE, Queue};

use super::{DRAFT_NAME, Manifest, NAME};
use crate::Result;
use crate::context::StoreContext;
use crate::era::Archive;
use crate::log::Segments;
use crate::reorg::Tip;
use crate::run::Run;
use crate::state::MetadataTables;

/// Writes the manifest, and remembers the one that is on disk. It holds that manifest's runs, metadata tables and
/// archive, which keeps their files from being deleted.
pub(crate) struct ManifestWriter {
    pub(crate) manifest: Manifest,
    pub(crate) runs: Vec<Arc<Run>>,
    pub(crate) tables: Arc<MetadataTables>,
    #[expect(dead_code, reason = "it is only held")]
    archive: Option<Arc<Archive>>,
    /// The manifest's file, unless it could not be opened.
    file: Option<File>,
    path: PathBuf,
}

impl ManifestWriter {
    pub(crate) fn new(
        context: &StoreContext,
        manifest: Manifest,
        runs: Vec<Arc<Run>>,
        tables: Arc<MetadataTables>,
        archive: Option<Arc<Archive>>,
    ) -> Self {
        let path = context.path(NAME);
        Self { manifest, runs, tables, archive, file: context.disk.open(&path, FileKind::Manifest, false).ok(), path }
    }

    /// Whether the manifest's file is still in its place, and where that is.
    pub(crate) fn naming(&self) -> Result<(Naming, PathBuf)> {
        let naming = self.file.as_ref().map_or(Ok(Naming::Lost), |file| file.naming(PAGE as u64))?;
        Ok((naming, self.path.clone()))
    }

    /// Writes the manifest that should be on disk already.
    pub(crate) fn write_again(&mut self, context: &StoreContext, queue: &mut Queue) -> Result<()> {
        replace_manifest(context, &self.manifest, queue)?;
        self.file = context.disk.open(&self.path, FileKind::Manifest, false).ok();
        Ok(())
    }

    /// Makes the manifest describe `tip`, whose log records are durable. If this fails without halting the store, the
    /// old manifest is still in force.
    pub(crate) fn record(&mut self, tip: &Tip, queue: &mut Queue) -> Result<()> {
        let context = &tip.state.context;
        let runs = tip.runs();
        context.check_running()?;
        let manifest = Manifest::of(tip, &runs);
        if manifest == self.manifest {
            return Ok(());
        }
        let is_new = |run: &&Arc<Run>| self.runs.binary_search_by_key(&run.id(), |known| known.id()).is_err();
        runs.iter().filter(is_new).try_for_each(|run| context.halt_if_lost(run.lost_file()))?;
        if runs.iter().any(|run| is_new(&run)) || manifest.extras.tables != self.manifest.extras.tables {
            context.synced(context.disk.sync_dir(&context.dir))?;
        }
        replace_manifest(context, &manifest, queue)?;
        *self = Self::new(context, manifest, runs, tip.state.metadata.clone(), tip.state.layout.archive().cloned());
        Ok(())
    }

    /// Frees the log segments that the manifest no longer needs. Runs need no such call: each is deleted when its last
    /// reference is dropped.
    pub(crate) fn release_log(&self, segments: &Segments) -> Result<()> {
        segments.release(self.manifest.log_end.salt, self.manifest.log_start)
    }
}

pub(crate) fn replace_manifest(context: &StoreContext, manifest: &Manifest, queue: &mut Queue) -> Result<()> {
    let draft = context.path(DRAFT_NAME);
    let file = context.disk.create(&draft, FileKind::Manifest)?;
    queue.write(&file, 0, &manifest.encode())?;
    context.synced(queue.sync(&[&file]))?;
    drop(file);
    context.disk.rename(&draft, &context.path(NAME)).or_else(|error| match error {
        // No room for the name means that nothing happened. After any other failure either manifest may be in force.
        colestore_runtime::Error::Io { ref source, .. } if source.kind() == std::io::ErrorKind::StorageFull => {
            Err(error.into())
        }
        _ => context.synced(Err(error)),
    })?;
    context.synced(context.disk.sync_dir(&context.dir))
}
