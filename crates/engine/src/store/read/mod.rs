//! Reads of one block's state: gets, scans, histories and proofs, each blocking or async.

mod async_reads;
mod blocks;
mod diff;
mod gets;
mod history;
mod key_proofs;
mod scan;
mod snapshot;
pub(crate) mod usage;

pub(super) use self::blocks::block_in_window;
pub use self::diff::{Diff, KeyChange};
pub use self::history::History;
pub use self::key_proofs::PageLimits;
pub use self::scan::Scan;
pub use self::snapshot::{BlockInfo, Snapshot};
