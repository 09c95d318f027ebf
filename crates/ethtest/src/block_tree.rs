//! The tree of imported blocks and the fork-choice rule. It knows nothing of state.

use std::collections::HashMap;

use alloy_consensus::Header;
use revm::primitives::hardfork::SpecId;
use revm::primitives::{B256, U256};

use super::Fork;
use colestore_engine::Height;

pub(super) struct BlockTree {
    fork: Fork,
    nodes: HashMap<B256, Node>,
    pub(super) head: B256,
}

#[derive(Clone, Copy)]
struct Node {
    parent: B256,
    number: Height,
    total_difficulty: U256,
}

/// How to get from the head to another block.
pub(super) struct Route {
    /// The height of the newest block that both branches have.
    pub(super) ancestor: Height,
    /// The blocks to undo, oldest first.
    pub(super) leave: Vec<B256>,
    /// The blocks to apply instead, oldest first.
    pub(super) enter: Vec<B256>,
}

impl BlockTree {
    pub(super) fn new(fork: Fork, genesis: &Header) -> Self {
        let head = genesis.hash_slow();
        let root = Node { parent: genesis.parent_hash, number: genesis.number, total_difficulty: genesis.difficulty };
        Self { fork, nodes: HashMap::from([(head, root)]), head }
    }

    pub(super) fn contains(&self, hash: B256) -> bool {
        self.nodes.contains_key(&hash)
    }

    /// The route to this header's parent, or `None` if it does not follow a known block.
    pub(super) fn route(&self, header: &Header) -> Option<Route> {
        self.nodes.get(&header.parent_hash).filter(|parent| parent.number.checked_add(1) == Some(header.number))?;
        let mut from = self.head;
        let mut to = header.parent_hash;
        let mut leave = Vec::new();
        let mut enter = Vec::new();
        while from != to {
            let higher = self.nodes[&from].number >= self.nodes[&to].number;
            let (hash, list) = if higher { (&mut from, &mut leave) } else { (&mut to, &mut enter) };
            list.push(*hash);
            *hash = self.nodes[hash].parent;
        }
        leave.reverse();
        enter.reverse();
        Some(Route { ancestor: self.nodes[&from].number, leave, enter })
    }

    /// Adds a valid block that has a route, and says whether it is the new head.
    ///
    /// Before the Merge that takes a strictly greater total difficulty. After it the consensus layer chooses, and in
    /// the tests it chooses each valid block in turn.
    pub(super) fn add(&mut self, hash: B256, header: &Header) -> bool {
        let total_difficulty = self.nodes[&header.parent_hash].total_difficulty.saturating_add(header.difficulty);
        let wins = self.fork.has(SpecId::MERGE) || total_difficulty > self.nodes[&self.head].total_difficulty;
        self.nodes.insert(hash, Node { parent: header.parent_hash, number: header.number, total_difficulty });
        if wins {
            self.head = hash;
        }
        wins
    }

    /// The head and its ancestors, without the genesis, oldest first.
    pub(super) fn winning_branch(&self) -> Vec<B256> {
        let known_parent = |hash: &B256| Some(self.nodes[hash].parent).filter(|parent| self.contains(*parent));
        let mut branch: Vec<_> = std::iter::successors(Some(self.head), known_parent).collect();
        branch.pop();
        branch.reverse();
        branch
    }
}
