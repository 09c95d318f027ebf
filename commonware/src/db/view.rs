//! Reads of the state after one batch, applied or not.

use std::marker::PhantomData;
use std::ops::RangeBounds;
use std::sync::Arc;

use bytes::Bytes;
use colestore::{Block, Proposal, Snapshot, Store};

use super::{Key, Scan, Value};
use crate::threads::Threads;
use crate::{Result, Target};

/// The state after one batch. It never changes, and its reads take no lock of the database. Clones are cheap.
///
/// It keeps the store open and its files from being deleted, so do not hold one for ever.
pub struct View<K, V: Value> {
    backend: Arc<Backend<V>>,
    state: State,
    target: Target,
    keys: PhantomData<fn(K)>,
}

/// What all views of one database share.
pub(super) struct Backend<V: Value> {
    store: Store,
    codec_config: V::Cfg,
    pub(super) threads: Threads,
}

#[derive(Clone)]
enum State {
    Committed(Snapshot),
    Proposed(Arc<Proposal>),
}

impl<K: Key, V: Value> View<K, V> {
    /// The height and the root.
    pub fn target(&self) -> Target {
        self.target
    }

    /// A key's value.
    pub async fn get(&self, key: &K) -> Result<Option<V>> {
        self.backend.decode_found(match self.threads() {
            Threads::Pool => self.snapshot().get_async(key).await?,
            Threads::Caller => self.snapshot().get(key)?,
        })
    }

    /// The values of many keys, in their order.
    pub async fn get_many(&self, keys: &[&K]) -> Result<Vec<Option<V>>> {
        self.backend.decode_all(match self.threads() {
            Threads::Pool => self.snapshot().get_many_async(keys).await?,
            Threads::Caller => self.snapshot().get_many(keys)?,
        })
    }

    /// A key's value after an earlier batch, unless that height is pruned.
    pub async fn get_at(&self, key: &K, height: u64) -> Result<Option<V>> {
        // A read in an archived era opens its files, which blocks even if the read is async.
        let snapshot = self.snapshot().clone();
        let key = key.as_ref().to_vec();
        self.backend.decode_found(self.threads().run(move || snapshot.get_at(key, height)).await?)
    }

    /// A proof that [`colestore::verify`] accepts for this view's [digest](Target::digest), this key and this query.
    pub async fn prove(&self, key: &K, query: colestore::Query) -> Result<Vec<u8>> {
        let snapshot = self.snapshot().clone();
        let key = key.as_ref().to_vec();
        Ok(self.threads().run(move || snapshot.prove(key, query)).await?)
    }

    /// The keys that start with `prefix`, with their values.
    pub fn scan_prefix(&self, prefix: impl AsRef<[u8]>) -> Scan<'static, V> {
        Scan::stored(self.snapshot().scan_prefix(prefix), &self.backend)
    }

    /// The keys in `range`, with their values.
    pub fn scan_range(&self, range: impl RangeBounds<K>) -> Scan<'static, V> {
        Scan::stored(self.snapshot().scan_range(range), &self.backend)
    }

    /// The same state in colestore's own terms, for histories and the other kinds of proof. Its values are encoded.
    pub fn snapshot(&self) -> &Snapshot {
        match &self.state {
            State::Committed(snapshot) => snapshot,
            State::Proposed(proposal) => proposal,
        }
    }

    pub(super) fn newest(store: Store, target: Target, codec_config: V::Cfg, threads: Threads) -> Self {
        let state = State::Committed(store.snapshot());
        Self { backend: Arc::new(Backend { store, codec_config, threads }), state, target, keys: PhantomData }
    }

    /// For an applied state: the store's own copy, once it has one. That copy knows what has been pruned since.
    pub(super) fn committed_if_possible(&self) -> Self {
        let newest = self.store().snapshot();
        match newest.height() == Some(self.target.height) {
            true => Self { state: State::Committed(newest), ..self.clone() },
            false => self.clone(),
        }
    }

    /// The state after one more block, and its proposal. This hashes the block, and may wait for a flush.
    pub(super) fn propose(&self, block: &Block) -> Result<(Self, Arc<Proposal>)> {
        let proposal = Arc::new(match &self.state {
            State::Committed(parent) => self.store().propose_on(parent, block)?,
            State::Proposed(parent) => parent.propose(block)?,
        });
        let target = Target::of(&proposal);
        Ok((Self { state: State::Proposed(proposal.clone()), target, ..self.clone() }, proposal))
    }

    pub(super) fn backend(&self) -> &Arc<Backend<V>> {
        &self.backend
    }

    pub(super) fn store(&self) -> &Store {
        &self.backend.store
    }

    pub(super) fn threads(&self) -> Threads {
        self.backend.threads
    }
}

impl<K, V: Value> Clone for View<K, V> {
    fn clone(&self) -> Self {
        Self { backend: self.backend.clone(), state: self.state.clone(), target: self.target, keys: PhantomData }
    }
}

impl<V: Value> Backend<V> {
    pub(super) fn decode(&self, value: Bytes) -> Result<V> {
        Ok(V::decode_cfg(value, &self.codec_config)?)
    }

    pub(super) fn decode_found(&self, found: Option<Bytes>) -> Result<Option<V>> {
        found.map(|value| self.decode(value)).transpose()
    }

    pub(super) fn decode_all(&self, found: Vec<Option<Bytes>>) -> Result<Vec<Option<V>>> {
        found.into_iter().map(|found| self.decode_found(found)).collect()
    }
}
