//! Progress bars.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const BYTES_OF_TOTAL: &str = "{bar:30} {bytes}/{total_bytes}, {eta} left  {msg}";

/// A bar that counts bytes, drawn only if stderr is a terminal.
pub(in crate::cli) fn byte_progress(total: Option<u64>) -> ProgressBar {
    match total {
        Some(_) => progress(total, BYTES_OF_TOTAL),
        None => progress(total, "{spinner} {bytes}  {msg}"),
    }
}

/// Gives a bar of bytes the total that was not known when it started.
#[cfg(any(feature = "server", feature = "backup"))]
pub(in crate::cli) fn set_byte_total(bar: &ProgressBar, total: u64) {
    if bar.length() != Some(total) {
        bar.set_length(total);
        bar.set_style(style(BYTES_OF_TOTAL));
    }
}

/// A bar that counts blocks, drawn only if stderr is a terminal.
pub(in crate::cli) fn block_progress(what: &'static str, total: u64) -> ProgressBar {
    progress(Some(total), "{bar:30} {msg} {pos}/{len} blocks, {eta} left").with_message(what)
}

fn progress(total: Option<u64>, template: &str) -> ProgressBar {
    let bar = total.map_or_else(ProgressBar::no_length, ProgressBar::new);
    bar.with_style(style(template)).with_finish(ProgressFinish::AndClear)
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar())
}
