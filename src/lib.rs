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
//!
#![doc = include_str!("../docs/compatibility.md")]
#![forbid(unsafe_code)]
#![warn(missing_docs, unnameable_types)]

// The engine.
mod block;
mod chain;
mod error;
mod home;
mod key;
mod lanes;
mod log;
mod memory;
mod merge;
mod record;
mod reorg;
mod run;
mod store;
mod traffic;
mod writes;

// Telemetry.
pub mod telemetry;

// Users' files and printing, shared by the optional features.
#[cfg(any(feature = "cli", feature = "server", feature = "evm"))]
#[cfg_attr(not(all(feature = "cli", feature = "server", feature = "evm")), allow(dead_code, unused_imports))]
mod text;

// The command line.
#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::{cli_main, fuzz_block_file};

// The server.
#[cfg(feature = "server")]
pub mod server;

// Ethereum execution.
#[cfg(feature = "evm")]
pub mod evm;

pub use block::{Block, MAX_BLOCK_BYTES, MAX_METADATA_LEN};
#[doc(no_inline)]
pub use bytes::Bytes;
pub use colestore_proof::{
    Answer, Digest, HashFunction, Height, InvalidParams, MAX_KEY_LEN, MAX_VALUE_LEN, Params, ParseError, Query,
    VerifyError, Version, verify,
};
pub use error::{Error, ErrorKind, Result};
pub use reorg::Retention;
#[cfg(feature = "server")]
pub(crate) use store::NonblockingReader;
pub use store::{
    BlockInfo, CacheStatus, CheckReport, Committed, Damage, History, IoBackend, LevelStatus, Options, Proposal,
    PruneReport, Scan, Snapshot, Status, Store,
};

/// Runs the README's example as a test.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;

/// Parts of the engine that the ablation benchmarks measure alone. Not part of the stable API.
#[doc(hidden)]
pub mod internal {
    pub use crate::lanes::Lanes;
    pub use crate::memory::Group;
    pub use crate::run::index::{Index, IndexBuilder};
    pub use crate::writes::Writes;
}
