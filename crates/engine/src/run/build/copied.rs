//! Leaves without history, which any thread can encode and hash before the builder takes them. A compaction is made of those.

use std::ops::Range;

use colestore_proof::internal::{Domain, Hash, Value, leaf_message};
use colestore_runtime::PAYLOAD;
use colestore_runtime::cores::give_way;

use super::input::Inputs;
use super::{OUT_OF_ORDER, RunBuilder};
use crate::Result;
use crate::block::key::HashedKey;
use crate::context::StoreContext;
use crate::hash::batch::BatchHasher;
use crate::run::format::item::{Apart, PlacedValue};
use crate::run::format::state::{InlineVersion, Leaf};

#[derive(Default)]
pub(crate) struct CopiedLeaves {
    /// Each leaf's key and then its body.
    bytes: Vec<u8>,
    leaves: Vec<CopiedLeaf>,
    hashes: Vec<Hash>,
    /// How many of them the builder has taken.
    taken: usize,
}

struct CopiedLeaf {
    key_hash: u64,
    start: u32,
    key_len: u16,
    body_len: u16,
    value_len: u32,
    /// The run whose version file has the value, if that lies apart.
    apart_in: Option<u16>,
}

impl CopiedLeaves {
    /// Room for about this many leaves, from this many pages.
    pub(crate) fn with_room(leaves: usize, pages: usize) -> Self {
        Self { bytes: Vec::with_capacity(pages * PAYLOAD), leaves: Vec::with_capacity(leaves), ..Self::default() }
    }

    /// Adds the latest version of a leaf of the run numbered `input`, unless that is a delete. Gives `None` if the leaf's
    /// body is malformed.
    #[inline]
    pub(crate) fn push(
        &mut self,
        context: &StoreContext,
        key: &[u8],
        body: &[u8],
        input: u16,
        hasher: &mut BatchHasher,
    ) -> Option<()> {
        let function = context.params.hash;
        let start = self.bytes.len();
        let (value_len, apart_in) = if let Some(version) = InlineVersion::decode(body) {
            let value = Value::new(function, Some(version.value));
            hasher.push(Domain::Leaf, |out| leaf_message(out, key, version.height, &value, None));
            self.bytes.extend_from_slice(key);
            self.bytes.extend_from_slice(version.encoded);
            (version.value.len() as u32, None)
        } else {
            let leaf = Leaf { history: None, ..Leaf::decode(body, input)? };
            match leaf.value {
                PlacedValue::Deleted => return Some(()),
                // The first page of a version file holds only its header.
                PlacedValue::Apart(apart) if apart.place.offset >= PAYLOAD as u64 => {
                    hasher.push(Domain::Leaf, |out| leaf.message(function, key, out));
                    self.bytes.extend_from_slice(key);
                    leaf.encode(&mut self.bytes);
                    (apart.len, Some(input))
                }
                _ => return None,
            }
        };
        self.leaves.push(CopiedLeaf {
            key_hash: HashedKey::new(key, context.seed).hash,
            start: start as u32,
            key_len: key.len() as u16,
            body_len: (self.bytes.len() - start - key.len()) as u16,
            value_len,
            apart_in,
        });
        Some(())
    }

    /// Call this after the last `push`, with the same hasher.
    pub(crate) fn finish(&mut self, hasher: &mut BatchHasher) {
        self.hashes = hasher.finish().to_vec();
    }

    pub(crate) fn is_taken(&self) -> bool {
        self.taken == self.leaves.len()
    }

    fn untaken(&self) -> Range<usize> {
        self.taken..self.leaves.len()
    }
}

impl RunBuilder {
    /// Takes leaves until they end, a part of the run ends, or a slice's worth of long values is copied. There must be no
    /// batch and no backlog.
    pub(crate) fn take_copied(&mut self, copied: &mut CopiedLeaves, inputs: &mut Inputs<'_>) -> Result<()> {
        debug_assert!(self.items.list.is_empty() && self.backlog_bytes() == 0);
        self.backlog.start_slice();
        let first = copied.taken;
        for leaf in copied.leaves[copied.untaken()].iter().take(self.parts.room(self.state.leaves).max(1) as usize) {
            let (key, rest) = copied.bytes[leaf.start as usize..].split_at(leaf.key_len.into());
            let body = &rest[..leaf.body_len.into()];
            self.parts.filter.push(leaf.key_hash);
            self.leaf_bytes += u64::from(leaf.key_len) + u64::from(leaf.value_len);
            let pushed = match leaf.apart_in.and_then(|input| Leaf::decode(body, input)) {
                Some(Leaf { height, value: PlacedValue::Apart(apart), .. }) => {
                    let place = self.backlog.end_of(&self.version);
                    self.backlog.copy(inputs, apart.place, apart.len.into(), &mut self.version)?;
                    self.state
                        .push(key, &Leaf { height, value: PlacedValue::Apart(Apart { place, ..apart }), history: None })
                }
                _ => self.state.push_encoded(key, body),
            };
            pushed.ok_or_else(|| self.context().inconsistent(OUT_OF_ORDER))?;
            copied.taken += 1;
            give_way(1);
            if self.backlog_bytes() > 0 {
                break;
            }
        }
        self.merkle.extend(&copied.hashes[first..copied.taken]);
        self.end_batch(inputs)
    }
}
