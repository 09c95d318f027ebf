//! The storage engine of colestore. It is not a stable API: depend on the `colestore` crate, which re-exports the
//! public parts.
//!
//! Each module uses only the modules below it in this list. `docs/architecture.md` explains how they work together.
//!
//! | Module | Job |
//! |---|---|
//! | `transfer` | Snapshot files, exports and restores |
//! | `store` | The public handles: opening, writing, reading, maintenance and status |
//! | `manifest` | The list of live files, and the order of durable steps |
//! | `reorg` | The reorg window, and rewinds below it |
//! | `state` | The state after a block, and the step to the next |
//! | `merge`, `log` | Flushes and merges; the write-ahead log |
//! | `era` | The `compact` preset's eras, and the retired ones on disk |
//! | `directory` | An era's key directory |
//! | `run`, `group` | Runs on disk; groups in memory |
//! | `context` | What all parts of one open store share |
//! | `cache` | The latest values, and what scans have found |
//! | `block`, `hash` | Blocks, their sorted writes and their records; hashing in bulk |
//! | `telemetry` | Counters, timings, the status, and their metrics |
//! | `settings`, `error` | What a user chooses; the error type |

#![forbid(unsafe_code)]
#![warn(missing_docs)]
// Files, time and threads come only through `colestore-runtime`, so that the simulator can replace them.
#![deny(clippy::disallowed_methods)]

mod block;
mod cache;
mod context;
mod directory;
mod era;
// The only file outside a folder: every module uses it, and it uses none.
mod error;
mod group;
mod hash;
mod log;
mod manifest;
mod merge;
mod reorg;
mod run;
mod settings;
mod state;
mod store;
#[allow(missing_docs, reason = "shared with the server alone")]
mod telemetry;
mod transfer;

#[doc(no_inline)]
pub use bytes::Bytes;
pub use colestore_proof::{
    Answer, Digest, EraParams, HashFunction, Height, InvalidParams, KeyPage, KeyRange, MAX_KEY_LEN, MAX_PROOF_KEYS,
    MAX_VALUE_LEN, Params, ParseError, Preset, Query, VerifyError, Version, verify, verify_key_page, verify_key_range,
    verify_many,
};

pub use self::block::{Block, MAX_BLOCK_BYTES, MAX_METADATA_LEN};
pub use self::error::{Damage, Error, ErrorKind, Result};
pub use self::settings::{IoBackend, Pinning, Retention};
pub use self::store::{
    BlockInfo, BufferScan, ChainEvent, CheckReport, Committed, Diff, History, KeyChange, Options, PageLimits, Proposal,
    ProposalTree, PruneReport, Savepoint, Scan, Snapshot, Store, Subscription, WriteBuffer,
};
pub use self::telemetry::{CacheStatus, EraStatus, LevelStatus, Publisher, RunsStatus, Status};
pub use self::transfer::{Cancellation, Export, RestoreTarget, SnapshotInfo};

/// What the project's other crates and benchmarks need of the engine, and users must not rely on.
#[doc(hidden)]
pub mod internal {
    pub use crate::block::key::after_prefix;
    pub use crate::block::validate_key;
    pub use crate::block::writes::Writes;
    pub use crate::group::Group;
    pub use crate::hash::batch::BatchHasher;
    pub use crate::merge::JobKind;
    pub use crate::run::format::index::{Index, IndexBuilder};
    pub use crate::settings::param_choices::{ParamChoices, difference as params_difference};
    pub use crate::store::open::file_names::{MANIFEST_NAME, is_store_file};
    pub use crate::store::read::usage::{Usage, visit_usage};
    pub use crate::store::status::overview::{JobOverview, Overview, overview};
    pub use crate::store::status::replies;
    pub use crate::telemetry::{
        Family, Samples, Series, Timing, Traffic, collect, collect_traffic, observe, set_enabled,
    };
    pub use crate::transfer::Export;
    pub use crate::transfer::block_stream::{BlockPart, Selection, stream_blocks};
}
