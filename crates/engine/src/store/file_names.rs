//! Which files in a directory belong to a store, for the server's follower, which replaces one store with another.

use super::manifest::{DRAFT_NAME, NAME};
use super::open::is_data_file;
use crate::log::SEGMENT_DRAFT;

/// A directory is a store only while it has this file.
pub const MANIFEST_NAME: &str = NAME;

/// Whether a store may have made a file with this name.
pub fn is_store_file(name: &str) -> bool {
    name == NAME || name == DRAFT_NAME || name == SEGMENT_DRAFT || is_data_file(name)
}
