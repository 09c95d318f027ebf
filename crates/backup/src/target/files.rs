//! Gets, puts, lists and deletes a target's files, by their paths below it.
//!
//! What is assumed of S3: a put is whole or absent, and at once visible to gets and listings; one put takes up to 5 GB,
//! so nothing is uploaded in parts; `If-Match` and `If-None-Match` on a put are atomic. `object_store` follows the pages
//! of a listing, and deletes a thousand objects at a time.

use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use colestore_runtime::{Backend, Disk};
use futures_util::{StreamExt, stream};
use object_store::Error::{AlreadyExists, NotFound, Precondition};
use object_store::local::LocalFileSystem;
use object_store::{Attribute, ObjectStore, ObjectStoreExt, PutMode, PutOptions, UpdateVersion};

use super::location::Place;
use super::retry::within;
use super::{POLL, Target};
use crate::error::{Error, Result};

/// The directory of all files but the index.
pub(crate) const OBJECTS: &str = "objects";

/// In a directory, a lock on this file makes comparing and replacing one step.
const LOCK: &str = "lock";

/// An upload shows no progress, so it gets a second more for each this many bytes.
const SLOWEST_BYTES_PER_SECOND: usize = 32 << 10;

/// The contents of a file that is replaced, and what tells them from its other contents.
#[derive(Clone)]
pub(crate) struct Version {
    pub(crate) bytes: Bytes,
    etag: Option<String>,
}

impl Target {
    fn store(&self) -> Result<Arc<dyn ObjectStore>> {
        match &self.shared.place {
            Place::Bucket(store) | Place::WebServer(store) => Ok(store.clone()),
            Place::Directory(dir) => {
                let store = LocalFileSystem::new_with_prefix(dir).ok().filter(|_| dir.is_dir());
                let store = store.ok_or_else(|| Error::invalid(format_args!("{self} is not a directory")))?;
                Ok(Arc::new(store.with_fsync(true)))
            }
        }
    }

    /// Makes a target that is a directory, unless it is there.
    pub(crate) fn create_dir(&self) -> Result<()> {
        let Place::Directory(dir) = &self.shared.place else { return Ok(()) };
        Disk::real(Backend::Sync, None).create_dir_all(dir).map_err(|error| Error::Store(error.into()))
    }

    /// Gives `None` if there is no such file. One with more than `max_len` bytes is damaged, and is not read.
    pub(crate) fn get(&self, path: &str, max_len: u64) -> Result<Option<Version>> {
        let store = self.store()?;
        let got = self.request("get", path, async || {
            let reply = match within(self.patience, store.get(&path.into())).await? {
                Err(NotFound { .. }) => return Ok(Ok(None)),
                reply => reply?,
            };
            let len = reply.meta.size;
            let etag = reply.meta.e_tag.clone();
            if len > max_len {
                return Ok(Err(len));
            }
            if let Place::Directory(_) = self.shared.place {
                return Ok(Ok(Some(Version { bytes: within(self.patience, reply.bytes()).await??, etag })));
            }
            let mut bytes = Vec::with_capacity(len as usize);
            let mut chunks = reply.into_stream();
            while let Some(chunk) = within(self.patience, chunks.next()).await? {
                bytes.extend_from_slice(&chunk?);
                // A reply that comes in chunks need not keep to the length that it states.
                if bytes.len() as u64 > max_len {
                    return Ok(Err(bytes.len() as u64));
                }
            }
            Ok(Ok(Some(Version { bytes: bytes.into(), etag })))
        })?;
        got.map_err(|len| self.damaged(path, format!("it has {len} bytes, but may have only {max_len}")))
    }

    /// The file is durable when this returns.
    pub(crate) fn put(&self, path: &str, bytes: Bytes) -> Result<()> {
        self.put_with(path, bytes, PutOptions::default()).map(drop)
    }

    /// Gives `None` if a condition of the options failed.
    fn put_with(&self, path: &str, bytes: Bytes, options: PutOptions) -> Result<Option<Version>> {
        let store = self.store()?;
        let limit = self.patience + Duration::from_secs((bytes.len() / SLOWEST_BYTES_PER_SECOND) as u64);
        self.request("put", path, async || {
            match within(limit, store.put_opts(&path.into(), bytes.clone().into(), options.clone())).await? {
                Err(AlreadyExists { .. } | Precondition { .. }) if options.mode != PutMode::Overwrite => Ok(None),
                reply => Ok(Some(Version { bytes: bytes.clone(), etag: reply?.e_tag })),
            }
        })
    }

