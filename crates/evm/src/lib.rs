//! Ethereum execution on colestore, with revm. It is not a stable API: `colestore::evm` re-exports the public parts.
//!
//! The public modules other than `layout` are for the command line and the `colestore-ethtest` crate.

#![forbid(unsafe_code)]

pub mod alloc;
mod changes;
mod code_cache;
pub mod database;
mod eip7610;
mod error;
mod genesis;
pub mod json;
pub mod layout;
mod proof;
mod root;
pub mod scalar;
pub mod source;
mod trie;

pub use code_cache::CodeCache;
pub use database::Database;
pub use eip7610::{Eip7610Journal, HasStorage, with_eip7610};
pub use error::{Error, Result};
pub use genesis::Genesis;
pub use proof::{prove_account, prove_slot, verify_account, verify_slot};
pub use revm;
pub use root::state_root;
pub use root::{Summary, summarise};
pub use source::{Source, Visit};
