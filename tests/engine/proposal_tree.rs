//! Proposals can be shared, and a tree of them keeps exactly the blocks that can still become final.

use std::thread;

use colestore::{Block, Error, ErrorKind, IoBackend, Params, ProposalTree, Retention};

use crate::common::chain::{params, pick};
use crate::common::model::Model;
use crate::common::seeds::for_each_seed;
use crate::compare;
use crate::node::{Medium, Node, options};

/// A block of the tree: the ids from the first root down to it, and the model of its branch.
struct Known {
    path: Vec<usize>,
    model: Model,
}

#[test]
fn a_commit_keeps_the_descendants_and_drops_the_other_branches() {
    for_each_seed(8, |seed| {
        let (mut node, mut source) = Node::random(seed);
        if seed % 2 == 0 {
            node.set_retention(Retention::Blocks(5));
        }
        node.extend(&mut source, 3);
        let tree = ProposalTree::new(node.store(), 0);
        let mut known = vec![Known { path: vec![0], model: node.model.clone() }];
        let mut live = vec![0];
        for _ in 0..80 {
            let chosen = pick(&mut source.rng, &live);
            if source.rng.u8(..5) == 0 {
                let committed = tree.commit(&chosen).unwrap();
                assert_eq!(committed.repeated, chosen == live[0]);
                assert_eq!(committed.digest, known[chosen].model.digest());
                assert_eq!(node.store().snapshot().digest(), committed.digest);
                live.retain(|&id| known[id].path.contains(&chosen));
            } else {
                let id = known.len();
                let mut model = known[chosen].model.clone();
                let block = source.block(model.height().unwrap() + 1);
                let proposal = tree.propose(&chosen, &block).unwrap();
                assert_eq!(proposal.digest(), model.commit(&block));
                tree.insert(id, proposal).unwrap();
                known.push(Known { path: [&known[chosen].path[..], &[id]].concat(), model });
                live.push(id);
            }
            node.step(source.rng.u32(..3));
            assert_eq!((0..known.len()).filter(|id| tree.get(id).is_some()).collect::<Vec<_>>(), live);
            let probed = pick(&mut source.rng, &live);
            compare::reads(&tree.get(&probed).unwrap(), &known[probed].model, &mut source, 1);
        }
    });
}

#[test]
fn a_tree_refuses_unknown_ids_taken_ids_and_children_of_dropped_blocks() {
    let node = Node::simulated(Params::default(), options());
    let tree = ProposalTree::new(node.store(), "empty");
    let propose = |parent, height, value| tree.propose(&parent, Block::new(height).put("key", value));
    tree.insert("winner", propose("empty", 1, "a").unwrap()).unwrap();
    tree.insert("loser", propose("empty", 1, "b").unwrap()).unwrap();
    let orphan = propose("loser", 2, "c").unwrap();

    let taken = tree.insert("winner", propose("empty", 1, "d").unwrap());
    assert_eq!(taken.unwrap_err().kind(), ErrorKind::InvalidInput);
    tree.commit(&"winner").unwrap();
    assert!(matches!(tree.insert("orphan", orphan), Err(Error::StaleProposal { height: 2, .. })));
    assert_eq!(propose("loser", 2, "c").unwrap_err().kind(), ErrorKind::InvalidInput);
    assert_eq!(tree.commit(&"loser").unwrap_err().kind(), ErrorKind::InvalidInput);
    assert_eq!(node.store().snapshot().get("key").unwrap().unwrap(), "a");
}

#[test]
fn threads_that_execute_the_same_blocks_share_one_branch() {
    let node = Node::new(Medium::real(IoBackend::Uring), params(4, 2, 1), options());
    let tree = ProposalTree::new(node.store(), 0);
    let mut model = node.model.clone();
    for height in 1..=30u64 {
        let mut block = Block::new(height);
        block.put(height.to_be_bytes(), "value");
        model.commit(&block);
        thread::scope(|scope| {
            for _ in 0..2 {
                scope.spawn(|| tree.insert(height, tree.propose(&(height - 1), &block).unwrap()).unwrap());
            }
            if height > 1 {
                tree.commit(&(height - 1)).unwrap();
            }
        });
    }
    assert_eq!(tree.commit(&30).unwrap().digest, model.digest());
}

#[test]
fn a_shared_proposal_commits_once_and_keeps_the_children_of_the_others() {
    let node = Node::simulated(Params::default(), options());
    let proposal = node.store().propose(Block::new(1).put("key", "1")).unwrap();
    let child = proposal.propose(Block::new(2).put("key", "2")).unwrap();
    node.store().commit_proposal(proposal.share()).unwrap();
    assert!(matches!(node.store().commit_proposal(proposal.share()), Err(Error::StaleProposal { .. })));
    node.store().commit_proposal(child).unwrap();
    assert_eq!(proposal.get("key").unwrap().unwrap(), "1");
}
