//! Checks colestore proofs. This is all that a light client needs: `no_std` with `alloc`, no I/O, no `unsafe`.
//!
//! ```
//! use colestore_proof::{Digest, Query, VerifyError, verify};
//!
//! fn balance(proof: &[u8], trusted: &Digest) -> Result<Option<Vec<u8>>, VerifyError> {
//!     let answer = verify(proof, trusted, b"alice", Query::Latest)?;
//!     Ok(answer.value().map(<[u8]>::to_vec))
//! }
//!
//! assert!(balance(b"not a proof", &Digest([0; 32])).is_err());
//! ```
//!
//! What is documented here stays in later releases, and a proof that verifies today always will. No type of another
//! crate is part of this API.

#![no_std]
#![forbid(unsafe_code)]
#![warn(missing_docs, unnameable_types)]

extern crate alloc;

mod digest;
#[allow(missing_docs, reason = "exported only through `internal`")]
mod encode;
#[allow(missing_docs, reason = "exported only through `internal`")]
mod era;
mod error;
#[allow(missing_docs, reason = "exported only through `internal`")]
mod hash;
mod key_range;
#[allow(missing_docs, reason = "exported only through `internal`")]
mod page;
mod params;
#[allow(missing_docs, reason = "exported only through `internal`")]
mod pending;
mod query;
#[allow(missing_docs, reason = "exported only through `internal`")]
mod question;
mod rank;
mod verify;
#[allow(missing_docs, reason = "exported only through `internal`")]
mod wire;

pub use digest::{Digest, HashFunction, ParseError};
pub use error::VerifyError;
pub use key_range::{KeyPage, KeyRange};
pub use params::{EraParams, InvalidParams, Params, Preset};
pub use query::{Answer, Query, Version};
pub use verify::{verify, verify_key_page, verify_key_range, verify_many};

/// The number of a block.
pub type Height = u64;

/// The longest key, in bytes. The shortest has one.
pub const MAX_KEY_LEN: usize = 1024;

/// The longest value, in bytes. A value may be empty.
pub const MAX_VALUE_LEN: usize = 16 << 20;

/// The most keys in a list that one proof can be about.
pub const MAX_PROOF_KEYS: usize = 1024;

/// What the engine shares with the verifier. Not part of the stable API.
#[doc(hidden)]
pub mod internal {
    pub use crate::encode::{Encoder, Form, Shown};
    pub use crate::era::*;
    pub use crate::hash::*;
    pub use crate::page::{Page, PageAttempt, check_key_range, fit_page};
    pub use crate::params::{bucket_capacity, decode_params, encode_params, era_buckets, era_length};
    pub use crate::pending::Pending;
    pub use crate::question::{MAX_LIST_PROOF_LEN, Question, sorted_keys};
    pub use crate::rank::{MAX_LEVEL, MAX_RANK, rank};
    pub use crate::wire::{Reader, put_varint, shared_prefix};
}

/// Runs the README's example as a test.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
