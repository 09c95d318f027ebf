//! A proposal has the digest and the answers that its commit will have, and affects nothing until then.

use colestore::{Block, Error, Params, Proposal, Retention};

use crate::common::chain::{Generator, params, with_eras};
use crate::common::model::Model;
use crate::common::presets::in_both_presets;
use crate::common::seeds::for_each_seed;
use crate::compare;
use crate::node::{Node, options};

/// `count` proposals on top of one another, and the model with their blocks.
fn stack(node: &Node, source: &mut Generator, count: u64) -> (Vec<Proposal>, Model) {
    let (mut proposals, mut model) = (Vec::<Proposal>::new(), node.model.clone());
    for block in source.blocks(node.next_height(source), count) {
        let proposal = proposals.last().map_or_else(|| node.store().propose(&block), |parent| parent.propose(&block));
        let proposal = proposal.unwrap();
        assert_eq!((proposal.height(), proposal.digest()), (Some(block.height()), model.commit(&block)));
        proposals.push(proposal);
        node.step(source.rng.u32(..3));
    }
    (proposals, model)
}

fn commit(node: &mut Node, proposal: Proposal, model: &Model) {
    let committed = node.store().commit_proposal(proposal).unwrap();
    assert_eq!(committed.digest, node.model.commit(model.block(committed.height)));
    node.note_retention();
}

fn assert_stale(node: &Node, proposal: Proposal) {
    let result = node.store().commit_proposal(proposal);
    assert!(matches!(result, Err(Error::StaleProposal { .. })), "{result:?}");
    assert_eq!(node.store().status().digest, node.model.digest());
}

#[test]
fn stacked_siblings_cross_seals_and_merges() {
    for_each_seed(12, |seed| {
        let (mut node, mut source) = Node::random(seed);
        if seed % 3 == 0 {
            node.set_retention(Retention::Blocks(source.rng.u64(1..30)));
        }
        for length in [3, 1, 40, 6, 20] {
            let (winners, model) = stack(&node, &mut source, length);
            let (losers, other_model) = stack(&node, &mut source, length);
            node.compare(&mut source, 1);
            let (keep, mut winners) = (source.rng.usize(1..=winners.len()), winners.into_iter());
            for proposal in winners.by_ref().take(keep) {
                compare::reads(&proposal, &model, &mut source, 1);
                compare::proofs(&proposal, &model, &mut source, 2);
                commit(&mut node, proposal, &model);
                node.step(source.rng.u32(..4));
            }
            compare::reads(losers.last().unwrap(), &other_model, &mut source, 3);
            compare::proofs(losers.last().unwrap(), &other_model, &mut source, 3);
            losers.into_iter().for_each(|proposal| assert_stale(&node, proposal));
            drop(winners);
            node.compare(&mut source, 3);
            node.fork().compare(&mut source, 3);
        }
        node.extend(&mut source, 20);
        node.check_files();
    });
}

#[test]
fn of_two_empty_proposals_only_one_commits() {
    in_both_presets(Params::default(), |params| {
        let mut node = Node::simulated(params, options());
        node.commit(Block::new(1).put("key", "value"));
        let [first, second] = [(); 2].map(|()| node.store().propose(&Block::new(2)).unwrap());
        assert_eq!([first.digest(), second.digest()], [node.model.digest(); 2]);
        let child_of_second = second.propose(Block::new(3).put("key", "stale")).unwrap();
        node.store().commit_proposal(first).unwrap();
        node.model.commit(&Block::new(2));
        assert_stale(&node, second);
        assert_stale(&node, child_of_second);
        node.commit(Block::new(3).put("key", "fresh"));
        node.check_files();
    });
}

#[test]
fn a_proposal_needs_its_own_parent_as_the_newest_block() {
    let (mut node, mut source) = Node::random(1);
    node.extend(&mut source, 20);

    let (mut proposals, _) = stack(&node, &mut source, 2);
    assert_stale(&node, proposals.pop().unwrap());

    let other = node.fork();
    assert_stale(&other, stack(&node, &mut source, 1).0.remove(0));

    let tip = node.tip();
    node.switch_fork(tip - 1, &[source.block(tip)]);
    assert_stale(&node, proposals.pop().unwrap());
    node.compare(&mut source, 4);
}

#[test]
fn a_proposal_outlives_background_work_and_a_prune() {
    for_each_seed(10, |seed| {
        let (mut node, mut source) = Node::random(seed);
        node.extend(&mut source, 50);
        let (proposals, model) = stack(&node, &mut source, 15);
        node.store().wait_for_merges().unwrap();
        node.prune(source.rng.u64(1..20));
        let floor = node.lowest_read();
        for proposal in proposals {
            commit(&mut node, proposal, &model);
            assert!(node.lowest_read() >= floor, "a proposal brought pruned heights back");
            node.compare(&mut source, 1);
        }
        node.check_files();
        node.compare(&mut source, 4);
    });
}

/// Two blocks can write the same and still have different hashes, which callers keep as metadata.
#[test]
fn siblings_that_differ_only_in_metadata_are_not_confused() {
    for merge_delay in [0, 1] {
        let mut node = Node::simulated(params(1, 2, merge_delay), options());
        for height in (0..12).step_by(3) {
            let twins = |metadata: &str| {
                let blocks = [0, 1, 2].map(|at| Block::new(height + at).put("key", "").set_metadata(metadata).clone());
                let first = node.store().propose(&blocks[0]).unwrap();
                let second = first.propose(&blocks[1]).unwrap();
                let third = second.propose(&blocks[2]).unwrap();
                (blocks, [first, second, third])
            };
            let (_losers, (blocks, winners)) = (twins("loser"), twins("winner"));
            for (block, proposal) in blocks.iter().zip(winners) {
                node.store().commit_proposal(proposal).unwrap();
                node.model.commit(block);
            }
        }
        for block in node.model.blocks() {
            assert_eq!(node.store().snapshot().block(block.height()).unwrap().metadata, "winner", "{block:?}");
        }
    }
}

#[test]
fn a_child_that_takes_over_pruned_runs_of_a_retired_era_refuses_the_pruned_heights() {
    let block = |height: u64| Block::new(height).put("a", height.to_string()).clone();
    let mut node = Node::simulated(with_eras(params(4, 2, 0), 2, 2), options().reorg_window(8));
    (1..=22).for_each(|height| node.commit(&block(height)));
    let mut proposal = node.store().propose(&block(23)).unwrap();
    node.prune(15);
    for height in 24..=28 {
        proposal = proposal.propose(&block(height)).unwrap();
        for at in 1..=height {
            match proposal.get_at("a", at) {
                Err(Error::Pruned { .. }) => assert!(at < 8, "block {at} is kept"),
                answer => assert_eq!(answer.unwrap(), Some(at.to_string().into()), "block {at} seen from {height}"),
            }
        }
    }
}
