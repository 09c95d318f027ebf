//! A block's writes in the one form that the log stores and the groups read.
//!
//! Invariant: the keys are in strictly rising order, so each key occurs once.

use bytes::Bytes;
use colestore_proof::internal::{Reader, put_varint, shared_prefix};
use colestore_runtime::Workers;

use crate::block::key::head;
use crate::{Block, Height, MAX_BLOCK_BYTES, MAX_KEY_LEN, MAX_VALUE_LEN};

/// Keys that still tie after this many rounds of sorting by heads are compared whole.
const MAX_SORT_ROUNDS: u32 = 3;
/// A thread sorts at least this many writes. A sample of the keys says where the parts end.
const MIN_PART: usize = 1024;
const SAMPLES_PER_PART: usize = 32;

/// The sorted writes of one block.
#[derive(Clone, Debug, Default)]
pub struct Writes {
    pub(crate) height: Height,
    pub(crate) count: u64,
    /// The lengths of the keys and values, added up.
    pub(crate) bytes: u64,
    /// For each write: the key's length, the value's length plus one (0 for a delete), the key, and the value. The
    /// lengths are varints.
    pub(crate) data: Bytes,
}

impl Writes {
    /// Sorts a valid block. The last write to a key wins.
    pub fn of(block: &Block) -> Self {
        Self::of_some(block, block.writes().map(|(key, _)| head(key)).zip(0..).collect())
    }

    /// The same, with a range of keys for each thread if the block is large.
    pub(crate) fn sorted_by(workers: &Workers, block: &Block) -> Self {
        let count = (block.len() / MIN_PART).min(workers.threads() + 1);
        if count < 2 {
            return Self::of(block);
        }
        let heads: Vec<u64> = block.writes().map(|(key, _)| head(key)).collect();
        let mut sample: Vec<u64> = heads.iter().copied().step_by(heads.len() / (count * SAMPLES_PER_PART)).collect();
        sample.sort_unstable();
        // Keys with equal heads land in one part, so all the writes to a key do.
        let cuts: Vec<u64> = (1..count).map(|part| sample[part * sample.len() / count]).collect();
        let part_of = |head: u64| cuts.partition_point(|&cut| cut <= head);
        let mut orders: Vec<_> = (0..count).map(|_| Vec::with_capacity(2 * heads.len() / count)).collect();
        heads.iter().zip(0..).for_each(|(&head, index)| orders[part_of(head)].push((head, index)));
        let parts = workers.map(orders, |order| Self::of_some(block, order));
        Self {
            height: block.height(),
            count: parts.iter().map(|part| part.count).sum(),
            bytes: parts.iter().map(|part| part.bytes).sum(),
            data: parts.iter().map(|part| &part.data[..]).collect::<Vec<_>>().concat().into(),
        }
    }

    /// Sorts the writes that `order` lists, each by its key's head and its index in the block.
    fn of_some(block: &Block, mut order: Vec<(u64, usize)>) -> Self {
        let key = |index: usize| block.get(index).0;
        sort(&mut order, key, MAX_SORT_ROUNDS);
        order.dedup_by(|b, a| a.0 == b.0 && key(a.1) == key(b.1));
        debug_assert!(order.is_sorted_by(|a, b| key(a.1) < key(b.1)), "keys must rise strictly");
        let writes = order.iter().map(|&(_, index)| block.get(index));
        let bytes: usize = writes.clone().map(|(key, value)| key.len() + value.map_or(0, <[u8]>::len)).sum();
        let mut data = Vec::with_capacity(bytes + 6 * order.len());
        for (key, value) in writes {
            put_write(&mut data, key, value);
        }
        Self { height: block.height(), count: order.len() as u64, bytes: bytes as u64, data: data.into() }
    }

    /// Wraps bytes from the log or a snapshot file. Gives `None` unless `of` could have made them from a valid block.
    pub(crate) fn parse(height: Height, data: Bytes) -> Option<Self> {
        let mut input = Reader(&data);
        let mut count = 0;
        let mut bytes = 0;
        let mut previous = &[][..];
        while !input.0.is_empty() {
            let (key, value) = next_write(&mut input).filter(|&(key, _)| key > previous)?;
            previous = key;
            count += 1;
            bytes += (key.len() + value.map_or(0, <[u8]>::len)) as u64;
        }
        (bytes + 16 * count <= MAX_BLOCK_BYTES as u64).then_some(Self { height, count, bytes, data })
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        self.iter_from(0)
    }

