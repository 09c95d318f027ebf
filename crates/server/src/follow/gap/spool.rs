//! Puts the blocks of an `ExportBlocks` stream together, in bounded memory.
//!
//! The stream mixes the writes of all blocks that share a run. They are gathered by height in memory, and each time that
//! fills up, it is appended to a file as a *batch*: one piece for each block, lowest first. Reading merges the batches.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::ops::Range;

use colestore_engine::{Height, Result};
use prost::Message;

use crate::follow::backlog::Backlog;
use crate::wire::pb::{self, subscribe_response::Event};

/// About what a part takes in memory besides its bytes, if it is the first of its block.
const PART_OVERHEAD: usize = 256;

pub(super) struct Spool {
    file: Backlog,
    /// Where each batch lies in the file.
    batches: Vec<Range<u64>>,
    /// The pieces of the next batch. The one that ends a block has its event.
    pieces: BTreeMap<Height, pb::SubscribeResponse>,
    pieces_bytes: usize,
    memory_bytes: usize,
}

impl Spool {
    pub fn new(file: Backlog, memory_bytes: usize) -> Self {
        Self { file, batches: Vec::new(), pieces: BTreeMap::new(), pieces_bytes: 0, memory_bytes }
    }

    /// At least the size that the file would have now.
    pub fn bytes(&self) -> u64 {
        self.file.len() + self.pieces_bytes as u64
    }

    pub fn push(&mut self, part: pb::BlockPart) -> Result<()> {
        self.pieces_bytes += part.encoded_len() + PART_OVERHEAD;
        let pb::BlockPart { height, write, metadata, digest, .. } = part;
        let piece = self.pieces.entry(height).or_default();
        let block = piece.block.get_or_insert_with(|| pb::Block { height, ..Default::default() });
        match write {
            Some(write) => block.writes.push(write),
            None => piece.event = Some(Event::Committed(pb::BlockInfo { height, digest, metadata })),
        }
        if self.pieces_bytes >= self.memory_bytes { self.write_batch() } else { Ok(()) }
    }

    fn write_batch(&mut self) -> Result<()> {
        let start = self.file.len();
        std::mem::take(&mut self.pieces).values().try_for_each(|piece| self.file.append(piece))?;
        self.pieces_bytes = 0;
        self.batches.push(start..self.file.len());
        Ok(())
    }

    pub fn finish(mut self) -> Result<Blocks> {
        self.write_batch()?;
        let mut blocks = Blocks { file: self.file, heads: BinaryHeap::new() };
        self.batches.into_iter().try_for_each(|batch| blocks.add_head(batch))?;
        Ok(blocks)
    }
}

/// The spooled blocks, lowest first.
pub(super) struct Blocks {
    file: Backlog,
    heads: BinaryHeap<Reverse<Head>>,
}

/// The next piece of a batch. The piece itself stays on disk, since it may be as large as its batch.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Head {
    height: Height,
    offset: u64,
    batch_end: u64,
}

impl Blocks {
    /// The next block, or `None` if there is none or the stream broke before its end.
    pub fn next(&mut self) -> Result<Option<(pb::BlockInfo, pb::Block)>> {
        let mut writes = Vec::new();
        let height = self.heads.peek().map(|Reverse(head)| head.height);
        while let Some(Reverse(Head { mut offset, batch_end, .. })) =
            self.heads.pop().filter(|Reverse(head)| Some(head.height) == height)
        {
            let piece = self.file.read(&mut offset)?.unwrap_or_default();
            self.add_head(offset..batch_end)?;
            writes.extend(piece.block.into_iter().flat_map(|block| block.writes));
            if let Some(Event::Committed(info)) = piece.event {
                let block = pb::Block { height: info.height, writes, metadata: info.metadata.clone() };
                return Ok(Some((info, block)));
            }
        }
        self.heads.clear();
        Ok(None)
    }

    fn add_head(&mut self, rest: Range<u64>) -> Result<()> {
        if !rest.is_empty()
            && let Some(block) = self.file.read(&mut { rest.start })?.and_then(|piece| piece.block)
        {
            self.heads.push(Reverse(Head { height: block.height, offset: rest.start, batch_end: rest.end }));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::follow::store_dir::StoreDir;

    #[test]
    fn any_memory_gives_the_blocks_that_have_ended_and_no_others() {
        let mut random = fastrand::Rng::with_seed(1);
        let write = |key: u16| pb::Write { key: key.to_be_bytes().to_vec().into(), value: None };
        // Block 13 is empty, and the stream breaks after the end of block 15.
        let heights = [10, 11, 12, 14, 15, 16, 17];
        let writes: Vec<_> = (0..500).map(|key| (random.choice(heights).unwrap(), write(key))).collect();
        let dir = tempfile::tempdir().unwrap();
        for memory_bytes in [1, 5_000, 1 << 20] {
            let mut spool = Spool::new(Backlog::create(&StoreDir::open(dir.path()).unwrap()).unwrap(), memory_bytes);
            for (height, write) in writes.clone() {
                spool.push(pb::BlockPart { height, write: Some(write), ..Default::default() }).unwrap();
                assert!(spool.pieces_bytes < memory_bytes);
            }
            for height in 10..=15 {
                spool.push(pb::BlockPart { height, metadata: "meta".into(), ..Default::default() }).unwrap();
            }
            let bound = spool.bytes();
            let mut blocks = spool.finish().unwrap();
            assert!(blocks.file.len() <= bound);
            for height in 10..=15 {
                let writes = writes.iter().filter(|(at, _)| *at == height).map(|(_, write)| write.clone()).collect();
                assert_eq!(blocks.next().unwrap().unwrap().1, pb::Block { height, writes, metadata: "meta".into() });
            }
            assert_eq!(blocks.next().unwrap(), None);
        }
    }
}
