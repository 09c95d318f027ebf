//! `snapshot create`, `snapshot restore` and `snapshot inspect`.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use colestore_text::Size;
use serde_json::json;

use crate::cli::admin::retention::{describe_retention, kept_blocks};
use crate::cli::args::params::{params_json, params_rows};
use crate::cli::files::interrupt::{CancellableReader, SignalGuard};
use crate::cli::files::{cannot_read, is_standard_stream, write_stdout, write_whole};
use crate::cli::output::print_block;
use crate::cli::output::progress::byte_progress;
use crate::cli::target::open::{
    Access, IoArgs, ServerArgs, StoreArgs, as_url, location, report_notices, require_directory,
};
use crate::cli::{Exit, Failure, Output, Result, note};
use crate::{Cancellation, Digest, Height, Options, RestoreTarget, Retention, SnapshotInfo, Store};

#[derive(clap::Subcommand)]
pub(in crate::cli) enum Command {
    /// Write a snapshot of the newest block or a recent one, while a server goes on committing
    Create(CreateArgs),
    /// Make a new store from a snapshot or a server, re-hashing all of it against a digest
    Restore(RestoreArgs),
    /// Print the height, digest, parameters and size that a snapshot file states
    Inspect(InspectArgs),
}

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  colestore snapshot create state state.snapshot\n  \
    colestore snapshot create http://127.0.0.1:7600 state.snapshot --at 1000")]
pub(in crate::cli) struct CreateArgs {
    #[command(flatten)]
    store: StoreArgs,
    /// The file to write, which appears only when it is complete, or - for stdout
    out: PathBuf,
    /// A block in the reorg window [default: the newest]
    #[arg(long, value_name = "H")]
    at: Option<Height>,
}

#[derive(clap::Args)]
#[command(after_help = "Exits with 1, and leaves no store, if the snapshot is altered or has another digest.\n\
    A download that breaks goes on where it stopped.\n\n\
    Examples:\n  colestore snapshot restore state.snapshot copy --digest $DIGEST\n  \
    colestore snapshot restore http://127.0.0.1:7600 copy --digest $DIGEST --at 1000")]
pub(in crate::cli) struct RestoreArgs {
    /// A snapshot file, - for stdin, or the URL of a running server
    #[arg(value_name = "IN", value_parser = location())]
    input: PathBuf,
    /// A directory that is missing or empty
    dir: PathBuf,
    /// The digest that you trust
    #[arg(long, value_name = "D")]
    digest: Digest,
    /// That digest's height. A server is asked for this block, and a file must hold it [default: the newest]
    #[arg(long, value_name = "H")]
    at: Option<Height>,
    #[command(flatten)]
    io: IoArgs,
    #[command(flatten)]
    server: ServerArgs,
}

#[derive(clap::Args)]
#[command(after_help = "Reads only the head of the file. Only a restore shows that the rest agrees with it.\n\n\
    Examples:\n  colestore snapshot inspect state.snapshot")]
pub(in crate::cli) struct InspectArgs {
    /// A snapshot file, or - for stdin
    file: PathBuf,
}

pub(in crate::cli) fn run(command: Command, out: &mut Output) -> Result<()> {
    match command {
        Command::Create(args) => create(args, out),
        Command::Restore(args) => restore(args, out),
        Command::Inspect(args) => inspect(&args.file, out),
    }
}

fn create(args: CreateArgs, out: &mut Output) -> Result<()> {
    let target = args.store.open(Access::Read)?;
    let export = |output: &mut dyn Write| target.export(args.at, output);
    if is_standard_stream(&args.out) {
        let block = write_stdout(export)?;
        note(format_args!("height {}, digest {}", block.height, block.digest));
        return Ok(());
    }
    if args.out.is_file() {
        note(format_args!("warning: {} exists, and is replaced once the snapshot is complete", args.out.display()));
    }
    let block = write_whole(&args.out, export)?;
    print_block(out, Some(block.height), block.digest)
}

fn restore(args: RestoreArgs, out: &mut Output) -> Result<()> {
    require_directory(&args.dir, "snapshot restore")?;
    let store = match as_url(&args.input) {
        Some(url) => args.restore_from_server(url).map_err(|failure| args.with_hint(failure))?,
        None => args.restore_from_file()?,
    };
    print_restored(&store, out)
}

