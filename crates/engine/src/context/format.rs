//! The format version that every file and snapshot file carries.

use std::path::Path;

use crate::{EraParams, Error, Params, Preset, Result};

/// The version of the log, of a run's files, and of a `classic` store's manifest and snapshot files.
pub(crate) const FORMAT_VERSION: u32 = 1;

/// The version of a `compact` store's manifest, snapshot files and records of archived eras.
pub(crate) const COMPACT_VERSION: u32 = 3;

/// The version of the index file of a run that has several parts or a height index.
pub(crate) const PARTS_VERSION: u32 = 4;

/// The version of a store's snapshot files.
pub(crate) fn snapshot_version(params: &Params) -> u32 {
    if params.preset() == Preset::Classic { FORMAT_VERSION } else { COMPACT_VERSION }
}

/// The preset that the version of a snapshot file stands for.
pub(crate) fn preset_of_snapshot(path: &Path, version: u32) -> Result<Preset> {
    if version == COMPACT_VERSION {
        Ok(Preset::Compact)
    } else {
        check_version(path, version).map(|()| Preset::Classic)
    }
}

/// The parameters of eras. Only code that runs under the `compact` preset asks for them.
pub(crate) fn era_params(params: &Params) -> EraParams {
    debug_assert!(params.eras.is_some());
    params.eras.unwrap_or_default()
}

/// Fails unless this release can read a file of this version.
pub(crate) fn check_version(path: &Path, version: u32) -> Result<()> {
    match version {
        0 => Err(Error::damaged(path, 0, "it has no format version")),
        FORMAT_VERSION => Ok(()),
        _ => Err(Error::NewerFormat { path: path.to_owned(), version }),
    }
}

/// A file that the manifest names must exist.
pub(crate) fn missing_is_damage(error: Error) -> Error {
    match error {
        Error::Io { path, error, .. } if error.kind() == std::io::ErrorKind::NotFound => {
            Error::damaged(&path, 0, "the file is missing")
        }
        error => error,
    }
}
