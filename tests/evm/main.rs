//! Ethereum execution: the revm database, genesis files, mainnet blocks and the blockchain tests.

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/process.rs"]
mod process;

#[path = "../../examples/chain.rs"]
mod example;

#[cfg(feature = "cli")]
mod commands;
mod consensus;
mod creation;
mod database;
#[cfg(feature = "cli")]
mod dumps;
mod genesis;
mod mainnet;
mod prefetch;
#[cfg(feature = "cli")]
#[allow(dead_code, reason = "shared with the command line's tests")]
#[path = "../cli/sandbox.rs"]
mod sandbox;
mod support;
mod writes;

#[test]
fn the_example_chain_runs() {
    example::main().unwrap();
}
