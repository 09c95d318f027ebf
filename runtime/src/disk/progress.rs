//! The retry rule that every back end shares. A short read or write continues where it stopped, and one that fails with
//! `EINTR` or `EAGAIN` is repeated.

use std::io::{self, ErrorKind};

use crate::{Op, PAGE};

/// A transfer fails after this many attempts in a row have each moved less than a page.
const STALLS: u32 = 8;

/// How far one read or write has come.
pub(crate) struct Progress {
    op: Op,
    len: usize,
    done: usize,
    stalls: u32,
}

impl Progress {
    pub(crate) fn new(op: Op, len: usize) -> Progress {
        Progress { op, len, done: 0, stalls: 0 }
    }

    /// The bytes transferred: always whole pages, since direct I/O cannot resume inside one.
    pub(crate) fn done(&self) -> usize {
        self.done
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.done >= self.len
    }

    /// Records the result of one attempt to transfer the remaining bytes.
    pub(crate) fn advance(&mut self, attempt: io::Result<usize>) -> io::Result<()> {
        match attempt {
            Ok(bytes) if bytes >= PAGE => {
                self.done += bytes - bytes % PAGE;
                self.stalls = 0;
            }
            Ok(bytes) if bytes > 0 && self.stalls < STALLS => self.stalls += 1,
            Ok(_) if self.op == Op::Read => return Err(ErrorKind::UnexpectedEof.into()),
            Ok(_) => return Err(ErrorKind::WriteZero.into()),
            Err(error) if is_transient(&error) => std::thread::yield_now(),
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Calls `attempt` with the number of bytes done so far, until the transfer is complete.
    pub(crate) fn finish(&mut self, mut attempt: impl FnMut(usize) -> io::Result<usize>) -> io::Result<()> {
        while !self.is_complete() {
            self.advance(attempt(self.done))?;
        }
        Ok(())
    }
}

/// Whether the call did nothing and may be repeated.
fn is_transient(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EINTR | libc::EAGAIN))
}
