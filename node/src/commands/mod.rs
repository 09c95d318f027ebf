//! The command line.

mod devnet;
mod files;
mod genesis;
mod init;
mod load;
mod run;
mod token;

use std::io::{IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use tracing_subscriber::EnvFilter;

/// A reference validator on colestore: Commonware consensus, revm and Ethereum JSON-RPC.
#[derive(Parser)]
#[command(name = "colestore-node", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Writes keys, settings and the first state to DIR/0, DIR/1 and so on
    Init {
        dir: PathBuf,
        #[command(flatten)]
        flags: init::Flags,
    },
    /// Runs one validator
    Run(run::Flags),
    /// Does `init` if DIR is new, and runs each validator as a process
    Devnet {
        dir: PathBuf,
        #[command(flatten)]
        flags: init::Flags,
    },
    /// Sends transfers and token transfers from the test accounts, and times them
    Load(load::Flags),
}

pub fn main() -> ExitCode {
    let command = Cli::parse().command;
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| "warn,colestore_node=info".into());
    let colours = std::io::stderr().is_terminal();
    tracing_subscriber::fmt()
        .log_internal_errors(false)
        .with_env_filter(filter)
        .with_ansi(colours)
        .with_writer(std::io::stderr)
        .init();

    let outcome = match command {
        Command::Init { dir, flags } => init::init(&dir, &flags),
        Command::Run(flags) => run::run(&flags),
        Command::Devnet { dir, flags } => devnet::devnet(&dir, &flags),
        Command::Load(flags) => load::load(&flags),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    report(&error);
    ExitCode::FAILURE
}

/// Unlike `eprintln`, this does not panic if the log is on a full disk.
fn report(error: &anyhow::Error) {
    drop(writeln!(std::io::stderr(), "error: {error:#}"));
}

/// Completes at `SIGINT` or `SIGTERM`.
fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
