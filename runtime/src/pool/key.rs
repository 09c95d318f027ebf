//! How the pool names files, pages and spans.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hash, Hasher};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::File;

/// An immutable file of checksummed pages, as the pool knows it. Clones share their cached pages.
#[derive(Clone, Debug)]
pub struct PagedFile(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    file: File,
    salt: u64,
    id: u64,
    /// The seed of its keys' hashes. Unlike `id`, it is the same each time that a simulation is repeated, and so are
    /// the evictions.
    seed: u64,
    /// One more than the highest page that was ever cached.
    extent: AtomicU64,
    has_spans: AtomicBool,
}

impl PagedFile {
    /// Gives `file` an identity that no other file in this process has. `salt` is the one in its pages' checksums.
    pub fn new(file: File, salt: u64) -> PagedFile {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let seed = xxh3_64_with_seed(file.path().as_os_str().as_bytes(), salt);
        let extent = AtomicU64::new(0);
        let has_spans = AtomicBool::new(false);
        PagedFile(Arc::new(Inner { file, salt, id: NEXT_ID.fetch_add(1, Relaxed), seed, extent, has_spans }))
    }

    /// The file itself.
    pub fn file(&self) -> &File {
        &self.0.file
    }

    /// The salt of its checksums.
    pub fn salt(&self) -> u64 {
        self.0.salt
    }

    pub(super) fn id(&self) -> u64 {
        self.0.id
    }

    #[inline]
    pub(super) fn page_key(&self, number: u64) -> Key {
        self.span_key(number, 0)
    }

    #[inline]
    pub(super) fn span_key(&self, at: u64, len: usize) -> Key {
        let mix = |value: u64| {
            let product = u128::from(value) * 0x9e37_79b9_7f4a_7c15;
            product as u64 ^ (product >> 64) as u64
        };
        Key { hash: mix(mix(self.0.seed ^ at) ^ len as u64), file: self.0.id, at, len }
    }

    pub(super) fn note_cached(&self, key: &Key) {
        if key.is_span() {
            self.0.has_spans.store(true, Relaxed);
        } else {
            self.0.extent.fetch_max(key.at + 1, Relaxed);
        }
    }

    /// The number of leading pages that may be cached, and whether any span may be.
    pub(super) fn cached_extent(&self) -> (u64, bool) {
        (self.0.extent.load(Relaxed), self.0.has_spans.load(Relaxed))
    }
}

/// Names an entry of the cache. If `len` is zero, that is page number `at`. Otherwise it is the span of `len` payload
/// bytes from offset `at`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Key {
    pub(super) hash: u64,
    pub(super) file: u64,
    pub(super) at: u64,
    pub(super) len: usize,
}

impl Key {
    #[inline]
    pub(super) fn is_span(&self) -> bool {
        self.len > 0
    }
}

impl Hash for Key {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.hash);
    }
}

pub(super) type KeyMap<V> = HashMap<Key, V, Prehashed>;
pub(super) type Prehashed = BuildHasherDefault<PassThrough>;

/// A hasher for what is already a hash.
#[derive(Default)]
pub(super) struct PassThrough(u64);

impl Hasher for PassThrough {
    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) {
        self.0 = xxh3_64_with_seed(bytes, self.0);
    }

    #[inline]
    fn write_u64(&mut self, hash: u64) {
        self.0 = hash;
    }
}
