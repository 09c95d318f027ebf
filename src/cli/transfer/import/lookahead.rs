//! Looks at the start of a stream that cannot be read twice, without holding up a producer that pauses.

use std::io::{self, Cursor, Read};
use std::thread;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, bounded};

const LOOKAHEAD_BYTES: usize = 512 << 10;
const READ_BYTES: usize = 64 << 10;

/// How long the start of a stream may take to arrive, from its first byte.
const PATIENCE: Duration = Duration::from_millis(250);

/// A stream of which the start has been read into memory.
pub(super) struct Lookahead {
    buffer: Cursor<Vec<u8>>,
    /// The error that follows the buffer.
    error: Option<io::Error>,
    /// A thread of its own does the reads, since a read cannot time out.
    reads: Receiver<io::Result<Vec<u8>>>,
    /// Whether the start is all that there is.
    pub(super) is_whole: bool,
}

impl Lookahead {
    pub(super) fn new(mut source: impl Read + Send + 'static) -> io::Result<Self> {
        let (sender, reads) = bounded(0);
        thread::Builder::new().name("read".to_owned()).spawn(move || {
            loop {
                let mut bytes = vec![0; READ_BYTES];
                let read = match source.read(&mut bytes) {
                    Ok(0) => return,
                    Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                    read => read.map(|len| bytes[..len].to_vec()),
                };
                if sender.send(read).is_err() {
                    return;
                }
            }
        })?;
        let mut stream = Self { buffer: Cursor::default(), error: None, reads, is_whole: false };
        stream.read_start();
        Ok(stream)
    }

    fn read_start(&mut self) {
        let mut next = self.reads.recv().map_err(RecvTimeoutError::from);
        let deadline = std::time::Instant::now() + PATIENCE;
        loop {
            match next {
                Ok(Ok(bytes)) => self.buffer.get_mut().extend(bytes),
                Ok(Err(error)) => return self.error = Some(error),
                Err(stop) => return self.is_whole = stop.is_disconnected(),
            }
            if self.start().len() >= LOOKAHEAD_BYTES {
                return;
            }
            next = self.reads.recv_deadline(deadline);
        }
    }

    /// The first bytes of the stream, until it is read.
    pub(super) fn start(&self) -> &[u8] {
        self.buffer.get_ref()
    }
}

impl Read for Lookahead {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.buffer.position() == self.buffer.get_ref().len() as u64 {
            self.error.take().map_or(Ok(()), Err)?;
            self.buffer = Cursor::new(self.reads.recv().unwrap_or(Ok(Vec::new()))?);
        }
        self.buffer.read(out)
    }
}
