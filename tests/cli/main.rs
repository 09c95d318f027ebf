//! Drives the real binary as users and their scripts do.

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/process.rs"]
mod process;

mod bad_input;
mod bench;
mod bench_results;
mod commands;
mod compare;
mod export;
mod failures;
mod file_variants;
mod key_ranges;
mod mainnet;
mod manual;
mod misreads;
mod ownership;
mod presets;
mod proofs;
mod sandbox;
