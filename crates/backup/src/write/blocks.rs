//! Turns a source's stream of blocks into block files, and uploads them.

use std::io;

use colestore_engine::Height;
use colestore_text::{Sorted, Sorter};

use super::uploader::Uploads;
use crate::error::{Error, Result};
use crate::layout::{BlockFileWriter, BlockId, ChainHash, Span};

/// The blocks that have been read from the source, and that the index does not have yet.
pub(super) struct BlockFiles {
    uploads: Uploads,
    /// The parent and the last block of each upload.
    uploading: Vec<(BlockId, BlockId)>,
    file: BlockFileWriter,
    /// The same of the blocks in `file`.
    open: Option<(BlockId, BlockId)>,
    file_bytes: usize,
}

impl BlockFiles {
    pub(super) fn new(uploads: Uploads, file_bytes: usize) -> Self {
        Self { uploads, uploading: Vec::new(), file: BlockFileWriter::default(), open: None, file_bytes }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.open.is_none() && self.uploading.is_empty()
    }

    /// Adds a block, whose writes `writes` holds.
    pub(super) fn add(
        &mut self,
        parent: BlockId,
        block: BlockId,
        chain_hash: ChainHash,
        metadata: &[u8],
        writes: &mut Writes,
    ) -> Result<()> {
        self.file.drop_open_block();
        writes.take_block(block.height, |key, value| self.file.write(key, value))?;
        self.file.end_block(block.digest, chain_hash, metadata);
        self.open = Some((self.open.map_or(parent, |(parent, _)| parent), block));
        if self.file.len() >= self.file_bytes { self.end_file() } else { Ok(()) }
    }

    fn end_file(&mut self) -> Result<()> {
        let Some(ends) = self.open.take() else { return Ok(()) };
        self.uploading.push(ends);
        self.uploads.start(self.file.take())
    }

    /// Stores all blocks, and returns their spans.
    pub(super) fn finish(&mut self) -> Result<Vec<Span>> {
        self.end_file()?;
        let files = self.uploading.drain(..).zip(self.uploads.finish()?);
        Ok(files.map(|((parent, last), object)| Span { parent, last, depth: 0, object }).collect())
    }
}

/// The writes of the blocks that have not ended. Those of old blocks come from a run, by key, and are sorted by height.
#[derive(Default)]
pub(super) struct Writes {
    sorter: Option<Sorter>,
    sorted: Option<Sorted>,
    /// The bytes in `sorter`.
    bytes: u64,
    /// A record's key is the height, the write's key, and whether it has a value.
    record_key: Vec<u8>,
}

/// What a record takes beyond its write's key and value.
const RECORD_OVERHEAD: usize = 17;

impl Writes {
    /// Returns the bytes that are waiting to be sorted.
    pub(super) fn push(&mut self, height: Height, key: &[u8], value: Option<&[u8]>) -> Result<u64> {
        self.record_key.clear();
        self.record_key.extend_from_slice(&height.to_be_bytes());
        self.record_key.extend_from_slice(key);
        self.record_key.push(value.is_some().into());
        let value = value.unwrap_or_default();
        self.sorter.get_or_insert_default().push(&self.record_key, value).map_err(cannot_sort)?;
        self.bytes += (key.len() + value.len() + RECORD_OVERHEAD) as u64;
        Ok(self.bytes)
    }

    /// Passes on the writes of the lowest block that has not ended, which is at `height`.
    pub(super) fn take_block(&mut self, height: Height, mut take: impl FnMut(&[u8], Option<&[u8]>)) -> Result<()> {
        if let Some(sorter) = self.sorter.take() {
            self.check_empty()?;
            self.sorted = Some(sorter.finish().map_err(cannot_sort)?);
            self.bytes = 0;
        }
        let Some(sorted) = &mut self.sorted else { return Ok(()) };
        let prefix = height.to_be_bytes();
        if sorted.peek_key().is_some_and(|key| key < &prefix[..]) {
            return Err(out_of_order());
        }
        while sorted.peek_key().is_some_and(|key| key.starts_with(&prefix))
            && let Some((record_key, value)) = sorted.next_record().map_err(cannot_sort)?
            && let [key @ .., has_value] = &record_key[prefix.len()..]
        {
            take(key, (*has_value == 1).then_some(value));
        }
        Ok(())
    }

    /// Fails if a write is left whose block has not ended.
    pub(super) fn check_empty(&self) -> Result<()> {
        let is_left = self.sorter.is_some() || self.sorted.as_ref().is_some_and(|sorted| sorted.peek_key().is_some());
        if is_left { Err(out_of_order()) } else { Ok(()) }
    }
}

pub(super) fn out_of_order() -> Error {
    Error::Unavailable("the store sent its blocks out of order, or not all of them".to_owned())
}

fn cannot_sort(error: io::Error) -> Error {
    Error::io("sort blocks in", std::env::temp_dir(), error)
}
