//! `backup create`, `restore`, `list`, `verify` and `prune`.

mod report;
mod source;

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use colestore_backup::{self as backup, Environment, Error, Event, Settings};
use indicatif::ProgressBar;

use crate::cli::files::interrupt::SignalGuard;
use crate::cli::output::progress::{byte_progress, set_byte_total};
use crate::cli::target::open::{Access, IoArgs, StoreArgs, as_url, require_directory};
use crate::cli::transfer::snapshot::print_restored;
use crate::cli::{Exit, Failure, Output, Result, note};
use crate::{Cancellation, Digest, Height, Options, RestoreTarget};

#[derive(clap::Subcommand)]
pub(in crate::cli) enum Command {
    /// Add what a target lacks: the blocks since the last backup, and a full snapshot if one is due
    Create(CreateArgs),
    /// Make a new store at any height that the backups cover, re-hashing all of it against a digest
    Restore(RestoreArgs),
    /// Print the heights that the backups cover, and their full snapshots
    List(ListArgs),
    /// Fetch every object, and name those that are missing or damaged
    Verify(VerifyArgs),
    /// Drop all but the last full snapshots and the blocks that follow them
    Prune(PruneArgs),
}

#[derive(clap::Args)]
#[command(after_help = "S3's keys, region and endpoint come from the usual AWS variables and files.\n\n\
    Examples:\n  colestore backup create state backups\n  \
    colestore backup create http://127.0.0.1:7600 s3://my-bucket/mainnet --full")]
pub(in crate::cli) struct CreateArgs {
    #[command(flatten)]
    store: StoreArgs,
    /// A directory, or s3://BUCKET/PREFIX
    target: PathBuf,
    /// Take a full snapshot even if none is due
    #[arg(long)]
    full: bool,
    /// Go on after a very deep fork, or after a gap or a fork that another store meets
    #[arg(long)]
    force: bool,
    /// What the target calls this store [default: the host's name, and the store's path or URL]
    #[arg(long)]
    name: Option<String>,
}

#[derive(clap::Args)]
#[command(after_help = "Exits with 1, and leaves no store, if the backup is damaged or has another digest.\n\
    After a kill or a failure, the same command goes on where it stopped.\n\n\
    Examples:\n  colestore backup restore backups copy --digest $DIGEST\n  \
    colestore backup restore s3://my-bucket/mainnet copy --digest $DIGEST --at 1000")]
pub(in crate::cli) struct RestoreArgs {
    /// A directory, s3://BUCKET/PREFIX, or the http(s) URL of the same files
    target: PathBuf,
    /// A directory that is missing or empty
    dir: PathBuf,
    /// The digest that you trust
    #[arg(long, value_name = "D")]
    digest: Digest,
    /// That digest's height [default: looked for among the snapshots and the newest blocks]
    #[arg(long, value_name = "H")]
    at: Option<Height>,
    #[command(flatten)]
    io: IoArgs,
}

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  colestore backup list s3://my-bucket/mainnet")]
pub(in crate::cli) struct ListArgs {
    /// A directory, s3://BUCKET/PREFIX, or the http(s) URL of the same files
    target: PathBuf,
}

#[derive(clap::Args)]
#[command(after_help = "Exits with 1 for damage. Only a restore shows that the backups lead to a digest.\n\n\
    Examples:\n  colestore backup verify s3://my-bucket/mainnet")]
pub(in crate::cli) struct VerifyArgs {
    /// A directory, s3://BUCKET/PREFIX, or the http(s) URL of the same files
    target: PathBuf,
}

#[derive(clap::Args)]
#[command(after_help = "It may run while a server is backing up.\n\n\
    Examples:\n  colestore backup prune s3://my-bucket/mainnet --keep 2")]
pub(in crate::cli) struct PruneArgs {
    /// A directory, or s3://BUCKET/PREFIX
    target: PathBuf,
    /// How many full snapshots to keep, at least one
    #[arg(long, value_name = "N")]
    keep: NonZeroUsize,
}

pub(in crate::cli) fn run(command: Command, out: &mut Output) -> Result<()> {
    match command {
        Command::Create(args) => create(args, out),
        Command::Restore(args) => restore(args, out),
        Command::List(args) => report::listing(&on_target(&args.target, byte_progress(None), backup::list)?, out),
        Command::Verify(args) => report::verified(&on_target(&args.target, byte_progress(None), backup::verify)?, out),
        Command::Prune(args) => {
            let pruned = on_target(&args.target, byte_progress(None), |target| backup::prune(target, args.keep))?;
            report::pruned(&pruned, out)
        }
    }
}

/// Does some work on a target, with its notes and its progress on stderr. A signal lets the work tidy up first.
fn on_target<T>(
    location: &Path,
    bar: ProgressBar,
    work: impl FnOnce(&backup::Target) -> backup::Result<T>,
) -> Result<T> {
    let cancellation = Cancellation::new();
    let target = backup::Target::new(location, &Environment::of_process())?.cancellation(&cancellation);
    let target = target.observer(move |event| match event {
        Event::Progress { done, total } => {
            total.into_iter().for_each(|total| set_byte_total(&bar, total));
            bar.set_position(done);
        }
        Event::Retrying(cause) => bar.suspend(|| note(format_args!("note: trying again: {cause}"))),
        Event::Note(message) => bar.suspend(|| note(format_args!("note: {message}"))),
    });
    let _on_signal = SignalGuard::cancelling(&cancellation);
    Ok(work(&target)?)
}

fn create(args: CreateArgs, out: &mut Output) -> Result<()> {
    let location = &args.store.store;
    let url = as_url(location);
    let source = source::of(args.store.open(Access::Read)?);
    let name = args.name.unwrap_or_else(|| url.map_or_else(|| backup::name_of_dir(location), backup::name_of_url));
    let settings = Settings { full: args.full, force: args.force, ..Settings::new(name) };
    // The download of a server's snapshot draws a bar of its own.
    let bar = if url.is_some() { ProgressBar::hidden() } else { byte_progress(None) };
    report::created(&on_target(&args.target, bar, |target| backup::create(source, target, &settings))?, out)
}

fn restore(args: RestoreArgs, out: &mut Output) -> Result<()> {
    require_directory(&args.dir, "backup restore")?;
    let options = args.io.apply(Options::new());
    let store = on_target(&args.target, byte_progress(None), |target| {
        let trusted = args.at.into_iter().fold(RestoreTarget::new(args.digest), RestoreTarget::height);
        backup::restore(target, &options, &args.dir, &trusted)
    })?;
    print_restored(&store, out)
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let exit = match error {
            Error::Store(error) => return error.into(),
            Error::Rejected(_) | Error::Damaged { .. } => Exit::No,
            Error::InvalidInput(_) | Error::InUse(_) | Error::OtherChain(_) => Exit::BadInput,
            Error::NotCovered(_) => Exit::NoSuchHeight,
            Error::NewerFormat { .. } | Error::Unavailable(_) | Error::Moved(_) | Error::Cancelled => Exit::Failed,
        };
        Self::new(exit, error)
    }
}
