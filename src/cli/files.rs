//! Output files that appear whole or not at all, and progress bars.

use std::fs::{self, File, Permissions};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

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
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path)).map_err(failed)?;
    let directory = path.parent().unwrap_or(&path);
    let mut builder = tempfile::Builder::new();
    builder.prefix(".colestore-").suffix(".partial").permissions(Permissions::from_mode(0o666));
    let partial = builder.tempfile_in(directory).map_err(failed)?;
    let filled = fill(partial.as_file())?;
    partial.as_file().sync_all().map_err(failed)?;
    partial.persist(&path).map_err(|error| failed(error.error))?;
    File::open(directory).and_then(|directory| directory.sync_all()).map_err(failed)?;
    Ok(filled)
}

/// A bar that counts bytes, drawn only if stderr is a terminal.
pub(super) fn byte_progress(total: Option<u64>) -> ProgressBar {
    match total {
        Some(_) => progress(total, "{bar:30} {bytes}/{total_bytes}, {eta} left  {msg}"),
        None => progress(total, "{spinner} {bytes}  {msg}"),
    }
}

/// A bar that counts blocks, drawn only if stderr is a terminal.
pub(super) fn block_progress(what: &'static str, total: u64) -> ProgressBar {
    progress(Some(total), "{bar:30} {msg} {pos}/{len} blocks, {eta} left").with_message(what)
}

fn progress(total: Option<u64>, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    total.map_or_else(ProgressBar::no_length, ProgressBar::new).with_style(style).with_finish(ProgressFinish::AndClear)
}
