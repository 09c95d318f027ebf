//! colestore, through its public API.

use std::path::Path;

use anyhow::Result;
use colestore::{Block, Bytes, Height, Options, Query, Snapshot, Store, verify};
use colestore_workload::Key;

use super::{Direction, Proven, ReadMode, Subject, Visit};
use crate::stats::timed;

pub struct Cole {
    store: Store,
    /// Taken by a block's first read, as an executor would.
    snapshot: Option<Snapshot>,
}

impl Cole {
    pub fn create(options: &Options, dir: &Path) -> Result<Self> {
        let store = options.create(dir)?;
        store.status().notices.iter().for_each(|notice| eprintln!("  note: {notice}"));
        Ok(Self { store, snapshot: None })
    }

    pub fn open(options: &Options, dir: &Path) -> Result<Self> {
        Ok(Self { store: options.open(dir)?, snapshot: None })
    }

    fn snapshot(&mut self) -> &Snapshot {
        self.snapshot.get_or_insert_with(|| self.store.snapshot())
    }
}

impl Subject for Cole {
    fn commit(&mut self, block: &Block) -> Result<[u8; 32]> {
        self.snapshot = None;
        Ok(self.store.commit(block)?.digest.0)
    }

    fn get(&mut self, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(self.snapshot().get(key)?)
    }

    fn get_together(&mut self, keys: &[Key]) -> Result<usize> {
        Ok(self.snapshot().get_many(keys)?.iter().flatten().count())
    }

    fn read_first(&mut self, keys: &[Key], mode: ReadMode, visit: Visit<'_>) -> Result<()> {
        let snapshot = self.snapshot();
        match mode {
            ReadMode::Together => snapshot.get_many(keys)?.iter().for_each(|value| visit(value.as_deref())),
            ReadMode::Single => {
                keys.iter().try_for_each(|key| snapshot.get(key).map(|value| visit(value.as_deref())))?
            }
        }
        Ok(())
    }

    fn scan(&mut self, from: &Key, direction: Direction, most: usize, visit: &mut dyn FnMut(&[u8])) -> Result<()> {
        let visit = |entry: colestore::Result<(Bytes, Bytes)>| entry.map(|(key, _)| visit(&key));
        match direction {
            Direction::Forward => self.snapshot().scan_range(*from..).take(most).try_for_each(visit)?,
            Direction::Reverse => self.snapshot().scan_range(..*from).rev().take(most).try_for_each(visit)?,
        }
        Ok(())
    }

    fn settle(&mut self) -> Result<()> {
        self.snapshot = None;
        Ok(self.store.wait_for_merges()?)
    }

    fn provenance(&mut self, key: &[u8], from: Height, to: Height) -> Result<Proven> {
        prove(&self.store.snapshot(), key, Query::Range { from, to })
    }

    fn as_colestore(&self) -> Option<&Store> {
        Some(&self.store)
    }
}

pub fn prove(snapshot: &Snapshot, key: &[u8], query: Query) -> Result<Proven> {
    let (proof, prove_micros) = timed(|| snapshot.prove(key, query));
    let proof = proof?;
    let digest = snapshot.digest();
    let (answer, verify_micros) = timed(|| verify(&proof, &digest, key, query));
    let values = answer?.versions().iter().filter_map(|version| version.value.clone()).collect();
    Ok(Proven { bytes: proof.len(), prove_micros, verify_micros, values })
}
