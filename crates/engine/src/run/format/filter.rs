//! The Bloom filter of a part of a run, over the hashes of its keys. It wrongly says "maybe" for about 0.3% of absent keys.
//!
//! The filter is split into blocks, and all of a key's bits lie in one block, so a query reads one cache line.
//!
//! Invariant: `may_hold` is true for every hash that was inserted, also after `shrink`.

use colestore_runtime::{Queue, ZeroedBytes, prefetch};

use super::stream::StreamReader;
use crate::Result;

const BITS_PER_KEY: u64 = 14;
/// A filter is written and read this many bytes at a time.
const PIECE: usize = 1 << 17;

/// Odd multipliers, one for each word of a block.
const SPREAD: [u32; 8] =
    [0x9e37_79b1, 0x85eb_ca77, 0xc2b2_ae3d, 0x27d4_eb2f, 0x1656_67b1, 0xd3a2_646d, 0xfd70_46c5, 0xb55a_4f09];

/// Eight words, each in little-endian order.
type Block = [[u8; 4]; 8];

pub(crate) struct Filter {
    /// The blocks, as they are stored.
    bytes: ZeroedBytes,
}

fn blocks_for(keys: u64) -> usize {
    (keys * BITS_PER_KEY).div_ceil(256).max(1) as usize
}

/// The bit that a hash sets in each word of its block.
#[inline]
fn bits(hash: u64) -> [u32; 8] {
    SPREAD.map(|odd| 1 << ((hash as u32).wrapping_mul(odd) >> 27))
}

#[inline]
fn set_bits(block: &mut Block, bits: [u32; 8]) {
    *block = std::array::from_fn(|word| (u32::from_le_bytes(block[word]) | bits[word]).to_le_bytes());
}

impl Filter {
    /// A filter for at most `keys` keys. Its length is rounded up so that `shrink` can halve it several times.
    fn new(keys: u64) -> Self {
        Self::with_blocks(blocks_for(keys).next_multiple_of(64))
    }

    fn with_blocks(count: usize) -> Self {
        Self { bytes: ZeroedBytes::new(count * size_of::<Block>()) }
    }

    /// A filter that lets every key through.
    pub(crate) fn passing_all() -> Self {
        let mut filter = Self::with_blocks(1);
        filter.bytes.fill(u8::MAX);
        filter
    }

    #[inline]
    fn blocks(&self) -> &[Block] {
        self.bytes.as_chunks().0.as_chunks().0
    }

    #[inline]
    fn blocks_mut(&mut self) -> &mut [Block] {
        self.bytes.as_chunks_mut().0.as_chunks_mut().0
    }

    /// The index of a hash's block.
    #[inline]
    fn place(&self, hash: u64) -> usize {
        (((hash >> 32) * self.blocks().len() as u64) >> 32) as usize
    }

    #[inline]
    fn insert(&mut self, hash: u64) {
        let place = self.place(hash);
        set_bits(&mut self.blocks_mut()[place], bits(hash));
    }

    #[inline]
    pub(crate) fn prefetch(&self, hash: u64) {
        prefetch(&self.blocks()[self.place(hash)]);
    }

    #[inline]
    pub(crate) fn may_hold(&self, hash: u64) -> bool {
        let words = self.blocks()[self.place(hash)].map(u32::from_le_bytes);
        words.iter().zip(bits(hash)).fold(0, |missing, (word, bit)| missing | bit & !word) == 0
    }

    /// Halves the filter for as long as it is twice as large as `keys` keys need. A merge has to start with a filter
    /// for all its inputs' keys, since it learns how many are distinct only at its end.
    fn shrink(&mut self, keys: u64) {
        while self.blocks().len().is_multiple_of(2) && self.blocks().len() / 2 >= blocks_for(keys) {
            let mut half = Self::with_blocks(self.blocks().len() / 2);
            for (joined, [left, right]) in half.blocks_mut().iter_mut().zip(self.blocks().as_chunks().0) {
                *joined = *left;
                set_bits(joined, right.map(u32::from_le_bytes));
            }
            *self = half;
        }
    }

    pub(crate) fn encoded_len(&self) -> u64 {
        self.bytes.len() as u64
    }

    /// The stored form, in pieces.
    pub(crate) fn encode(&self) -> impl Iterator<Item = Vec<u8>> {
        self.bytes.chunks(PIECE).map(<[u8]>::to_vec)
    }

    /// Reads the `len` bytes that `encode` gave, from an offset in a file's stream.
    pub(crate) fn read(file: &mut StreamReader, queue: &mut Queue, offset: u64, len: u64) -> Result<Self> {
        let mut filter = Self::with_blocks(len as usize / size_of::<Block>());
        for (piece, offset) in filter.bytes.chunks_mut(PIECE).zip((offset..).step_by(PIECE)) {
            piece.copy_from_slice(&file.span(queue, offset, piece.len())?);
        }
        Ok(filter)
    }

    /// Gives `None` unless `encode` could have given these bytes.
    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        (!bytes.is_empty() && bytes.len().is_multiple_of(size_of::<Block>())).then(|| {
            let mut filter = Self::with_blocks(bytes.len() / size_of::<Block>());
            filter.bytes.copy_from_slice(bytes);
            filter
        })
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
                self.filter.prefetch(later);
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
