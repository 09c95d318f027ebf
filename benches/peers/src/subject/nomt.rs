//! NOMT, with a commit worker for each core and its cache split between trie pages and leaves. It keeps no history.

use std::path::Path;

use anyhow::{Result, ensure};
use colestore::{Block, Bytes};
use colestore_workload::Key;
use nomt::hasher::{Blake3Hasher, ValueHasher};
use nomt::proof::PathProof;
use nomt::trie::{KeyPath, LeafData, Node};
use nomt::{KeyReadWrite, Nomt, Options, Session, SessionParams};

use super::{Proven, ReadMode, Subject, Visit, load_sorted, path};
use crate::machine;
use crate::settings::Settings;
use crate::stats::timed;

/// NOMT has no batched read. Its own benchmark reads from several threads instead, and so does a block here.
const MOST_READERS: usize = 16;
/// Fewer keys than this are not worth a thread.
const KEYS_FOR_A_READER: usize = 256;

pub struct Peer {
    /// The coming block's session, begun by its first read. It must end before the database.
    session: Option<Session<Blake3Hasher>>,
    db: Nomt<Blake3Hasher>,
}

impl Peer {
    pub fn create(settings: &Settings, dir: &Path, keys: u64) -> Result<Self> {
        let mut options = Options::new();
        options.path(dir);
        options.commit_concurrency(machine::cores());
        options.page_cache_size(settings.cache_mib as usize / 2);
        options.leaf_cache_size(settings.cache_mib as usize / 2);
        // The table does not grow by itself. This leaves it under half full.
        options.hashtable_buckets(u32::try_from(keys / 6)?.max(16_000));
        options.bitbox_seed([7; 16]);
        options.warm_up(true);
        Ok(Self { session: None, db: Nomt::open(options)? })
    }

    fn session(&mut self) -> &Session<Blake3Hasher> {
        self.session.get_or_insert_with(|| self.db.begin_session(SessionParams::default()))
    }
}

impl Drop for Peer {
    /// NOMT's warm-up thread panics if its session is dropped unfinished.
    fn drop(&mut self) {
        let _ = self.session.take().map(|session| session.finish(Vec::new()));
    }
}

/// Reads the keys, and has NOMT fetch meanwhile the trie's pages for those that the block will write.
fn read_and_warm_up(session: &Session<Blake3Hasher>, keys: &[Key]) -> Result<Vec<Option<Vec<u8>>>> {
    let read = |key: &Key| {
        let value = session.read(*key)?;
        // The absent keys of these workloads are only read.
        if value.is_some() {
            session.warm_up(*key);
        }
        Ok(value)
    };
    keys.iter().map(read).collect()
}

/// Whether the proof shows that the key has this value, or none, under the root.
fn shows(proof: &PathProof, root: Node, key_path: KeyPath, value: Option<&[u8]>) -> bool {
    let Ok(verified) = proof.verify::<Blake3Hasher>(proof.terminal.path(), root) else { return false };
    let is_confirmed = match value {
        Some(value) => verified.confirm_value(&LeafData { key_path, value_hash: Blake3Hasher::hash_value(value) }),
        None => verified.confirm_nonexistence(&key_path),
    };
    is_confirmed.unwrap_or(false)
}

impl Subject for Peer {
    fn commit(&mut self, block: &Block) -> Result<[u8; 32]> {
        let session = self.session.take().unwrap_or_else(|| self.db.begin_session(SessionParams::default()));
        let write = |(key, value): (&[u8], Option<&[u8]>)| (path(key), KeyReadWrite::Write(value.map(<[u8]>::to_vec)));
        let mut writes: Vec<_> = block.writes().map(write).collect();
        // The sort is stable, so the last write to a key is the one kept.
        writes.reverse();
        writes.sort_by_key(|write| write.0);
        writes.dedup_by_key(|write| write.0);
        let finished = session.finish(writes)?;
        let root = finished.root().into_inner();
        finished.commit(&self.db)?;
        Ok(root)
    }

    fn get(&mut self, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(self.session().read(path(key))?.map(Bytes::from))
    }

    fn read_first(&mut self, keys: &[Key], mode: ReadMode, visit: Visit<'_>) -> Result<()> {
        let session = self.session();
        let readers = if mode == ReadMode::Together { MOST_READERS } else { 1 };
        let mut shares = keys.chunks(keys.len().div_ceil(readers).max(KEYS_FOR_A_READER));
        let own = shares.next().unwrap_or_default();
        std::thread::scope(|scope| {
            let others: Vec<_> = shares.map(|keys| scope.spawn(|| read_and_warm_up(session, keys))).collect();
            let others = others.into_iter().map(|reader| reader.join().expect("a reader does not panic"));
            for values in [read_and_warm_up(session, own)].into_iter().chain(others) {
                values?.iter().for_each(|value| visit(value.as_deref()));
            }
            Ok(())
        })
    }

    fn load(&mut self, blocks: &mut dyn Iterator<Item = Block>) -> Result<()> {
        load_sorted(self, blocks)
    }

    /// A commit leaves nothing owed.
    fn settle(&mut self) -> Result<()> {
        Ok(())
    }

    /// NOMT fixes no encoding, so this counts the least that one needs: the siblings, and the value or another key's leaf.
    fn prove_latest(&mut self, key: &[u8]) -> Result<Proven> {
        let (session, key) = (self.session(), path(key));
        let (proved, prove_micros) = timed(|| anyhow::Ok((session.prove(key)?, session.read(key)?)));
        let ((proof, value), root) = (proved?, session.prev_root().into_inner());
        let (is_shown, verify_micros) = timed(|| shows(&proof, root, key, value.as_deref()));
        ensure!(is_shown, "NOMT rejects its own proof");
        let leaf_bytes = proof.terminal.as_leaf_option().map_or(0, |leaf| size_of_val(&leaf));
        let bytes = size_of_val(&proof.siblings[..]) + value.as_ref().map_or(leaf_bytes, Vec::len);
        Ok(Proven { bytes, prove_micros, verify_micros, values: value.into_iter().collect() })
    }
}
