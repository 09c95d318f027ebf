//! `import`: commits the blocks of files, in order.
//!
//! A block at a height that is already committed is compared and skipped, so running an import again resumes it. New
//! blocks that are ready together share a sync, and none waits for a block that has not been read yet. A block
//! that states its digest is committed only if it gives that digest.

mod batch;
mod lookahead;
mod parser;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use serde_json::json;

use self::batch::{Batch, Place};
use self::parser::{Parsed, Parser};
use super::blockfile::ReadOptions;
use crate::cli::output::or_none;
use crate::cli::target::Checked;
use crate::cli::target::open::StoreArgs;
use crate::cli::target::writer::WriterArgs;
use crate::cli::{Failure, Output, Result, Target, note};
use crate::{Block, Digest, Height};

const AFTER_HELP: &str = r#"A file is JSON or CSV, plain or compressed with gzip or zstd:
  {"height": 1, "writes": {"0x01ab": "0xff", "alice": "100"}}      height,key,value,op
  {"height": 2, "writes": {"alice": null}}                         1,alice,100,put

A missing store is created. Blocks that are already committed are skipped, so a killed import resumes.
If a block has a "digest", the import stops before it unless it gives that digest.

Examples:
  colestore import state blocks.jsonl
  colestore import state export.csv.gz --fill-gaps --keep 128
  colestore import state dump.csv --encoding base64
  producer | colestore import http://127.0.0.1:7600 -"#;

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub(in crate::cli) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// Block files, in order, or - for stdin
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,

    /// Commit an empty block at each height that the files leave out
    #[arg(long)]
    fill_gaps: bool,

    /// The longest gap to fill, so that a mistyped height does not fill the disk
    #[arg(long, value_name = "N", default_value_t = 1_000_000, requires = "fill_gaps")]
    max_gap: u64,

    #[command(flatten)]
    read: ReadOptions,

    #[command(flatten)]
    writer: WriterArgs,
}

pub(in crate::cli) fn run(args: Args, out: &mut Output) -> Result<()> {
    // The parser starts before this thread is pinned, so that it may run on another CPU.
    let mut parser = Parser::start(args.files, args.read)?;
    let started = Instant::now();
    // Reading one block first means that a file of the wrong kind creates no store.
    let first = parser.next()?;
    let target = parser.progress.suspend(|| args.writer.open(&args.store, |_| Ok(())))?;
    let mut import = Import {
        target: &*target,
        max_gap: args.fill_gaps.then_some(args.max_gap),
        tip: target.status()?.height,
        previous: None,
        batch: Batch::default(),
        batch_blocks: parser.read_ahead.batch_blocks,
        counts: Counts::default(),
    };
    let outcome = import.all(first, parser);
    import.report_skipped();
    if let Some(tip) = import.tip.filter(|_| outcome.is_err() && import.counts.blocks > 0) {
        note(format_args!("note: the blocks up to height {tip} are committed; import again to go on from there"));
    }
    outcome?;
    target.wait_for_merges()?;
    import.print(started.elapsed(), out)
}

#[derive(Default)]
struct Counts {
    blocks: u64,
    writes: u64,
    skipped: u64,
    /// How many of the skipped blocks are pruned from the store.
    not_compared: u64,
}

struct Import<'a> {
    target: &'a dyn Target,
    /// Set if gaps are filled.
    max_gap: Option<u64>,
    tip: Option<Height>,
    /// The last height read from the files.
    previous: Option<Height>,
    batch: Batch,
    batch_blocks: usize,
    counts: Counts,
}

