//! A durable, authenticated state store for blockchain validators.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

// The engine.
mod block;
mod error;

// Telemetry.

// Users' files and printing, shared by the optional features.
#[cfg(any(feature = "cli", feature = "server", feature = "evm"))]
#[cfg_attr(not(all(feature = "cli", feature = "server", feature = "evm")), allow(dead_code, unused_imports))]
mod text;

// The command line.

// The server.

// Ethereum execution.

pub use block::{Block, MAX_BLOCK_BYTES, MAX_METADATA_LEN};
pub use bytes::Bytes;
pub use colestore_proof::{
    Answer, Digest, HashFunction, Height, InvalidParams, MAX_KEY_LEN, MAX_VALUE_LEN, Params, ParseError, Query,
    VerifyError, Version, verify,
};
pub use error::{Error, ErrorKind, Result};
