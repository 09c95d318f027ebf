//! A write buffer: the next block's writes, laid over a snapshot while its transactions run.
//!
//! Invariants: the open savepoints are in the order they were made, and `undo` is empty whenever none is open.

use std::collections::BTreeMap;
use std::collections::btree_map::Range;
use std::fmt;
use std::ops::{Bound, RangeBounds};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::buffer_scan::{BufferScan, Write};
use crate::block::key::after_prefix;
use crate::block::validate_key;
use crate::store::Snapshot;
use crate::{Block, Error, Height, MAX_VALUE_LEN, Result};

/// Writes that are held in memory over a [`Snapshot`] or a [`Proposal`](crate::Proposal), until they become a [`Block`].
///
/// Its reads and scans see its own writes. A [`Savepoint`] lets a transaction, or a call within one, be undone.
pub struct WriteBuffer {
    parent: Snapshot,
    writes: BTreeMap<Bytes, Write>,
    /// For each write since the oldest open savepoint, its key and what `writes` held for that key before.
    undo: Vec<(Bytes, Option<Write>)>,
    savepoints: Vec<OpenSavepoint>,
}

/// A state of a [`WriteBuffer`] to go back to. End it with [`WriteBuffer::roll_back`] or [`WriteBuffer::release`].
#[derive(Debug)]
#[must_use = "a savepoint does nothing until it is rolled back or released"]
pub struct Savepoint {
    /// Unique in the process, so that a buffer recognises a savepoint that has ended or is another buffer's.
    id: u64,
}

struct OpenSavepoint {
    id: u64,
    undo_len: usize,
}

impl WriteBuffer {
    /// An empty buffer over `parent`, which it never changes.
    pub fn new(parent: &Snapshot) -> Self {
        Self { parent: parent.clone(), writes: BTreeMap::new(), undo: Vec::new(), savepoints: Vec::new() }
    }

