//! Ethereum execution on colestore, with revm. It is not a stable API: `colestore::evm` re-exports the public parts.
//!
//! The public modules other than `layout` are for the command line and the `colestore-ethtest` crate. Each module
//! uses only those below it.
//!
//! | Module | Job |
//! |---|---|
//! | `database`, `proof` | revm's view of the store; proofs of accounts and slots |
//! | `changes`, `code_cache`, `eip7610` | A block's changes to one account; analysed code; the check for storage on creation |
//! | `genesis`, `state_file`, `dump` | Reads a first state, as one block or as several; writes a state |
//! | `alloc`, `stated` | Reads a map of accounts; checks the hashes that a dump gives for one |
//! | `json`, `json_syntax`, `scalar` | JSON with errors that name their place; numbers and hex |
//! | `root`, `trie` | Ethereum's state root |
//! | `source`, `layout`, `error` | Typed reads; the keys and values; the error type |

#![forbid(unsafe_code)]

pub mod alloc;
mod changes;
mod code_cache;
pub mod database;
mod dump;
mod eip7610;
mod error;
mod genesis;
pub mod json;
mod json_syntax;
pub mod layout;
mod proof;
mod root;
pub mod scalar;
pub mod source;
mod state_file;
mod stated;
mod trie;

pub use code_cache::CodeCache;
pub use database::Database;
pub use dump::write_dump;
pub use eip7610::{Eip7610Journal, HasStorage, with_eip7610};
pub use error::{Error, Result};
pub use genesis::Genesis;
pub use proof::{prove_account, prove_slot, verify_account, verify_slot};
pub use revm;
pub use root::state_root;
pub use root::{Summary, summarise};
pub use source::{Source, Visit};
pub use state_file::{ChainSettings, StateFile};
