//! Counts lines as editors do: LF, CRLF and a lone CR each end one.

/// The position after the bytes seen so far.
#[derive(Clone, Copy, Debug, Default)]
pub struct LineCounter {
    ended: u64,
    after_cr: bool,
}

impl LineCounter {
    /// The line that the next byte is on, from 1.
    pub fn line(&self) -> u64 {
        self.ended + 1
    }

    pub fn advance(&mut self, bytes: &[u8]) {
        for at in memchr::memchr2_iter(b'\n', b'\r', bytes) {
            let after_cr = at.checked_sub(1).map_or(self.after_cr, |before| bytes[before] == b'\r');
            self.ended += u64::from(bytes[at] == b'\r' || !after_cr);
        }
        self.after_cr = bytes.last().map_or(self.after_cr, |last| *last == b'\r');
    }
}

/// The line that the byte at `offset` is on.
pub fn line_at(text: &str, offset: usize) -> u64 {
    let mut lines = LineCounter::default();
    lines.advance(&text.as_bytes()[..offset.min(text.len())]);
    lines.line()
}
