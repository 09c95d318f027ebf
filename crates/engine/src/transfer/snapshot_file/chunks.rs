//! The envelope of a snapshot file: its contents, cut into chunks with checksums.
//!
//! Each checksum is seeded with the one before, and an empty chunk ends the file. So a chunk that is dropped, moved,
//! altered or cut short is noticed where it happens. The writer fills every chunk but the last two, so an offset in the
//! file tells which chunk it lies in.

use std::io::{self, Read, Write};
use std::path::Path;

use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::rejected;
use crate::context::preset_of_snapshot;
use crate::{Error, Preset, Result};

const MAGIC: [u8; 4] = *b"CSSN";
/// The magic number and the format version.
const FILE_HEADER: u64 = 8;
/// A chunk's length and checksum.
const CHUNK_HEADER: u64 = 12;
const CHUNK: usize = 256 << 10;
const NAME: &str = "the snapshot";

/// The length of a file with this many bytes of contents.
pub(crate) fn file_len(contents: u64) -> u64 {
    FILE_HEADER + contents + (contents.div_ceil(CHUNK as u64) + 1) * CHUNK_HEADER
}

/// The bytes of contents that a section takes.
pub(crate) fn section_len(bytes: &[u8]) -> u64 {
    8 + bytes.len() as u64
}

/// The checksums of the full chunks of one file, as far as any writer has got. A later writer can start after them.
#[derive(Default)]
pub(crate) struct ChunkChecksums(Mutex<Vec<u64>>);

pub(crate) struct ChunkWriter<'a, W> {
    output: W,
    checksums: &'a ChunkChecksums,
    /// The chunk being filled, and how many come before it.
    chunk: Vec<u8>,
    number: usize,
    /// The checksum of the chunk before.
    checksum: u64,
    /// The contents still to pass over, because they lie in chunks before the first that this writer makes.
    contents_to_skip: u64,
    /// The bytes of the file still to pass over, because the reader has them already.
    output_to_skip: u64,
}

impl<'a, W: Write> ChunkWriter<'a, W> {
    /// A writer that takes all the contents, and puts out the file from `offset` on.
    pub(crate) fn new(output: W, version: u32, offset: u64, checksums: &'a ChunkChecksums) -> Result<Self> {
        let stride = CHUNK_HEADER + CHUNK as u64;
        let known = checksums.0.lock();
        let number = (offset.saturating_sub(FILE_HEADER) / stride).min(known.len() as u64) as usize;
        let checksum = known[..number].last().copied().unwrap_or(0);
        drop(known);
        let mut writer = Self {
            output,
            checksums,
            chunk: Vec::with_capacity(CHUNK),
            number,
            checksum,
            contents_to_skip: (number * CHUNK) as u64,
            output_to_skip: offset - number as u64 * stride,
        };
        writer.put_out(&[MAGIC, version.to_le_bytes()].concat())?;
        Ok(writer)
    }

    /// Passes over the next `len` bytes of contents if none of them is needed, and returns whether it did.
    pub(crate) fn skips(&mut self, len: u64) -> bool {
        self.contents_to_skip.checked_sub(len).map(|rest| self.contents_to_skip = rest).is_some()
    }

    pub(crate) fn bytes(&mut self, bytes: &[u8]) -> Result<()> {
        let mut bytes = skip(bytes, &mut self.contents_to_skip);
        while !bytes.is_empty() {
            let (part, rest) = bytes.split_at(bytes.len().min(CHUNK - self.chunk.len()));
            self.chunk.extend_from_slice(part);
            if self.chunk.len() == CHUNK {
                self.end_chunk()?;
            }
            bytes = rest;
        }
        Ok(())
    }

    /// Writes a `u64` length and the bytes.
    pub(crate) fn section(&mut self, bytes: &[u8]) -> Result<()> {
        self.bytes(&(bytes.len() as u64).to_le_bytes())?;
        self.bytes(bytes)
    }

    pub(crate) fn finish(mut self) -> Result<()> {
        if !self.chunk.is_empty() {
            self.end_chunk()?;
        }
        self.end_chunk()?;
        self.output.flush().map_err(write_error)
    }

