//! The `transfers` program: runs a validator of the example chain, or compares the stores.

use clap::Parser;
use tracing_subscriber::EnvFilter;
use transfers::tools::{compare, run};

#[cfg(feature = "compare")]
#[global_allocator]
static ALLOCATOR: commonware_allocator::mimalloc::MiMalloc =
    commonware_allocator::mimalloc::MiMalloc::new(commonware_allocator::mimalloc::Config::DEFAULT);

/// An example chain on Commonware, with colestore or QMDB as its store
#[derive(Parser)]
enum Command {
    /// Runs one validator, and prints a line for each final block
    Run(run::Flags),
    /// Runs the chain on each store, and prints a table
    Compare(compare::Flags),
}

fn main() -> anyhow::Result<()> {
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new("error,colestore=info"));
    tracing_subscriber::fmt().with_env_filter(filter).with_ansi(false).with_writer(std::io::stderr).init();
    match Command::parse() {
        Command::Run(flags) => run::run(&flags),
        Command::Compare(flags) => compare::compare(&flags),
    }
}
