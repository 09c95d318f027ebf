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
//!
//! These are its calls to the store, which `docs/chain.md` explains. A block executes on its parent's proposal while
//! that parent becomes durable.
//!
//! | When | Call | File |
//! |---|---|---|
//! | A block is executed | `evm::Database` on `ProposalTree::get(parent)`, and its `prefetch` | `chain/execution.rs` |
//! | A leader fills in `stateRoot`, or a voter checks it | `ProposalTree::propose`, then `insert` | `chain/builder.rs`, `chain/mod.rs` |
//! | A block is final | `ProposalTree::commit` | `chain/mod.rs` |
//! | A client reads past state | `Snapshot::at` | `rpc/state.rs` |
//! | A client asks for a proof | `Store::snapshot_at`, `evm::prove_account` | `rpc/proof.rs` |
//! | It starts | `Server::start_embedded` | `commands/run.rs` |
//! | Its state is lost, or too old | `SnapshotSource::restore` | `sync.rs` |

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
