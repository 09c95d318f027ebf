//! Reads and re-hashes a whole store.
//!
//! The checksum of every page is checked first, so that each damaged file is named. If all are intact, the store is
//! recovered and every run is hashed again, which ties all of it to the newest digest.

use std::path::Path;

use colestore_runtime::{FileKind, PAGE, Queue};

use crate::context::{StoreContext, missing_is_damage};
use crate::era::Archive;
use crate::log::Scanned;
use crate::run::{KINDS, RunId, audit, audit_pages};
use crate::store::Options;
use crate::store::open::Locked;
use crate::{Damage, Digest, Height, Result};

/// What [`Options::check`] found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CheckReport {
    /// The newest block, if there is one and the store could be opened.
    pub height: Option<Height>,
    /// The newest digest, if the store could be opened.
    pub digest: Option<Digest>,
    /// The files read.
    pub files: u64,
    /// Their size.
    pub bytes: u64,
    /// Empty if the store is sound.
    pub damage: Vec<Damage>,
}

impl CheckReport {
    /// Notes damage, and passes on any other error.
    fn note<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result.map_err(missing_is_damage) {
            Err(error) => self.damage.push(Damage::of(&error).ok_or(error)?),
            other => return other.map(Some),
        }
        Ok(None)
    }

    /// Checks the checksums of one file of a run.
    fn check_file(
        &mut self,
        context: &StoreContext,
        dir: &Path,
        id: RunId,
        kind: FileKind,
        queue: &mut Queue,
    ) -> Result<()> {
        let mut bad_pages = Vec::new();
        let size = audit_pages(context, dir, id, kind, queue, &mut |error| bad_pages.push(error));
        bad_pages.into_iter().try_for_each(|error| self.note::<()>(Err(error)).map(drop))?;
        self.bytes += self.note(size)?.unwrap_or(0);
        self.files += 1;
        Ok(())
    }

    fn check_archived_files(&mut self, context: &StoreContext, archive: &Archive, queue: &mut Queue) -> Result<()> {
        for index in (archive.spec.start..archive.spec.end).rev() {
            let Some(record) = self.note(archive.record(index))? else { continue };
            self.files += 1;
            self.bytes += PAGE as u64;
            for (&id, (kind, ..)) in record.runs.iter().flat_map(|id| KINDS.map(|kind| (id, kind))) {
                self.check_file(context, &record.name.dir(context), id, kind, queue)?;
            }
        }
        Ok(())
    }
}

impl Options {
    /// Reads and re-hashes everything in a store that no writer has open. Damage is in the report, not an error.
    /// Like a [`read_only`](Self::read_only) open, it changes nothing.
    pub fn check(&self, dir: impl AsRef<Path>) -> Result<CheckReport> {
        let dir = dir.as_ref();
        let options = self.clone().read_only(true);
        let mut report = CheckReport::default();
        options.check_pages(dir, &mut report)?;
        if !report.damage.is_empty() {
            return Ok(report);
        }
        let Some(store) = report.note(options.open(dir))? else { return Ok(report) };
        let newest = store.snapshot();
        report.height = newest.height();
        report.digest = Some(newest.digest());
        report.note(newest.state.with_waiting_group())?;
        let context = &store.shared.context;
        let mut queue = context.disk.queue(&[]);
        for run in &store.shared.durable.lock().runs {
            report.note(audit(&run.body, Some(run), context, &mut queue))?;
        }
        newest.state.layout.runs.audit_eras(context, &mut queue, &mut |result| report.note(result).map(drop))?;
        Ok(report)
    }

    fn check_pages(&self, dir: &Path, report: &mut CheckReport) -> Result<()> {
        let locked = Locked::existing(self, dir)?;
        let mut queue = locked.disk.queue(&[]);
        let Some(manifest) = report.note(locked.read_manifest(dir, &mut queue))? else { return Ok(()) };
        report.files = 1;
        report.bytes = PAGE as u64;
        let context = locked.into_context(self, &manifest);
        if report.note(self.attach_log(&context, &manifest, &mut queue))?.is_none() {
            return Ok(());
        }
        let tables = manifest.extras.tables.iter().map(|table| (table.id, FileKind::Version));
        for (id, kind) in manifest.runs().flat_map(|id| KINDS.map(|(kind, ..)| (id, kind))).chain(tables) {
            report.check_file(&context, &context.dir, id, kind, &mut queue)?;
        }
        if let Some(archive) = report.note(manifest.open_archive(&context, &mut queue))?.flatten() {
            report.check_archived_files(&context, &archive, &mut queue)?;
        }
        if let Some(log) =
            report.note(Scanned::read(&context, manifest.log_start, manifest.log_end, false, &mut queue))?
        {
            report.note(log.check_stamps())?;
            let (files, bytes) = log.size();
            report.files += files;
            report.bytes += bytes;
        }
        Ok(())
    }
}
