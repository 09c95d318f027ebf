//! Creates and opens stores: takes the directory's lock, recovers, and starts the merge threads.
//!
//! A read-only open changes nothing in the directory, whatever state a crash has left it in.

pub(crate) mod file_names;
mod log_dir;
pub(crate) mod log_marker;
pub(crate) mod options;
mod recover;

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::{self, Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use colestore_runtime::{Disk, Lock, Queue};

use self::recover::{Recovered, recover};
use super::write::Writer;
use super::{Options, Shared, Store};
use crate::context::{StoreContext, missing_is_damage};
use crate::era::RETIRED_DIR;
use crate::log::{SEGMENT_DRAFT, Scanned, Segments};
use crate::manifest::durable::{ManifestWriter, replace_manifest};
use crate::manifest::{DRAFT_NAME, Manifest, NAME};
use crate::merge::Scheduler;
use crate::run::{MetadataTable, Run, RunId, UnfinishedRun};
use crate::settings::param_choices::difference;
use crate::state::{MetadataTables, RunProvider};
use crate::{Error, Result};

/// Marks a directory whose files are those of an unfinished restore.
pub(crate) const RESTORING: &str = "RESTORING";

/// A directory that this process has locked, with the names in it.
pub(crate) struct Locked {
    pub(crate) disk: Disk,
    pub(crate) lock: Lock,
    pub(crate) names: Vec<String>,
    /// Files are made and reopened by name, and the program may change its working directory meanwhile.
    absolute: PathBuf,
}

impl Locked {
    pub(crate) fn existing(options: &Options, dir: &Path) -> Result<Self> {
        options.validate()?;
        let disk = options.disk();
        let lock = disk.lock(dir, !options.read_only).map_err(|error| match Error::from(error) {
            Error::Io { error, .. } if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
                Error::NoStore { path: dir.to_owned() }
            }
            error => error,
        })?;
        disk.model_new_files_on(dir, NAME)?;
        let absolute = path::absolute(dir).map_err(|error| Error::io("locate", dir, error))?;
        Ok(Self { names: disk.list(dir)?, disk, lock, absolute })
    }

    pub(crate) fn made(options: &Options, dir: &Path) -> Result<Self> {
        options.validate()?;
        if options.read_only {
            return Err(Error::ReadOnly);
        }
        options.disk().create_dir_all(dir).map_err(|error| match Error::from(error) {
            Error::Io { error, .. } if matches!(error.kind(), ErrorKind::AlreadyExists | ErrorKind::NotADirectory) => {
                Error::InvalidInput(format!("{} is not a directory", dir.display()))
            }
            error => error,
        })?;
        Self::existing(options, dir)
    }

    pub(crate) fn holds_store(&self) -> bool {
        self.names.iter().any(|name| name == NAME)
    }

    /// Fails unless a new store can go here. Removes what an unfinished restore has left.
    pub(crate) fn clear(&self, dir: &Path) -> Result<()> {
        let refuse =
            |what: &str| Err(Error::InvalidInput(format!("{} {what}; choose a new or empty directory", dir.display())));
        let abandoned = self.names.iter().any(|name| name == RESTORING);
        let is_leftover = |name: &&String| *name == DRAFT_NAME || abandoned && is_data_file(name);
        if self.holds_store() {
            return refuse("already holds a store");
        }
        self.expect_no_data()?;
        let is_expected = |name: &str| name == "lost+found" || name == RESTORING || abandoned && name == RETIRED_DIR;
        if let Some(other) = self.names.iter().find(|name| !is_leftover(name) && !is_expected(name)) {
            return refuse(&format!("holds other files, such as {other:?}"));
        }
        self.names.iter().filter(is_leftover).try_for_each(|name| self.disk.remove(&dir.join(name)))?;
        remove_retired(&self.disk, dir)?;
        Ok(self.disk.sync_dir(dir)?)
    }

    /// Runs or a log without a manifest are a damaged store, not the lack of one.
    fn expect_no_data(&self) -> Result<()> {
        match self.names.iter().any(|name| is_data_file(name)) && !self.names.iter().any(|name| name == RESTORING) {
            true => Err(Error::damaged(&self.absolute.join(NAME), 0, "the file is missing")),
            false => Ok(()),
        }
    }

    pub(crate) fn read_manifest(&self, dir: &Path, queue: &mut Queue) -> Result<Manifest> {
        if !self.holds_store() {
            self.expect_no_data()?;
            return Err(Error::NoStore { path: dir.to_owned() });
        }
        Manifest::read(&self.disk, &self.absolute, queue)
    }

    pub(crate) fn into_context(self, options: &Options, manifest: &Manifest) -> Arc<StoreContext> {
        let caches = options.caches(&self.disk, manifest.seed);
        let mut context =
            StoreContext::new(self.disk, &self.absolute, self.lock, manifest.params, manifest.seed, caches);
        context.read_only = options.read_only;
        context.helpers = options.helpers();
        context.scale = options.scale(&manifest.params);
        let ids = self.names.iter().filter_map(|name| RunId::from_file_name(name)).chain(manifest.highest_number());
        context.next_run_id.store(ids.max().map_or(1, |id| id.0.saturating_add(1)), Relaxed);
        context.floor.store(manifest.floor, Relaxed);
        Arc::new(context)
    }
}

