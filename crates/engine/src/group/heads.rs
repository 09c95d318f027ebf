//! Turns keys into small numbers, their *heads*, which decide most comparisons in the RS-tree.
//!
//! A key's first bytes would not do, since all the slots of a contract start alike. So a group notes the prefixes that are
//! common in its first block. A head says where the key lies among those prefixes, and then has the first bits that follow
//! the key's own prefix, if it has one.
//!
//! Invariant: if two keys have different heads, the keys are ordered as their heads are. That holds for any prefixes, so
//! they affect speed alone, and never the digest.

use colestore_proof::internal::shared_prefix;

use super::Entries;
use crate::block::key::head;

/// How many evenly spaced keys of the first block are looked at. A prefix takes two of them.
const SAMPLES: usize = 62;
/// The bits of a head that give the key's place: before, under or after each prefix.
const PLACE_BITS: u32 = 6;
/// A shorter prefix leaves enough of a plain head to tell keys apart.
const MIN_PREFIX: usize = 3;

#[derive(Default)]
pub(super) struct Heads {
    /// In rising order. None starts with another.
    prefixes: Vec<Box<[u8]>>,
}

impl Heads {
    pub(super) fn for_block(block: &Entries) -> Self {
        let step = block.slots.len().div_ceil(SAMPLES).max(1);
        let samples: Vec<&[u8]> = (0..block.slots.len()).step_by(step).map(|index| block.entry(index).key()).collect();
        let alike = samples.chunk_by(|a, b| shared_prefix(a, b) >= MIN_PREFIX).filter(|keys| keys.len() > 1);
        Self { prefixes: alike.map(|keys| keys[0][..shared_prefix(keys[0], keys[keys.len() - 1])].into()).collect() }
    }

    #[inline]
    pub(super) fn of(&self, key: &[u8]) -> u32 {
        if self.prefixes.is_empty() {
            return (head(key) >> 32) as u32;
        }
        let passed = self.prefixes.partition_point(|prefix| **prefix <= *key);
        let (place, rest) = match passed.checked_sub(1).and_then(|last| key.strip_prefix(&*self.prefixes[last])) {
            Some(rest) => (2 * passed - 1, rest),
            None => (2 * passed, key),
        };
        (place as u32) << (32 - PLACE_BITS) | (head(rest) >> (32 + PLACE_BITS)) as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::block::writes::Writes;
    use crate::hash::batch::BatchHasher;
    use crate::{Block, Params};

    fn heads_for(keys: &[Vec<u8>]) -> Heads {
        let mut block = Block::new(1);
        keys.iter().fold(&mut block, |block, key| block.delete(key));
        let params = Params::default();
        Heads::for_block(&Entries::new(Writes::of(&block), &params, 0, &mut BatchHasher::new(params.hash)))
    }

    #[test]
    fn heads_never_contradict_the_order_of_keys() {
        let mut random = fastrand::Rng::with_seed(6);
        for round in 0..200 {
            let alphabet = [0, 1, 127, 255];
            let mut key = || (0..random.usize(1..9)).map(|_| alphabet[random.usize(..2 + round % 3)]).collect();
            let mut keys: Vec<Vec<u8>> = (0..600).map(|_| key()).collect();
            let heads = heads_for(&keys[..1 + round]);
            keys.sort();
            assert!(keys.iter().map(|key| heads.of(key)).is_sorted(), "round {round}");
        }
    }

    #[test]
    fn the_most_prefixes_fit_and_slots_of_contracts_get_different_heads() {
        let slot = |contract: u8, slot: u8| [&[contract; 20][..], &[slot; 32]].concat();
        let mut keys: Vec<_> = (0..SAMPLES as u8).map(|index| slot(index / 2, 200 * (index % 2))).collect();
        let heads = heads_for(&keys);
        assert_eq!(heads.prefixes.len(), SAMPLES / 2);
        keys.extend([slot(7, 5), slot(7, 6), slot(255, 0)]);
        keys.sort();
        assert!(keys.iter().map(|key| heads.of(key)).is_sorted_by(|a, b| a < b));
    }
}
