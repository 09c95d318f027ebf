//! `eth`: loads, reads and dumps Ethereum state, and runs recorded blocks and blockchain tests.

mod conformance;
mod genesis;
mod read;
mod state;

use clap::Subcommand;
use colestore_evm as evm;

pub(super) use self::state::with_state;
use super::{Failure, Output, Result};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Commit a genesis file, a chainspec or a state dump as a store's first state, creating a missing store
    Genesis(genesis::Args),
    /// Print the Ethereum state root, recomputed from a scan
    #[command(after_help = "Examples:\n  colestore eth root state\n  colestore eth root http://127.0.0.1:7600 --at 0")]
    Root(read::StateArgs),
    /// Print an account's balance, nonce and code hash, or one of its slots
    Account(read::AccountArgs),
    /// Print the state as `geth dump --iterative` does: its root, then one account a line
    #[command(after_help = "Examples:\n  colestore eth dump state | zstd > state.jsonl.zst\n  \
                            colestore eth dump state --at 100 | colestore eth genesis copy - --height 100")]
    Dump(read::StateArgs),
    /// Execute recorded mainnet blocks on temporary stores, and check them against their headers
    #[command(after_help = "Examples:\n  colestore eth replay blocks/7279999 blocks/7280000")]
    Replay(conformance::ReplayArgs),
    /// Run Ethereum's blockchain tests on temporary stores
    #[command(after_help = "Examples:\n  colestore eth test BlockchainTests/ValidBlocks\n  \
                            colestore eth test ForkStressTest.json --group-size 2 --size-ratio 2 --pruned")]
    Test(conformance::TestArgs),
}

pub(super) fn run(command: Command, out: &mut Output) -> Result<()> {
    match command {
        Command::Genesis(args) => genesis::run(&args, out),
        Command::Root(args) => read::root(&args, out),
        Command::Account(args) => read::account(&args, out),
        Command::Dump(args) => read::dump(&args, out),
        Command::Replay(args) => conformance::replay(&args, out),
        Command::Test(args) => conformance::test(&args, out),
    }
}

impl From<evm::Error> for Failure {
    fn from(error: evm::Error) -> Self {
        match error {
            evm::Error::Store(error) => error.into(),
            other => Self::bad_input(other),
        }
    }
}
