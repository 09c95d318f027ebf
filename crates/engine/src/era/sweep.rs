//! Deletes the directories in `retired/` that no `Archive` names any more.
//!
//! The manifest's writer holds the archive that the manifest on disk names, and each snapshot holds its own. Any other
//! directory was pruned, was left by a rewind, or was half made when a writer stopped. So one rule clears them all, after a
//! crash too. It runs in the background, since listing thousands of eras must not slow down opening.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::Archive;
use super::record::EraName;
use crate::context::StoreContext;
use crate::{Error, Result};

/// The directory, inside a store's, that holds one directory for each archived era.
pub(crate) const RETIRED_DIR: &str = "retired";

pub(crate) struct Sweeper {
    pub(super) context: Arc<StoreContext>,
    archives: Mutex<Vec<Weak<Archive>>>,
    is_requested: AtomicBool,
    /// The eras to delete. Locked for a whole slice.
    unwanted: Mutex<Vec<EraName>>,
}

impl Sweeper {
    pub(super) fn new(context: &Arc<StoreContext>) -> Arc<Self> {
        let is_requested = AtomicBool::new(true);
        Arc::new(Self {
            context: context.clone(),
            archives: Mutex::default(),
            is_requested,
            unwanted: Mutex::default(),
        })
    }

    /// Keeps an archive's eras on disk for as long as it lives.
    pub(super) fn protect(&self, archive: &Arc<Archive>) {
        let mut archives = self.archives.lock();
        archives.retain(|other| other.strong_count() > 0);
        archives.push(Arc::downgrade(archive));
    }

    pub(super) fn request_sweep(&self) {
        self.is_requested.store(true, SeqCst);
        self.context.work_signal.notify();
    }

    /// Looks for eras to delete, or deletes part of one. Returns whether there was anything to do.
    pub(crate) fn sweep_slice(&self) -> Result<bool> {
        // After a halt it is unknown which manifest is on disk, so nothing may be deleted.
        self.context.check_running()?;
        let mut unwanted = self.unwanted.lock();
        if let Some(name) = unwanted.last() {
            let dir = name.dir(&self.context);
            match list(&self.context, &dir)?.first() {
                Some(file) => drop(self.context.delete_part(&dir.join(file))?),
                None => {
                    unless_missing(self.context.disk.remove_dir(&dir))?;
                    unwanted.pop();
                }
            }
            return Ok(true);
        }
        if !self.is_requested.swap(false, SeqCst) {
            return Ok(false);
        }
        *unwanted = self.find_unwanted().inspect_err(|_| self.is_requested.store(true, SeqCst))?;
        Ok(true)
    }

    /// The eras that have a directory, whether or not an archive names them.
    pub(super) fn list_eras(&self) -> Result<Vec<EraName>> {
        let names = list(&self.context, &self.context.path(RETIRED_DIR))?;
        Ok(names.iter().filter_map(|name| EraName::parse(name)).collect())
    }

    fn find_unwanted(&self) -> Result<Vec<EraName>> {
        let mut names = self.list_eras()?;
        names.sort_unstable_by_key(|name| name.index);
        // An archive is registered before its directory is made, so one whose directory was listed is found here.
        let archives: Vec<_> = self.archives.lock().iter().filter_map(Weak::upgrade).collect();
        let mut unwanted = Vec::new();
        for same_index in names.chunk_by(|a, b| a.index == b.index) {
            let index = same_index[0].index;
            let mut keepers = archives.iter().filter(|archive| (archive.spec.start..archive.spec.end).contains(&index));
            let kept = match same_index {
                [only] => keepers.next().map(|_| *only).into_iter().collect(),
                _ => keepers.map(|archive| Ok(archive.record(index)?.name)).collect::<Result<Vec<_>>>()?,
            };
            unwanted.extend(same_index.iter().filter(|name| !kept.contains(name)));
        }
        Ok(unwanted)
    }
}

fn list(context: &StoreContext, dir: &Path) -> Result<Vec<String>> {
    unless_missing(context.disk.list(dir))
}

/// Takes a directory that does not exist for an empty one.
fn unless_missing<T: Default>(result: colestore_runtime::Result<T>) -> Result<T> {
    match result.map_err(Error::from) {
        Err(Error::Io { error, .. }) if error.kind() == ErrorKind::NotFound => Ok(T::default()),
        result => result,
    }
}