    /// Replaces the file if it still is `expected`, where `None` means absent. Gives `None` if it is not.
    ///
    /// If a reply is lost, the next try meets this call's own bytes, and so gives `None` too.
    pub(crate) fn swap(&self, path: &str, expected: Option<&Version>, bytes: Bytes) -> Result<Option<Version>> {
        let Place::Directory(dir) = &self.shared.place else {
            let update = |old: &Version| PutMode::Update(UpdateVersion { e_tag: old.etag.clone(), version: None });
            let mode = expected.map_or(PutMode::Create, update);
            let attributes = [(Attribute::CacheControl, "no-cache")].into_iter().collect();
            return self.put_with(path, bytes, PutOptions { mode, attributes, ..PutOptions::default() });
        };
        let _lock = self.lock(dir)?;
        let file = dir.join(path);
        let found = match fs::read(&file) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            found => Some(found.map_err(|error| Error::io("read", &file, error))?),
        };
        if found.as_deref() != expected.map(|version| &version.bytes[..]) {
            return Ok(None);
        }
        // `object_store` would write on another thread, which could outlive the lock if this call were cancelled.
        let draft = file.with_extension("draft");
        let replace = || {
            fs::write(&draft, &bytes)?;
            File::open(&draft)?.sync_all()?;
            fs::rename(&draft, &file)?;
            File::open(dir)?.sync_all()
        };
        replace().map_err(|error| Error::io("write", &file, error))?;
        Ok(Some(Version { bytes, etag: None }))
    }

    fn lock(&self, dir: &Path) -> Result<File> {
        let path = dir.join(LOCK);
        let file = File::options().create(true).append(true).open(&path);
        let file = file.map_err(|error| Error::io("open", &path, error))?;
        let start = Instant::now();
        loop {
            match file.try_lock() {
                Ok(()) => return Ok(file),
                Err(TryLockError::WouldBlock) if start.elapsed() < self.patience => self.sleep(POLL)?,
                Err(error) => return Err(Error::io("lock", &path, error.into())),
            }
        }
    }

    /// Fails if the server replaces a file although a condition forbids it. Two writers could then undo each other's work.
    pub(crate) fn check_conditions(&self, path: &str, current: &Version) -> Result<()> {
        let other = Version { bytes: Bytes::new(), etag: Some(format!("\"{:032}\"", 0)) };
        match self.swap(path, Some(&other), current.bytes.clone())? {
            None => Ok(()),
            Some(_) => Err(Error::invalid(format_args!("{self} ignores the If-Match of a put, which backups rely on"))),
        }
    }

    /// The name of any one file in a target that is about to get its first backup.
    pub(crate) fn any_file(&self) -> Result<Option<String>> {
        if let Place::Directory(dir) = &self.shared.place {
            let is_harmless = |name: &str| name == LOCK || name == "lost+found" || name == "index.draft";
            return Ok(list_dir(dir)?.into_iter().map(|(name, _)| name).find(|name| !is_harmless(name)));
        }
        let store = self.store()?;
        self.request("list", "", async || {
            let mut files = store.list(None);
            // A console makes a folder as an empty object.
            while let Some(file) = within(self.patience, files.next()).await?.transpose()? {
                if file.size > 0 {
                    return Ok(Some(file.location.to_string()));
                }
            }
            Ok(None)
        })
    }

    /// The name and the length of each file in [`OBJECTS`].
    pub(crate) fn list_objects(&self) -> Result<Vec<(String, u64)>> {
        // `object_store` would hide the files that a killed writer left half written.
        if let Place::Directory(dir) = &self.shared.place {
            return list_dir(&dir.join(OBJECTS));
        }
        let store = self.store()?;
        self.request("list", OBJECTS, async || {
            let mut files = store.list(Some(&OBJECTS.into()));
            let mut found = Vec::new();
            while let Some(file) = within(self.patience, files.next()).await?.transpose()? {
                let name = file.location.as_ref().split_once('/').map(|(_, name)| name.to_owned());
                found.extend(name.map(|name| (name, file.size)));
            }
            Ok(found)
        })
    }

    /// Deletes files of [`OBJECTS`]. One that is already gone is no error.
    pub(crate) fn delete_objects(&self, names: &[String]) -> Result<()> {
        if let Place::Directory(dir) = &self.shared.place {
            return names.iter().map(|name| dir.join(OBJECTS).join(name)).try_for_each(|path| {
                self.check_running()?;
                match fs::remove_file(&path) {
                    Err(error) if error.kind() != ErrorKind::NotFound => Err(Error::io("delete", &path, error)),
                    _ => Ok(()),
                }
            });
        }
        let store = self.store()?;
        names.chunks(1_000).try_for_each(|names| {
            self.request("delete from", OBJECTS, async || {
                let paths: Vec<_> = names.iter().map(|name| Ok(format!("{OBJECTS}/{name}").into())).collect();
                let mut replies = store.delete_stream(stream::iter(paths).boxed());
                while within(self.patience, replies.next()).await?.transpose()?.is_some() {}
                Ok(())
            })
        })
    }
}

/// A directory that is missing has no files, and a file that goes meanwhile is left out.
fn list_dir(dir: &Path) -> Result<Vec<(String, u64)>> {
    let entries = match fs::read_dir(dir) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries.and_then(Iterator::collect::<Result<Vec<_>, _>>),
    };
    let describe = |entry: fs::DirEntry| {
        Some((entry.file_name().to_string_lossy().into_owned(), fs::metadata(entry.path()).ok()?.len()))
    };
    Ok(entries.map_err(|error| Error::io("list", dir, error))?.into_iter().filter_map(describe).collect())
}