    fn end_chunk(&mut self) -> Result<()> {
        let mut chunk = std::mem::take(&mut self.chunk);
        self.checksum = xxh3_64_with_seed(&chunk, self.checksum);
        let mut known = self.checksums.0.lock();
        if chunk.len() == CHUNK && known.len() == self.number {
            known.push(self.checksum);
        }
        drop(known);
        self.number += 1;
        self.put_out(&[&(chunk.len() as u32).to_le_bytes()[..], &self.checksum.to_le_bytes()].concat())?;
        self.put_out(&chunk)?;
        chunk.clear();
        self.chunk = chunk;
        Ok(())
    }

    fn put_out(&mut self, bytes: &[u8]) -> Result<()> {
        self.output.write_all(skip(bytes, &mut self.output_to_skip)).map_err(write_error)
    }
}

/// Takes up to `count` bytes off the front, and lowers `count` by as many.
fn skip<'a>(bytes: &'a [u8], count: &mut u64) -> &'a [u8] {
    let skipped = (bytes.len() as u64).min(*count);
    *count -= skipped;
    &bytes[skipped as usize..]
}

fn write_error(error: io::Error) -> Error {
    Error::io("write", NAME, error)
}

pub(crate) struct ChunkReader<R> {
    input: R,
    chunk: Vec<u8>,
    /// How much of `chunk` has been passed on.
    taken: usize,
    checksum: u64,
    chunks_read: u64,
    bytes_read: u64,
}

impl<R: Read> ChunkReader<R> {
    /// Also returns the preset that the file's version stands for.
    pub(crate) fn new(input: R) -> Result<(Self, Preset)> {
        let mut reader = Self { input, chunk: Vec::new(), taken: 0, checksum: 0, chunks_read: 0, bytes_read: 0 };
        if reader.array()? != MAGIC {
            return Err(rejected("it does not start like a colestore snapshot"));
        }
        match u32::from_le_bytes(reader.array()?) {
            0 => Err(rejected("it has no format version")),
            version => Ok((reader, preset_of_snapshot(Path::new(NAME), version)?)),
        }
    }

    /// Passes the next `len` bytes of contents to `take`, in pieces.
    pub(crate) fn bytes(&mut self, mut len: u64, mut take: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        while len > 0 {
            if self.taken == self.chunk.len() && !self.next_chunk()? {
                return Err(rejected("it ends before all that it announces"));
            }
            let part = len.min((self.chunk.len() - self.taken) as u64) as usize;
            take(&self.chunk[self.taken..][..part])?;
            self.taken += part;
            len -= part as u64;
        }
        Ok(())
    }

    /// Reads what `ChunkWriter::section` wrote. Memory grows with the bytes that arrive, up to `max`.
    pub(crate) fn section(&mut self, max: u64) -> Result<Vec<u8>> {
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

    /// Checks that the file ends here, and returns its length.
    pub(crate) fn finish(mut self) -> Result<u64> {
        let ends = self.taken == self.chunk.len() && !self.next_chunk()?;
        let mut beyond = Vec::new();
        self.input.take(1).read_to_end(&mut beyond).map_err(read_error)?;
        if ends && beyond.is_empty() { Ok(self.bytes_read) } else { Err(rejected("bytes follow its end")) }
    }

    /// Returns false for the empty chunk at the end.
    fn next_chunk(&mut self) -> Result<bool> {
        let len = u32::from_le_bytes(self.array()?) as usize;
        let checksum = u64::from_le_bytes(self.array()?);
        self.chunk.resize(len.min(CHUNK), 0);
        self.input.read_exact(&mut self.chunk).map_err(read_error)?;
        self.taken = 0;
        self.chunks_read += 1;
        self.bytes_read += self.chunk.len() as u64;
        self.checksum = xxh3_64_with_seed(&self.chunk, self.checksum);
        if len > CHUNK || self.checksum != checksum {
            return Err(rejected(format!(
                "chunk {} fails its checksum: it is altered, or one is missing or out of order",
                self.chunks_read
            )));
        }
        Ok(len > 0)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.input.read_exact(&mut bytes).map_err(read_error)?;
        self.bytes_read += N as u64;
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