impl Import<'_> {
    fn all(&mut self, mut next: Option<Parsed>, mut parser: Parser) -> Result<()> {
        while let Some(Parsed { file, entry }) = next {
            let height = entry.block.height();
            let place = Place { file, line: entry.line };
            self.fill_gap_before(height, &place)?;
            self.add(entry.block, entry.digest, &place)?;
            self.previous = Some(height);
            if !parser.progress.is_hidden() {
                parser.progress.set_message(format!("height {height}"));
            }
            next = parser.next_ready();
            if next.is_none() {
                // The producer may pause, or the file may end or have a mistake. None of that holds back these blocks.
                self.commit_batch()?;
                next = parser.next()?;
            }
        }
        Ok(())
    }

    /// The newest block, counting those of the batch.
    fn newest(&self) -> Option<Height> {
        self.batch.last_height().or(self.tip)
    }

    fn fill_gap_before(&mut self, height: Height, place: &Place) -> Result<()> {
        // Gaps among committed heights are filled too, which checks that those blocks are empty.
        let last = if self.max_gap.is_some() { self.previous.or(self.newest()) } else { self.newest() };
        let Some(start) = last.and_then(|last| last.checked_add(1)).filter(|start| *start < height) else {
            return Ok(());
        };
        let gap = height - start;
        let remedy = match self.max_gap {
            Some(max) if gap <= max => {
                return (start..height).try_for_each(|empty| self.add(Block::new(empty), None, place));
            }
            Some(_) => format!("if {gap} empty blocks are right, pass --max-gap {gap}"),
            None => "if the blocks between wrote nothing, pass --fill-gaps".to_owned(),
        };
        self.commit_batch()?;
        Err(Failure::bad_input(format_args!("block {height} leaves a gap: the next height is {start}; {remedy}"))
            .at(place))
    }

    /// Adds a new block to the batch. One that the store may refuse goes alone, so that the error names its line.
    fn add(&mut self, block: Block, digest: Option<Digest>, place: &Place) -> Result<()> {
        if Some(block.height()) <= self.newest() || block.validate().is_err() {
            self.commit_batch()?;
            return self.commit_alone(&block, digest).map_err(|failure| failure.at(place));
        }
        self.batch.push(block, digest, place);
        // Batches double from one block, so that an import that is stopped early has committed about half of its work.
        let max_blocks = self.batch_blocks.min(self.counts.blocks as usize);
        if self.batch.is_full(max_blocks) { self.commit_batch() } else { Ok(()) }
    }

    fn commit_batch(&mut self) -> Result<()> {
        let Batch { blocks, digests, places, .. } = std::mem::take(&mut self.batch);
        let Some(first_place) = places.first() else { return Ok(()) };
        let checked = match digests.iter().any(Option::is_some) {
            true => self.target.commit_checked(&blocks, &digests),
            false => self.target.commit_many(&blocks).map(|committed| Checked { committed, unexpected: None }),
        };
        let Checked { committed, unexpected } = checked.map_err(|failure| failure.at(first_place))?;
        blocks.iter().zip(&committed).for_each(|(block, committed)| self.count(block, committed.repeated));
        let Some(actual) = unexpected else { return Ok(()) };
        let next = committed.len();
        check_digest(&blocks[next], actual, digests[next]).map_err(|failure| failure.at(&places[next]))
    }

    fn commit_alone(&mut self, block: &Block, digest: Option<Digest>) -> Result<()> {
        match self.target.commit(block) {
            Ok(committed) => {
                check_digest(block, committed.digest, digest)?;
                self.count(block, committed.repeated);
            }
            Err(failure) if failure.pruned => {
                self.count(block, true);
                self.counts.not_compared += 1;
            }
            Err(failure) => return Err(failure),
        }
        Ok(())
    }

    fn count(&mut self, block: &Block, is_skipped: bool) {
        if is_skipped {
            self.counts.skipped += 1;
        } else {
            self.counts.blocks += 1;
            self.counts.writes += block.len() as u64;
        }
        self.tip = self.tip.max(Some(block.height()));
    }

    fn report_skipped(&self) {
        let Counts { skipped, not_compared, .. } = self.counts;
        if skipped > 0 {
            note(format_args!("note: skipped {skipped} blocks that are already committed"));
        }
        if not_compared > 0 {
            note(format_args!("note: {not_compared} of them are pruned, so they could not be compared with the file"));
        }
    }

    fn print(&self, elapsed: Duration, out: &mut Output) -> Result<()> {
        let Counts { blocks, writes, skipped, .. } = self.counts;
        let status = self.target.status()?;
        let rate = (writes as f64 / elapsed.as_secs_f64()).round() as u64;
        let rows = [
            ("blocks", blocks.to_string()),
            ("writes", writes.to_string()),
            ("rate", format!("{rate} writes/s")),
            ("height", or_none(status.height)),
            ("digest", status.digest.to_string()),
        ];
        out.table(&rows, || {
            json!({
                "blocks": blocks,
                "writes": writes,
                "skipped_blocks": skipped,
                "seconds": elapsed.as_secs_f64(),
                "writes_per_s": rate,
                "height": status.height,
                "digest": status.digest.to_string(),
            })
        })
    }
}

fn check_digest(block: &Block, actual: Digest, stated: Option<Digest>) -> Result<()> {
    let Some(stated) = stated.filter(|&stated| stated != actual) else { return Ok(()) };
    Err(Failure::bad_input(format_args!(
        "block {} gives the digest {actual}, but the file states {stated}; \
         the block was changed, or the store has other parameters or other blocks before it",
        block.height()
    )))
}
