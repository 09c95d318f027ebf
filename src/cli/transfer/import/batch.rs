//! The new blocks that an import has read, and will commit under one sync.

use std::fmt;
use std::sync::Arc;

use crate::{Block, Digest, Height};

/// A batch is committed once it has this many bytes.
const MAX_BYTES: usize = 2 << 20;

/// Where a block was read, for error messages.
#[derive(Clone)]
pub(super) struct Place {
    pub(super) file: Arc<str>,
    pub(super) line: u64,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: line {}", self.file, self.line)
    }
}

/// Valid blocks of consecutive heights.
#[derive(Default)]
pub(super) struct Batch {
    pub(super) blocks: Vec<Block>,
    /// For each block, the digest that its file states, and where it was read.
    pub(super) digests: Vec<Option<Digest>>,
    pub(super) places: Vec<Place>,
    bytes: usize,
}

impl Batch {
    pub(super) fn push(&mut self, block: Block, digest: Option<Digest>, place: &Place) {
        self.digests.push(digest);
        self.places.push(place.clone());
        self.bytes += size_of_block(&block);
        self.blocks.push(block);
    }

    pub(super) fn is_full(&self, max_blocks: usize) -> bool {
        self.blocks.len() >= max_blocks || self.bytes >= MAX_BYTES
    }

    pub(super) fn last_height(&self) -> Option<Height> {
        self.blocks.last().map(Block::height)
    }
}

/// About the memory of a block's writes.
pub(super) fn size_of_block(block: &Block) -> usize {
    block.writes().map(|(key, value)| 16 + key.len() + value.map_or(0, <[u8]>::len)).sum()
}
