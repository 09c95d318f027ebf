//! Adds up what the keys under each prefix take, for `colestore usage`.
//!
//! A store can have more prefixes than fit in memory. So they are added up in *rounds*, each over the lowest prefixes
//! that are left. A round scans the live keys, and then passes over the leaves of each run. It reads no earlier version.

use std::collections::BTreeMap;
use std::ops::Bound;

use colestore_runtime::Backend;

use super::Snapshot;
use crate::run::Run;
use crate::{Error, KeyRange, MAX_KEY_LEN, Result};

/// The prefixes of one round take about this much memory.
const ROUND_BYTES: usize = 32 << 20;
/// The simulator's stores are small, and have to take several rounds too.
const SIMULATED_ROUND_PREFIXES: usize = 5;

/// What the keys under one prefix take.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// The keys that have a value.
    pub live_keys: u64,
    /// The bytes of those keys and their values.
    pub live_bytes: u64,
    /// The bytes of every key, value and earlier version in the groups and runs. A key counts each time that it is stored.
    pub stored_bytes: u64,
}

/// Passes `visit` each prefix that is `depth` bytes longer than `prefix`, in order, with its usage. A key that is shorter
/// than that is a prefix of its own. `go_on` is called for each key that is read, and ends the work by failing.
pub fn visit_usage<E: From<Error>>(
    newest: &Snapshot,
    prefix: &[u8],
    depth: usize,
    go_on: &dyn Fn() -> Result<()>,
    mut visit: impl FnMut(&[u8], Usage) -> Result<(), E>,
) -> Result<(), E> {
    let len = prefix.len().saturating_add(depth);
    if len > MAX_KEY_LEN {
        let cause = format!("the prefix and the depth come to {len} bytes, but a key has at most {MAX_KEY_LEN}");
        return Err(Error::InvalidInput(cause).into());
    }
    let context = &newest.state.context;
    let is_simulated = context.disk.backend() == Backend::Simulated;
    let capacity = if is_simulated { SIMULATED_ROUND_PREFIXES } else { ROUND_BYTES / (len + 128) };
    let range = KeyRange::prefix(prefix);
    let mut next = Some(prefix.to_vec());
    while let Some(start) = next {
        let mut round = Round { range: &range, start, end: None, len, capacity, prefixes: BTreeMap::new(), go_on };
        context.noting_damage(round.add_live(newest).and_then(|()| round.add_stored(newest)))?;
        round.prefixes.iter().try_for_each(|(prefix, usage)| visit(prefix, *usage))?;
        next = round.end;
    }
    Ok(())
}

struct Round<'a> {
    range: &'a KeyRange,
    start: Vec<u8>,
    /// The lowest prefix that did not fit, at which the next round starts.
    end: Option<Vec<u8>>,
    /// The length of a prefix.
    len: usize,
    capacity: usize,
    prefixes: BTreeMap<Vec<u8>, Usage>,
    go_on: &'a dyn Fn() -> Result<()>,
}

impl Round<'_> {
    /// The usage that a key counts towards, or `None` if the key lies beyond this round.
    fn usage_of(&mut self, key: &[u8]) -> Result<Option<&mut Usage>> {
        (self.go_on)()?;
        if !self.range.contains(key) || self.end.as_deref().is_some_and(|end| key >= end) {
            return Ok(None);
        }
        let prefix = &key[..key.len().min(self.len)];
        if !self.prefixes.contains_key(prefix) {
            self.prefixes.insert(prefix.to_vec(), Usage::default());
            if self.prefixes.len() > self.capacity {
                self.end = self.prefixes.pop_last().map(|(highest, _)| highest);
            }
        }
        Ok(self.prefixes.get_mut(prefix))
    }

    fn add_live(&mut self, newest: &Snapshot) -> Result<()> {
        let end = self.range.end().map_or(Bound::Unbounded, Bound::Excluded);
        for pair in newest.scan_range::<&[u8]>((Bound::Included(&self.start[..]), end)) {
            let (key, value) = pair?;
            let Some(usage) = self.usage_of(&key)? else { break };
            usage.live_keys += 1;
            usage.live_bytes += (key.len() + value.len()) as u64;
        }
        Ok(())
    }

    fn add_stored(&mut self, newest: &Snapshot) -> Result<()> {
        let state = &newest.state;
        if let Some(archive) = state.layout.archive() {
            for index in archive.spec.start..archive.spec.end {
                archive.era(index)?.readable_runs().try_for_each(|run| self.add_run(newest, run))?;
            }
        }
        let runs = state.layout.runs.stored().chain(state.flushed.as_ref().map(|flushed| &flushed.run));
        let mut with_keys = runs.filter(|run| !run.position().is_checkpoint() && run.link().count > 0);
        with_keys.try_for_each(|run| self.add_run(newest, run))?;
        for group in state.groups() {
            let mut cursor = group.seek(&self.start, 0);
            while let Some(entry) = cursor.entry(group)
                && let Some(usage) = self.usage_of(entry.key())?
            {
                usage.stored_bytes += (entry.key().len() + entry.value().map_or(0, <[u8]>::len)) as u64;
                cursor.advance(group);
            }
        }
        Ok(())
    }

    fn add_run(&mut self, newest: &Snapshot, run: &Run) -> Result<()> {
        let pages = &mut newest.pages();
        let mut cursor = run.seek(pages, &self.start)?;
        while let Some(key) = cursor.key()
            && let Some(usage) = self.usage_of(key)?
        {
            usage.stored_bytes += key.len() as u64 + cursor.version_bytes(run)?;
            cursor.advance(run, pages)?;
        }
        Ok(())
    }
}
