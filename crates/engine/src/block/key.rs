//! A key's hash and its first bytes. Comparing these small numbers avoids most comparisons of whole keys.

use colestore_proof::internal::shared_prefix;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// A key with its hash, computed once for all the filters and tables that a read consults.
#[derive(Clone, Copy)]
pub(crate) struct HashedKey<'a> {
    pub(crate) key: &'a [u8],
    pub(crate) hash: u64,
}

impl<'a> HashedKey<'a> {
    /// `seed` is secret to each store, so that nobody can pick keys that collide.
    #[inline]
    pub(crate) fn new(key: &'a [u8], seed: u64) -> Self {
        Self { key, hash: xxh3_64_with_seed(key, seed) }
    }
}

/// A key's *head*: its first 8 bytes as a big-endian number, padded with zeros. If two keys have different heads, the
/// keys are ordered as their heads are.
#[inline]
pub(crate) fn head(key: &[u8]) -> u64 {
    u64::from_be_bytes(key.first_chunk().copied().unwrap_or_else(|| {
        let mut padded = [0; 8];
        padded[..key.len()].copy_from_slice(key);
        padded
    }))
}

/// The lowest key above all that start with `prefix`, if there is one.
pub fn after_prefix(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|&byte| byte < u8::MAX)?;
    Some([&prefix[..last], &[prefix[last] + 1]].concat())
}

/// Whether `a < b`. It is faster than the C library's `memcmp` on short keys.
#[inline]
pub(crate) fn is_below(a: &[u8], b: &[u8]) -> bool {
    let common = shared_prefix(a, b);
    a.get(common) < b.get(common)
}

/// Whether `a == b`. Keys that differ nearly always do so in their heads, which spares the call to `memcmp`.
#[inline]
pub(crate) fn is_same(a: &[u8], b: &[u8]) -> bool {
    a.first_chunk::<8>() == b.first_chunk::<8>() && a == b
}
