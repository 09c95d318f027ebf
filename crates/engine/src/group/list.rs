//! An append-only list whose copies share their items, so that each block's state costs little to keep.

use std::ops::Index;
use std::sync::Arc;

const CHUNK: usize = 16;

/// Items are stored inline in chunks, not each behind a pointer, since a walk of the tree looks up many. Cloning the
/// list clones up to a chunk of items, so they should be cheap to clone.
pub(super) struct List<T> {
    /// The full chunks, which copies of the list share.
    full: Arc<Vec<Arc<[T; CHUNK]>>>,
    /// Fewer than `CHUNK` items.
    tail: Vec<T>,
}

impl<T: Clone> List<T> {
    pub(super) fn len(&self) -> usize {
        self.full.len() * CHUNK + self.tail.len()
    }

    pub(super) fn push(&mut self, item: T) {
        self.tail.push(item);
        match std::mem::take(&mut self.tail).try_into() {
            Ok(chunk) => Arc::make_mut(&mut self.full).push(Arc::new(chunk)),
            Err(tail) => self.tail = tail,
        }
    }

    pub(super) fn truncate(&mut self, len: usize) {
        if let Some(chunk) = self.full.get(len / CHUNK) {
            self.tail = chunk.to_vec();
            self.full = Arc::new(self.full[..len / CHUNK].to_vec());
        }
        self.tail.truncate(len - self.full.len() * CHUNK);
    }

    pub(super) fn last(&self) -> Option<&T> {
        self.len().checked_sub(1).map(|index| &self[index])
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &T> {
        (0..self.len()).map(|index| &self[index])
    }

    /// The number of leading items that satisfy `before`.
    pub(super) fn partition_point(&self, before: impl Fn(&T) -> bool) -> usize {
        let chunks = self.full.partition_point(|chunk| before(&chunk[CHUNK - 1]));
        let rest = self.full.get(chunks).map_or(&self.tail[..], |chunk| &chunk[..]);
        chunks * CHUNK + rest.partition_point(before)
    }
}

impl<T> Index<usize> for List<T> {
    type Output = T;

    #[inline]
    fn index(&self, index: usize) -> &T {
        self.full.get(index / CHUNK).map_or_else(|| &self.tail[index % CHUNK], |chunk| &chunk[index % CHUNK])
    }
}

impl<T: Clone> Clone for List<T> {
    fn clone(&self) -> Self {
        let mut tail = Vec::with_capacity(self.tail.len() + 1);
        tail.extend_from_slice(&self.tail);
        Self { full: self.full.clone(), tail }
    }
}

impl<T> Default for List<T> {
    fn default() -> Self {
        Self { full: Arc::default(), tail: Vec::new() }
    }
}