pub(crate) fn is_data_file(name: &str) -> bool {
    RunId::from_file_name(name).is_some() || crate::log::segment_id(name).is_some()
}

/// Removes the archived eras of an unfinished restore, if it had any.
pub(crate) fn remove_retired(disk: &Disk, dir: &Path) -> Result<()> {
    if !disk.list(dir)?.iter().any(|name| name == RETIRED_DIR) {
        return Ok(());
    }
    let retired = dir.join(RETIRED_DIR);
    for era in disk.list(&retired)?.iter().map(|name| retired.join(name)) {
        disk.list(&era)?.iter().try_for_each(|name| disk.remove(&era.join(name)))?;
        disk.remove_dir(&era)?;
    }
    Ok(disk.remove_dir(&retired)?)
}

impl Options {
    /// Creates a store in a directory that is new or empty.
    pub fn create(&self, dir: impl AsRef<Path>) -> Result<Store> {
        self.create_in(Locked::made(self, dir.as_ref())?, dir.as_ref())
    }

    /// Opens the store in a directory, and recovers it if its last writer was killed or lost power.
    pub fn open(&self, dir: impl AsRef<Path>) -> Result<Store> {
        let dir = dir.as_ref();
        self.open_in(Locked::existing(self, dir)?, dir)
    }

    /// Opens the store in a directory, or creates it if there is none.
    pub fn open_or_create(&self, dir: impl AsRef<Path>) -> Result<Store> {
        let dir = dir.as_ref();
        if self.read_only {
            return self.open(dir);
        }
        let locked = Locked::made(self, dir)?;
        if locked.holds_store() { self.open_in(locked, dir) } else { self.create_in(locked, dir) }
    }

    /// The parameters of the store in a directory, without opening or changing it.
    #[doc(hidden)]
    pub fn stored_params(&self, dir: &Path) -> Result<crate::Params> {
        let locked = Locked::existing(self, dir)?;
        Ok(locked.read_manifest(dir, &mut locked.disk.queue(&[]))?.params)
    }

    fn create_in(&self, locked: Locked, dir: &Path) -> Result<Store> {
        locked.clear(dir)?;
        self.check_new_log_dir(&locked.disk)?;
        let manifest = Manifest::new(self.params.unwrap_or_default(), self.settings(None), &locked.disk);
        let mut queue = locked.disk.queue(&[]);
        let context = locked.into_context(self, &manifest);
        replace_manifest(&context, &manifest, &mut queue)?;
        let shared = self.load(&context, manifest, Vec::new(), Arc::default(), queue)?;
        drop(context);
        self.start(shared)
    }

