//! A reference validator on colestore: a small EVM chain with a fixed set of validators. `docs/node.md` is the guide.
//!
//! This library exists for the binary and its tests, and is not a stable API. Each module uses only those below it.
//!
//! | Module | Job |
//! |---|---|
//! | `commands` | `init`, `run`, `devnet` and `load` |
//! | `sync` | Restores the state from a peer, against a certificate |
//! | `rpc` | Ethereum's JSON-RPC, and proofs |
//! | `consensus` | Connects Commonware's network and consensus to the chain |
//! | `config`, `origin` | A validator's files; the pages that may call it |
//! | `chain` | Blocks, their execution, the pool, and every write to the store |
//! | `client`, `wallet`, `values` | Calls a node; signs with the public test keys; reads settings |

#![forbid(unsafe_code)]

pub mod chain;
pub mod client;
pub mod commands;
pub mod config;
pub mod consensus;
mod origin;
pub mod rpc;
mod sync;
mod values;
pub mod wallet;
