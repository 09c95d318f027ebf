//! A block's changes, from its first write to its root. The methods have the names and the shapes of QMDB's.

use std::ops::{Deref, Range, RangeBounds};
use std::sync::Arc;

use bytes::Bytes;
use colestore::{Block, Proposal, WriteBuffer};
use commonware_cryptography::sha256::Digest;
use commonware_glue::stateful::db as glue;
use commonware_storage::qmdb::any::batch::Slot;

use super::{Key, Scan, Value, View};
use crate::threads::Threads;
use crate::{Error, Result, Target};

/// A batch that takes writes. Its reads see them, over the state that it was made on, whatever is applied meanwhile.
pub struct Unmerkleized<K, V: Value> {
    parent: View<K, V>,
    buffer: WriteBuffer,
    /// Why the first write that broke a limit was refused.
    refused: Option<colestore::Error>,
}

/// A batch that has read the keys that it may write, from [`Unmerkleized::stage`].
pub struct Staged<K, V: Value> {
    batch: Unmerkleized<K, V>,
    keys: Vec<Bytes>,
}

/// A batch with its root. It reads and proves like the [`View`] that applying it gives. Clones are cheap.
pub struct Merkleized<K, V: Value> {
    view: View<K, V>,
    proposal: Arc<Proposal>,
    parent: Target,
}

impl<K: Key, V: Value> Unmerkleized<K, V> {
    pub(super) fn new(parent: View<K, V>) -> Self {
        Self { buffer: WriteBuffer::new(parent.snapshot()), parent, refused: None }
    }

    /// A key's value.
    pub async fn get(&self, key: &K) -> Result<Option<V>> {
        self.parent.backend().decode_found(match self.parent.threads() {
            Threads::Pool => self.buffer.get_async(key).await?,
            Threads::Caller => self.buffer.get(key)?,
        })
    }

    /// The values of many keys, in their order.
    pub async fn get_many(&self, keys: &[&K]) -> Result<Vec<Option<V>>> {
        self.parent.backend().decode_all(match self.parent.threads() {
            Threads::Pool => self.buffer.get_many_async(keys).await?,
            Threads::Caller => self.buffer.get_many(keys)?,
        })
    }

    /// The keys that start with `prefix`, with their values.
    pub fn scan_prefix(&self, prefix: impl AsRef<[u8]>) -> Scan<'_, V> {
        Scan::buffered(self.buffer.scan_prefix(prefix), self.parent.backend())
    }

    /// The keys in `range`, with their values.
    pub fn scan_range(&self, range: impl RangeBounds<K>) -> Scan<'_, V> {
        Scan::buffered(self.buffer.scan_range(range), self.parent.backend())
    }

    /// Sets a key, or with `None` deletes it. If the key or the value is outside its limits, merkleizing fails.
    #[must_use]
    pub fn write(mut self, key: K, value: Option<V>) -> Self {
        let written = match value {
            Some(value) => self.buffer.put(key, value.encode()),
            None => self.buffer.delete(key),
        };
        self.refused = self.refused.or(written.err());
        self
    }

    /// Reads many keys, and gives each a slot through which it can be written. This is the quickest way to run a block.
    pub async fn stage(self, keys: &[&K]) -> Result<(Vec<Option<V>>, Staged<K, V>)> {
        let (_, values, staged) = Staged { batch: self, keys: Vec::new() }.expand(keys).await?;
        Ok((values, staged))
    }

    /// Hashes the buffered writes, and those that `add_writes` puts over them.
    async fn merkleize_with(self, add_writes: impl FnOnce(&mut Block) + Send + 'static) -> Result<Merkleized<K, V>> {
        let Self { parent, buffer, refused } = self;
        refused.map_or(Ok(()), Err)?;
        let threads = parent.threads();
        let hash = move || {
            let mut block = buffer.into_block(parent.target().height.saturating_add(1))?;
            add_writes(&mut block);
            Merkleized::new(&parent, &block)
        };
        threads.run(hash).await
    }
}

impl<K: Key, V: Value> glue::Unmerkleized for Unmerkleized<K, V> {
    type Merkleized = Merkleized<K, V>;
    type Error = Error;

