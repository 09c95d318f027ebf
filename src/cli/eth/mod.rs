//! `eth`: loads a genesis file, recomputes Ethereum's state root, and runs recorded blocks and blockchain tests.

mod conformance;
mod state;

use std::path::PathBuf;

use clap::Subcommand;
use serde_json::json;

pub(super) use self::state::with_state;
use super::args;
use super::open::{Access, StoreArgs};
use super::writer::WriterArgs;
use super::{Failure, Output, Result, Target, note};
use crate::Height;
use colestore_evm::{self as evm, Genesis};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Commit a chain's genesis file as the first block, creating a missing store
    #[command(after_help = "Examples:\n  colestore eth genesis state mainnet.json")]
    Genesis {
        #[command(flatten)]
        store: StoreArgs,
        /// A genesis file with an `alloc`, as geth, Besu and reth read it
        file: PathBuf,
        #[command(flatten)]
        writer: WriterArgs,
    },
    /// Print the Ethereum state root, recomputed from a scan
    #[command(after_help = "Examples:\n  colestore eth root state\n  colestore eth root http://127.0.0.1:7600 --at 0")]
    Root {
        #[command(flatten)]
        store: StoreArgs,
        /// As of the end of this block [default: the newest]
        #[arg(long, value_name = "H", value_parser = args::height)]
        at: Option<Height>,
    },
    /// Execute recorded mainnet blocks on temporary stores, and check them against their headers
    #[command(after_help = "Examples:\n  colestore eth replay blocks/7279999 blocks/7280000")]
    Replay {
        /// A directory with block.json and pre_state.json, and if needed bytecodes.json and block_hashes.json
        #[arg(value_name = "BLOCK_DIR", required = true)]
        dirs: Vec<PathBuf>,
    },
    /// Run Ethereum's blockchain tests on temporary stores
    #[command(after_help = "Examples:\n  colestore eth test BlockchainTests/ValidBlocks\n  \
                            colestore eth test ForkStressTest.json --group-size 2 --size-ratio 2 --pruned")]
    Test(conformance::TestArgs),
}

pub(super) fn run(command: Command, out: &mut Output) -> Result<()> {
    match command {
        Command::Genesis { store, file, writer } => genesis(&store, &Genesis::read(file)?, &writer, out),
        Command::Root { store, at } => root(&*store.open(Access::Read)?, at, out),
        Command::Replay { dirs } => conformance::replay(&dirs, out),
        Command::Test(args) => conformance::test(&args, out),
    }
}

fn genesis(store: &StoreArgs, genesis: &Genesis, writer: &WriterArgs, out: &mut Output) -> Result<()> {
    let block = genesis.block();
    let occupied = || Failure::bad_input("the store holds another chain's blocks; load a genesis into an empty one");
    let target = writer.open(store, |target| match target.status()? {
        status if status.height.is_none() => Ok(()),
        status if status.height < Some(block.height()) => Err(occupied()),
        status if status.lowest_read > Some(block.height()) => Err(Failure::bad_input(format_args!(
            "the store holds blocks, but not block {} to compare the file with; load a genesis into an empty one",
            block.height()
        ))),
        // This height is taken, so the commit changes nothing: it only says whether the block is the same.
        _ => target.commit(block).map(|_| note("note: this genesis is already committed; nothing changed")),
    })?;
    let committed = target.commit(block)?;
    let summary = genesis.summary;
    let rows = [
        ("accounts", summary.accounts.to_string()),
        ("balance", format!("{} wei", summary.balance)),
        ("state root", summary.root.to_string()),
        ("height", committed.height.to_string()),
        ("digest", committed.digest.to_string()),
    ];
    out.table(&rows, || {
        json!({
            "accounts": summary.accounts,
            "balance_wei": summary.balance.to_string(),
            "state_root": summary.root.to_string(),
            "height": committed.height,
            "digest": committed.digest.to_string(),
        })
    })
}

fn root(target: &dyn Target, at: Option<Height>, out: &mut Output) -> Result<()> {
    // A stated height keeps the scans on one block while a server commits more.
    let height = at.or(target.status()?.height);
    let summary = with_state(target, height, |state| Ok(evm::summarise(state)?))?;
    if summary.accounts == 0 {
        note("note: the store holds no Ethereum accounts, so this is the root of the empty state");
    }
    out.result(summary.root, || {
        json!({
            "accounts": summary.accounts,
            "balance_wei": summary.balance.to_string(),
            "state_root": summary.root.to_string(),
            "height": height,
        })
    })
}

impl From<evm::Error> for Failure {
    fn from(error: evm::Error) -> Self {
        match error {
            evm::Error::Store(error) => error.into(),
            other => Self::bad_input(other),
        }
    }
}
