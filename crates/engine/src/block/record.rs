//! What the store remembers of a block besides its writes: its digest, the inputs to that digest, and its metadata.
//!
//! An empty block without metadata has no record, since its digest is that of the record before it.
//!
//! This file also has the encodings of lists and byte strings, which all stored formats share.

use bytes::Bytes;
use colestore_proof::internal::{Hash, Reader, digest, lineage_hash, put_varint};

use crate::{Digest, Height, MAX_METADATA_LEN, Params};

/// The two hashes that, with the previous digest and the height, give a non-empty block's digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Summary {
    /// The hash of the block's entries.
    pub(crate) fingerprint: Hash,
    /// The head of the hash chain over the runs and groups, as they are after the block.
    pub(crate) chain: Hash,
}

/// A block's height, digest and metadata, and the inputs to that digest.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct BlockRecord {
    pub(crate) height: Height,
    pub(crate) digest: Digest,
    /// `None` for an empty block.
    pub(crate) summary: Option<Summary>,
    pub(crate) metadata: Bytes,
}

impl BlockRecord {
    /// The longest encoding.
    pub(crate) const MAX_LEN: usize = 10 + 32 + 1 + 64 + 2 + MAX_METADATA_LEN;

    /// Computes the block's digest from `parent`, the digest before it. An empty block has no summary, and keeps that
    /// digest.
    pub(crate) fn new(
        params: &Params,
        parent: &Digest,
        height: Height,
        summary: Option<Summary>,
        metadata: Bytes,
    ) -> Self {
        let digest = summary.map_or(*parent, |summary| {
            digest(params, &lineage_hash(params.hash, parent, height, &summary.fingerprint), &summary.chain)
        });
        Self { height, digest, summary, metadata }
    }

    /// The record that an empty block without metadata would have.
    pub(crate) fn blank(height: Height, digest: Digest) -> Self {
        Self { height, digest, summary: None, metadata: Bytes::new() }
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        put_varint(out, self.height);
        out.extend_from_slice(&self.digest.0);
        out.push(self.summary.is_some().into());
        if let Some(summary) = &self.summary {
            summary.encode(out);
        }
        put_sized(out, &self.metadata);
    }

    pub(crate) fn decode(input: &mut Reader<'_>) -> Option<Self> {
        let height = input.varint()?;
        let digest = Digest(input.array()?);
        let summary = if input.size(1)? == 1 { Some(Summary::decode(input)?) } else { None };
        let metadata = input.sized_bytes().filter(|metadata| metadata.len() <= MAX_METADATA_LEN)?;
        Some(Self { height, digest, summary, metadata: Bytes::copy_from_slice(metadata) })
    }
}

impl Summary {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice([self.fingerprint, self.chain].as_flattened());
    }

    pub(crate) fn decode(input: &mut Reader<'_>) -> Option<Self> {
        Some(Self { fingerprint: input.array()?, chain: input.array()? })
    }
}

/// Appends a varint length and the bytes.
pub(crate) fn put_sized(out: &mut Vec<u8>, bytes: &[u8]) {
    put_varint(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// Appends a varint count and each item.
pub(crate) fn put_list<T>(out: &mut Vec<u8>, items: &[T], mut put: impl FnMut(&mut Vec<u8>, &T)) {
    put_varint(out, items.len() as u64);
    items.iter().for_each(|item| put(out, item));
}

/// Reads what `put_list` wrote. Memory grows with the input, whatever count it claims.
pub(crate) fn take_list<'a, T>(
    input: &mut Reader<'a>,
    mut take: impl FnMut(&mut Reader<'a>) -> Option<T>,
) -> Option<Vec<T>> {
    let count = input.size(input.0.len())?;
    let mut items: Vec<T> = (0..count).map(|_| take(input)).collect::<Option<_>>()?;
    items.shrink_to_fit();
    Some(items)
}

/// Reads a list that may have one item at most.
pub(crate) fn take_optional<'a, T>(
    input: &mut Reader<'a>,
    take: impl FnOnce(&mut Reader<'a>) -> Option<T>,
) -> Option<Option<T>> {
    if input.size(1)? == 0 { Some(None) } else { take(input).map(Some) }
}
