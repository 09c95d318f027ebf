//! The hashes that the `compact` preset adds: those of eras, their runs, their directories and the bottom run.
//!
//! `docs/digest.md` defines each message. Heights come in half-open ranges here, from `start` up to `end`.

use alloc::vec::Vec;

use crate::hash::{Domain, Hash, hash};
use crate::{EraParams, HashFunction, Height};

/// The whole message of a bucket that has too many fingerprints to list.
pub const FULL_BUCKET: u8 = 0xff;

/// Hashes numbers followed by hashes, which is the form of most messages here.
fn hash_fields(function: HashFunction, domain: Domain, numbers: &[u64], hashes: &[&Hash]) -> Hash {
    let mut message = Vec::with_capacity(8 * numbers.len() + 32 * hashes.len());
    message.extend(numbers.iter().flat_map(|number| number.to_le_bytes()));
    hashes.iter().for_each(|hash| message.extend_from_slice(*hash));
    hash(function, domain, &message)
}

/// The numbers that an era's hash binds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EraHeader {
    pub index: u64,
    /// The number of groups in all earlier eras.
    pub first_group: u64,
    /// The most groups that it can have.
    pub length: u64,
    pub buckets: u64,
    pub runs: u64,
    pub start: Height,
    pub end: Height,
}

impl EraHeader {
    pub fn hash(&self, function: HashFunction, directory_root: &Hash, runs_root: &Hash, older: &Hash) -> Hash {
        let numbers = [self.index, self.first_group, self.length, self.buckets, self.runs, self.start, self.end];
        hash_fields(function, Domain::Era, &numbers, &[directory_root, runs_root, older])
    }
}

/// What a run's hash binds besides its root.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RunHeader {
    /// Its leaves.
    pub count: u64,
    /// Counted from 0 within its era.
    pub first_group: u64,
    pub groups: u64,
    pub start: Height,
    pub end: Height,
    pub details: Hash,
}

impl RunHeader {
    pub fn hash(&self, function: HashFunction, root: &Hash) -> Hash {
        let numbers = [self.count, self.first_group, self.groups, self.start, self.end];
        hash_fields(function, Domain::Run, &numbers, &[&self.details, root])
    }
}

/// What later digests need of a run, and proofs do not. Each of `groups` is a seal's height, its entries and their bytes.
pub fn details_hash(
    function: HashFunction,
    first: Height,
    bytes: u64,
    groups: impl ExactSizeIterator<Item = [u64; 3]>,
) -> Hash {
    let mut numbers = Vec::from([first, bytes, groups.len() as u64]);
    numbers.extend(groups.flatten());
    hash_fields(function, Domain::Details, &numbers, &[])
}

pub fn bottom_hash(function: HashFunction, count: u64, bytes: u64, root: &Hash) -> Hash {
    hash_fields(function, Domain::Bottom, &[count, bytes], &[root])
}

/// The hash of all that is older than the open era.
pub fn past_hash(function: HashFunction, retired: u64, retired_root: &Hash, closed: &Hash) -> Hash {
    hash_fields(function, Domain::Past, &[retired], &[retired_root, closed])
}

/// A node of a binary tree.
pub fn pair_hash(function: HashFunction, left: &Hash, right: &Hash) -> Hash {
    hash(function, Domain::Pair, [*left, *right].as_flattened())
}

/// Appends the message whose hash places a key in a directory.
#[inline]
pub fn key_message(out: &mut Vec<u8>, key: &[u8]) {
    out.extend_from_slice(&(key.len() as u16).to_le_bytes());
    out.extend_from_slice(key);
}

pub fn key_hash(function: HashFunction, key: &[u8]) -> Hash {
    let mut message = Vec::with_capacity(2 + key.len());
    key_message(&mut message, key);
    hash(function, Domain::Key, &message)
}

/// Where a key stands in one era's directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeySlot {
    pub bucket: u64,
    pub fingerprint: u16,
}

impl KeySlot {
    #[inline]
    pub fn new(key_hash: &Hash, buckets: u64, eras: &EraParams) -> Self {
        let number = u64::from_le_bytes(core::array::from_fn(|at| key_hash[at]));
        let bucket = ((u128::from(number) * u128::from(buckets)) >> 64) as u64;
        let fingerprint = u16::from_le_bytes([key_hash[8], key_hash[9]]) & (u16::MAX >> (16 - eras.fingerprint_bits));
        Self { bucket, fingerprint }
    }

    /// The newest group of the era that can have written the key, from its bucket's message. `None` if no group did.
    pub fn bound(&self, bucket: &[u8]) -> Option<u64> {
        let (&count, entries) = bucket.split_first()?;
        if count == FULL_BUCKET {
            return Some(u64::MAX);
        }
        let fingerprint = self.fingerprint.to_le_bytes();
        let entry = entries.as_chunks::<4>().0.iter().find(|entry| entry[..2] == fingerprint)?;
        Some(u16::from_le_bytes([entry[2], entry[3]]).into())
    }
}

/// The length of a bucket's message that starts with this byte.
#[inline]
pub fn bucket_len(count: u8) -> usize {
    if count == FULL_BUCKET { 1 } else { 1 + 4 * usize::from(count) }
}
