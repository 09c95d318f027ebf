//! Lets a command remove what it has half written when `SIGINT`, `SIGTERM` or `SIGHUP` ends it.
//!
//! The process still ends by that signal, so a shell sees what it would without this. A second signal ends it at once.

use std::ffi::c_int;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Mutex, MutexGuard, Once, PoisonError};
use std::time::Duration;
use std::{fs, thread};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use signal_hook::low_level::emulate_default_handler;

use crate::{Bytes, Cancellation};

const READ_BYTES: usize = 256 << 10;
/// A blocked read looks this often whether it is cancelled.
const POLL: Duration = Duration::from_millis(20);

static ON_SIGNAL: Mutex<OnSignal> = Mutex::new(OnSignal::Exit);

enum OnSignal {
    Exit,
    RemoveAndExit(PathBuf),
    Cancel(Cancellation),
    /// This signal has cancelled the work, and ends the process once the work has cleaned up.
    Received(c_int),
}

/// Says what a signal does, until it is dropped. Only one exists at a time.
#[must_use]
pub(in crate::cli) struct SignalGuard(());

impl SignalGuard {
    /// Makes a file with `create`, and has a signal remove it.
    pub(in crate::cli) fn removing<F: AsRef<Path>>(create: impl FnOnce() -> io::Result<F>) -> io::Result<(Self, F)> {
        start_watching();
        let mut on_signal = on_signal();
        let file = create()?;
        *on_signal = OnSignal::RemoveAndExit(file.as_ref().to_owned());
        Ok((Self(()), file))
    }

    /// Has a signal cancel some work. The process then ends when the guard is dropped.
    pub(in crate::cli) fn cancelling(cancellation: &Cancellation) -> Self {
        start_watching();
        *on_signal() = OnSignal::Cancel(cancellation.clone());
        Self(())
    }
}

impl Drop for SignalGuard {
    fn drop(&mut self) {
        if let OnSignal::Received(signal) = std::mem::replace(&mut *on_signal(), OnSignal::Exit) {
            exit_by(signal);
        }
    }
}

fn on_signal() -> MutexGuard<'static, OnSignal> {
    ON_SIGNAL.lock().unwrap_or_else(PoisonError::into_inner)
}

fn exit_by(signal: c_int) {
    // It fails only for a signal that it does not know.
    let _ = emulate_default_handler(signal);
}

/// A handler cannot be uninstalled, so one thread serves for the rest of the process. If that thread cannot start, the
/// signals keep their default action, and the next run clears what is left.
fn start_watching() {
    static STARTED: Once = Once::new();
    STARTED.call_once(|| {
        let (installed, wait) = mpsc::channel::<()>();
        let watch = move || {
            let wanted = [SIGINT, SIGTERM, SIGHUP].into_iter().filter(|&signal| !is_ignored(signal));
            let Ok(mut signals) = Signals::new(wanted) else { return };
            drop(installed);
            signals.forever().for_each(handle);
        };
        if thread::Builder::new().name("signals".to_owned()).spawn(watch).is_ok() {
            let _ = wait.recv();
        }
    });
}

fn handle(signal: c_int) {
    let mut on_signal = on_signal();
    match std::mem::replace(&mut *on_signal, OnSignal::Received(signal)) {
        OnSignal::Cancel(cancellation) => return cancellation.cancel(),
        OnSignal::RemoveAndExit(path) => drop(fs::remove_file(path)),
        OnSignal::Exit | OnSignal::Received(_) => {}
    }
    exit_by(signal);
}

/// Whether the process was started with this signal ignored, as `nohup` does. Such a signal must stay ignored.
fn is_ignored(signal: c_int) -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    mask.is_some_and(|mask| mask >> (signal - 1) & 1 == 1)
}

/// Reads an input that may block, such as a pipe, on another thread. A read fails once the work is cancelled.
pub(in crate::cli) struct CancellableReader {
    pieces: Receiver<io::Result<Bytes>>,
    piece: Bytes,
    cancellation: Cancellation,
}

impl CancellableReader {
    pub(in crate::cli) fn new(mut input: impl Read + Send + 'static, cancellation: &Cancellation) -> io::Result<Self> {
        let (sender, pieces) = mpsc::sync_channel(2);
        thread::Builder::new().name("input".to_owned()).spawn(move || {
            let mut buffer = vec![0; READ_BYTES];
            loop {
                let piece = input.read(&mut buffer).map(|len| Bytes::copy_from_slice(&buffer[..len]));
                if piece.as_ref().is_ok_and(Bytes::is_empty) || sender.send(piece).is_err() {
                    return;
                }
            }
        })?;
        Ok(Self { pieces, piece: Bytes::new(), cancellation: cancellation.clone() })
    }
}

impl Read for CancellableReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.piece.is_empty() {
            if self.cancellation.is_cancelled() {
                // Not of the kind `Interrupted`, which asks the caller to try again.
                return Err(io::Error::other("it was cancelled"));
            }
            match self.pieces.recv_timeout(POLL) {
                Ok(piece) => self.piece = piece?,
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Ok(0),
            }
        }
        let part = self.piece.split_to(self.piece.len().min(buffer.len()));
        buffer[..part.len()].copy_from_slice(&part);
        Ok(part.len())
    }
}
