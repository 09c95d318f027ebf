//! Reads of one block's state: gets, scans, histories and proofs, each blocking or async.

mod async_reads;
mod history;
mod scan;
mod snapshot;

pub use self::history::History;
pub use self::scan::Scan;
pub use self::snapshot::{BlockInfo, Snapshot};
