//! `eth genesis`: commits a first state, as one block or as several.
//!
//! The file is read and checked whole before the store is opened. Blocks that the store already has are compared with
//! the file's, so running the command again resumes an interrupted load, and changes nothing after a finished one.

use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;

use colestore_evm::StateFile;
use serde_json::json;

use super::state::with_state;
use crate::Height;
use crate::cli::files::{cannot_read, is_standard_stream};
use crate::cli::output::progress::{block_progress, byte_progress};
use crate::cli::target::open::StoreArgs;
use crate::cli::target::writer::WriterArgs;
use crate::cli::{Failure, Output, Result, Target, args, note};

#[derive(clap::Args)]
#[command(after_help = "A dump with one account a line may have any size. A large one is sorted under TMPDIR, and \
    takes several blocks.\n\nExamples:\n  colestore eth genesis state mainnet.json\n  \
    geth dump --iterative 20000000 | colestore eth genesis state - --height 20000000")]
pub(in crate::cli) struct Args {
    #[command(flatten)]
    store: StoreArgs,
    /// A genesis file, a chainspec, a state from geth, anvil or forge, or - for stdin
    file: PathBuf,
    /// The height at which the state is whole [default: the file's own, or else the lowest possible]
    #[arg(long, value_name = "H", value_parser = args::height)]
    height: Option<Height>,
    /// Load the accounts with a warning, even if the file states a state root that is not theirs
    #[arg(long)]
    ignore_root: bool,
    #[command(flatten)]
    writer: WriterArgs,
}

pub(super) fn run(args: &Args, out: &mut Output) -> Result<()> {
    let mut file = read(args)?;
    file.warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
    let target = args.writer.open(&args.store, |target| compare_with_store(&mut file, target))?;

    let last = *file.heights.end();
    let tip = target.status()?.height;
    let mut digest = None;
    if tip < Some(last) {
        let progress = block_progress("committing", last - file.heights.start() + 1);
        file.visit_blocks(|block| {
            if Some(block.height()) > tip {
                digest = Some(target.commit(block)?.digest);
            }
            progress.inc(1);
            Ok::<_, Failure>(())
        })?;
    } else {
        note("note: this genesis is already committed; nothing changed");
    }
    let digest = digest.map_or_else(|| target.block(last).map(|block| block.digest), Ok)?;
    if *file.heights.start() < last {
        target.wait_for_merges()?;
    }

    let summary = file.summary;
    let rows = [
        ("accounts", summary.accounts.to_string()),
        ("balance", format!("{} wei", summary.balance)),
        ("state root", summary.root.to_string()),
        ("height", last.to_string()),
        ("digest", digest.to_string()),
    ];
    out.table(&rows, || {
        json!({
            "accounts": summary.accounts,
            "balance_wei": summary.balance.to_string(),
            "state_root": summary.root.to_string(),
            "height": last,
            "digest": digest.to_string(),
        })
    })
}

fn read(args: &Args) -> Result<StateFile> {
    let path = &args.file;
    if is_standard_stream(path) {
        return read_from(args, "stdin", io::stdin(), None);
    }
    let file = File::open(path).map_err(|error| cannot_read(path, error))?;
    let len = file.metadata().ok().filter(|metadata| metadata.is_file()).map(|metadata| metadata.len());
    read_from(args, &path.to_string_lossy(), file, len)
}

fn read_from(args: &Args, name: &str, input: impl Read + Send, len: Option<u64>) -> Result<StateFile> {
    let read = if args.ignore_root { StateFile::read_ignoring_root } else { StateFile::read };
    Ok(read(name, byte_progress(len).wrap_read(input), len, args.height)?)
}

/// Fails unless the store is empty, or has the same blocks as the file at all the heights that both have.
fn compare_with_store(file: &mut StateFile, target: &dyn Target) -> Result<()> {
    let status = target.status()?;
    let (Some(lowest), Some(tip)) = (status.lowest_read, status.height) else { return Ok(()) };
    let first = *file.heights.start();
    if tip < first {
        return Err(Failure::bad_input("the store holds another chain's blocks; load a genesis into an empty one"));
    }
    // If the first blocks are pruned, the mark of the unfinished load still tells whose they were.
    let is_resumed = || with_state(target, Some(tip), |state| Ok(file.is_partly_loaded_in(state)?));
    if lowest > first && !(tip < *file.heights.end() && is_resumed()?) {
        return Err(Failure::bad_input(format_args!(
            "the store holds blocks, but not block {first} to compare the file with; load a genesis into an empty one"
        )));
    }
    // Committing at a height that is taken changes nothing: it only says whether the block is the same.
    file.visit_blocks(|block| match (lowest..=tip).contains(&block.height()) {
        true => target.commit(block).map(drop),
        false => Ok(()),
    })
}
