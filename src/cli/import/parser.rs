//! Parses block files on a thread of their own, a bounded distance ahead of the commits.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use crossbeam_channel::{Receiver, Sender, bounded};
use indicatif::ProgressBar;

use crate::cli::blockfile::{BlockFile, Entry};
use crate::cli::files::{cannot_read, is_standard_stream};
use crate::cli::progress::byte_progress;
use crate::cli::{Failure, Result, note};

/// The queue's length. A block takes a slot for each MiB or part of one, which bounds the queue in bytes.
const SLOTS: usize = 16;

pub(super) struct Parsed {
    pub(super) file: Arc<str>,
    pub(super) entry: Entry,
}

/// `None` fills a slot for the large block before it.
type Slot = Option<Parsed>;

pub(super) struct Parser {
    queue: Receiver<Slot>,
    /// Not joined after a failed commit, since it may be waiting on stdin.
    thread: Option<JoinHandle<Result<()>>>,
    pub(super) progress: ProgressBar,
}

impl Parser {
    /// Fails at once if a file is missing.
    pub(super) fn start(paths: Vec<PathBuf>, literal: bool) -> Result<Self> {
        let lengths: Vec<_> = paths.iter().map(|path| length(path)).collect::<Result<_>>()?;
        let progress = byte_progress(lengths.into_iter().sum());
        let (sender, queue) = bounded(SLOTS);
        let bar = progress.clone();
        let parse_all = move || paths.iter().try_for_each(|path| parse(path, literal, &bar, &sender));
        let thread = thread::Builder::new().name("parse".to_owned()).spawn(parse_all).map_err(Failure::failed)?;
        Ok(Self { queue, thread: Some(thread), progress })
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

/// `None` for a stream.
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

fn parse(path: &Path, literal: bool, progress: &ProgressBar, queue: &Sender<Slot>) -> Result<()> {
    let (name, source): (Arc<str>, Box<dyn Read + Send>) = if is_standard_stream(path) {
        ("stdin".into(), Box::new(io::stdin()))
    } else {
        (path.to_string_lossy().into(), Box::new(File::open(path).map_err(|error| cannot_read(path, error))?))
    };
    let mut file = BlockFile::new(progress.wrap_read(source), literal).map_err(|failure| failure.at(&name))?;
    let mut is_empty = true;
    while let Some(entry) = file.next().map_err(|failure| failure.at(&name))? {
        is_empty = false;
        let bytes: usize = entry.block.writes().map(|(key, value)| 16 + key.len() + value.map_or(0, <[u8]>::len)).sum();
        let fillers = (0..(bytes >> 20).min(SLOTS)).map(|_| None);
        let mut slots = [Some(Parsed { file: name.clone(), entry })].into_iter().chain(fillers);
        slots.try_for_each(|slot| queue.send(slot).map_err(|_| Failure::failed("the import has stopped")))?;
    }
    if is_empty {
        progress.suspend(|| note(format_args!("note: {name} holds no blocks")));
    }
    Ok(())
}
