//! Runs a blockchain test on a store. Between two imports, the store holds exactly the branch that ends at the head.
//!
//! A block on another branch is checked by rewinding to the common ancestor and proposing that branch from there. If the
//! branch wins, those proposals are committed. If it loses, `switch_fork` commits the head's branch again, which must
//! give the digest that it had before.
//!
//! The cases are short. Their reorganisations cross seals and merges only with small parameters, such as
//! `eth test --group-size 2 --size-ratio 2 --merge-delay 1 --pruned`.

use std::collections::HashMap;

use revm::primitives::B256;

use super::block_tree::BlockTree;
use super::case::{PostState, TestBlock};
use super::execute::execute_on;
use super::fault::expect;
use super::state::State;
use super::{Case, Fault};
use colestore_engine::{Block, Proposal, Snapshot, Store};
use colestore_evm::layout::ACCOUNTS;
use colestore_evm::{CodeCache, state_root};
use colestore_text::Hex;

/// What a passing case did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Report {
    /// Blocks executed, each with its state root checked.
    pub blocks: u64,
    /// Times that the head moved to another branch.
    pub reorganisations: u64,
    /// The most blocks that one of those took back.
    pub deepest: u64,
    /// Reorganisations that changed the store's runs.
    pub across_flushes: u64,
    /// Reorganisations that changed runs above the first level.
    pub across_merges: u64,
}

impl Case {
    /// The least retention with which a store can reach every branch.
    pub fn least_retention(&self) -> u64 {
        let mut tree = BlockTree::new(self.fork, &self.genesis);
        let mut highest = self.genesis.number;
        let mut depth = 0;
        for TestBlock { block, hash, exception } in &self.blocks {
            let Some(route) = tree.route(&block.header) else { continue };
            depth = depth.max(highest - route.ancestor);
            if exception.is_none() && tree.add(*hash, &block.header) {
                highest = highest.max(block.number());
            }
        }
        depth + 1
    }

    /// Imports every block into `store`, then executes only the winning branch on `fresh`, and compares the digests.
    /// Both stores must be empty and have the same parameters.
    pub fn run(&self, store: &Store, fresh: &Store) -> Result<Report, Fault> {
        let mut runner = Runner::start(self, store)?;
        for import in &self.blocks {
            let place = format!("block {} ({})", import.block.number(), import.hash);
            match (runner.import(import), &import.exception) {
                (Ok(()), None) | (Err(Fault::Failed(_)), Some(_)) => {}
                (Ok(()), Some(exception)) => {
                    let cause =
                        format!("{place} must be rejected for {exception:.80}, a rule that is not checked here");
                    return Err(Fault::Skipped(cause));
                }
                (Err(Fault::Failed(cause)), None) => return Err(Fault::Failed(format!("{place}: {cause}"))),
                (Err(fault), _) => return Err(fault),
            }
        }
        expect("the head (lastblockhash)", runner.tree.head, self.head)?;
        let head = store.snapshot();
        match &self.post {
            PostState::State(state) => compare(&head, state)?,
            PostState::Root(root) => expect("postStateHash", state_root(&head)?, *root)?,
        }

        let imports: HashMap<_, _> = self.blocks.iter().map(|import| (import.hash, import)).collect();
        let mut straight = Runner::start(self, fresh)?;
        runner.tree.winning_branch().iter().try_for_each(|hash| straight.import(imports[hash]))?;
        expect("the digest, compared with the winning branch's alone,", head.digest(), fresh.snapshot().digest())?;
        Ok(runner.report)
    }
}

struct Runner<'a> {
    case: &'a Case,
    store: &'a Store,
    code: CodeCache,
    tree: BlockTree,
    /// What each valid block wrote.
    writes: HashMap<B256, Block>,
    report: Report,
}

impl<'a> Runner<'a> {
    fn start(case: &'a Case, store: &'a Store) -> Result<Self, Fault> {
        let tree = BlockTree::new(case.fork, &case.genesis);
        store.commit(case.pre.block(case.genesis.number)?.set_metadata(tree.head))?;
        expect("the stateRoot of `pre`", state_root(&store.snapshot())?, case.genesis.state_root)?;
        Ok(Self { case, store, code: CodeCache::default(), tree, writes: HashMap::new(), report: Report::default() })
    }

