//! The `colestore` command: its arguments, and which file runs each command.
//!
//! Results go to stdout and everything else to stderr. Names, outputs and exit codes are promises to scripts.
//!
//! | Folder | Job |
//! |---|---|
//! | `admin` | Commands that create, describe, check, compare and maintain a store |
//! | `query` | Commands that read keys, blocks and proofs |
//! | `transfer` | Commands that move blocks and states in and out, and their file formats |
//! | `serve`, `backup`, `bench`, `eth` | The commands with those names |
//! | `target` | The `STORE` argument: a directory or a server |
//! | `args`, `files`, `output` | Shared flags; writing a file whole; results, progress and exit codes |

mod admin;
mod args;
#[cfg(feature = "backup")]
mod backup;
mod bench;
#[cfg(feature = "evm")]
mod eth;
mod files;
mod output;
mod query;
#[cfg(feature = "server")]
mod serve;
mod target;
mod transfer;

use std::io::{self, Write};
use std::process::ExitCode;
use std::thread;

use admin::{compare, retention, status, usage};
use clap::{CommandFactory, Parser, Subcommand};
use output::error::{Exit, Failure, Result};
use output::{Output, note};
#[cfg(feature = "server")]
use query::watch;
use query::{diff, proofs, read};
use target::Target;
pub use transfer::blockfile::fuzz_block_file;
use transfer::{export, import, snapshot};

const AFTER_HELP: &str = "\
STORE is a directory, or the URL of a running server. A key that starts with 0x is hex; any other is text.

Examples:
  colestore import state blocks.jsonl
  colestore get state alice --text
  colestore prove state alice --out alice.proof
  colestore help import

Exit codes:
  0  done
  1  the answer is no: key absent, proof rejected, damage found, stores differ, test failed
  2  bad arguments or input
  3  that height is pruned or not yet committed
  4  the store or server failed";

/// A durable, authenticated state store for blockchain validators.
#[derive(Parser)]
#[command(name = "colestore", version, after_help = AFTER_HELP, max_term_width = 120)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    /// Print each result as one line of JSON
    #[arg(long, global = true, help_heading = "Output")]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Create an empty store with the given consensus parameters
    Init(admin::InitArgs),
    /// Commit the blocks of JSON or CSV files
    Import(import::Args),
    /// Print a state, or a range of blocks, as a block file that `import` reads
    Export(export::Args),
    /// Show the newest block, the reachable heights and the use of disk
    Status(status::Args),
    /// Print a block's digest
    Digest(read::DigestArgs),
    /// Print a key's value
    Get(read::GetArgs),
    /// Print live keys and their values, in order
    Scan(read::ScanArgs),
    /// Print a key's versions, oldest first
    History(read::HistoryArgs),
    /// Print the keys whose values differ between two heights
    Diff(diff::Args),
    /// Write a proof of the values or the history of a key, a list of keys or a range of keys
    Prove(proofs::ProveArgs),
    /// Check a proof against a digest, without a store
    Verify(proofs::VerifyArgs),
    /// Keep only the last blocks' history, and free the space now
    Prune(retention::PruneArgs),
    /// Set how much history is kept from now on
    Retention(retention::SetArgs),
    /// Undo every block above a height
    Rewind(admin::RewindArgs),
    /// Read and re-hash a whole store, and name any damage
    Check(admin::CheckArgs),
    /// Say whether two stores have the same digests, and if not, since when and why
    Compare(compare::Args),
    /// Show which prefixes fill the store
    Usage(usage::Args),
    /// Serve a store over gRPC, with metrics
    #[cfg(feature = "server")]
    Serve(Box<serve::Args>),
    /// Print a line for each commit and rewind of a server
    #[cfg(feature = "server")]
    Watch(watch::Args),
    /// Write a store to one file, or make a new store from such a file or a server
    #[command(subcommand)]
    Snapshot(snapshot::Command),
    /// Keep full snapshots and the blocks since in a directory or an S3 bucket, and restore any of their heights
    #[cfg(feature = "backup")]
    #[command(subcommand)]
    Backup(backup::Command),
    /// Measure a workload on an empty store
    Bench(Box<bench::Args>),
    /// Load, read and dump Ethereum state, recompute its root, replay blocks and run Ethereum's tests
    #[cfg(feature = "evm")]
    #[command(subcommand)]
    Eth(Box<eth::Command>),
    /// Print a shell's completion script
    #[command(after_help = "Examples:\n  source <(colestore completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

/// Runs the command line of this process. Not part of the stable API.
pub fn cli_main() -> ExitCode {
    let cli = Cli::parse();
    let mut out = Output::new(cli.json);
    let outcome = run(cli.command, &mut out);
    match outcome.and(out.flush()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            match failure.exit {
                _ if failure.message.is_empty() => {}
                Exit::Done | Exit::No => note(&failure),
                _ => note(format_args!("error: {failure}")),
            }
            ExitCode::from(failure.exit as u8)
        }
    }
}

fn run(command: Command, out: &mut Output) -> Result<()> {
    match command {
        Command::Init(args) => admin::init(args, out),
        Command::Import(args) => on_own_thread(|| import::run(args, out)),
        Command::Export(args) => export::run(&args, out),
        Command::Status(args) => status::run(args, out),
        Command::Digest(args) => read::digest(args, out),
        Command::Get(args) => read::get(args, out),
        Command::Scan(args) => read::scan(args, out),
        Command::History(args) => read::history(args, out),
        Command::Diff(args) => diff::run(args, out),
        Command::Prove(args) => proofs::prove(args, out),
        Command::Verify(args) => proofs::verify(args, out),
        Command::Prune(args) => retention::prune(args, out),
        Command::Retention(args) => retention::set(args, out),
        Command::Rewind(args) => admin::rewind(args, out),
        Command::Check(args) => admin::check(args, out),
        Command::Compare(args) => compare::run(args, out),
        Command::Usage(args) => usage::run(args, out),
        #[cfg(feature = "server")]
        Command::Serve(args) => serve::run(*args, out),
        #[cfg(feature = "server")]
        Command::Watch(args) => watch::run(args, out),
        Command::Snapshot(command) => snapshot::run(command, out),
        #[cfg(feature = "backup")]
        Command::Backup(command) => backup::run(command, out),
        Command::Bench(args) => on_own_thread(|| bench::run(*args, out)),
        #[cfg(feature = "evm")]
        Command::Eth(command) => on_own_thread(|| eth::run(*command, out)),
        Command::Completions { shell } => completions(shell),
    }
}

/// Runs a command that pins its thread. The main thread must stay unpinned, because the store reads that thread's
/// affinity to learn which CPUs the process may use.
fn on_own_thread(command: impl FnOnce() -> Result<()> + Send) -> Result<()> {
    thread::scope(|scope| {
        let builder = thread::Builder::new().name("commit".to_owned());
        let thread = builder.spawn_scoped(scope, command).map_err(Failure::failed)?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

fn completions(shell: clap_complete::Shell) -> Result<()> {
    // The generator panics if its writer fails, as a closed pipe does.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "colestore", &mut script);
    io::stdout().write_all(&script).map_err(Failure::of_stdout)
}
