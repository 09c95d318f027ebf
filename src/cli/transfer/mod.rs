//! The commands that move blocks and whole states into and out of a store.

pub(super) mod blockfile;
pub(super) mod export;
pub(super) mod import;
pub(super) mod snapshot;
