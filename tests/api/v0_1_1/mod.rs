//! The documented items that release 0.1.1 added.

mod chain;
#[cfg(feature = "evm")]
mod evm;
mod proof;
#[cfg(feature = "server")]
mod server;
mod store;
