//! The marker file `LOG_OWNER`. When the log has a directory of its own, this file says which store the log belongs to.

use std::ffi::OsStr;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use colestore_proof::internal::Reader;
use colestore_runtime::{AlignedBuf, FileKind, PAGE, PAYLOAD, Queue, page_is_intact, seal_page};

use crate::block::record::put_sized;
use crate::context::{FORMAT_VERSION, LogLocation, StoreContext, check_version};
use crate::manifest::Manifest;
use crate::{Error, Result};

pub(crate) const MARKER: &str = "LOG_OWNER";
pub(crate) const MARKER_DRAFT: &str = "LOG_OWNER.new";
const MAGIC: [u8; 4] = *b"CSLD";
/// The longest path of a store that a marker has room for.
const MAX_PATH_LEN: usize = PAYLOAD - 32;

/// Says whose log a directory holds.
pub(crate) struct Marker {
    /// As in the manifest's `LogLocation`.
    pub(crate) id: u64,
    /// The store's seed, which outlasts a move of its log.
    pub(crate) seed: u64,
    /// The store's directory, without symbolic links.
    pub(crate) store: PathBuf,
}

impl Marker {
    /// Gives `None` if the directory has none.
    pub(crate) fn read(context: &StoreContext, dir: &Path, queue: &mut Queue) -> Result<Option<Self>> {
        let path = dir.join(MARKER);
        let file = match context.disk.open(&path, FileKind::Manifest, false).map_err(Error::from) {
            Err(error) if is_missing(&error) => return Ok(None),
            opened => opened?,
        };
        let mut page = AlignedBuf::zeroed(PAGE);
        queue.read(&file, 0, &mut page)?;
        let mut input = Reader(&page);
        let (true, Some(MAGIC), Some(version)) = (page_is_intact(&page, 0, 0), input.array(), input.array()) else {
            return Err(Error::damaged(&path, 0, "it fails its checksum"));
        };
        check_version(&path, u32::from_le_bytes(version))?;
        let mut decode = || {
            Some(Self { id: input.u64()?, seed: input.u64()?, store: OsStr::from_bytes(input.sized_bytes()?).into() })
        };
        decode().map(Some).ok_or_else(|| Error::damaged(&path, 0, "its fields are malformed"))
    }

    /// Replaces the directory's marker, atomically and durably.
    pub(crate) fn write(&self, context: &StoreContext, dir: &Path, queue: &mut Queue) -> Result<()> {
        let store = self.store.as_os_str().as_bytes();
        if store.len() > MAX_PATH_LEN {
            return Err(Error::InvalidInput(format!("the path {} is too long", self.store.display())));
        }
        let mut bytes = [MAGIC, FORMAT_VERSION.to_le_bytes()].concat();
        bytes.extend_from_slice([self.id, self.seed].map(u64::to_le_bytes).as_flattened());
        put_sized(&mut bytes, store);
        let mut page = AlignedBuf::zeroed(PAGE);
        page[..bytes.len()].copy_from_slice(&bytes);
        seal_page(&mut page, 0, 0);

        let file = context.disk.create(&dir.join(MARKER_DRAFT), FileKind::Manifest)?;
        queue.write(&file, 0, &page)?;
        queue.sync(&[&file])?;
        context.disk.rename(&dir.join(MARKER_DRAFT), &dir.join(MARKER))?;
        Ok(context.disk.sync_dir(dir)?)
    }

    /// Writes the marker of an open store's log again, if another program has deleted it.
    pub(crate) fn restore_if_missing(context: &StoreContext, location: &LogLocation, queue: &mut Queue) -> Result<()> {
        let path = location.dir.join(MARKER);
        match context.disk.size(&path).map_err(Error::from) {
            Err(error) if is_missing(&error) => {}
            found => return found.map(drop),
        }
        tracing::warn!("another program deleted or moved {}; it is written again", path.display());
        let store = context.disk.canonicalize(&context.dir).unwrap_or_else(|_| context.dir.clone());
        Self { id: location.id, seed: context.seed, store }.write(context, &location.dir, queue)
    }

    /// Whether a store other than `own` still keeps its log in `dir`. Then `own` is a copy of that store.
    pub(crate) fn serves_another_store(
        &self,
        context: &StoreContext,
        own: &Path,
        dir: &Path,
        queue: &mut Queue,
    ) -> bool {
        self.store != own
            && Manifest::read(&context.disk, &self.store, queue)
                .is_ok_and(|other| other.extras.log_location == Some(LogLocation { dir: dir.to_owned(), id: self.id }))
    }
}

pub(crate) fn is_missing(error: &Error) -> bool {
    matches!(error, Error::Io { error, .. } if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory))
}
