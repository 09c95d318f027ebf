//! Gets of many keys at once, and hints about the keys that will be read.

use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;

use bytes::Bytes;
use colestore_runtime::Pages;

use super::Snapshot;
use crate::block::key::HashedKey;
use crate::block::validate_key;
use crate::cache::Admission;
use crate::state::{State, UnfinishedGet};
use crate::{Error, Height, Result};

/// Keys are looked up this many at a time, which bounds the memory that their lookups hold.
pub(super) const BATCH: usize = 1024;
/// A blocking call holds only the pages in flight, so it takes more. The disk falls idle at the end of each batch.
const BLOCKING_BATCH: usize = 8192;

/// The groups' hash tables are fetched into the CPU's cache this many keys ahead.
const LOOKAHEAD: usize = 8;

/// A hint's keys are read this many at a time, so that the first are there soon.
const PREFETCH_BATCH: usize = 256;
/// Keys beyond this many bytes in one hint are left out.
const MAX_PREFETCH_BYTES: usize = 4 << 20;

impl Snapshot {
    /// The values of many keys, in their order. The pages that are not cached are read from the disk together.
    pub fn get_many<K: AsRef<[u8]>>(&self, keys: &[K]) -> Result<Vec<Option<Bytes>>> {
        let mut values = vec![None; keys.len()];
        for (keys, values) in keys.chunks(BLOCKING_BATCH).zip(values.chunks_mut(BLOCKING_BATCH)) {
            get_batch(&self.state, self.height().unwrap_or(0), keys, values, Admission::IfRepeated)?;
        }
        Ok(values)
    }

    /// Says that these keys will soon be read, and returns at once. A thread of the store then reads those that are not
    /// cached from the disk, many at a time.
    ///
    /// It is only a hint. Keys that are not valid are left out, errors are left to the reads that follow, and a hint is
    /// dropped if too many are waiting. The thread starts with the first key that is not cached.
    pub fn prefetch<K: AsRef<[u8]>>(&self, keys: impl IntoIterator<Item = K>) {
        let height = self.height().unwrap_or(0);
        let mut bytes = 0;
        let mut missing = Vec::new();
        for key in keys {
            let key = key.as_ref();
            if bytes < MAX_PREFETCH_BYTES && validate_key(key).is_ok() && !self.state.has_in_memory(key, height) {
                bytes += key.len() + size_of::<Vec<u8>>();
                missing.push(key.to_vec());
            }
        }
        if missing.is_empty() {
            return;
        }
        // A hint must not keep the store's files alive once its snapshot is gone.
        let state = Arc::downgrade(&self.state);
        let read = move || {
            for keys in missing.chunks(PREFETCH_BATCH) {
                let Some(state) = state.upgrade() else { return };
                let _ = get_batch(&state, height, keys, &mut vec![None; keys.len()], Admission::Always);
            }
        };
        self.state.context.send_errand(read);
    }
}

fn get_batch<K: AsRef<[u8]>>(
    state: &State,
    height: Height,
    keys: &[K],
    values: &mut [Option<Bytes>],
    admission: Admission,
) -> Result<()> {
    let mut unfinished = start_gets(state, height, keys, values)?;
    let count = unfinished.len();
    let attempt = |pages: &mut Pages<'_>, at: usize| {
        let (place, get) = &mut unfinished[at];
        try_to_finish(state, pages, get, admission, &mut values[*place])
    };
    state.context.noting_damage(state.context.pool.batch(count, attempt))
}

/// Puts the values that are in memory in `values`. Returns the other gets, each with its key's place.
pub(super) fn start_gets<'a, K: AsRef<[u8]>>(
    state: &State,
    height: Height,
    keys: &'a [K],
    values: &mut [Option<Bytes>],
) -> Result<Vec<(usize, UnfinishedGet<'a>)>> {
    keys.iter().try_for_each(|key| validate_key(key.as_ref()))?;
    let keys: Vec<_> = keys.iter().map(|key| state.hashed(key.as_ref())).collect();
    let mut unfinished = Vec::new();
    let mut start = |place: usize, &key: &HashedKey<'a>| {
        if let Some(later) = keys.get(place + LOOKAHEAD) {
            state.prefetch_tables(later.hash, None);
        }
        match state.start_get(key, height) {
            Break(value) => values[place] = value,
            Continue(get) => unfinished.push((place, get)),
        }
    };
    match state.values_at(height) {
        Some(cache) => cache.for_each_prefetched(&keys, |key| key.hash, start),
        None => keys.iter().enumerate().for_each(|(place, key)| start(place, key)),
    }
    Ok(unfinished)
}

/// Puts the key's value in `value`. Returns false if a page is missing from the cache, and has to be fetched first.
pub(super) fn try_to_finish(
    state: &State,
    pages: &mut Pages<'_>,
    get: &mut UnfinishedGet<'_>,
    admission: Admission,
    value: &mut Option<Bytes>,
) -> Result<bool> {
    match state.finish_get(pages, get, admission) {
        Err(Error::Miss) => return Ok(false),
        found => *value = found?,
    }
    Ok(true)
}
