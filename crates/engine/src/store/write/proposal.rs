//! Proposals: blocks that have a digest and can be read and built on, but are not committed.

use std::fmt;
use std::ops::Deref;
use std::sync::{Arc, Weak};

use super::commit::NextBlock;
use crate::block::record::BlockRecord;
use crate::block::writes::Writes;
use crate::hash::batch::BatchHasher;
use crate::state::{State, StateId};
use crate::store::{Committed, Shared, Snapshot, Store};
use crate::{Block, Error, Result};

/// No pipeline of proposals is deeper than this in practice. A deeper one only takes more memory.
const MAX_ANCESTORS: usize = 64;

/// A block that is not committed yet. It reads and proves like the [`Snapshot`] that committing it would give.
///
/// Give it to [`Store::commit_proposal`], or drop it. Any thread can read or build on it.
// It must not be `Clone`: programs rely on `clone` reaching the snapshot through `Deref`.
pub struct Proposal {
    snapshot: Snapshot,
    pub(crate) parent: StateId,
    /// The states that it builds on, newest first, as far as `MAX_ANCESTORS`.
    ancestors: Vec<StateId>,
    writes: Writes,
    pub(crate) record: BlockRecord,
    store: Weak<Shared>,
}

impl Proposal {
    /// Another handle to this proposal, which is cheap. Once one handle is committed, the others are stale, and the
    /// children of all stay valid.
    pub fn share(&self) -> Self {
        Self {
            snapshot: self.snapshot.clone(),
            parent: self.parent,
            ancestors: self.ancestors.clone(),
            writes: self.writes.clone(),
            record: self.record.clone(),
            store: self.store.clone(),
        }
    }

    /// Whether it was made on this very state. It can be committed only if that holds for the store's newest one.
    pub fn is_built_on(&self, parent: &Snapshot) -> bool {
        self.parent == parent.state.id && parent.height() == parent.state.height()
    }

    /// Its block, with each key's last write, in key order. With it, a stale proposal can be made again.
    pub fn to_block(&self) -> Block {
        let mut block = Block::new(self.record.height);
        self.writes.iter().fold(&mut block, |block, (key, value)| block.write(key, value));
        block.set_metadata(&self.record.metadata);
        block
    }

    /// A proposal for the block after this one. Commit this one first.
    pub fn propose(&self, block: &Block) -> Result<Self> {
        let closed = || Error::Halted { cause: "the store was closed".to_owned() };
        let shared = self.store.upgrade().ok_or_else(closed)?;
        let mut child = Self::new(&shared, &self.snapshot.state, block)?;
        child.ancestors.extend(self.ancestors.iter().take(MAX_ANCESTORS - 1));
        // A pipeline that never builds on a committed state would otherwise keep the records that have left memory,
        // and every era that has retired since it began.
        let committed = shared.tip.load().state.clone();
        if child.ancestors.contains(&committed.id) {
            let state = Arc::make_mut(&mut child.snapshot.state);
            share_lookups(state, &committed);
            state.adopt_metadata(&committed);
            state.adopt_archive(&committed);
            state.ancestry = state.ancestry.above(committed.ancestry);
        }
        Ok(child)
    }

    pub(crate) fn new(shared: &Arc<Shared>, parent: &State, block: &Block) -> Result<Self> {
        let NextBlock { writes, metadata, .. } = shared.next_block(block)?;
        let step = parent.prepare(writes.clone(), metadata, shared.provider())?;
        let mut hasher = BatchHasher::new(shared.context.params.hash).with_workers(&shared.context.helpers.for_blocks);
        let (state, record) = step.apply(&mut hasher, shared.provider());
        Ok(Self {
            snapshot: Snapshot::new(Arc::new(state)),
            parent: parent.id,
            ancestors: vec![parent.id],
            writes,
            record,
            store: Arc::downgrade(shared),
        })
    }
}

/// Gives a proposed state the lookup tables of a committed ancestor. Only commits fill such tables, so a pipeline that
/// never builds on a committed state would otherwise have none, and its gets would search every block of both groups.
fn share_lookups(state: &mut State, committed: &State) {
    match (state.layout.seals - committed.layout.seals, &mut state.waiting) {
        (0, waiting) => {
            Arc::make_mut(&mut state.dynamic).share_lookup(&committed.dynamic);
            if let Some((own, indexed)) = waiting.as_mut().zip(committed.waiting.as_ref()) {
                *own = indexed.clone();
            }
        }
        (1, Some(waiting)) => Arc::make_mut(waiting).share_lookup(&committed.dynamic),
        _ => {}
    }
}

impl Deref for Proposal {
    type Target = Snapshot;

    fn deref(&self) -> &Snapshot {
        &self.snapshot
    }
}

impl fmt::Debug for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Proposal").field(&self.snapshot).finish()
    }
}

impl Store {
    /// Works out the digest and state of the next block without committing it. Proposals do not wait for commits, but one
    /// that seals a group waits for the flush and merges that its digest covers.
    pub fn propose(&self, block: &Block) -> Result<Proposal> {
        Proposal::new(&self.shared, &self.snapshot().state, block)
    }

    /// Like [`propose`](Self::propose), on the snapshot that the block was executed on, whatever has been committed since.
    ///
    /// The snapshot must be this store's, and not one from [`Snapshot::at`]. On a proposal, use [`Proposal::propose`].
    pub fn propose_on(&self, parent: &Snapshot, block: &Block) -> Result<Proposal> {
        if !Arc::ptr_eq(&parent.state.context, &self.shared.context) {
            return Err(Error::InvalidInput("the snapshot belongs to another store".to_owned()));
        }
        if parent.height() != parent.state.height() {
            return Err(Error::InvalidInput("a snapshot for plain reads of past state cannot be built on".to_owned()));
        }
        Proposal::new(&self.shared, &parent.state, block)
    }

    /// Commits a proposal without hashing it again. Its children stay valid; its siblings do not, whatever their digests.
    pub fn commit_proposal(&self, proposal: Proposal) -> Result<Committed> {
        Ok(self.commit_proposals([proposal])?[0])
    }

    /// Commits a line of proposals, oldest first, with few syncs, as [`commit_many`](Self::commit_many) does for blocks.
    ///
    /// The first must be built on the newest committed block, and each other on the one before it. Otherwise this fails
    /// with [`Error::StaleProposal`] and commits nothing. After any other error, or a crash, the store holds a prefix.
    pub fn commit_proposals(&self, proposals: impl IntoIterator<Item = Proposal>) -> Result<Vec<Committed>> {
        let shared = &*self.shared;
        let started = shared.context.disk.now();
        let proposals: Vec<_> = proposals.into_iter().collect();
        let writer = &mut *shared.writer()?;
        let parents =
            [shared.tip.load().state.id].into_iter().chain(proposals.iter().map(|proposal| proposal.state.id));
        if let Some((stale, _)) = proposals.iter().zip(parents).find(|(proposal, parent)| proposal.parent != *parent) {
            return Err(Error::StaleProposal { height: stale.record.height });
        }
        let blocks = proposals.into_iter().map(|Proposal { snapshot, writes, record, .. }| {
            Ok(NextBlock { writes, metadata: record.metadata.clone(), proposed: Some((snapshot.state, record)) })
        });
        let mut results = Vec::new();
        shared.commit_in_records(writer, blocks, started, &mut results)?;
        Ok(results)
    }
}
