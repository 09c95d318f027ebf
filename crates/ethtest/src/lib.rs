//! Runs recorded mainnet blocks and Ethereum's blockchain tests on a store, for `colestore eth`, the tests and the
//! benchmark. It is not part of the stable API: a chain brings its own block rules.
//!
//! Each module uses only those below it.
//!
//! | Module | Job |
//! |---|---|
//! | `recording` | Reads and replays one mainnet block |
//! | `runner`, `case` | Runs a blockchain test; reads its file |
//! | `execute`, `block_tree` | Executes one block; chooses the head among branches |
//! | `block`, `state` | An Ethereum block; a state held in memory |
//! | `fork`, `fault` | Each fork's rules; why something did not pass |

#![forbid(unsafe_code)]

mod block;
mod block_tree;
mod case;
mod execute;
mod fault;
mod fork;
mod recording;
mod runner;
mod state;

pub use block::EthBlock;
pub use case::{Case, Entry, read_cases};
pub use execute::{Receipts, execute};
pub use fault::Fault;
pub use fork::Fork;
pub use recording::Recording;
pub use runner::Report;
