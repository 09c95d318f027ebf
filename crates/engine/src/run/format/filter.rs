//! The Bloom filter of a part of a run, over the hashes of its keys. It wrongly says "maybe" for about 0.3% of absent keys.
//!
//! The filter is split into blocks, and all of a key's bits lie in one block, so a query reads one cache line.
//!
//! Invariant: `may_hold` is true for every hash that was inserted, also after `shrink`.

use colestore_runtime::{Queue, prefetch};

use super::stream::StreamReader;
use crate::Result;

const BITS_PER_KEY: u64 = 14;

/// Odd multipliers, one for each word of a block.
const SPREAD: [u32; 8] =
    [0x9e37_79b1, 0x85eb_ca77, 0xc2b2_ae3d, 0x27d4_eb2f, 0x1656_67b1, 0xd3a2_646d, 0xfd70_46c5, 0xb55a_4f09];

#[derive(Clone, Copy, Default)]
#[repr(align(32))]
struct Block([u32; 8]);

pub(crate) struct Filter {
    blocks: Vec<Block>,
}

fn blocks_for(keys: u64) -> usize {
    (keys * BITS_PER_KEY).div_ceil(256).max(1) as usize
}

/// The bit that a hash sets in each word of its block.
#[inline]
fn bits(hash: u64) -> [u32; 8] {
    SPREAD.map(|odd| 1 << ((hash as u32).wrapping_mul(odd) >> 27))
}

impl Filter {
    /// A filter for at most `keys` keys. Its length is rounded up so that `shrink` can halve it several times.
    fn new(keys: u64) -> Self {
        Self { blocks: vec![Block::default(); blocks_for(keys).next_multiple_of(64)] }
    }

    /// A filter that lets every key through.
    pub(crate) fn passing_all() -> Self {
        Self { blocks: vec![Block([u32::MAX; 8])] }
    }

    /// The index of a hash's block.
    #[inline]
    fn place(&self, hash: u64) -> usize {
        (((hash >> 32) * self.blocks.len() as u64) >> 32) as usize
    }

    #[inline]
    fn insert(&mut self, hash: u64) {
        let place = self.place(hash);
        self.blocks[place].0.iter_mut().zip(bits(hash)).for_each(|(word, bit)| *word |= bit);
    }

    #[inline]
    pub(crate) fn prefetch(&self, hash: u64) {
        prefetch(&self.blocks[self.place(hash)]);
    }

    #[inline]
    pub(crate) fn may_hold(&self, hash: u64) -> bool {
        let words = self.blocks[self.place(hash)].0;
        words.iter().zip(bits(hash)).fold(0, |missing, (word, bit)| missing | bit & !word) == 0
    }

    /// Halves the filter for as long as it is twice as large as `keys` keys need. A merge has to start with a filter
    /// for all its inputs' keys, since it learns how many are distinct only at its end.
    fn shrink(&mut self, keys: u64) {
        while self.blocks.len().is_multiple_of(2) && self.blocks.len() / 2 >= blocks_for(keys) {
            let half = self.blocks.len() / 2;
            for at in 0..half {
                let (a, b) = (self.blocks[2 * at].0, self.blocks[2 * at + 1].0);
                self.blocks[at] = Block(std::array::from_fn(|word| a[word] | b[word]));
            }
            self.blocks.truncate(half);
        }
        self.blocks.shrink_to_fit();
    }

    pub(crate) fn encoded_len(&self) -> u64 {
        size_of_val(&self.blocks[..]) as u64
    }

    /// The stored form, in pieces.
    pub(crate) fn encode(&self) -> impl Iterator<Item = Vec<u8>> {
        self.blocks.chunks(4096).map(|blocks| {
            let mut piece = Vec::with_capacity(size_of_val(blocks));
            blocks.iter().for_each(|block| piece.extend_from_slice(block.0.map(u32::to_le_bytes).as_flattened()));
            piece
        })
    }

    /// Reads the `len` bytes that `encode` gave, from an offset in a file's stream.
    pub(crate) fn read(file: &mut StreamReader, queue: &mut Queue, offset: u64, len: u64) -> Result<Self> {
        const PIECE: usize = 1 << 17;
        let mut filter = Self::with_room(len as usize);
        for done in (0..len).step_by(PIECE) {
            filter.extend(&file.span(queue, offset + done, PIECE.min((len - done) as usize))?);
        }
        Ok(filter)
    }

    /// Gives `None` unless `encode` could have given these bytes.
    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let mut filter = Self::with_room(bytes.len());
        filter.extend(bytes);
        (!bytes.is_empty() && filter.encoded_len() == bytes.len() as u64).then_some(filter)
    }

    fn with_room(bytes: usize) -> Self {
        Self { blocks: Vec::with_capacity(bytes / size_of::<Block>()) }
    }

    fn extend(&mut self, piece: &[u8]) {
        let blocks = piece.as_chunks::<4>().0.as_chunks::<8>().0;
        self.blocks.extend(blocks.iter().map(|words| Block(words.map(u32::from_le_bytes))));
    }
}

/// Fills a filter. Hashes wait, and go in together in the order of their blocks: a large filter would otherwise cost each
/// key a miss in the cache and one in the TLB.
pub(crate) struct FilterBuilder {
    filter: Filter,
    waiting: Vec<u64>,
    ordered: Vec<u64>,
}

/// This many hashes take well under a slice to insert.
const MAX_WAITING: usize = 16 << 10;

impl FilterBuilder {
    /// A builder for at most `keys` keys.
    pub(crate) fn new(keys: u64) -> Self {
        Self { filter: Filter::new(keys), waiting: Vec::new(), ordered: Vec::new() }
    }

    #[inline]
    pub(crate) fn push(&mut self, hash: u64) {
        self.waiting.push(hash);
        if self.waiting.len() == MAX_WAITING {
            self.insert_waiting();
        }
    }

    /// Orders the hashes by their top byte, with a counting sort, and inserts them.
    fn insert_waiting(&mut self) {
        let part = |hash: u64| (hash >> 56) as usize;
        let mut next = [0; 256];
        self.waiting.iter().for_each(|&hash| next[part(hash)] += 1);
        let mut total = 0;
        for start in &mut next {
            total += std::mem::replace(start, total);
        }
        self.ordered.resize(self.waiting.len(), 0);
        for hash in self.waiting.drain(..) {
            self.ordered[next[part(hash)]] = hash;
            next[part(hash)] += 1;
        }
        for (index, &hash) in self.ordered.iter().enumerate() {
            if let Some(&later) = self.ordered.get(index + 16) {
                prefetch(&self.filter.blocks[self.filter.place(later)]);
            }
            self.filter.insert(hash);
        }
    }

    /// The filter, once all `keys` keys are pushed.
    pub(crate) fn finish(mut self, keys: u64) -> Filter {
        self.insert_waiting();
        self.filter.shrink(keys);
        self.filter
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shrunk_filter_keeps_its_keys_and_stays_selective() {
        let mut random = fastrand::Rng::with_seed(2);
        let keys: Vec<u64> = (0..20_000).map(|_| random.u64(..)).collect();
        let mut builder = FilterBuilder::new(160_000);
        keys.iter().for_each(|&key| builder.push(key));
        let filter = builder.finish(20_000);
        assert!(filter.encoded_len() < 20_000 * 4);
        assert!(keys.iter().all(|&key| filter.may_hold(key)));
        let false_positives = (0..100_000).filter(|_| filter.may_hold(random.u64(..))).count();
        assert!(false_positives < 400, "{false_positives}");
    }
}
