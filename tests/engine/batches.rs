//! `commit_many`: the digests of single commits, with few syncs.

use colestore::{Block, Error, ErrorKind, MAX_METADATA_LEN, Params, Retention};

use crate::common::chain::Generator;
use crate::common::seeds::for_each_seed;
use crate::node::{Node, options};

fn commit_many(node: &mut Node, blocks: &[Block]) {
    let committed = node.store().commit_many(blocks).unwrap();
    assert_eq!(committed.len(), blocks.len());
    for (block, committed) in blocks.iter().zip(committed) {
        let repeated = Some(block.height()) <= node.model.height();
        let digest = if repeated { node.model.digest_at(block.height()) } else { node.model.commit(block) };
        assert_eq!((committed.height, committed.digest, committed.repeated), (block.height(), digest, repeated));
    }
    node.note_retention();
}

#[test]
fn batches_of_any_size_agree_with_the_model() {
    for_each_seed(6, |seed| {
        let (mut node, mut source) = Node::random(seed);
        if seed % 2 == 0 {
            node.set_retention(Retention::Blocks(10));
        }
        for count in [3, 0, 1, 25, 2, 9] {
            let blocks = source.blocks(node.next_height(&source), count);
            commit_many(&mut node, &blocks);
            node.compare(&mut source, 4);
            node.fork().compare(&mut source, 2);
            node.step(source.rng.u32(..20));
            node.rewind(node.tip().saturating_sub(source.rng.u64(..4)).max(node.lowest_rewind()));
        }
        node.check_files();
    });
}

#[test]
fn a_batch_takes_the_disk_steps_of_one_block() {
    let node = Node::simulated(Params::default(), options());
    let steps_of = |heights: std::ops::Range<u64>| {
        let blocks: Vec<_> = heights.map(|height| Block::new(height).put("key", "value").clone()).collect();
        let before = node.medium.disk().steps();
        node.store().commit_many(&blocks).unwrap();
        node.medium.disk().steps() - before
    };
    steps_of(0..2);
    assert_eq!(steps_of(2..3), steps_of(3..200));
}

#[test]
fn a_batch_that_is_repeated_in_part_goes_on_and_a_wrong_one_commits_nothing() {
    let mut node = Node::simulated(Params::default(), options());
    let mut source = Generator::new(1);
    let blocks = source.blocks(1, 12);
    commit_many(&mut node, &blocks[..4]);
    commit_many(&mut node, &blocks[..4]);
    commit_many(&mut node, &blocks[2..6]);

    let refusal = |batch: &[Block]| {
        let error = node.store().commit_many(batch).unwrap_err();
        assert_eq!(node.store().status().height, Some(6), "{error}");
        error
    };
    assert!(matches!(refusal(&blocks[7..]), Error::HeightGap { expected: 7, .. }));
    assert!(refusal(&[blocks[6].clone(), blocks[8].clone()]).to_string().contains("block 9 is out of place"));
    let other = Block::new(6).put("other", "").clone();
    assert!(matches!(refusal(&[other, blocks[6].clone()]), Error::Conflict { height: 6, .. }));
    let invalid = Block::new(8).set_metadata([0; MAX_METADATA_LEN + 1]).clone();
    assert_eq!(refusal(&[blocks[6].clone(), invalid]).kind(), ErrorKind::InvalidInput);
    commit_many(&mut node, &blocks);
}

#[test]
fn a_line_of_proposals_shares_one_sync_and_a_broken_line_commits_nothing() {
    let mut node = Node::simulated(Params::default(), options());
    node.commit(Block::new(1).put("a", "1"));
    let store = node.store().clone();
    let blocks: Vec<_> = (2..7).map(|height| Block::new(height).put("a", height.to_string()).clone()).collect();
    let mut line = vec![store.propose(&blocks[0]).unwrap()];
    blocks[1..].iter().for_each(|block| line.push(line.last().unwrap().propose(block).unwrap()));

    let with_a_gap = [line[0].share(), line[2].share()];
    assert!(matches!(store.commit_proposals(with_a_gap), Err(Error::StaleProposal { height: 4, .. })));
    assert_eq!(store.snapshot().height(), Some(1));

    let steps = |work: &mut dyn FnMut()| {
        let before = node.medium.disk().steps();
        work();
        node.medium.disk().steps() - before
    };
    let of_one = steps(&mut || _ = store.commit_proposal(line.remove(0)).unwrap());
    let tree = colestore::ProposalTree::new(&store, 2);
    (3..).zip(line).for_each(|(id, proposal)| tree.insert(id, proposal).unwrap());
    assert_eq!(steps(&mut || assert_eq!(tree.commit(&6).unwrap().height, 6)), of_one);
    blocks.iter().for_each(|block| _ = node.model.commit(block));
    node.fork().compare(&mut Generator::new(1), 2);
}
