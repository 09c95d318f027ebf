//! Which files in a directory belong to a store, for the server's follower, which replaces one store with another.

use super::is_data_file;
use crate::era::RETIRED_DIR;
use crate::log::SEGMENT_DRAFT;
use crate::manifest::{DRAFT_NAME, NAME};

/// A directory is a store only while it has this file.
pub const MANIFEST_NAME: &str = NAME;

/// Whether a store may have made a file or a directory with this name.
pub fn is_store_file(name: &str) -> bool {
    [NAME, DRAFT_NAME, SEGMENT_DRAFT, RETIRED_DIR].contains(&name) || is_data_file(name)
}
