//! The envelope of a snapshot: a byte stream cut into checksummed chunks.
//!
//! Each checksum is seeded with the one before, and an empty chunk ends the stream. So a chunk that is dropped, moved,
//! altered or cut short is noticed where it happens.

use std::io::{self, Read, Write};
use std::path::Path;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::context::{FORMAT_VERSION, check_version};
use crate::{Error, Result};

const MAGIC: [u8; 4] = *b"CSSN";
const CHUNK: usize = 256 << 10;
const NAME: &str = "the snapshot";

pub(super) fn rejected(cause: impl ToString) -> Error {
    Error::BadSnapshot(cause.to_string())
}

pub(super) struct ChunkWriter<W> {
    output: W,
    chunk: Vec<u8>,
    checksum: u64,
}

impl<W: Write> ChunkWriter<W> {
    pub(super) fn new(mut output: W) -> Result<Self> {
        output.write_all(&[MAGIC, FORMAT_VERSION.to_le_bytes()].concat()).map_err(write_error)?;
        Ok(Self { output, chunk: Vec::with_capacity(CHUNK), checksum: 0 })
    }

    pub(super) fn bytes(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let part;
            (part, bytes) = bytes.split_at(bytes.len().min(CHUNK - self.chunk.len()));
            self.chunk.extend_from_slice(part);
            if self.chunk.len() == CHUNK {
                self.end_chunk()?;
            }
        }
        Ok(())
    }

    /// A `u64` length and the bytes.
    pub(super) fn section(&mut self, bytes: &[u8]) -> Result<()> {
        self.bytes(&(bytes.len() as u64).to_le_bytes())?;
        self.bytes(bytes)
    }

    pub(super) fn finish(mut self) -> Result<()> {
        if !self.chunk.is_empty() {
            self.end_chunk()?;
        }
        self.end_chunk()?;
        self.output.flush().map_err(write_error)
    }

    fn end_chunk(&mut self) -> Result<()> {
        self.checksum = xxh3_64_with_seed(&self.chunk, self.checksum);
        let head = [&(self.chunk.len() as u32).to_le_bytes()[..], &self.checksum.to_le_bytes()].concat();
        self.output.write_all(&head).and_then(|()| self.output.write_all(&self.chunk)).map_err(write_error)?;
        self.chunk.clear();
        Ok(())
    }
}

fn write_error(error: io::Error) -> Error {
    Error::io("write", NAME, error)
}

pub(super) struct ChunkReader<R> {
    input: R,
    chunk: Vec<u8>,
    taken: usize,
    checksum: u64,
    count: u64,
}

impl<R: Read> ChunkReader<R> {
    pub(super) fn new(input: R) -> Result<Self> {
        let mut reader = Self { input, chunk: Vec::new(), taken: 0, checksum: 0, count: 0 };
        if reader.array()? != MAGIC {
            return Err(rejected("it does not start like a colestore snapshot"));
        }
        check_version(Path::new(NAME), u32::from_le_bytes(reader.array()?))?;
        Ok(reader)
    }

    /// Passes the next `len` bytes to `take`, in pieces.
    pub(super) fn bytes(&mut self, mut len: u64, mut take: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        while len > 0 {
            if self.taken == self.chunk.len() && !self.next_chunk()? {
                return Err(rejected("it ends before all that it announces"));
            }
            let part = len.min((self.chunk.len() - self.taken) as u64) as usize;
            take(&self.chunk[self.taken..][..part])?;
            (self.taken, len) = (self.taken + part, len - part as u64);
        }
        Ok(())
    }

    /// What `ChunkWriter::section` wrote. Memory grows with the bytes that arrive, up to `max`.
    pub(super) fn section(&mut self, max: u64) -> Result<Vec<u8>> {
        let mut take = |len| {
            let mut bytes = Vec::new();
            self.bytes(len, |part| {
                bytes.extend_from_slice(part);
                Ok(())
            })?;
            Ok::<_, Error>(bytes)
        };
        let len = take(8)?.first_chunk().copied().map(u64::from_le_bytes).filter(|&len| len <= max);
        take(len.ok_or_else(|| rejected("a section is larger than any store writes"))?)
    }

    pub(super) fn finish(mut self) -> Result<()> {
        let mut beyond = Vec::new();
        let ends = self.taken == self.chunk.len() && !self.next_chunk()?;
        self.input.take(1).read_to_end(&mut beyond).map_err(read_error)?;
        if ends && beyond.is_empty() { Ok(()) } else { Err(rejected("bytes follow its end")) }
    }

    /// Returns false for the empty chunk at the end.
    fn next_chunk(&mut self) -> Result<bool> {
        let (len, checksum) = (u32::from_le_bytes(self.array()?) as usize, u64::from_le_bytes(self.array()?));
        self.count += 1;
        self.chunk.resize(len.min(CHUNK), 0);
        self.input.read_exact(&mut self.chunk).map_err(read_error)?;
        (self.checksum, self.taken) = (xxh3_64_with_seed(&self.chunk, self.checksum), 0);
        if len > CHUNK || self.checksum != checksum {
            return Err(rejected(format!(
                "chunk {} fails its checksum: it is altered, or one is missing or out of order",
                self.count
            )));
        }
        Ok(len > 0)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.input.read_exact(&mut bytes).map_err(read_error)?;
        Ok(bytes)
    }
}

fn read_error(error: io::Error) -> Error {
    if error.kind() == io::ErrorKind::UnexpectedEof {
        rejected("it is cut short")
    } else {
        Error::io("read", NAME, error)
    }
}
