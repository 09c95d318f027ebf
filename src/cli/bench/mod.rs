//! `bench`: measures a workload on an empty store, or compares two results.

mod args;
mod blocks;
#[cfg(feature = "evm")]
mod contract;
mod executor;
mod latency;
mod machine;
mod read_first;
mod reads;
mod report;
mod runs;
mod schedule;
mod timeline;

use clap::{ArgMatches, FromArgMatches};
use serde_json::Value;

use self::executor::{Call, Executor};
use self::latency::HdrLog;
use self::report::compare;
use self::report::html::{self, Page};
use self::runs::Bench;
use super::files::{cannot_write, write_whole};
use super::{Failure, Output, Result, Target, note};

/// Clap cannot derive a command that has either required arguments or a subcommand.
pub(super) enum Args {
    Measure(Box<args::Args>),
    Compare(compare::Args),
}

impl clap::Args for Args {
    fn augment_args(command: clap::Command) -> clap::Command {
        let compare = compare::Args::augment_args(clap::Command::new("compare"));
        args::Args::augment_args(command)
            .subcommand(compare.about("Show two results of `bench --json` side by side"))
            .args_conflicts_with_subcommands(true)
            .subcommand_negates_reqs(true)
            .disable_help_subcommand(true)
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for Args {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        match matches.subcommand() {
            Some((_, compare)) => FromArgMatches::from_arg_matches(compare).map(Self::Compare),
            None => FromArgMatches::from_arg_matches(matches).map(Self::Measure),
        }
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|args| *self = args)
    }
}

pub(super) fn run(args: Args, out: &mut Output) -> Result<()> {
    match args {
        Args::Compare(args) => compare::run(&args, out),
        Args::Measure(args) => match &args.report {
            None => measure(&args, out).map(drop),
            // The file is begun first, so that a wrong path does not cost a whole benchmark.
            Some(path) => write_whole(path, |file| html::write(&Page::of(&measure(&args, out)?), path, file)),
        },
    }
}

/// Prints the result, and returns it.
fn measure(args: &args::Args, out: &mut Output) -> Result<Value> {
    let workload = &args.workload()?;
    let executor = args.evm.then(executor).transpose()?;
    // The log's thread starts before this one is pinned, so that it may run on another CPU.
    let log = args.hdr_log.as_deref().map(HdrLog::create).transpose()?;
    let accept = |target: &dyn Target| {
        require_empty(target)?;
        // The disk is measured after the blocks, which is too late to learn of a wrong path.
        let try_file = |dir| tempfile::tempfile_in(dir).map(drop).map_err(|error| cannot_write(dir, error));
        args.disk_dir.as_deref().map_or(Ok(()), try_file)
    };
    let target = &*args.writer.open(&args.store, accept)?;
    if cfg!(debug_assertions) {
        note("note: this is a debug build, which is many times slower; build with --release");
    }
    let report = Bench { args, workload, target, log: log.as_ref() }.measure(executor)?;
    log.map(HdrLog::finish).transpose()?;
    let result = report.json();
    report.print(&result, out)?;
    Ok(result)
}

fn require_empty(target: &dyn Target) -> Result<()> {
    match target.status()?.height {
        None => Ok(()),
        Some(_) => {
            Err(Failure::bad_input("the store holds blocks, and `bench` would add its own; give it an empty one"))
        }
    }
}

#[cfg(feature = "evm")]
fn executor() -> Result<Box<dyn Executor>> {
    Ok(Box::new(contract::Contract::new()))
}

#[cfg(not(feature = "evm"))]
fn executor() -> Result<Box<dyn Executor>> {
    Err(Failure::bad_input("--evm needs a build with the `evm` feature"))
}
