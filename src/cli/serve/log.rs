//! The server's log, on stderr.
//!
//! Its first line gives the version, the directory, the height and the digest. Opening the store may log warnings before
//! those are known, so such lines are held back until that line is written, or the start has failed.

use std::io::{self, Write};

use colestore_server::OPENED_EVENT;
use parking_lot::Mutex;
use tracing::Metadata;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, fmt::MakeWriter, prelude::*};

/// A start that logs more than this is not held back any longer.
const MAX_HELD_BYTES: usize = 64 << 10;

/// `None` once the lines are released.
static HELD: Mutex<Option<Vec<u8>>> = Mutex::new(Some(Vec::new()));

/// Releases the lines that are held back when it is dropped.
#[must_use]
pub(super) struct HeldLines(());

impl Drop for HeldLines {
    fn drop(&mut self) {
        // With stderr gone there is nowhere left to complain.
        let _ = io::stderr().write_all(&HELD.lock().take().unwrap_or_default());
    }
}

pub(super) fn start(level: LevelFilter) -> HeldLines {
    // Other crates' debug messages could show a request's headers, and so its token.
    let filter = Targets::new().with_default(level.min(LevelFilter::WARN)).with_target("colestore", level);
    let lines = tracing_subscriber::fmt::layer().with_writer(Stderr { is_first_line: false }).with_target(false);
    // Colours would be on by default if any other crate of the build asked for the feature `ansi`.
    let lines = lines.with_ansi(false);
    drop(tracing_subscriber::registry().with(lines.log_internal_errors(false)).with(filter).try_init());
    HeldLines(())
}

/// Takes one whole line with each write.
struct Stderr {
    is_first_line: bool,
}

impl MakeWriter<'_> for Stderr {
    type Writer = Self;

    fn make_writer(&self) -> Self {
        Self { is_first_line: false }
    }

    fn make_writer_for(&self, event: &Metadata<'_>) -> Self {
        Self { is_first_line: event.name() == OPENED_EVENT }
    }
}

impl Write for Stderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut held = HELD.lock();
        match &mut *held {
            Some(lines) if !self.is_first_line && lines.len() < MAX_HELD_BYTES => lines.extend_from_slice(line),
            _ => io::stderr().write_all(&[line, &held.take().unwrap_or_default()].concat())?,
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
