//! A block file: consecutive blocks, each with its digest and chain hash.
//!
//! Whoever refers to the file says at which height it starts.

use colestore_engine::{Block, Digest, Height, MAX_BLOCK_BYTES};
use colestore_proof::internal::{Reader, put_varint};

use super::{BlockId, Fault, MAX_PIECE_LEN};

/// A writer ends a file once it is as long as a piece, so its last block may come on top of that.
pub(crate) const MAX_BLOCK_FILE_LEN: usize = MAX_PIECE_LEN + MAX_BLOCK_BYTES + 1024;

/// See [`Block::digest_after`]. An empty block has none, and nor has one from a source that does not tell it.
pub(crate) type ChainHash = Option<[u8; 32]>;

#[derive(Default)]
pub(crate) struct BlockFileWriter {
    bytes: Vec<u8>,
    /// Where the last whole block ends.
    whole_len: usize,
}

impl BlockFileWriter {
    pub(crate) fn write(&mut self, key: &[u8], value: Option<&[u8]>) {
        put_varint(&mut self.bytes, key.len() as u64);
        self.bytes.extend_from_slice(key);
        put_varint(&mut self.bytes, value.map_or(0, |value| value.len() as u64 + 1));
        self.bytes.extend_from_slice(value.unwrap_or_default());
    }

    pub(crate) fn end_block(&mut self, digest: Digest, chain_hash: ChainHash, metadata: &[u8]) {
        // No key is empty, so this length ends the writes.
        put_varint(&mut self.bytes, 0);
        self.bytes.extend_from_slice(&digest.0);
        self.bytes.push(chain_hash.is_some().into());
        self.bytes.extend(chain_hash.iter().flatten());
        put_varint(&mut self.bytes, metadata.len() as u64);
        self.bytes.extend_from_slice(metadata);
        self.whole_len = self.bytes.len();
    }

    /// Forgets the writes of a block that did not end.
    pub(crate) fn drop_open_block(&mut self) {
        self.bytes.truncate(self.whole_len);
    }

    /// The bytes of the blocks that have ended.
    pub(crate) fn len(&self) -> usize {
        self.whole_len
    }

    /// Returns the file, and starts the next.
    pub(crate) fn take(&mut self) -> Vec<u8> {
        self.drop_open_block();
        std::mem::take(self).bytes
    }
}

pub(crate) struct BlockFileReader<'a> {
    input: Reader<'a>,
    /// The height of the block that was read last.
    height: Height,
}

impl<'a> BlockFileReader<'a> {
    pub(crate) fn new(contents: &'a [u8], parent_height: Height) -> Self {
        Self { input: Reader(contents), height: parent_height }
    }

    pub(crate) fn next_block(&mut self) -> Result<Option<(Block, BlockId, ChainHash)>, Fault> {
        if self.input.0.is_empty() {
            return Ok(None);
        }
        let (block, digest, chain_hash) =
            self.parse_block().ok_or_else(|| format!("the block after {} is malformed", self.height))?;
        block.validate().map_err(|error| error.to_string())?;
        self.height = block.height();
        let id = BlockId::new(block.height(), digest, block.metadata());
        Ok(Some((block, id, chain_hash)))
    }

    fn parse_block(&mut self) -> Option<(Block, Digest, ChainHash)> {
        let mut block = Block::new(self.height.checked_add(1)?);
        loop {
            let key = self.input.sized_bytes()?;
            if key.is_empty() {
                break;
            }
            let value = match self.input.size(usize::MAX)?.checked_sub(1) {
                Some(len) => Some(self.input.bytes(len)?),
                None => None,
            };
            block.write(key, value);
        }
        let digest = Digest(self.input.array()?);
        let chain_hash = match self.input.array()? {
            [0] => None,
            [1] if !block.is_empty() => Some(self.input.array()?),
            _ => return None,
        };
        block.set_metadata(self.input.sized_bytes()?);
        Some((block, digest, chain_hash))
    }
}
