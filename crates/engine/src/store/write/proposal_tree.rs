//! A tree of proposals, kept by the chain's own block ids until one branch is final.
//!
//! Invariant: the parent of each proposal in the tree is the root or another proposal in the tree.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::hash::Hash;

use parking_lot::Mutex;

use crate::store::{Committed, Proposal, Snapshot, Store};
use crate::{Block, Error, Result};

/// The blocks that consensus has not decided yet, under ids such as their hashes. Tasks can share it.
///
/// Its root is the store's newest block. While the tree is in use, write to the store only through it.
/// Looking up a block never waits for a commit or for hashing.
pub struct ProposalTree<Id> {
    store: Store,
    blocks: Mutex<Blocks<Id>>,
    /// Held for a whole commit. `blocks` is locked only for moments.
    committing: Mutex<()>,
}

struct Blocks<Id> {
    root_id: Id,
    root: Snapshot,
    proposals: HashMap<Id, Node<Id>>,
}

struct Node<Id> {
    parent: Id,
    proposal: Proposal,
}

impl<Id: Clone + Eq + Hash> ProposalTree<Id> {
    /// A tree without proposals, in which the store's newest block has the id `root`.
    pub fn new(store: &Store, root: Id) -> Self {
        let blocks = Blocks { root_id: root, root: store.snapshot(), proposals: HashMap::new() };
        Self { store: store.clone(), blocks: Mutex::new(blocks), committing: Mutex::default() }
    }

    /// The state after the root or a proposal, or `None` if the tree has no such block.
    pub fn get(&self, id: &Id) -> Option<Snapshot> {
        self.blocks.lock().get(id).cloned()
    }

    /// Works out the digest and state of a child of `parent`. The tree keeps it only once it is
    /// [inserted](Self::insert), since a block's id usually depends on that digest.
    pub fn propose(&self, parent: &Id, block: &Block) -> Result<Proposal> {
        let blocks = self.blocks.lock();
        if *parent == blocks.root_id {
            let root = blocks.root.clone();
            drop(blocks);
            return self.store.propose_on(&root, block);
        }
        let parent = blocks.proposals.get(parent).ok_or_else(unknown_block)?.proposal.share();
        drop(blocks);
        parent.propose(block)
    }

    /// Keeps a proposal under `id`. If the id is taken by a block with the same height and digest, that block stays, so
    /// two tasks may execute one block at once.
    ///
    /// Fails with [`Error::StaleProposal`] if the proposal's parent is not in the tree.
    pub fn insert(&self, id: Id, proposal: Proposal) -> Result<()> {
        let mut blocks = self.blocks.lock();
        if let Some(known) = blocks.get(&id) {
            return match known.height() == proposal.height() && known.digest() == proposal.digest() {
                true => Ok(()),
                false => Err(Error::InvalidInput("the proposal tree has another block with this id".to_owned())),
            };
        }
        let parent = blocks.parent_of(&proposal).ok_or(Error::StaleProposal { height: proposal.record.height })?;
        blocks.proposals.insert(id, Node { parent, proposal });
        Ok(())
    }

    /// Commits a block and its ancestors, which share a sync. It becomes the root, and all but its descendants are dropped.
    ///
    /// Committing the root again is harmless. After an error, the ancestors that were committed stay committed.
    pub fn commit(&self, id: &Id) -> Result<Committed> {
        let _committing = self.committing.lock();
        let branch = self.blocks.lock().branch_to(id)?;
        let repeated = branch.is_empty();
        let states: Vec<_> = branch.iter().map(|(id, proposal)| (id.clone(), proposal.state.id)).collect();
        let committed = self.store.commit_proposals(branch.into_iter().map(|(_, proposal)| proposal));
        let newest = self.store.snapshot();
        if let Some((id, _)) = states.into_iter().find(|(_, state)| *state == newest.state.id) {
            let dropped = self.blocks.lock().move_root(id, newest);
            // Freeing a proposal can take a while, so it is done without the lock.
            drop(dropped);
        }
        committed?;
        let root = self.blocks.lock().root.clone();
        let height = root.height().ok_or(Error::NotCommitted { height: 0, tip: None })?;
        Ok(Committed { height, digest: root.digest(), repeated })
    }
}

impl<Id: Clone + Eq + Hash> Blocks<Id> {
    fn get(&self, id: &Id) -> Option<&Snapshot> {
        if *id == self.root_id { Some(&self.root) } else { self.proposals.get(id).map(|node| &*node.proposal) }
    }

    fn parent_of(&self, child: &Proposal) -> Option<Id> {
        if self.root.state.id == child.parent {
            return Some(self.root_id.clone());
        }
        self.proposals.iter().find(|(_, node)| node.proposal.state.id == child.parent).map(|(id, _)| id.clone())
    }

    /// The proposals that lead from the root to `id`, oldest first.
    fn branch_to<'a>(&'a self, mut id: &'a Id) -> Result<Vec<(Id, Proposal)>> {
        let mut branch = Vec::new();
        while *id != self.root_id {
            let node = self.proposals.get(id).ok_or_else(unknown_block)?;
            branch.push((id.clone(), node.proposal.share()));
            id = &node.parent;
        }
        branch.reverse();
        Ok(branch)
    }

    /// Makes a committed descendant of the root the new root, and returns the proposals that do not descend from it.
    fn move_root(&mut self, id: Id, committed: Snapshot) -> Vec<Node<Id>> {
        let mut oldest_first: Vec<_> = self.proposals.iter().collect();
        oldest_first.sort_by_key(|(_, node)| node.proposal.height());
        let mut descendants = HashSet::new();
        for (child, node) in oldest_first {
            if node.parent == id || descendants.contains(&node.parent) {
                descendants.insert(child.clone());
            }
        }
        self.root_id = id;
        self.root = committed;
        let dropped = self.proposals.extract_if(|id, _| !descendants.contains(id)).map(|(_, node)| node).collect();
        debug_assert!(self.proposals.values().all(|node| self.get(&node.parent).is_some()));
        dropped
    }
}

fn unknown_block() -> Error {
    Error::InvalidInput("the proposal tree has no block with this id: it was never inserted, or was dropped".to_owned())
}

impl<Id> fmt::Debug for ProposalTree<Id> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let blocks = self.blocks.lock();
        f.debug_struct("ProposalTree").field("root", &blocks.root).field("proposals", &blocks.proposals.len()).finish()
    }
}
