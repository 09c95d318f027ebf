//! Every change to the chain. These calls block, and only the writer thread makes them, so a check and the change that
//! depends on it are one step, and subscribers hear of changes in order.

use colestore_engine::internal::replies;
use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use tonic::Status;

use super::feed::Feed;
use super::leases::Leases;
use super::wire::{OrStatus, status_of};
use crate::metrics::Resource;
use colestore_engine::{Block, Committed, Digest, ErrorKind, Height, Proposal, Snapshot, Store};

/// How many committed proposals are remembered, for retries after a lost reply.
const REMEMBERED_PROPOSALS: usize = 64;

/// An open proposal. Readers take only the snapshot, so the writer can always take the proposal itself.
#[derive(Clone)]
pub(super) struct Candidate {
    pub snapshot: Snapshot,
    proposal: Arc<Mutex<Option<Proposal>>>,
}

pub(super) struct Chain {
    pub store: Store,
    pub feed: Feed,
    pub proposals: Leases<Candidate>,
    committed_proposals: Mutex<VecDeque<(u64, Committed)>>,
}

impl Chain {
    pub fn new(store: Store, max_proposals: usize) -> Self {
        Self {
            feed: Feed::new(store.clone()),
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
                base.proposal.lock().as_ref().ok_or_else(super::workers::crashed)?.propose(block)
            }
        };
        let proposal = proposal.or_status()?;
        let (snapshot, digest) = (Snapshot::clone(&proposal), proposal.digest());
        let name = self.proposals.insert(Candidate { snapshot, proposal: Arc::new(Mutex::new(Some(proposal))) })?;
        Ok((name, digest))
    }

    pub fn commit_proposal(&self, name: u64) -> Result<Committed, Status> {
        let mut remembered = self.committed_proposals.lock();
        if let Some(&(_, committed)) = remembered.iter().find(|(known, _)| *known == name) {
            return Ok(replies::committed(committed.height, committed.digest, true));
        }
        // A commit uses the proposal up even when it fails. One whose parent is still to come must stay open.
        let height = self.proposals.get(name)?.snapshot.height().unwrap_or_default();
        if self.store.snapshot().height().is_some_and(|tip| height.saturating_sub(tip) > 1) {
            return Err(status_of(replies::stale_proposal(height)));
        }
        let proposal = self.proposals.remove(name)?.proposal.lock().take().ok_or_else(super::workers::crashed)?;
        let committed = self.store.commit_proposal(proposal).or_status()?;
        remembered.truncate(REMEMBERED_PROPOSALS - 1);
        remembered.push_front((name, committed));
        self.advanced(committed.height);
        Ok(committed)
    }

    pub fn rewind(&self, height: Height) -> Result<Committed, Status> {
        self.reorganise(height, || self.store.rewind(height))
    }

    pub fn switch_fork(&self, ancestor: Height, blocks: &[Block]) -> Result<Committed, Status> {
        self.reorganise(ancestor, || self.store.switch_fork(ancestor, blocks))
    }

    fn reorganise(
        &self,
        ancestor: Height,
        change: impl FnOnce() -> colestore_engine::Result<Committed>,
    ) -> Result<Committed, Status> {
        let removes_blocks = self.store.snapshot().height() > Some(ancestor);
        let committed = if removes_blocks { self.feed.rewinding(ancestor, change) } else { change() }.or_status()?;
        if removes_blocks {
            self.proposals.close_if(|_| true);
            self.committed_proposals.lock().retain(|(_, committed)| committed.height <= ancestor);
        }
        self.advanced(committed.height);
        Ok(committed)
    }

    /// Closes the proposals that lost, which a client would otherwise have to drop one by one.
    fn advanced(&self, height: Height) {
        self.proposals.close_if(|candidate| candidate.snapshot.height() <= Some(height));
        self.feed.wake();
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
