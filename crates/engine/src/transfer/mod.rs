//! Takes state and blocks out of a store, and makes a store from them.

mod block_digest;
pub(crate) mod block_stream;
mod export;
mod restore;
mod snapshot_file;

pub use self::export::Export;
pub use self::restore::{Cancellation, RestoreTarget};
pub use self::snapshot_file::SnapshotInfo;