    /// A key's value, or `None` if it was never written or is deleted.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        match self.writes.get(key.as_ref()) {
            Some(write) => Ok(write.clone()),
            None => self.parent.get(key),
        }
    }

    /// Like [`get`](Self::get), but it waits for the disk as [`Snapshot::get_async`] does.
    pub async fn get_async(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        match self.writes.get(key.as_ref()) {
            Some(write) => Ok(write.clone()),
            None => self.parent.get_async(key).await,
        }
    }

    /// The values of many keys, in their order. Those that it has not written are read as by [`Snapshot::get_many`].
    pub fn get_many<K: AsRef<[u8]>>(&self, keys: &[K]) -> Result<Vec<Option<Bytes>>> {
        Ok(self.lay_writes_over(keys, self.parent.get_many(&self.unwritten(keys))?))
    }

    /// Like [`get_many`](Self::get_many), without blocking the thread.
    pub async fn get_many_async<K: AsRef<[u8]>>(&self, keys: &[K]) -> Result<Vec<Option<Bytes>>> {
        Ok(self.lay_writes_over(keys, self.parent.get_many_async(&self.unwritten(keys)).await?))
    }

    /// The keys that start with `prefix` and have a value, in order, or in reverse with `rev`. It ends after an error.
    pub fn scan_prefix(&self, prefix: impl AsRef<[u8]>) -> BufferScan<'_> {
        let prefix = prefix.as_ref();
        let end = after_prefix(prefix);
        let end = end.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
        BufferScan::new(self.parent.scan_prefix(prefix), self.writes_between(Bound::Included(prefix), end))
    }

    /// The keys in `range` that have a value, in order, or in reverse with `rev`. It ends after an error.
    pub fn scan_range<K: AsRef<[u8]>>(&self, range: impl RangeBounds<K>) -> BufferScan<'_> {
        let buffered = self.writes_between(range.start_bound().map(K::as_ref), range.end_bound().map(K::as_ref));
        BufferScan::new(self.parent.scan_range(range), buffered)
    }

    /// Sets `key` to `value`. If either is outside its limits, this fails and changes nothing.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        let value = value.as_ref();
        if value.len() > MAX_VALUE_LEN {
            let cause = format!("a value has {} bytes, but the limit is {MAX_VALUE_LEN} (16 MiB)", value.len());
            return Err(Error::InvalidInput(cause));
        }
        self.write(key.as_ref(), Some(Bytes::copy_from_slice(value)))
    }

    /// Deletes `key`. If it is outside its limits, this fails and changes nothing.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        self.write(key.as_ref(), None)
    }

    /// Marks the present state. Savepoints nest: ending one also ends those that were made after it.
    pub fn savepoint(&mut self) -> Savepoint {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let id = NEXT_ID.fetch_add(1, Relaxed);
        self.savepoints.push(OpenSavepoint { id, undo_len: self.undo.len() });
        Savepoint { id }
    }

    /// Undoes every write since the savepoint. If it has ended already, this fails and changes nothing.
    pub fn roll_back(&mut self, savepoint: Savepoint) -> Result<()> {
        let undo_len = self.end(savepoint)?;
        for (key, before) in self.undo.drain(undo_len..).rev() {
            match before {
                Some(write) => self.writes.insert(key, write),
                None => self.writes.remove(&key),
            };
        }
        debug_assert!(self.undo.is_empty() || !self.savepoints.is_empty());
        Ok(())
    }

    /// Keeps the writes since the savepoint. Rolling back to an earlier savepoint still undoes them.
    pub fn release(&mut self, savepoint: Savepoint) -> Result<()> {
        self.end(savepoint)?;
        if self.savepoints.is_empty() {
            self.undo.clear();
        }
        Ok(())
    }

    /// The block with each key's last write, or an error if that block is too large. Open savepoints are released.
    ///
    /// A write that was rolled back leaves no trace. Any other is a version and enters the digest, as in a [`Block`],
    /// even if it gives the key the value that it had.
    pub fn into_block(self, height: Height) -> Result<Block> {
        let mut block = Block::new(height);
        for (key, write) in self.writes {
            block.write(&key, write.as_deref());
        }
        block.validate()?;
        Ok(block)
    }

    fn unwritten<'k, K: AsRef<[u8]>>(&self, keys: &'k [K]) -> Vec<&'k [u8]> {
        keys.iter().map(K::as_ref).filter(|&key| !self.writes.contains_key(key)).collect()
    }

    /// The values of `keys`, where `stored` has those of the `unwritten` ones.
    fn lay_writes_over<K: AsRef<[u8]>>(&self, keys: &[K], stored: Vec<Option<Bytes>>) -> Vec<Option<Bytes>> {
        let mut stored = stored.into_iter();
        keys.iter().map(|key| self.writes.get(key.as_ref()).cloned().or_else(|| stored.next()).flatten()).collect()
    }

    fn writes_between(&self, start: Bound<&[u8]>, end: Bound<&[u8]>) -> Range<'_, Bytes, Write> {
        // A `BTreeMap` panics at a range that ends before it starts.
        let is_empty = match (start, end) {
            (Bound::Included(start), Bound::Included(end)) => start > end,
            (Bound::Included(start) | Bound::Excluded(start), Bound::Included(end) | Bound::Excluded(end)) => {
                start >= end
            }
            _ => false,
        };
        if is_empty { Range::default() } else { self.writes.range::<[u8], _>((start, end)) }
    }

    fn write(&mut self, key: &[u8], write: Write) -> Result<()> {
        validate_key(key)?;
        let key = Bytes::copy_from_slice(key);
        if self.savepoints.is_empty() {
            self.writes.insert(key, write);
        } else {
            let before = self.writes.insert(key.clone(), write);
            self.undo.push((key, before));
        }
        Ok(())
    }

    /// Closes a savepoint and the later ones, and returns the length that `undo` had when it was made.
    fn end(&mut self, savepoint: Savepoint) -> Result<usize> {
        let Ok(position) = self.savepoints.binary_search_by_key(&savepoint.id, |open| open.id) else {
            let cause = "the savepoint has ended with an earlier one, or belongs to another write buffer";
            return Err(Error::InvalidInput(cause.to_owned()));
        };
        let undo_len = self.savepoints[position].undo_len;
        self.savepoints.truncate(position);
        Ok(undo_len)
    }
}

impl fmt::Debug for WriteBuffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WriteBuffer").field("parent", &self.parent).field("writes", &self.writes.len()).finish()
    }
}
