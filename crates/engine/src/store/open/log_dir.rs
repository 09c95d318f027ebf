//! A log outside the store's directory: finding it, telling it from any other, and moving it.
//!
//! The manifest names the log's directory and a random identity. A marker file in that directory repeats the identity and
//! names the store. A store never opens without a marker that fits, since another log would show an older block or none.
//!
//! A move writes the marker and a whole new log, and takes effect when the manifest is replaced. The old log goes last.

use std::path::{Path, PathBuf};

use colestore_runtime::{Disk, Lock, Queue};

use super::log_marker::{MARKER, MARKER_DRAFT, Marker, is_missing};
use crate::context::{LogLocation, StoreContext};
use crate::log::{Log, SEGMENT_DRAFT, Segments, segment_id};
use crate::manifest::Manifest;
use crate::manifest::durable::replace_manifest;
use crate::store::{Options, Shared};
use crate::{Error, Result};

/// The path without symbolic links, or `None` if nothing is there.
fn resolve(context: &StoreContext, path: &Path) -> Result<Option<PathBuf>> {
    match context.disk.canonicalize(path).map_err(Error::from) {
        Err(error) if is_missing(&error) => Ok(None),
        resolved => resolved.map(Some),
    }
}

impl Options {
    /// Finds and locks the log that the manifest names, if that lies in a directory of its own.
    pub(crate) fn attach_log(&self, context: &StoreContext, manifest: &Manifest, queue: &mut Queue) -> Result<()> {
        let Some(remembered) = &manifest.extras.log_location else { return Ok(()) };
        let own = context.disk.canonicalize(&context.dir)?;
        // The operator may have moved the directory, or mounted its device elsewhere.
        let asked = self.log_dir.as_deref().map(|dir| resolve(context, dir)).transpose()?.flatten();
        let dir = match asked {
            Some(dir) if Marker::read(context, &dir, queue)?.is_some_and(|marker| marker.id == remembered.id) => dir,
            _ => remembered.dir.clone(),
        };
        let refuse = |cause: String| Err(Error::LogUnavailable { path: dir.clone(), cause });
        let marker = match Marker::read(context, &dir, queue)? {
            None if resolve(context, &dir)?.is_none() => return refuse("that directory does not exist".to_owned()),
            None => return refuse(format!("that directory has no {MARKER} file")),
            Some(marker) if marker.id != remembered.id => {
                return refuse(format!("that directory holds another log, made for {}", marker.store.display()));
            }
            Some(marker) if marker.serves_another_store(context, &own, &dir, queue) => {
                return refuse(format!(
                    "that log belongs to {}, of which this store is a copy",
                    marker.store.display()
                ));
            }
            Some(marker) => marker,
        };
        let lock = context.disk.lock(&dir, !self.read_only)?;
        if !self.read_only {
            if marker.store != own {
                Marker { store: own, ..marker }.write(context, &dir, queue)?;
            }
            context.remove(&dir.join(SEGMENT_DRAFT))?;
            // The last writer may have been killed between making a segment and syncing its name.
            context.synced(context.disk.sync_dir(&dir))?;
        }
        context.set_log_location(LogLocation { dir, id: remembered.id }, lock);
        Ok(())
    }

    /// Moves the log to where these options want it, and returns whether it did. The store must then be opened again.
    pub(crate) fn move_log(&self, shared: &Shared) -> Result<bool> {
        let context = &shared.context;
        if self.log_dir.is_none() && context.log_location().is_none() {
            return Ok(false);
        }
        let own = context.disk.canonicalize(&context.dir)?;
        let current = context.log_location().map_or(&own, |location| &location.dir);
        if *current != own {
            // A move that was interrupted after its manifest has left the old log behind.
            remove_log(context, &own)?;
        }
        let Some(asked) = &self.log_dir else { return Ok(false) };
        if resolve(context, asked)?.as_ref() == Some(current) {
            return Ok(false);
        }
        let queue = &mut shared.writer.lock().queue;
        context.disk.create_dir_all(asked)?;
        let dir = context.disk.canonicalize(asked)?;
        let claimed = (dir != own).then(|| self.claim(context, &own, &dir, queue)).transpose()?;

        let tip = shared.tip.load_full();
        let log = Log::of_groups(&Segments::in_dir(context, &dir), tip.log_records(), queue)?;
        let mut manifest = Manifest::of(&tip.relogged(log.end), &tip.runs());
        manifest.extras.log_location = claimed.as_ref().map(|(location, _)| location.clone());
        context.synced(context.disk.sync_dir(&context.dir))?;
        replace_manifest(context, &manifest, queue)?;
        remove_log(context, current)?;
        Ok(true)
    }

    /// Locks a directory for a new log, and marks it. It must be empty, but for what an earlier move of this log left.
    fn claim(&self, context: &StoreContext, own: &Path, dir: &Path, queue: &mut Queue) -> Result<(LogLocation, Lock)> {
        let lock = context.disk.lock(dir, true)?;
        let marker = Marker::read(context, dir, queue)?;
        let is_own = |marker: &Marker| marker.store == own && (marker.seed == context.seed || self.replaces_log);
        if let Some(marker) = marker.as_ref().filter(|marker| !is_own(marker)) {
            return Err(not_empty(
                dir,
                &format!("the log of another store, which was made in {}", marker.store.display()),
            ));
        }
        let is_expected =
            |name: &str| ["lost+found", MARKER, MARKER_DRAFT].contains(&name) || marker.is_some() && is_segment(name);
        if let Some(other) = context.disk.list(dir)?.into_iter().find(|name| !is_expected(name)) {
            return Err(not_empty(dir, &format!("other files, such as {other:?}")));
        }
        remove_log(context, dir)?;
        let id = context.disk.entropy();
        Marker { id, seed: context.seed, store: own.to_owned() }.write(context, dir, queue)?;
        Ok((LogLocation { dir: dir.to_owned(), id }, lock))
    }

    /// Fails if a new store's log could not go where these options want it, so that no store is made in vain.
    pub(crate) fn check_new_log_dir(&self, disk: &Disk) -> Result<()> {
        let Some(dir) = self.log_dir.as_ref().filter(|_| !self.replaces_log) else { return Ok(()) };
        let names = match disk.list(dir).map_err(Error::from) {
            Err(Error::Io { error, .. }) if error.kind() == std::io::ErrorKind::NotFound => return Ok(()),
            listed => listed?,
        };
        match names.iter().find(|name| *name != "lost+found") {
            Some(_) if names.iter().any(|name| name == MARKER) => Err(not_empty(dir, "the log of another store")),
            Some(other) => Err(not_empty(dir, &format!("other files, such as {other:?}"))),
            None => Ok(()),
        }
    }
}

fn not_empty(dir: &Path, contents: &str) -> Error {
    Error::InvalidInput(format!("{} holds {contents}; choose a new or empty directory for the log", dir.display()))
}

fn is_segment(name: &str) -> bool {
    segment_id(name).is_some() || name == SEGMENT_DRAFT
}

/// Removes a log that no manifest names. The marker goes last, so that a crash never leaves segments without it.
fn remove_log(context: &StoreContext, dir: &Path) -> Result<()> {
    let names = context.disk.list(dir)?;
    for name in names.iter().filter(|name| is_segment(name)) {
        context.remove(&dir.join(name))?;
    }
    if names.iter().any(|name| name == MARKER) {
        context.disk.sync_dir(dir)?;
        context.remove(&dir.join(MARKER))?;
    }
    Ok(())
}
