//! Every change that the server makes to its store's blocks: commits, proposals, rewinds and fork switches.
//!
//! These calls block, and only the writer thread makes them. So nothing comes between a check and the change that
//! depends on it.

use std::collections::VecDeque;
use std::fmt::Display;
use std::sync::Arc;

use colestore_engine::internal::replies;
use colestore_engine::{Block, Committed, Digest, ErrorKind, Height, Proposal, Snapshot, Store};
use parking_lot::Mutex;
use tonic::Status;

use crate::metrics::Resource;
use crate::resources::leases::Leases;
use crate::wire::{OrStatus, status_of};

/// How many committed proposals are remembered, for retries after a lost reply.
const REMEMBERED_PROPOSALS: usize = 64;

/// Readers use only `snapshot`. So the writer thread never waits for one when it takes `proposal` to commit it.
#[derive(Clone)]
pub(crate) struct OpenProposal {
    pub snapshot: Snapshot,
    proposal: Arc<Mutex<Option<Proposal>>>,
}

pub(crate) struct StoreWriter {
    pub store: Store,
    pub proposals: Leases<OpenProposal>,
    committed_proposals: Mutex<VecDeque<(u64, Committed)>>,
}

impl StoreWriter {
    pub fn new(store: Store, max_proposals: usize) -> Self {
        Self {
            store,
            proposals: Leases::new(Resource::Proposal, "proposals", max_proposals),
            committed_proposals: Mutex::default(),
        }
    }

    pub fn commit(&self, block: &Block, parent: Option<Digest>) -> Result<Committed, Status> {
        check_parent(&self.store.snapshot(), block.height(), parent)?;
        let committed = self.store.commit(block).or_status()?;
        self.advanced(committed.height);
        Ok(committed)
    }

    /// `parent` is the digest before the first block.
    pub fn commit_many(&self, blocks: &[Block], parent: Option<Digest>) -> Result<Vec<Committed>, Status> {
        if let Some(first) = blocks.first() {
            check_parent(&self.store.snapshot(), first.height(), parent)?;
        }
        let committed = self.store.commit_many(blocks).or_status();
        // Even after an error, some of the blocks may be committed.
        if let Some(height) = self.store.snapshot().height() {
            self.advanced(height);
        }
        committed
    }

    /// Commits a proposal that no client has a name for.
    pub fn commit_prepared(&self, proposal: Proposal) -> colestore_engine::Result<Committed> {
        let committed = self.store.commit_proposal(proposal)?;
        self.advanced(committed.height);
        Ok(committed)
    }

    /// Returns the proposal's name and digest.
    pub fn propose(&self, block: &Block, on: Option<u64>, parent: Option<Digest>) -> Result<(u64, Digest), Status> {
        self.proposals.check_room()?;
        let proposal = match on {
            None => {
                check_parent(&self.store.snapshot(), block.height(), parent)?;
                self.store.propose(block)
            }
            Some(name) => {
                let base = self.proposals.get(name)?;
                check_parent(&base.snapshot, block.height(), parent)?;
                base.proposal.lock().as_ref().ok_or_else(crate::resources::workers::crashed)?.propose(block)
            }
        };
        let proposal = proposal.or_status()?;
        let snapshot = Snapshot::clone(&proposal);
        let digest = proposal.digest();
        let name = self.proposals.insert(OpenProposal { snapshot, proposal: Arc::new(Mutex::new(Some(proposal))) })?;
        Ok((name, digest))
    }

    pub fn commit_proposal(&self, name: u64) -> Result<Committed, Status> {
        let mut remembered = self.committed_proposals.lock();
        if let Some(&(_, committed)) = remembered.iter().find(|(known, _)| *known == name) {
            return Ok(replies::committed(committed.height, committed.digest, true));
        }
        // A commit consumes the proposal even when it fails. A proposal whose parent is not committed yet must stay
        // open, so it is refused before that.
        let height = self.proposals.get(name)?.snapshot.height().unwrap_or_default();
        if self.store.snapshot().height().is_some_and(|tip| height.saturating_sub(tip) > 1) {
            return Err(status_of(replies::stale_proposal(height)));
        }
        let proposal =
            self.proposals.remove(name)?.proposal.lock().take().ok_or_else(crate::resources::workers::crashed)?;
        let committed = self.commit_prepared(proposal).or_status()?;
        remembered.truncate(REMEMBERED_PROPOSALS - 1);
        remembered.push_front((name, committed));
        Ok(committed)
    }

    /// `peer` says who asked, for the log.
    pub fn rewind(&self, height: Height, peer: impl Display) -> colestore_engine::Result<Committed> {
        let from = self.store.snapshot().height();
        let newest = self.reorganise(height, || self.store.rewind(height))?;
        tracing::info!(%peer, from, to = height, digest = %newest.digest, "rewound");
        Ok(newest)
    }

    pub fn switch_fork(
        &self,
        ancestor: Height,
        blocks: &[Block],
        peer: impl Display,
    ) -> colestore_engine::Result<Committed> {
        let from = self.store.snapshot().height();
        let newest = self.reorganise(ancestor, || self.store.switch_fork(ancestor, blocks))?;
        tracing::info!(%peer, from, ancestor, to = newest.height, digest = %newest.digest, "switched forks");
        Ok(newest)
    }

    fn reorganise(
        &self,
        ancestor: Height,
        change: impl FnOnce() -> colestore_engine::Result<Committed>,
    ) -> colestore_engine::Result<Committed> {
        let removes_blocks = self.store.snapshot().height() > Some(ancestor);
        let committed = change()?;
        if removes_blocks {
            self.proposals.close_if(|_| true);
            self.committed_proposals.lock().retain(|(_, committed)| committed.height <= ancestor);
        }
        self.advanced(committed.height);
        Ok(committed)
    }

    /// Closes the proposals at or below `height`, which can no longer be committed.
    fn advanced(&self, height: Height) {
        self.proposals.close_if(|proposal| proposal.snapshot.height() <= Some(height));
    }
}

/// Compares `expected` with the digest before block `height` on the chain of `base`.
fn check_parent(base: &Snapshot, height: Height, expected: Option<Digest>) -> Result<(), Status> {
    let Some(expected) = expected else { return Ok(()) };
    let actual = match (base.height(), height.checked_sub(1)) {
        (None, _) => base.digest(),
        (tip, parent) if tip == parent => base.digest(),
        // Without the parent's digest, the store still refuses a gap, and any block but the one it has.
        (_, None) => return Ok(()),
        (_, Some(parent)) => match base.block(parent) {
            Ok(info) => info.digest,
            Err(error) if matches!(error.kind(), ErrorKind::Pruned | ErrorKind::NotCommitted) => return Ok(()),
            Err(error) => return Err(status_of(error)),
        },
    };
    if actual != expected {
        return Err(Status::aborted(format!(
            "block {height} names the parent digest {expected}, but the state before it has {actual}"
        )));
    }
    Ok(())
}