    async fn merkleize(self) -> Result<Merkleized<K, V>> {
        self.merkleize_with(|_| {}).await
    }
}

impl<K: Key, V: Value> Staged<K, V> {
    /// The number of slots.
    pub fn len(&self) -> usize {
        self.keys.len()
    }

    /// Whether there are no slots.
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    /// Reads more keys. Returns the numbers of their slots, and their values.
    pub async fn expand(mut self, keys: &[&K]) -> Result<(Range<usize>, Vec<Option<V>>, Self)> {
        let slots = self.len()..self.len() + keys.len();
        // The keys share one allocation.
        let mut joined = Bytes::from(keys.iter().map(|&key| key.as_ref()).collect::<Vec<_>>().concat());
        self.keys.extend(keys.iter().map(|&key| joined.split_to(key.as_ref().len())));
        // A blocking read keeps more pages in flight than an async one, and thousands of keys take milliseconds.
        let threads = self.batch.parent.threads();
        let read = move || {
            let found = self.batch.buffer.get_many(&self.keys[slots.clone()])?;
            Ok((slots, self.batch.parent.backend().decode_all(found)?, self))
        };
        threads.run(read).await
    }

    /// Writes through the slots, of which there must be one for each key read, and computes the root.
    ///
    /// A key with several slots takes its last put or delete. An `unstaged` write wins over all of them.
    pub async fn merkleize(self, slots: Vec<Slot<V>>, unstaged: Vec<(K, Option<V>)>) -> Result<Merkleized<K, V>> {
        let Self { batch, keys } = self;
        if slots.len() != keys.len() {
            return Err(Error::invalid(format!("{} keys are staged, but there are {} slots", keys.len(), slots.len())));
        }
        let add_writes = move |block: &mut Block| {
            let mut encoded = Vec::new();
            let mut write = |key: &[u8], value: Option<V>| match value {
                Some(value) => {
                    encoded.clear();
                    value.write(&mut encoded);
                    block.put(key, &encoded);
                }
                None => _ = block.delete(key),
            };
            for (key, slot) in keys.iter().zip(slots) {
                match slot {
                    Slot::Keep => {}
                    Slot::Put(value) => write(key, Some(value)),
                    Slot::Delete => write(key, None),
                }
            }
            unstaged.into_iter().for_each(|(key, value)| write(key.as_ref(), value));
        };
        batch.merkleize_with(add_writes).await
    }
}

impl<K: Key, V: Value> Merkleized<K, V> {
    fn new(parent: &View<K, V>, block: &Block) -> Result<Self> {
        let (view, proposal) = parent.propose(block)?;
        Ok(Self { view, proposal, parent: parent.target() })
    }

    pub(super) fn proposal(&self) -> &Proposal {
        &self.proposal
    }

    /// This batch, in a form that the store can commit after `applied`.
    ///
    /// A block that ran twice gives two equal batches, and the glue may apply one but build on the other. The store
    /// takes only a child of the very proposal that it committed, so such a batch is hashed again.
    pub(super) async fn moved_onto(self, applied: View<K, V>) -> Result<Self> {
        if self.proposal.is_built_on(applied.snapshot()) {
            return Ok(self);
        }
        if self.parent != applied.target() {
            return Err(Error::StaleBatch { parent: self.parent, applied: applied.target() });
        }
        applied.threads().run(move || Self::new(&applied, &self.proposal.to_block())).await
    }
}

impl<K: Key, V: Value> glue::Merkleized for Merkleized<K, V> {
    type Digest = Digest;
    type Unmerkleized = Unmerkleized<K, V>;

    fn root(&self) -> Digest {
        self.target().root
    }

    fn new_batch(&self) -> Unmerkleized<K, V> {
        Unmerkleized::new(self.view.clone())
    }
}

impl<K, V: Value> Clone for Merkleized<K, V> {
    fn clone(&self) -> Self {
        Self { view: self.view.clone(), proposal: self.proposal.clone(), parent: self.parent }
    }
}

impl<K, V: Value> Deref for Merkleized<K, V> {
    type Target = View<K, V>;

    fn deref(&self) -> &View<K, V> {
        &self.view
    }
}
