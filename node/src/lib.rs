//! A reference validator on colestore: a small EVM chain with a fixed set of validators. `README.md` maps its code.
//! This library exists for the binary and its tests, and is not a stable API.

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
