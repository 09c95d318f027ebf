//! Ethereum execution: the revm database, genesis files, mainnet blocks and the blockchain tests.

#[path = "../common/mod.rs"]
mod common;

#[path = "../../examples/chain.rs"]
mod example;

#[cfg(feature = "cli")]
mod commands;
mod consensus;
mod creation;
mod database;
mod genesis;
mod mainnet;
mod support;
mod writes;

#[test]
fn the_example_chain_runs() {
    example::main().unwrap();
}
