//! Backups of a store: a full snapshot now and then, and the blocks since, in a directory or an S3 bucket.
//!
//! `docs/backup.md` specifies the layout. Every call blocks, so make it from a plain thread and not from an async task.
//! This crate is not a stable API: depend on `colestore`.
//!
//! Each module uses only the modules below it in this list.
//!
//! | Module | Job |
//! |---|---|
//! | `write` | Adds what a target lacks, once or continuously |
//! | `restore`, `inspect`, `prune` | Make a store; list and verify; delete old backups |
//! | `objects`, `jobs` | Read and write the layout's objects, several at a time |
//! | `source` | The store that is backed up |
//! | `target` | The directory, bucket or web server |
//! | `layout` | The bytes of the index and of the objects, with no I/O |
//! | `error` | The error type |

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod error;
mod inspect;
mod jobs;
mod layout;
mod objects;
mod prune;
mod restore;
mod source;
mod target;
mod write;

pub use self::error::{Error, Result};
pub use self::inspect::{Listing, SnapshotEntry, Verified, digest_at, list, verify};
pub use self::layout::fuzz_layout;
pub use self::prune::{Pruned, prune};
pub use self::restore::{find, is_unfinished_restore, restore};
pub use self::source::{Part, Source, SourceStatus, VisitPart};
pub use self::target::{Environment, Event, Target};
pub use self::write::{Continuous, ContinuousStatus, Created, Settings, create, name_of_dir, name_of_url};