    fn open_in(&self, locked: Locked, dir: &Path) -> Result<Store> {
        let mut queue = locked.disk.queue(&[]);
        let manifest = locked.read_manifest(dir, &mut queue)?;
        if let Some(difference) = self.params.and_then(|asked| difference(&manifest.params, &asked)) {
            return Err(Error::InvalidInput(format!(
                "{} was created with other consensus parameters, which cannot change: {difference}",
                dir.display()
            )));
        }
        let context = locked.into_context(self, &manifest);
        self.attach_log(&context, &manifest, &mut queue)?;
        let runs =
            manifest.runs().map(|id| Run::open(&context, id, &mut queue).map(Arc::new).map_err(missing_is_damage));
        let runs = runs.collect::<Result<_>>()?;
        let tables = manifest.extras.tables.iter().map(|&spec| MetadataTable::open(&context, spec, &mut queue));
        let tables = MetadataTables::new(tables.collect::<Result<_>>().map_err(missing_is_damage)?);
        let shared = self.load(&context, manifest, runs, tables, queue)?;
        drop(context);
        self.start(shared)
    }

    /// Recovers the store that `manifest` describes, and whose runs are open. Every file is read and accepted before any is changed.
    pub(crate) fn load(
        &self,
        context: &Arc<StoreContext>,
        manifest: Manifest,
        mut runs: Vec<Arc<Run>>,
        tables: Arc<MetadataTables>,
        mut queue: Queue,
    ) -> Result<Shared> {
        runs.sort_by_key(|run| run.id());
        let archive = manifest.open_archive(context, &mut queue)?;
        let mut log = Scanned::read(context, manifest.log_start, manifest.log_end, !self.read_only, &mut queue)?;
        let mut unfinished = Vec::new();
        if !self.read_only {
            // The last writer may have been killed between renaming the manifest and syncing the directory.
            context.synced(context.disk.sync_dir(&context.dir))?;
            log.make_tail_durable(context, &mut queue)?;
            unfinished = remove_orphans(context, &runs, &tables, &mut queue)?;
        }
        let scheduler = Scheduler::new(context, unfinished);
        let provider = RunProvider { context, scheduler: &scheduler, existing: &runs };
        let Recovered { tip, unlogged } = recover(&manifest, provider, archive.clone(), &tables, &mut log, &mut queue)?;
        let segments = Segments::new(context);
        let writer = Writer::new(context, log.resume(&segments), queue, unlogged);
        let durable = ManifestWriter::new(context, manifest, runs, tables, archive);
        Ok(Shared::new(self, tip, writer, durable, scheduler, segments))
    }

    /// The caller must hold no other reference to the context: a move of the log closes the store and opens it again.
    pub(crate) fn start(&self, shared: Shared) -> Result<Store> {
        if !self.read_only {
            shared.context.remove(&shared.context.path(RESTORING))?;
            let stored = shared.tip.load().settings;
            if self.settings(Some(stored)) != stored {
                shared.change_settings(|stored| self.settings(Some(stored)))?;
            }
            if self.move_log(&shared)? {
                let dir = shared.context.dir.clone();
                drop(shared);
                return self.open(dir);
            }
        }
        Store::start(shared, &self.merge_thread_cpus())
    }
}

/// Deletes the files that were unfinished, or superseded, when the last writer stopped. It spares and returns the runs that
/// a job can go on with.
fn remove_orphans(
    context: &Arc<StoreContext>,
    runs: &[Arc<Run>],
    tables: &MetadataTables,
    queue: &mut Queue,
) -> Result<Vec<UnfinishedRun>> {
    let is_live = |id| runs.iter().any(|run| run.id() == id) || tables.iter().any(|table| table.spec.id == id);
    let names = context.disk.list(&context.dir)?;
    let orphans: BTreeSet<_> =
        names.iter().filter_map(|name| RunId::from_file_name(name)).filter(|&id| !is_live(id)).collect();
    let unfinished: Vec<_> = orphans.iter().filter_map(|&id| UnfinishedRun::find(context, id, queue)).collect();
    let is_useless = |id| orphans.contains(&id) && unfinished.iter().all(|run| run.id() != id);
    for name in names {
        let is_orphan = RunId::from_file_name(&name).is_some_and(is_useless);
        if is_orphan || name == DRAFT_NAME || name == SEGMENT_DRAFT {
            context.remove(&context.path(&name))?;
        }
    }
    Ok(unfinished)
}
