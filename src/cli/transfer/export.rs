//! `export`: prints a state, or a range of blocks, as a JSON block file.
//!
//! The store gives the writes of many blocks mixed together, so they go through a sorter. A block is printed when the
//! store says that it has ended. Keys and values are always in hex, so that they are read back exactly.

use std::io;

use colestore_engine::internal::{BlockPart, Selection};
use colestore_text::{Hex, Sorted, Sorter};
use indicatif::ProgressBar;

use crate::cli::output::progress::byte_progress;
use crate::cli::query::read::HeightRange;
use crate::cli::target::open::{Access, StoreArgs};
use crate::cli::{Failure, Output, Result, args, note};
use crate::{Digest, Height};

const AFTER_HELP: &str = "\
Without --from or --to, it prints the live keys and values, as blocks that end at the state's height. They import into a
store with any parameters. With either, it prints the committed blocks, which are sorted under TMPDIR.

Examples:
  colestore export state --at 100 | zstd > state.jsonl.zst
  colestore export http://127.0.0.1:7600 --from 0 --digests | colestore import copy -";

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub(in crate::cli) struct Args {
    #[command(flatten)]
    store: StoreArgs,
    /// The state at the end of block H [default: the newest]
    #[arg(long, value_name = "H", value_parser = args::height, conflicts_with_all = ["from", "to"])]
    at: Option<Height>,
    #[command(flatten)]
    range: HeightRange,
    /// With --from or --to, give each block its digest, which `import` then checks
    #[arg(long)]
    digests: bool,
}

pub(in crate::cli) fn run(args: &Args, out: &mut Output) -> Result<()> {
    args.range.validate()?;
    let selection = match args.range {
        HeightRange { from: None, to: None } if args.digests => {
            return Err(Failure::bad_input(
                "the blocks of a state have no digests; give --from or --to with --digests",
            ));
        }
        HeightRange { from: None, to: None } => Selection::State(args.at),
        HeightRange { from, to } => Selection::Blocks { from, to },
    };
    let target = args.store.open(Access::Read)?;
    let mut printer = Printer { out, unsorted: None, sorted: None, printed: None, progress: byte_progress(None) };
    let exported = target.export_blocks(selection, args.digests, &mut |part, hashes| {
        printer.take(part, hashes.map(|hashes| hashes.digest))
    });
    let Printer { out, printed, progress, .. } = printer;
    drop(progress);
    if exported.is_err() && printed.is_some() {
        // The blocks so far would pass for a whole file. `import` refuses this line.
        let _ = out.write("{\"export failed\": true}\n");
    }
    let exported = exported?;
    out.flush()?;

    let Some((newest, (first, last))) = exported.zip(printed) else {
        note("note: the store holds no blocks");
        return Ok(());
    };
    match selection {
        Selection::State(_) => note(format_args!(
            "the state at height {}, digest {}, as blocks {first} to {last}",
            newest.height, newest.digest
        )),
        Selection::Blocks { .. } => note(format_args!("blocks {first} to {last}, digest {}", newest.digest)),
    }
    if last != newest.height {
        note(format_args!("note: the state takes too many blocks to end at its own height, so it ends at {last}"));
    }
    Ok(())
}

/// The first byte of a sorted record's value. Its key is the height, big-endian, and then the key that was written.
const DELETE: u8 = 0;
const PUT: u8 = 1;

struct Printer<'a> {
    out: &'a mut Output,
    /// The writes since the last end of a block.
    unsorted: Option<Sorter>,
    /// The writes before that, of blocks that have not ended yet.
    sorted: Option<Sorted>,
    /// The first and the last height printed.
    printed: Option<(Height, Height)>,
    progress: ProgressBar,
}

impl Printer<'_> {
    fn take(&mut self, part: BlockPart<'_>, digest: Option<Digest>) -> Result<()> {
        match part {
            BlockPart::Write { height, key, value } => {
                if self.sorted.take().is_some_and(|sorted| sorted.peek_key().is_some()) {
                    return Err(Failure::failed("the store sent the writes of its blocks out of order"));
                }
                let key = [&height.to_be_bytes(), key].concat();
                let value = value.map_or(vec![DELETE], |value| [&[PUT], value].concat());
                self.progress.inc((key.len() + value.len()) as u64);
                self.unsorted.get_or_insert_default().push(&key, &value).map_err(cannot_sort)
            }
            BlockPart::End { height, metadata } => {
                if let Some(unsorted) = self.unsorted.take() {
                    self.sorted = Some(unsorted.finish().map_err(cannot_sort)?);
                }
                self.print_block(height, metadata, digest)
            }
        }
    }

    fn print_block(&mut self, height: Height, metadata: &[u8], digest: Option<Digest>) -> Result<()> {
        self.out.write(format_args!(r#"{{"height":{height},"writes":{{"#))?;
        self.printed = Some((self.printed.map_or(height, |(first, _)| first), height));
        let mut separator = "";
        while let Some(sorted) = &mut self.sorted
            && sorted.peek_key().is_some_and(|key| key.starts_with(&height.to_be_bytes()))
            && let Some((key, value)) = sorted.next_record().map_err(cannot_sort)?
        {
            let key = Hex(&key[size_of::<Height>()..]);
            match value {
                [PUT, value @ ..] => self.out.write(format_args!(r#"{separator}"{key}":"{}""#, Hex(value)))?,
                _ => self.out.write(format_args!(r#"{separator}"{key}":null"#))?,
            }
            separator = ",";
        }
        self.out.write("}")?;
        if !metadata.is_empty() {
            self.out.write(format_args!(r#","metadata":"{}""#, Hex(metadata)))?;
        }
        digest.into_iter().try_for_each(|digest| self.out.write(format_args!(r#","digest":"{digest}""#)))?;
        self.out.write("}\n")
    }
}

fn cannot_sort(error: io::Error) -> Failure {
    Failure::failed(format_args!("cannot sort the blocks in {}: {error}", std::env::temp_dir().display()))
}
