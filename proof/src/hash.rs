//! Every hash behind the digest: its *domain*, which keeps different kinds of message apart, and the layout of its
//! message. `docs/digest.md` specifies them, and `era.rs` has those of the `compact` preset.
//!
//! The `*_message` functions append to a buffer, so that the engine can collect many messages and hash them in SIMD
//! lanes.
//!
//! Invariant: padding with zeros never makes two messages of one domain equal. A value is not padded. A branch's length
//! follows from its run's number of leaves, which the link commits to. Every other message has a fixed length, or
//! states its length.

use alloc::vec::Vec;

use sha2::{Digest as _, Sha256};

use crate::params::encode_params;
use crate::{Digest, HashFunction, Height, Params};

pub type Hash = [u8; 32];

/// Stands for "nothing older" in the hash chain, and for the lineage of a store without entries.
pub const ZERO: Hash = [0; 32];

/// A longer value is hashed on its own, and only that hash goes into its entry. So a proof that shows the entry as a
/// neighbour need not carry the value.
pub const MAX_SHORT_VALUE: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Domain {
    Value = 1,
    Entry = 2,
    Tombstone = 3,
    Node = 4,
    Leaf = 5,
    Branch = 6,
    Link = 7,
    Writes = 8,
    Lineage = 9,
    Digest = 10,
    Question = 11,
    Key = 12,
    Bucket = 13,
    Pair = 14,
    Details = 15,
    Run = 16,
    Bottom = 17,
    Era = 18,
    Past = 19,
    Compact = 20,
}

impl Domain {
    /// The BLAKE3 key of this domain.
    pub const fn key(self) -> [u8; 32] {
        let mut key = *b"colestore commitment v1 domain #";
        key[31] = self as u8;
        key
    }
}

/// Hashes one message.
pub fn hash(function: HashFunction, domain: Domain, message: &[u8]) -> Hash {
    match function {
        HashFunction::Blake3 => {
            let padding = if domain == Domain::Value { 0 } else { message.len().wrapping_neg() % 64 };
            if padding == 0 {
                return blake3::keyed_hash(&domain.key(), message).into();
            }
            blake3::Hasher::new_keyed(&domain.key()).update(message).update(&[0; 64][..padding]).finalize().into()
        }
        HashFunction::Sha256 => Sha256::new().chain_update([domain as u8]).chain_update(message).finalize().into(),
    }
}

/// A value as it enters a hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value<'a> {
    Deleted,
    Short(&'a [u8]),
    Long { len: u32, hash: Hash },
}

impl<'a> Value<'a> {
    #[inline]
    pub fn new(function: HashFunction, value: Option<&'a [u8]>) -> Self {
        match value {
            None => Self::Deleted,
            Some(bytes) if bytes.len() <= MAX_SHORT_VALUE => Self::Short(bytes),
            Some(bytes) => Self::Long { len: bytes.len() as u32, hash: hash(function, Domain::Value, bytes) },
        }
    }

    /// The value's code and body in a message. The code is 0 for a delete, and otherwise the length plus one. The body
    /// is a short value itself, or a long value's hash.
    #[inline]
    pub fn parts(&self) -> (u32, &[u8]) {
        match self {
            Self::Deleted => (0, &[]),
            Self::Short(bytes) => (bytes.len() as u32 + 1, bytes),
            Self::Long { len, hash } => (len + 1, hash),
        }
    }

    /// The domain of an entry with this value.
    #[inline]
    pub fn domain(&self) -> Domain {
        if matches!(self, Self::Deleted) { Domain::Tombstone } else { Domain::Entry }
    }
}

/// A subtree of an RS-tree or version tree, as its parent sees it. An entry is a subtree of level 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Subtree {
    pub level: u8,
    pub rank: u8,
    pub hash: Hash,
}

impl Subtree {
    #[inline]
    pub fn to_bytes(self) -> [u8; 34] {
        let mut bytes = [0; 34];
        bytes[0] = self.level;
        bytes[1] = self.rank;
        bytes[2..].copy_from_slice(&self.hash);
        bytes
    }

    #[inline]
    pub fn from_bytes([level, rank, hash @ ..]: [u8; 34]) -> Self {
        Self { level, rank, hash }
    }
}

/// What the digest's hash chain says of one group or run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    /// 0 for a group.
    pub level: u8,
    /// The number of entries in a group, or of keys in a run.
    pub count: u64,
    /// The lowest height of its entries.
    pub first: Height,
    /// The highest height of its entries.
    pub last: Height,
    pub root: Hash,
}

#[inline]
pub fn entry_message(out: &mut Vec<u8>, key: &[u8], height: Height, value: &Value<'_>) {
    let (code, bytes) = value.parts();
    let mut head = [0; 14];
    head[..8].copy_from_slice(&height.to_le_bytes());
    head[8..10].copy_from_slice(&(key.len() as u16).to_le_bytes());
    head[10..].copy_from_slice(&code.to_le_bytes());
    out.extend_from_slice(&head);
    out.extend_from_slice(key);
    out.extend_from_slice(bytes);
}

/// A key's latest version in a run, and the root of its earlier ones.
#[inline]
pub fn leaf_message(out: &mut Vec<u8>, key: &[u8], height: Height, value: &Value<'_>, history: Option<&Subtree>) {
    entry_message(out, key, height, value);
    out.push(history.is_some().into());
    if let Some(root) = history {
        out.extend_from_slice(&root.to_bytes());
    }
}

/// The message of a node with two or more children. It includes each child's level and rank, since later merges depend
/// on them and a pruned child has nothing else left.
#[inline]
pub fn node_message(out: &mut Vec<u8>, level: u8, children: impl ExactSizeIterator<Item = Subtree>) {
    out.extend_from_slice(&[level, children.len() as u8]);
    for child in children {
        out.extend_from_slice(&child.to_bytes());
    }
}

/// Extends the hash chain `older` by one link.
pub fn link_hash(function: HashFunction, link: &Link, older: &Hash) -> Hash {
    let count = link.count.to_le_bytes();
    let first = link.first.to_le_bytes();
    let last = link.last.to_le_bytes();
    hash(function, Domain::Link, &[&[link.level][..], &count, &first, &last, &link.root, older].concat())
}

/// The fingerprint of a block, from the hashes of its entries in key order.
pub fn writes_hash(function: HashFunction, entries: impl ExactSizeIterator<Item = Hash>) -> Hash {
    let mut message = Vec::with_capacity(8 + 32 * entries.len());
    message.extend_from_slice(&(entries.len() as u64).to_le_bytes());
    entries.for_each(|entry| message.extend_from_slice(&entry));
    hash(function, Domain::Writes, &message)
}

/// Ties a block to the digest before it, so that one trusted digest vouches for all earlier ones.
pub fn lineage_hash(function: HashFunction, parent: &Digest, height: Height, writes: &Hash) -> Hash {
    hash(function, Domain::Lineage, &[&parent.0[..], &height.to_le_bytes(), writes].concat())
}

pub fn digest(params: &Params, lineage: &Hash, chain: &Hash) -> Digest {
    let mut message = Vec::with_capacity(96);
    encode_params(params, &mut message);
    message.extend_from_slice(lineage);
    message.extend_from_slice(chain);
    let domain = if params.eras.is_some() { Domain::Compact } else { Domain::Digest };
    Digest(hash(params.hash, domain, &message))
}
