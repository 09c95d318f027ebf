//! Fills the free room of the value cache from the runs, once after a store has opened.
//!
//! Reading runs from end to end brings in a million keys in the time of a few thousand misses. It takes the newest runs,
//! as many as may fit, since keys that were written lately are the likeliest to be read. It goes through their keys in
//! order, and always uses the runs of the newest state, so blocks can be committed meanwhile.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use colestore_runtime::{Backend, PAGE, Queue};
use parking_lot::Mutex;

use crate::block::key::{HashedKey, is_same};
use crate::cache::{Fill, Values};
use crate::context::StoreContext;
use crate::merge::{Keyed, Merger, Order};
use crate::run::{LeafReader, Run};
use crate::state::State;
use crate::{Height, Params, Result};

/// By default, warming starts once this many gets have missed. A program that reads a few keys is spared the work.
const MISSES_BEFORE_START: u64 = 1024;
const SIMULATED_MISSES_BEFORE_START: u64 = 8;
/// Runs are taken until their keys and values are this many times the cache. Many of those are older copies.
const MOST_BYTES_READ: u64 = 4;
const LEAVES_PER_SLICE: usize = 2048;

pub(in crate::store) struct Warmer {
    /// `None` once it is done, or if it is turned off.
    progress: Mutex<Option<Progress>>,
    misses_before_start: u64,
    is_running: AtomicBool,
}

#[derive(Default)]
struct Progress {
    /// The runs that end at this height or above are read. Unset until the start.
    lowest: Option<Height>,
    /// The keys below this are done.
    next_key: Vec<u8>,
    /// Newest first.
    readers: Option<Merger<Reader>>,
}

struct Reader {
    leaves: LeafReader,
    run: Arc<Run>,
}

impl Keyed for Reader {
    #[inline]
    fn key(&self) -> Option<&[u8]> {
        self.leaves.key()
    }
}

impl Warmer {
    /// `choice` is what `Options::warm_cache` was given, if anything.
    pub(super) fn new(choice: Option<bool>, context: &StoreContext) -> Self {
        let is_wanted = choice != Some(false) && context.cache.values.is_some() && !context.read_only;
        let misses_before_start = match choice {
            Some(_) => 0,
            None if context.disk.backend() == Backend::Simulated => SIMULATED_MISSES_BEFORE_START,
            None => MISSES_BEFORE_START,
        };
        let is_running = AtomicBool::new(is_wanted && misses_before_start == 0);
        Self { progress: Mutex::new(is_wanted.then(Progress::default)), misses_before_start, is_running }
    }

    pub(in crate::store) fn is_running(&self) -> bool {
        self.is_running.load(Relaxed)
    }

    /// Closes the runs that it is reading, so that they can be deleted. It goes on from the same key.
    pub(in crate::store) fn let_go_of_runs(&self) {
        self.progress.lock().iter_mut().for_each(|progress| progress.readers = None);
    }

    /// Returns whether there was anything to do. `newest` gives the newest state.
    pub(super) fn slice(&self, newest: impl FnOnce() -> Arc<State>, context: &StoreContext, queue: &mut Queue) -> bool {
        let Some(mut guard) = self.progress.try_lock() else { return false };
        let Some((progress, values)) = guard.as_mut().zip(context.cache.values.as_ref()) else { return false };
        if !self.is_running() && context.cache.lookups_and_misses().1 < self.misses_before_start {
            return false;
        }
        self.is_running.store(true, Relaxed);
        let state = newest();
        if values.applied() != state.layout.seals {
            return false;
        }
        // An error is left to the read that needs the page.
        if !context.noting_damage(progress.slice(&state, values, queue)).unwrap_or(false) {
            *guard = None;
            self.is_running.store(false, Relaxed);
        }
        true
    }
}

