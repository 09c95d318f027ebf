//! File arguments: their errors, and binary output that appears whole and never on a terminal.

pub(super) mod interrupt;
mod ownership;
mod partial_file;

use std::fs::{self, File};
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};

use self::partial_file::PartialFile;
use super::{Failure, Result};

/// Whether the argument stands for stdin or stdout.
pub(super) fn is_standard_stream(path: &Path) -> bool {
    path == Path::new("-")
}

pub(super) fn cannot_read(path: &Path, error: io::Error) -> Failure {
    Failure::bad_input(format_args!("cannot read {}: {error}", path.display()))
}

pub(super) fn cannot_write(path: &Path, error: io::Error) -> Failure {
    use io::ErrorKind::{IsADirectory, NotADirectory, NotFound, PermissionDenied};
    let message = format!("cannot write {}: {error}", path.display());
    match error.kind() {
        NotFound | NotADirectory | IsADirectory | PermissionDenied => Failure::bad_input(message),
        _ => Failure::failed(message),
    }
}

/// Has `fill` write under a temporary name, then syncs and renames. On failure, what was at `path` is untouched.
pub(super) fn write_whole<T>(path: &Path, fill: impl FnOnce(&mut dyn Write) -> Result<T>) -> Result<T> {
    let failed = |error| cannot_write(path, error);
    let fill = |file: &File| -> Result<T> {
        let mut writer = BufWriter::new(file);
        let filled = fill(&mut writer)?;
        writer.flush().map(|()| filled).map_err(failed)
    };
    // A rename would replace a device, a pipe or a link instead of writing through it.
    if fs::metadata(path).is_ok_and(|metadata| !metadata.is_file()) {
        return fill(&File::create(path).map_err(failed)?);
    }
    let path = follow_links(path).map_err(failed)?;
    let partial = PartialFile::create(&path).map_err(failed)?;
    let filled = fill(partial.file())?;
    partial.complete(&path).map_err(failed)?;
    Ok(filled)
}

/// The absolute path that symbolic links lead to, even if no file is there yet.
fn follow_links(path: &Path) -> io::Result<PathBuf> {
    match fs::canonicalize(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => match fs::read_link(path) {
            Ok(target) => follow_links(&path.with_file_name(target)),
            Err(_) => std::path::absolute(path),
        },
        resolved => resolved,
    }
}

/// Has `fill` write to stdout. A closed pipe ends the command quietly.
pub(super) fn write_stdout<T>(fill: impl FnOnce(&mut dyn Write) -> Result<T>) -> Result<T> {
    if io::stdout().is_terminal() {
        return Err(Failure::bad_input("the output is binary, and stdout is a terminal; redirect it, or name a file"));
    }
    let mut stdout = Pipe::new(io::stdout());
    match fill(&mut stdout) {
        Ok(filled) => stdout.flush().map(|()| filled).map_err(Failure::of_stdout),
        Err(_) if stdout.closed => Err(Failure::of_stdout(io::ErrorKind::BrokenPipe.into())),
        Err(failure) => Err(failure),
    }
}

/// Remembers whether its reader has gone. The code that writes to it may report that as some other error.
struct Pipe<W> {
    writer: W,
    closed: bool,
}

impl<W> Pipe<W> {
    fn new(writer: W) -> Self {
        Self { writer, closed: false }
    }

    fn watch<T>(&mut self, outcome: io::Result<T>) -> io::Result<T> {
        outcome.inspect_err(|error| self.closed |= error.kind() == io::ErrorKind::BrokenPipe)
    }
}

impl<W: Write> Write for Pipe<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let outcome = self.writer.write(bytes);
        self.watch(outcome)
    }

    fn flush(&mut self) -> io::Result<()> {
        let outcome = self.writer.flush();
        self.watch(outcome)
    }
}
