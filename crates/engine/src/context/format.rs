//! The format version that every file and snapshot file carries.

use std::path::Path;

use crate::{Error, Result};

/// The version of every file and snapshot that this release writes.
pub(crate) const FORMAT_VERSION: u32 = 1;

/// Fails unless this release can read a file of this version.
pub(crate) fn check_version(path: &Path, version: u32) -> Result<()> {
    match version {
        0 => Err(Error::damaged(path, 0, "it has no format version")),
        FORMAT_VERSION => Ok(()),
        _ => Err(Error::NewerFormat { path: path.to_owned(), version }),
    }
}
