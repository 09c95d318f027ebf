//! The hashes of docs/digest.md, one message at a time.

use colestore::{Bytes, HashFunction, Height, Params};
use sha2::{Digest as _, Sha256};

pub type Hash = [u8; 32];

pub const ZERO: Hash = [0; 32];

#[derive(Clone, Copy, PartialEq)]
pub enum Domain {
    Value = 1,
    Entry,
    Tombstone,
    Node,
    Leaf,
    Branch,
    Link,
    Writes,
    Lineage,
    Digest,
    Question,
    Key,
    Bucket,
    Pair,
    Details,
    Run,
    Bottom,
    Era,
    Past,
    Compact,
}

/// `H(domain, message)`, where the message is `parts` joined.
pub fn hash(params: &Params, domain: Domain, parts: &[&[u8]]) -> Hash {
    let mut message = parts.concat();
    if params.hash == HashFunction::Sha256 {
        return Sha256::new().chain_update([domain as u8]).chain_update(message).finalize().into();
    }
    if domain != Domain::Value {
        message.resize(message.len().next_multiple_of(64), 0);
    }
    let mut key = *b"colestore commitment v1 domain ?";
    key[31] = domain as u8;
    blake3::keyed_hash(&key, &message).into()
}

/// The numbers as `u64`, one after the other.
pub fn u64s(numbers: &[u64]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_le_bytes()).collect()
}

pub fn encode_params(params: &Params) -> Vec<u8> {
    let mut bytes = vec![if params.hash == HashFunction::Sha256 { 2 } else { 1 }];
    bytes.extend(params.group_size.to_le_bytes());
    bytes.extend(params.group_bytes.to_le_bytes());
    let small = [params.size_ratio, params.merge_delay, params.fanout, params.chunk_fanout, params.max_chunk_fanout];
    bytes.extend(small.map(|number| number as u8));
    if let Some(eras) = params.eras {
        bytes.push(eras.ratio as u8);
        bytes.extend((eras.min_length as u16).to_le_bytes());
        bytes.extend([eras.bucket_size as u8, eras.fingerprint_bits as u8]);
    }
    bytes
}

/// The last write to one key in one block.
pub struct Entry {
    pub key: Bytes,
    pub height: Height,
    pub value: Option<Bytes>,
    /// The encoding that entries and leaves hash.
    pub version: Vec<u8>,
    pub hash: Hash,
    pub rank: u8,
}

impl Entry {
    pub fn new(params: &Params, key: &[u8], height: Height, value: Option<&[u8]>) -> Self {
        let (domain, code, body) = match value {
            None => (Domain::Tombstone, 0, Vec::new()),
            Some(value) if value.len() <= 64 => (Domain::Entry, value.len() + 1, value.to_vec()),
            Some(value) => (Domain::Entry, value.len() + 1, hash(params, Domain::Value, &[value]).to_vec()),
        };
        let key_len = (key.len() as u16).to_le_bytes();
        let code = (code as u32).to_le_bytes();
        let version = [&height.to_le_bytes()[..], &key_len, &code, key, &body].concat();
        let hash = hash(params, domain, &[&version]);
        let key = Bytes::copy_from_slice(key);
        let value = value.map(Bytes::copy_from_slice);
        Self { key, height, value, version, hash, rank: rank(params, &hash) }
    }

    /// The lengths of the key and of the whole value.
    pub fn bytes(&self) -> u64 {
        (self.key.len() + self.value.as_ref().map_or(0, Bytes::len)) as u64
    }
}

fn rank(params: &Params, hash: &Hash) -> u8 {
    let fingerprint = hash.iter().fold(0u64, |f, &byte| f.wrapping_mul(2).wrapping_add(gear(byte)));
    (fingerprint.leading_zeros().min(24) / params.chunk_fanout.ilog2()) as u8
}

fn gear(byte: u8) -> u64 {
    let x = (u64::from(byte) + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}
