//! The key directory of docs/digest.md, built from scratch from an era's groups.

use std::collections::BTreeMap;

use colestore::Params;

use super::Model;
use super::era::Era;
use super::hash::{Domain, hash};
use super::tree::Merkle;

/// Where a key belongs in a directory.
pub struct Slot {
    pub bucket: usize,
    pub fingerprint: u16,
}

impl Slot {
    pub fn of(params: &Params, buckets: u64, key: &[u8]) -> Self {
        let hash = hash(params, Domain::Key, &[&(key.len() as u16).to_le_bytes(), key]);
        let position = u64::from_le_bytes(hash[..8].try_into().unwrap());
        let bits = u32::from(u16::from_le_bytes([hash[8], hash[9]]));
        Self {
            bucket: ((u128::from(position) * u128::from(buckets)) >> 64) as usize,
            fingerprint: (bits % (1 << params.eras.unwrap().fingerprint_bits)) as u16,
        }
    }
}

#[derive(Clone)]
pub enum Bucket {
    /// The newest group for each key fingerprint.
    Listed(BTreeMap<u16, u16>),
    Full,
}

impl Bucket {
    /// The message of its hash.
    pub fn encode(&self) -> Vec<u8> {
        let Self::Listed(groups) = self else { return vec![255] };
        let pairs = groups.iter().flat_map(|(fingerprint, group)| [fingerprint.to_le_bytes(), group.to_le_bytes()]);
        [groups.len() as u8].into_iter().chain(pairs.flatten()).collect()
    }

    /// The newest group that can have written a key with this fingerprint. `u64::MAX` stands for no limit.
    pub fn bound(&self, fingerprint: u16) -> Option<u64> {
        match self {
            Self::Listed(groups) => groups.get(&fingerprint).map(|&group| group.into()),
            Self::Full => Some(u64::MAX),
        }
    }
}

pub struct Directory {
    /// There are none while no group has arrived in the era.
    pub buckets: Vec<Bucket>,
}

impl Directory {
    pub fn tree(&self, params: &Params) -> Merkle {
        Merkle::binary(params, self.buckets.iter().map(|bucket| hash(params, Domain::Bucket, &[&bucket.encode()])))
    }
}

impl Model {
    pub fn directory(&self, era: &Era) -> Directory {
        let width = if era.groups.is_empty() { 0 } else { era.buckets as usize };
        let mut lists = vec![BTreeMap::new(); width];
        for (number, group) in era.groups.iter().enumerate() {
            for entry in self.entries(group.first, group.last) {
                let slot = Slot::of(&self.params, era.buckets, &entry.key);
                lists[slot.bucket].insert(slot.fingerprint, number as u16);
            }
        }
        let capacity = 3 * self.params.eras.unwrap().bucket_size as usize;
        let bucket = |list: BTreeMap<u16, u16>| if list.len() > capacity { Bucket::Full } else { Bucket::Listed(list) };
        Directory { buckets: lists.into_iter().map(bucket).collect() }
    }
}