impl Progress {
    /// Returns whether more remains.
    fn slice(&mut self, state: &State, values: &Values, queue: &mut Queue) -> Result<bool> {
        let Some(lowest) = self.lowest else {
            self.lowest = Some(lowest_height_to_read(state));
            add_waiting_group(state, values);
            return Ok(true);
        };
        let runs: Vec<_> = state.recent_runs().rev().take_while(|run| run.last() >= lowest).collect();
        let mut readers = self.readers_for(&runs, queue)?;

        let mut data = Vec::new();
        let mut found = Vec::new();
        let mut leaves = 0;
        let most_bytes = state.context.cache.value_ceiling() / 128;
        while leaves < LEAVES_PER_SLICE
            && data.len() as u64 <= most_bytes
            && let Some((_, Reader { leaves: newest, run })) = readers.first()
        {
            let start = data.len();
            data.extend_from_slice(newest.key().unwrap_or_default());
            let key_end = data.len();
            if let Some(version) = newest.inline_version() {
                data.extend_from_slice(version.value);
                let hash = state.hashed(&data[start..key_end]).hash;
                found.push((hash, start..key_end, key_end..data.len(), groups_after(run, &state.context.params)));
            }
            while readers.key().is_some_and(|key| is_same(key, &data[start..key_end])) {
                readers.move_first(|reader| reader.leaves.advance(queue))?;
                leaves += 1;
            }
        }

        while state.context.cache.tend() {}
        let mut without_room = 0;
        values.for_each_prefetched(
            &found,
            |&(hash, ..)| hash,
            |_, (hash, key, value, groups)| {
                let key = HashedKey { key: &data[key.clone()], hash: *hash };
                let newer = state.waiting.as_ref().and_then(|group| group.get(key, Height::MAX));
                let older = (Some(&data[value.clone()]), *groups);
                let (value, since) = newer.map_or(older, |entry| (entry.value(), state.layout.seals));
                without_room += usize::from(add(state, values, key, value, since) == Fill::NoRoom);
            },
        );
        let Some(next_key) = readers.key() else { return Ok(false) };
        next_key.clone_into(&mut self.next_key);
        self.readers = Some(readers);
        Ok(2 * without_room <= found.len())
    }

    /// A reader at the next key in each of `runs`. Those of the last slice are used again.
    fn readers_for(&mut self, runs: &[&Arc<Run>], queue: &mut Queue) -> Result<Merger<Reader>> {
        let mut before = self.readers.take().map(Merger::into_inputs).unwrap_or_default();
        let reader = |&run: &&Arc<Run>| match before.iter().position(|reader| Arc::ptr_eq(&reader.run, run)) {
            Some(kept) => Ok(before.swap_remove(kept)),
            None => Ok(Reader { leaves: LeafReader::from_key(run, &self.next_key, queue)?, run: run.clone() }),
        };
        Ok(Merger::new(runs.iter().map(reader).collect::<Result<_>>()?, Order::Ascending))
    }
}

/// Where the oldest of the runs that are worth reading ends.
fn lowest_height_to_read(state: &State) -> Height {
    let mut bytes_left = state.context.cache.value_ceiling().saturating_mul(MOST_BYTES_READ);
    let fits = |run: &&Arc<Run>| {
        let bytes = run.body.meta.state_pages * PAGE as u64;
        bytes_left.checked_sub(bytes).map(|left| bytes_left = left).is_some()
    };
    state.recent_runs().rev().take_while(fits).last().map_or(Height::MAX, |oldest| oldest.last())
}

/// The cache has passed this group over, and its run may arrive too late for some of its keys.
fn add_waiting_group(state: &State, values: &Values) {
    let Some(group) = &state.waiting else { return };
    for entry in (0..).map_while(|block| group.entries_of_block(block, 0)).flatten() {
        let key = entry.hashed_key();
        add(state, values, key, group.get(key, Height::MAX).unwrap_or(entry).value(), state.layout.seals);
    }
}

/// The number of groups whose writes lie in a run or before it.
fn groups_after(run: &Run, params: &Params) -> u64 {
    let position = run.position();
    if position.holds_blocks() { position.groups(params).end } else { position.first_group }
}

/// `value` is the key's from `since` groups up to the state's last seal. The lower that is, the deeper a rewind it outlives.
#[inline]
fn add(state: &State, values: &Values, key: HashedKey<'_>, value: Option<&[u8]>, since: u64) -> Fill {
    values.fill(key, value, (&state.ancestry, since), true, || false)
}
