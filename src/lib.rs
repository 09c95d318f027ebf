//! A durable, authenticated state store for blockchain validators.
//!
//! Blocks of key/value writes go in. Out come a digest that every node agrees on, reads of present and past state, and
//! proofs that a light client checks against the digest.
//!
//! ```
//! use colestore::{Block, Query, Store, verify};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let dir = tempfile::tempdir()?;
//! let store = Store::open(&dir)?;
//! store.commit(Block::new(1).put("alice", "100"))?;
//! let newest = store.commit(Block::new(2).put("alice", "70").put("bob", "30"))?;
//!
//! let snapshot = store.snapshot();
//! assert_eq!(snapshot.get_at("alice", 1)?.as_deref(), Some(&b"100"[..]));
//!
//! let proof = snapshot.prove("bob", Query::Latest)?;
//! assert_eq!(verify(&proof, &newest.digest, b"bob", Query::Latest)?.value(), Some(&b"30"[..]));
//! # Ok(()) }
//! ```
//!
//! # Features
//!
//! All are on by default. With `default-features = false` you get only the store.
//!
//! | Feature | Adds |
//! |---|---|
//! | `cli` | The `colestore` binary |
//! | `server` | The module `server`: gRPC and metrics |
//! | `evm` | The module `evm`: Ethereum execution with revm |
//! | `backup` | The `backup` commands, and a server's settings `backup.target` and `follow.bootstrap` |
//!
#![doc = include_str!("../docs/compatibility.md")]
#![forbid(unsafe_code)]
#![warn(missing_docs, unnameable_types)]

#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "evm")]
pub mod evm;
#[cfg(feature = "server")]
pub mod server;
pub mod telemetry;

#[doc(no_inline)]
pub use bytes::Bytes;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::{cli_main, fuzz_block_file};
#[doc(hidden)]
pub use colestore_engine::internal;
#[doc(inline)]
pub use colestore_engine::{
    Answer, Block, BlockInfo, BufferScan, CacheStatus, Cancellation, ChainEvent, CheckReport, Committed, Damage, Diff,
    Digest, EraParams, EraStatus, Error, ErrorKind, Export, HashFunction, Height, History, InvalidParams, IoBackend,
    KeyChange, KeyPage, KeyRange, LevelStatus, MAX_BLOCK_BYTES, MAX_KEY_LEN, MAX_METADATA_LEN, MAX_PROOF_KEYS,
    MAX_VALUE_LEN, Options, PageLimits, Params, ParseError, Pinning, Preset, Proposal, ProposalTree, PruneReport,
    Query, RestoreTarget, Result, Retention, RunsStatus, Savepoint, Scan, Snapshot, SnapshotInfo, Status, Store,
    Subscription, VerifyError, Version, WriteBuffer, verify, verify_key_page, verify_key_range, verify_many,
};

/// Runs the README's example as a test.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;

/// Runs the examples of the guide for chains as tests.
#[cfg(doctest)]
#[doc = include_str!("../docs/chain.md")]
struct ChainGuide;

/// Runs the Rust example of the guide for light clients as a test.
#[cfg(doctest)]
#[doc = include_str!("../docs/light-clients.md")]
struct LightClientGuide;