/// Prints a new store's block, with notes on what no digest vouches for.
pub(in crate::cli) fn print_restored(store: &Store, out: &mut Output) -> Result<()> {
    report_notices(store);
    let status = store.status();
    if status.retention != Retention::Archive {
        let retention = describe_retention(status.retention);
        note(format_args!("note: like the snapshot's store, this one keeps only {retention}"));
    }
    // No digest covers these, so they are the sender's choice.
    note(format_args!(
        "note: like the snapshot's store, this one has a reorg window of {} blocks",
        status.reorg_window
    ));
    if let (Some(read), Some(rewind)) = (status.lowest_read, status.lowest_rewind) {
        note(format_args!("note: its reads reach back to block {read}, and its rewinds to block {rewind}"));
    }
    let newest = store.snapshot();
    print_block(out, newest.height(), newest.digest())
}

impl RestoreArgs {
    fn restore_from_file(&self) -> Result<Store> {
        let (input, len) = open_input(&self.input)?;
        let cancellation = Cancellation::new();
        let input = CancellableReader::new(input, &cancellation).map_err(Failure::failed)?;
        let target = RestoreTarget::new(self.digest).cancellation(&cancellation);
        let target = self.at.into_iter().fold(target, RestoreTarget::height);
        let _on_signal = SignalGuard::cancelling(&cancellation);
        let input = byte_progress(len).wrap_read(input);
        Ok(self.io.apply(Options::new()).restore_to(input, &self.dir, &target)?)
    }

    #[cfg(feature = "server")]
    fn restore_from_server(&self, url: &str) -> Result<Store> {
        let server = self.server.remote(url)?;
        let cancellation = Cancellation::new();
        let _on_signal = SignalGuard::cancelling(&cancellation);
        server.restore(&self.io.apply(Options::new()), &self.dir, self.digest, self.at, &cancellation)
    }

    #[cfg(not(feature = "server"))]
    fn restore_from_server(&self, url: &str) -> Result<Store> {
        self.server.connect(url).and(Err(Failure::failed("this build lacks the `server` feature")))
    }

    /// The usual reason for a server's other digest is that it has committed more blocks.
    fn with_hint(&self, mut failure: Failure) -> Failure {
        if self.at.is_none() && failure.exit == Exit::No && failure.message.contains("not the trusted") {
            failure.message.push_str("; if the server has moved on, give your digest's height with --at");
        }
        failure
    }
}

fn inspect(path: &Path, out: &mut Output) -> Result<()> {
    if let Some(url) = as_url(path) {
        return Err(Failure::bad_input(format_args!("`snapshot inspect` needs a file, but {url} is a URL")));
    }
    let (input, len) = open_input(path)?;
    let info = SnapshotInfo::read(input)?;
    if let Some(len) = len.filter(|&len| len != info.bytes) {
        note(format_args!("warning: the file has {len} bytes, but the whole snapshot has {}", info.bytes));
    }
    let mut rows = vec![
        ("height", info.height.to_string()),
        ("digest", info.digest.to_string()),
        ("size", Size(info.bytes).to_string()),
        ("lowest read", info.lowest_read.to_string()),
        ("retention", describe_retention(info.retention)),
        ("reorg window", format!("{} blocks", info.reorg_window)),
    ];
    rows.extend(params_rows(&info.params));
    out.table(&rows, || {
        json!({
            "height": info.height,
            "digest": info.digest.to_string(),
            "bytes": info.bytes,
            "lowest_read": info.lowest_read,
            "keep_blocks": kept_blocks(info.retention),
            "reorg_window": info.reorg_window,
            "params": params_json(&info.params),
        })
    })
}

/// Opens a file or stdin, and gives its length if it has one.
fn open_input(path: &Path) -> Result<(Box<dyn Read + Send>, Option<u64>)> {
    if is_standard_stream(path) {
        return Ok((Box::new(io::stdin()), None));
    }
    let unreadable = |error| cannot_read(path, error);
    let file = File::open(path).map_err(unreadable)?;
    let metadata = file.metadata().map_err(unreadable)?;
    if metadata.is_dir() {
        return Err(unreadable(io::ErrorKind::IsADirectory.into()));
    }
    Ok((Box::new(file), metadata.is_file().then_some(metadata.len())))
}