    /// The writes from one of the `offsets` on.
    pub(crate) fn iter_from(&self, offset: usize) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        let mut input = Reader(&self.data[offset..]);
        std::iter::from_fn(move || next_write(&mut input))
    }

    /// Where each write starts in `data`.
    pub(crate) fn offsets(&self) -> impl Iterator<Item = usize> {
        let mut input = Reader(&self.data);
        std::iter::from_fn(move || {
            let offset = self.data.len() - input.0.len();
            next_write(&mut input).map(|_| offset)
        })
    }
}

/// Sorts writes, each given as its key's head and its index in the block. Among the writes to one key the last sorts
/// first, and all end up with equal heads.
///
/// Keys with equal heads, such as the slots of one contract, are sorted by the heads that follow their common prefix.
fn sort<'a>(order: &mut [(u64, usize)], key: impl Fn(usize) -> &'a [u8] + Copy, rounds: u32) {
    order.sort_unstable_by_key(|&(head, _)| head);
    for ties in order.chunk_by_mut(|a, b| a.0 == b.0).filter(|ties| ties.len() > 1) {
        if ties.len() < 8 || rounds == 1 {
            ties.sort_unstable_by(|a, b| key(a.1).cmp(key(b.1)).then(b.1.cmp(&a.1)));
            continue;
        }
        let first = key(ties[0].1);
        let common = ties.iter().fold(first.len(), |common, tie| shared_prefix(&first[..common], key(tie.1)));
        ties.iter_mut().for_each(|tie| tie.0 = head(&key(tie.1)[common..]));
        sort(ties, key, rounds - 1);
    }
}

#[inline]
pub(crate) fn put_write(out: &mut Vec<u8>, key: &[u8], value: Option<&[u8]>) {
    put_varint(out, key.len() as u64);
    put_varint(out, value.map_or(0, |value| value.len() as u64 + 1));
    out.extend_from_slice(key);
    out.extend_from_slice(value.unwrap_or_default());
}

#[inline]
fn next_write<'a>(input: &mut Reader<'a>) -> Option<(&'a [u8], Option<&'a [u8]>)> {
    let key_len = input.size(MAX_KEY_LEN)?;
    let code = input.size(MAX_VALUE_LEN + 1)?;
    let key = input.bytes(key_len)?;
    Some((key, if code == 0 { None } else { Some(input.bytes(code - 1)?) }))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn keys_with_nested_prefixes_are_sorted_and_the_last_write_wins() {
        let mut random = fastrand::Rng::with_seed(5);
        let mut block = Block::new(1);
        let mut expected = BTreeMap::new();
        for value in 0..5_000u32 {
            let mut key: Vec<u8> = (0..random.usize(1..6)).flat_map(|_| [random.u8(..2); 9]).collect();
            key.truncate(key.len() - random.usize(..3));
            block.put(&key, value.to_le_bytes());
            expected.insert(key, value.to_le_bytes());
        }
        assert!(Writes::of(&block).iter().eq(expected.iter().map(|(key, value)| (&key[..], Some(&value[..])))));
    }

    #[test]
    fn a_block_sorted_in_parts_equals_one_sorted_whole() {
        let mut random = fastrand::Rng::with_seed(6);
        for (threads, distinct_keys) in [(1, 1), (1, 3), (3, 2_000), (7, u64::MAX)] {
            let mut block = Block::new(1);
            for value in 0..9_000u32 {
                let key = random.u64(..distinct_keys).to_le_bytes();
                block.write(&key, (value % 5 > 0).then_some(&value.to_le_bytes()));
            }
            let (whole, in_parts) = (Writes::of(&block), Writes::sorted_by(&Workers::new("test", threads), &block));
            assert_eq!((whole.count, whole.bytes, whole.data), (in_parts.count, in_parts.bytes, in_parts.data));
        }
    }
}
