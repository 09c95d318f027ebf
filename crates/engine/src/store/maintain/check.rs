//! Reads and re-hashes a whole store that no writer has open. `live_check.rs` takes the same steps on one that is in use.
//!
//! The checksum of every page is checked first, so that each damaged file is named. If all are intact, the store is
//! recovered and every run is hashed again, which ties all of it to the newest digest.

use std::path::Path;

use colestore_runtime::{FileKind, PAGE, Queue, Workers};

use crate::context::{StoreContext, missing_is_damage};
use crate::era::Archive;
use crate::log::Scanned;
use crate::run::{KINDS, Pause, RunId, audit_pages, audit_run};
use crate::store::open::Locked;
use crate::store::{Options, Shared, Snapshot};
use crate::{Damage, Digest, Height, Result};

/// What [`Options::check`] or [`Store::check`](crate::Store::check) found.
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
    pub(super) fn of(newest: &Snapshot) -> Self {
        Self { height: newest.height(), digest: Some(newest.digest()), ..Self::default() }
    }

    /// Notes damage, and passes on any other error. Several steps may meet one place, which is noted once.
    fn note<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        let damage = match result.map_err(missing_is_damage) {
            Err(error) => Damage::of(&error).ok_or(error)?,
            other => return other.map(Some),
        };
        let is_same = |known: &Damage| known.offset == damage.offset && known.path == damage.path;
        if !self.damage.iter().any(|known| is_same(known) && known.cause == damage.cause) {
            self.damage.push(damage);
        }
        Ok(None)
    }

    /// Like `note`, and also puts damage in the store's status.
    pub(super) fn note_in<T>(&mut self, context: &StoreContext, result: Result<T>) -> Result<Option<T>> {
        self.note(context.noting_damage(result.map_err(missing_is_damage)))
    }

    pub(super) fn add_file(&mut self, bytes: u64) {
        self.files += 1;
        self.bytes += bytes;
    }

    /// Checks the checksums of one file of a run.
    pub(super) fn check_file(
        &mut self,
        context: &StoreContext,
        dir: &Path,
        file: (RunId, FileKind),
        queue: &mut Queue,
        pause: &Pause<'_>,
    ) -> Result<()> {
        let mut bad_pages = Vec::new();
        let size = audit_pages(context, dir, file, queue, pause, &mut |error| bad_pages.push(error));
        bad_pages.into_iter().try_for_each(|error| self.note_in::<()>(context, Err(error)).map(drop))?;
        let size = self.note_in(context, size)?;
        self.add_file(size.unwrap_or(0));
        Ok(())
    }

    /// Checks the checksums of an archived era's record and runs.
    fn check_archived_files(
        &mut self,
        context: &StoreContext,
        archive: &Archive,
        index: u64,
        queue: &mut Queue,
        pause: &Pause<'_>,
    ) -> Result<()> {
        let Some(record) = self.note_in(context, archive.read_record(index, queue))? else { return Ok(()) };
        self.add_file(PAGE as u64);
        let mut files = record.runs.iter().flat_map(|&id| KINDS.map(|(kind, ..)| (id, kind)));
        files.try_for_each(|file| self.check_file(context, &record.name.dir(context), file, queue, pause))
    }

    /// Rebuilds each era's directory, hashes the archived runs again, and ties each retired era to the digest. With
    /// `with_checksums`, an archived era's checksums come first.
    pub(super) fn check_eras(
        &mut self,
        shared: &Shared,
        with_checksums: bool,
        workers: &Workers,
        queue: &mut Queue,
        pause: &Pause<'_>,
    ) -> Result<()> {
        let context = &shared.context;
        // The store may be in use, so each step takes the eras as they are then, and keeps only what it reads.
        let newest = || shared.tip.load().state.layout.clone();
        let indexes = newest().runs.ended_indexes();
        for index in indexes {
            let layout = newest();
            let Some(archive) = layout.archive().cloned() else { continue };
            let Some(ended) = layout.runs.checked_era(context, index).transpose() else { continue };
            drop(layout);

            let known = self.damage.len();
            if with_checksums && index < archive.spec.end {
                self.check_archived_files(context, &archive, index, queue, pause)?;
            }
            if self.damage.len() == known
                && let Some(ended) = self.note_in(context, ended)?
            {
                for run in ended.stored_runs().filter(|run| run.is_archived()) {
                    self.note_in(context, audit_run(run, workers, queue, pause))?;
                }
                self.note_in(context, ended.era.audit_directory(context, workers, pause))?;
            }
        }
        let Some(open) = newest().runs.open_era().cloned() else { return Ok(()) };
        self.note_in(context, open.audit_directory(context, workers, pause)).map(drop)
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
        report = CheckReport { files: report.files, bytes: report.bytes, ..CheckReport::of(&newest) };
        report.note(newest.state.with_waiting_group())?;
        let context = &store.shared.context;
        let workers = context.helpers.for_waiting_caller();
        let runs = store.shared.durable.lock().runs.clone();
        let audit = |run| audit_run(run, &workers, &mut context.disk.queue(&[]), &|_| Ok(()));
        for audited in workers.map(runs.iter().map(|run| &**run), audit) {
            report.note(audited)?;
        }
        report.check_eras(&store.shared, false, &workers, &mut context.disk.queue(&[]), &|_| Ok(()))?;
        Ok(report)
    }

    fn check_pages(&self, dir: &Path, report: &mut CheckReport) -> Result<()> {
        let locked = Locked::existing(self, dir)?;
        let mut queue = locked.disk.queue(&[]);
        let Some(manifest) = report.note(locked.read_manifest(dir, &mut queue))? else { return Ok(()) };
        report.add_file(PAGE as u64);
        let no_pause = &|_| Ok(());
        let context = locked.into_context(self, &manifest);
        if report.note(self.attach_log(&context, &manifest, &mut queue))?.is_none() {
            return Ok(());
        }
        let tables = manifest.extras.tables.iter().map(|table| (table.id, FileKind::Version));
        let files = manifest.runs().flat_map(|id| KINDS.map(|(kind, ..)| (id, kind))).chain(tables);
        let check_one = |file| {
            let mut own = CheckReport::default();
            own.check_file(&context, &context.dir, file, &mut context.disk.queue(&[]), no_pause).map(|()| own)
        };
        for own in context.helpers.for_waiting_caller().map(files, check_one) {
            let own = own?;
            report.add_file(own.bytes);
            report.damage.extend(own.damage);
        }
        if let Some(archive) = report.note(manifest.open_archive(&context, &mut queue))?.flatten() {
            for index in (archive.spec.start..archive.spec.end).rev() {
                report.check_archived_files(&context, &archive, index, &mut queue, no_pause)?;
            }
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
