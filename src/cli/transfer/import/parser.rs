//! Parses block files on a thread of their own, a bounded distance ahead of the commits.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use crossbeam_channel::{Receiver, Sender, bounded};
use indicatif::ProgressBar;

use super::batch::size_of_block;
use super::lookahead::Lookahead;
use crate::cli::files::{cannot_read, is_standard_stream};
use crate::cli::output::progress::byte_progress;
use crate::cli::transfer::blockfile::{BlockFile, Entry, ReadOptions, check_order};
use crate::cli::{Failure, Result, note};

/// How far the parser may get ahead of the commits.
#[derive(Clone, Copy)]
pub(super) struct ReadAhead {
    /// The queue's length. A block takes one slot, and an empty one more for each `slot_bytes`, which bounds the bytes too.
    slots: usize,
    slot_bytes: usize,
    /// The most blocks that share a sync.
    pub(super) batch_blocks: usize,
}

const FOR_FILES: ReadAhead = ReadAhead { slots: 512, slot_bytes: 32 << 10, batch_blocks: 256 };
/// A stream cannot be read again, so an import that is killed should have taken little from it in vain.
const FOR_STREAMS: ReadAhead = ReadAhead { slots: 8, slot_bytes: 1 << 20, batch_blocks: 9 };

pub(super) struct Parsed {
    pub(super) file: Arc<str>,
    pub(super) entry: Entry,
}

/// `None` is an empty slot that follows a large block.
type Slot = Option<Parsed>;

pub(super) struct Parser {
    queue: Receiver<Slot>,
    /// Not joined after a failed commit, since it may be waiting on stdin.
    thread: Option<JoinHandle<Result<()>>>,
    pub(super) progress: ProgressBar,
    pub(super) read_ahead: ReadAhead,
}

impl Parser {
    /// Fails at once if a file is missing.
    pub(super) fn start(paths: Vec<PathBuf>, options: ReadOptions) -> Result<Self> {
        let lengths: Vec<_> = paths.iter().map(|path| length(path)).collect::<Result<_>>()?;
        let read_ahead = if lengths.contains(&None) { FOR_STREAMS } else { FOR_FILES };
        let progress = byte_progress(lengths.into_iter().sum());
        let (sender, queue) = bounded(read_ahead.slots);
        let bar = progress.clone();
        let parse_all = move || paths.iter().try_for_each(|path| parse(path, options, read_ahead, &bar, &sender));
        let thread = thread::Builder::new().name("parse".to_owned()).spawn(parse_all).map_err(Failure::failed)?;
        Ok(Self { queue, thread: Some(thread), progress, read_ahead })
    }

    /// The next block, if it has been parsed already.
    pub(super) fn next_ready(&mut self) -> Option<Parsed> {
        self.queue.try_iter().flatten().next()
    }

    /// The next block. An error comes after all the blocks before it.
    pub(super) fn next(&mut self) -> Result<Option<Parsed>> {
        if let Some(parsed) = self.queue.iter().flatten().next() {
            return Ok(Some(parsed));
        }
        let ended = self.thread.take().map_or(Ok(Ok(())), JoinHandle::join);
        ended.unwrap_or_else(|panic| std::panic::resume_unwind(panic)).map(|()| None)
    }
}

impl Drop for Parser {
    fn drop(&mut self) {
        self.progress.finish_and_clear();
    }
}

/// A file's length, or `None` for a stream.
fn length(path: &Path) -> Result<Option<u64>> {
    if is_standard_stream(path) {
        return Ok(None);
    }
    match path.metadata() {
        Ok(metadata) if metadata.is_dir() => Err(cannot_read(path, io::ErrorKind::IsADirectory.into())),
        Ok(metadata) => Ok(metadata.is_file().then_some(metadata.len())),
        Err(error) => Err(cannot_read(path, error)),
    }
}

fn parse(
    path: &Path,
    options: ReadOptions,
    read_ahead: ReadAhead,
    progress: &ProgressBar,
    queue: &Sender<Slot>,
) -> Result<()> {
    let name: Arc<str> = if is_standard_stream(path) { "stdin".into() } else { path.to_string_lossy().into() };
    let named = |error| Failure::from(error).at(&name);
    let source = open_in_order(path, &name)?;
    let mut file = BlockFile::new(progress.wrap_read(source), options).map_err(named)?;
    let mut is_empty = true;
    let outcome = loop {
        match file.next() {
            Ok(Some(entry)) => enqueue(Parsed { file: name.clone(), entry }, read_ahead, queue)?,
            Ok(None) => break Ok(()),
            Err(error) => break Err(named(error)),
        }
        is_empty = false;
    };
    progress.suspend(|| {
        file.warnings().iter().for_each(|warning| note(format_args!("warning: {name}: {warning}")));
        if is_empty && outcome.is_ok() {
            note(format_args!("note: {name} holds no blocks"));
        }
    });
    outcome
}

/// Opens a file after checking that its rows are in order: all of a regular file's, and the first of a stream's.
fn open_in_order(path: &Path, name: &str) -> Result<Box<dyn Read + Send>> {
    let unreadable = |error| cannot_read(path, error);
    let out_of_order = |error| Failure::bad_input(format_args!("{name}: {error}; nothing of it was imported"));
    let stream: Box<dyn Read + Send> = if is_standard_stream(path) {
        Box::new(io::stdin())
    } else {
        let mut file = File::open(path).map_err(unreadable)?;
        if file.metadata().map_err(unreadable)?.is_file() {
            check_order(&file, true).map_err(out_of_order)?;
            file.rewind().map_err(unreadable)?;
            return Ok(Box::new(file));
        }
        Box::new(file)
    };
    let stream = Lookahead::new(stream).map_err(Failure::failed)?;
    check_order(stream.start(), stream.is_whole).map_err(out_of_order)?;
    Ok(Box::new(stream))
}

fn enqueue(parsed: Parsed, read_ahead: ReadAhead, queue: &Sender<Slot>) -> Result<()> {
    let empty_slots =
        (0..(size_of_block(&parsed.entry.block) / read_ahead.slot_bytes).min(read_ahead.slots)).map(|_| None);
    let mut slots = [Some(parsed)].into_iter().chain(empty_slots);
    slots.try_for_each(|slot| queue.send(slot).map_err(|_| Failure::failed("the import has stopped")))
}
