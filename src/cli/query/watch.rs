//! `watch`: prints a line for each commit and rewind of a running server.

use std::path::PathBuf;

use colestore_text::Hex;
use serde_json::json;

use crate::Height;
use crate::cli::target::open::{as_url, location};
use crate::cli::target::remote::{self, Change};
use crate::cli::{Failure, Output, Result, args, note};

#[derive(clap::Args)]
#[command(after_help = "\
Prints `commit HEIGHT DIGEST` for each block, and `rewind HEIGHT DIGEST` with the block that a rewind made the newest.
It runs until it is interrupted, and exits with 4 if the server stops.

Examples:
  colestore watch http://127.0.0.1:7600
  colestore watch http://127.0.0.1:7600 --from 100 --json")]
pub(in crate::cli) struct Args {
    /// The URL of a running server
    #[arg(value_parser = location())]
    url: PathBuf,

    /// Start with this block [default: the next one]
    #[arg(long, value_name = "H", value_parser = args::height)]
    from: Option<Height>,

    #[command(flatten)]
    server: remote::Args,
}

pub(in crate::cli) fn run(args: Args, out: &mut Output) -> Result<()> {
    let Some(url) = as_url(&args.url) else {
        let given = args.url.display();
        return Err(Failure::bad_input(format_args!("`watch` needs a server's URL, but {given} is a path")));
    };
    let started = || note(format_args!("Watching {url}. Ctrl-C stops."));
    remote::Remote::new(url, &args.server)?.watch(args.from, started, |change| {
        let (event, block) = match change {
            Change::Commit(block) => ("commit", block),
            Change::Rewind(block) => ("rewind", block),
        };
        out.result(format_args!("{event} {} {}", block.height, block.digest), || {
            let metadata = Hex(&block.metadata).to_string();
            json!({"event": event, "height": block.height, "digest": block.digest.to_string(), "metadata": metadata})
        })?;
        out.flush()
    })
}
