//! `snapshot create` and `snapshot restore`.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::thread;

use super::files::{Pipe, cannot_read, is_standard_stream, write_stdout, write_whole};
use super::open::{Access, IoArgs, ServerArgs, StoreArgs, as_url, location, report_notices, require_directory};
use super::output::print_block;
use super::progress::byte_progress;
use super::{Failure, Output, Result, Target, note};
use crate::{Digest, Options, Store};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Write a snapshot of the newest block, while a server goes on committing
    Create(CreateArgs),
    /// Make a new store from a snapshot or a server, re-hashing all of it against a digest
    Restore(RestoreArgs),
}

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  colestore snapshot create state state.snapshot\n  \
    colestore snapshot create http://127.0.0.1:7600 state.snapshot")]
pub(super) struct CreateArgs {
    #[command(flatten)]
    store: StoreArgs,
    /// The file to write, which appears only when it is complete, or - for stdout
    out: PathBuf,
}

#[derive(clap::Args)]
#[command(after_help = "Exits with 1, and leaves no store, if the snapshot is altered or has another digest.\n\n\
    Examples:\n  colestore snapshot restore state.snapshot copy --digest $DIGEST\n  \
    colestore snapshot restore http://127.0.0.1:7600 copy --digest $DIGEST")]
pub(super) struct RestoreArgs {
    /// A snapshot file, - for stdin, or the URL of a running server
    #[arg(value_name = "IN", value_parser = location())]
    input: PathBuf,
    /// A directory that is missing or empty
    dir: PathBuf,
    /// The digest that you trust
    #[arg(long, value_name = "D")]
    digest: Digest,
    #[command(flatten)]
    io: IoArgs,
    #[command(flatten)]
    server: ServerArgs,
}

pub(super) fn run(command: Command, out: &mut Output) -> Result<()> {
    match command {
        Command::Create(args) => create(args, out),
        Command::Restore(args) => restore(args, out),
    }
}

fn create(args: CreateArgs, out: &mut Output) -> Result<()> {
    let target = args.store.open(Access::Read)?;
    let export = |output: &mut dyn Write| target.export(&mut byte_progress(None).wrap_write(output));
    if is_standard_stream(&args.out) {
        let block = write_stdout(export)?;
        note(format_args!("height {}, digest {}", block.height, block.digest));
        return Ok(());
    }
    let block = write_whole(&args.out, export)?;
    print_block(out, Some(block.height), block.digest)
}

fn restore(args: RestoreArgs, out: &mut Output) -> Result<()> {
    require_directory(&args.dir, "snapshot restore")?;
    let store = if let Some(url) = as_url(&args.input) {
        args.restore_from_server(&*args.server.connect(url)?)?
    } else if is_standard_stream(&args.input) {
        args.restore_from(io::stdin(), None)?
    } else {
        let unreadable = |error| cannot_read(&args.input, error);
        let file = File::open(&args.input).map_err(unreadable)?;
        let metadata = file.metadata().map_err(unreadable)?;
        if metadata.is_dir() {
            return Err(unreadable(io::ErrorKind::IsADirectory.into()));
        }
        args.restore_from(file, metadata.is_file().then_some(metadata.len()))?
    };
    report_notices(&store);
    let newest = store.snapshot();
    print_block(out, newest.height(), newest.digest())
}

impl RestoreArgs {
    fn restore_from(&self, input: impl Read, len: Option<u64>) -> Result<Store> {
        Ok(self.io.apply(Options::new()).restore(byte_progress(len).wrap_read(input), &self.dir, &self.digest)?)
    }

    fn restore_from_server(&self, server: &dyn Target) -> Result<Store> {
        let (reader, writer) = io::pipe().map_err(Failure::failed)?;
        thread::scope(|scope| {
            let download = scope.spawn(move || {
                let mut pipe = Pipe::new(writer);
                server.export(&mut pipe).err().filter(|_| !pipe.closed)
            });
            let restored = self.restore_from(reader, None);
            // A download that broke off looks like a snapshot cut short, but its own error says more.
            restored.map_err(|failure| download.join().ok().flatten().unwrap_or(failure))
        })
    }
}