    fn import(&mut self, import: &TestBlock) -> Result<(), Fault> {
        let header = &import.block.header;
        if self.tree.contains(import.hash) {
            return Ok(());
        }
        let route = self.tree.route(header).ok_or(Fault::Failed("it does not follow a known block".to_owned()))?;
        let digest = self.store.snapshot().digest();
        let runs = self.runs();
        if !route.leave.is_empty() {
            self.store.rewind(route.ancestor)?;
        }
        let runs_at_ancestor = self.runs();
        match self.propose(&route.enter, import) {
            Ok(proposals) if self.tree.add(import.hash, header) => {
                proposals.into_iter().try_for_each(|proposal| self.store.commit_proposal(proposal).map(drop))?;
                if !route.leave.is_empty() {
                    let merged =
                        |runs: &[(u8, u64, u64)]| runs.iter().copied().filter(|run| run.0 > 1).collect::<Vec<_>>();
                    self.report.reorganisations += 1;
                    self.report.deepest = self.report.deepest.max(route.leave.len() as u64);
                    self.report.across_flushes += u64::from(runs != runs_at_ancestor);
                    self.report.across_merges += u64::from(merged(&runs) != merged(&runs_at_ancestor));
                }
                Ok(())
            }
            lost => {
                if !route.leave.is_empty() {
                    let left: Vec<_> = route.leave.iter().map(|hash| self.writes[hash].clone()).collect();
                    expect(
                        "the restored head's digest",
                        self.store.switch_fork(route.ancestor, &left)?.digest,
                        digest,
                    )?;
                }
                lost.map(drop)
            }
        }
    }

    /// Proposes `branch` on the store's newest block, then executes and checks `import` on top of it.
    fn propose(&mut self, branch: &[B256], import: &TestBlock) -> Result<Vec<Proposal>, Fault> {
        let extend = |proposals: &[Proposal], block: &Block| match proposals.last() {
            Some(parent) => parent.propose(block),
            None => self.store.propose(block),
        };
        let mut proposals = Vec::new();
        for hash in branch {
            proposals.push(extend(&proposals, &self.writes[hash])?);
        }
        let ancestor = self.store.snapshot();
        let parent = proposals.last().map_or(&ancestor, |proposal| proposal);
        let (mut writes, receipts) = execute_on(parent, &self.code, self.case.fork, &import.block)?;
        receipts.check(self.case.fork, &import.block)?;
        let proposal = extend(&proposals, writes.set_metadata(import.hash))?;
        expect("stateRoot", state_root(&proposal)?, import.block.header.state_root)?;
        proposals.push(proposal);
        self.writes.insert(import.hash, writes);
        self.report.blocks += 1;
        Ok(proposals)
    }

    /// Each level that has runs: its number, its runs and their keys.
    fn runs(&self) -> Vec<(u8, u64, u64)> {
        let levels = self.store.status().levels.into_iter().filter(|level| level.runs > 0);
        levels.map(|level| (level.level, level.runs, level.keys)).collect()
    }
}

/// Compares accounts and slots. Code is compared through its hash.
fn compare(head: &Snapshot, post: &State) -> Result<(), Fault> {
    let post = post.block(0)?;
    let mut listed = post.writes().filter(|(key, _)| key[0] == ACCOUNTS);
    let mut stored = head.scan_prefix([ACCOUNTS]);
    loop {
        let cause = match (stored.next().transpose()?, listed.next()) {
            (None, None) => return Ok(()),
            (Some((key, value)), Some((listed_key, listed_value))) if key == listed_key => match listed_value {
                Some(listed) if value != listed => format!("{} is {}, not {}", Hex(&key), Hex(&value), Hex(listed)),
                _ => continue,
            },
            (Some((key, _)), listed) if listed.is_none_or(|(listed, _)| *key < *listed) => {
                format!("{} is not listed", Hex(&key))
            }
            (_, listed) => format!("{} is not in the store", Hex(listed.unwrap_or_default().0)),
        };
        return Err(Fault::Failed(format!("postState differs: key {cause}")));
    }
}
