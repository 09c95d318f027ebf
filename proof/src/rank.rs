//! The rank of an entry, which decides where RS-trees and version trees are cut into nodes.
//!
//! A rank comes from the entry's hash alone, so it is the same on every machine and in every tree. With a chunk fanout
//! of 4, one entry in 4 has a rank of at least 1, one in 16 a rank of at least 2, and so on.

use crate::hash::Hash;

/// The first 256 outputs of SplitMix64 from state 0.
const GEAR: [u64; 256] = {
    let mut table = [0; 256];
    let mut index = 0;
    while index < 256 {
        let mut word = (index as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        word = (word ^ (word >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        word = (word ^ (word >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        table[index] = word ^ (word >> 31);
        index += 1;
    }
    table
};

/// Only this many leading bits of the fingerprint count, which caps the rank and so the depth of a tree.
const RANK_BITS: u32 = 24;

/// The highest rank under any parameters. It takes a chunk fanout of 2.
pub const MAX_RANK: u8 = RANK_BITS as u8;

/// No tree of at most 2^64 entries is higher.
pub const MAX_LEVEL: u8 = 66;

/// The number of leading all-zero groups of log2(`chunk_fanout`) bits in the Gear fingerprint of an entry's hash.
#[inline]
pub fn rank(entry: &Hash, chunk_fanout: u32) -> u8 {
    // The usual `f = 2f + GEAR[byte]`, written as a sum so that the look-ups do not wait for each other.
    let terms = entry.iter().enumerate().map(|(at, &byte)| GEAR[usize::from(byte)] << (31 - at));
    let fingerprint = terms.fold(0, u64::wrapping_add);
    (fingerprint.leading_zeros().min(RANK_BITS) / chunk_fanout.trailing_zeros()) as u8
}
