//! The storage engine of colestore. It is not a stable API: depend on the `colestore` crate, which re-exports the
//! public parts.
//!
//! Each module uses only the modules below it in this list. `docs/architecture.md` explains how they work together.
//!
//! | Module | Job |
//! |---|---|
//! | `metrics` | Hands the recorded numbers and a store's status to a metrics recorder |
//! | `store` | The public API, recovery, and the order of durable steps |
//! | `reorg` | The reorg window, and rewinds below it |
//! | `state` | The state after a block, and the step to the next |
//! | `merge`, `log` | Flushes and merges; the write-ahead log |
//! | `era` | The `compact` preset's eras, and the retired ones on disk |
//! | `directory` | An era's key directory |
//! | `run`, `group` | Runs on disk; groups in memory |
//! | `context` | What all parts of one open store share |
//! | `block` | Blocks, their sorted writes and their records |
//! | `telemetry`, `error` | Counters and timings; the error type |

#![forbid(unsafe_code)]
#![warn(missing_docs)]
// Files, time and threads come only through `colestore-runtime`, so that the simulator can replace them.
#![deny(clippy::disallowed_methods)]

mod block;
mod context;
mod directory;
mod era;
// The only file outside a folder: every module uses it, and it uses none.
mod error;
mod group;
mod log;
mod merge;
mod metrics;
mod reorg;
mod run;
mod state;
mod store;
#[allow(missing_docs, reason = "shared with the server alone")]
mod telemetry;

#[doc(no_inline)]
pub use bytes::Bytes;
pub use colestore_proof::{
    Answer, Digest, EraParams, HashFunction, Height, InvalidParams, MAX_KEY_LEN, MAX_PROOF_KEYS, MAX_VALUE_LEN, Params,
    ParseError, Preset, Query, VerifyError, Version, verify, verify_many,
};

pub use self::block::{Block, MAX_BLOCK_BYTES, MAX_METADATA_LEN};
pub use self::context::Damage;
pub use self::error::{Error, ErrorKind, Result};
pub use self::metrics::Publisher;
pub use self::reorg::Retention;
pub use self::store::{
    BlockInfo, BufferScan, CacheStatus, Cancellation, CheckReport, Committed, EraStatus, History, IoBackend,
    LevelStatus, Options, Pinning, Proposal, ProposalTree, PruneReport, RestoreTarget, RunsStatus, Savepoint, Scan,
    Snapshot, SnapshotInfo, Status, Store, WriteBuffer,
};

/// What the project's other crates and benchmarks need of the engine, and users must not rely on.
#[doc(hidden)]
pub mod internal {
    pub use crate::block::hasher::BatchHasher;
    pub use crate::block::key::after_prefix;
    pub use crate::block::validate_key;
    pub use crate::block::writes::Writes;
    pub use crate::group::Group;
    pub use crate::run::index::{Index, IndexBuilder};
    pub use crate::store::block_stream::{BlockPart, Selection, stream_blocks};
    pub use crate::store::file_names::{MANIFEST_NAME, is_store_file};
    pub use crate::store::overview::{JobKind, JobOverview, Overview, overview};
    pub use crate::store::param_choices::{ParamChoices, difference as params_difference};
    pub use crate::store::{Export, NonblockingReader, replies};
    pub use crate::telemetry::{
        Family, Samples, Series, Timing, Traffic, collect, collect_traffic, observe, set_enabled,
    };
}
