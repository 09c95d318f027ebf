//! Progress bars.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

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
