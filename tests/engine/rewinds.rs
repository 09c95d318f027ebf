//! After a rewind, a store is the one that would have stopped at that block.

use colestore::{Block, Error, Height, IoBackend, Params, Retention};

use crate::common::chain::{Generator, params, with_eras};
use crate::common::model::Model;
use crate::common::presets::in_both_presets;
use crate::common::seeds::for_each_seed;
use crate::compare;
use crate::node::{Medium, Node, options};

#[test]
fn a_rewound_height_takes_another_block_after_a_restart() {
    for params in [Params::default(), params(1, 2, 0), with_eras(params(1, 2, 0), 2, 1)] {
        let [mut node, mut fresh] = [(); 2].map(|()| Node::new(Medium::real(IoBackend::Uring), params, options()));
        for height in 1..=2 {
            let block = Block::new(height).put("key", height.to_string()).clone();
            node.commit(&block);
            fresh.commit(&block);
        }
        node.commit(Block::new(3).put("bad", "block"));
        node.rewind(2);
        node.restart();
        for node in [&mut node, &mut fresh] {
            node.commit(Block::new(3).put("good", "block"));
            node.restart();
            assert_eq!(node.store().snapshot().get("bad").unwrap(), None);
        }
        assert_eq!(node.store().status().digest, fresh.store().status().digest);
    }
}

/// Every reachable height, which takes in both sides of each seal, flush and merge, the window's edge and the floor.
#[test]
fn a_rewind_to_each_height_matches_the_model() {
    for_each_seed(4, |seed| {
        let (mut node, mut source) = Node::random(seed);
        if seed % 2 == 0 {
            node.set_retention(Retention::Blocks(source.rng.u64(10..40)));
        }
        node.extend(&mut source, 60);
        node.refuses_deeper_rewind();
        for height in node.lowest_rewind()..=node.tip() {
            let mut node = node.fork();
            node.step(source.rng.u32(..10));
            node.rewind(height);
            node.compare(&mut source, 2);
            if source.rng.bool() {
                node.restart();
            }
            node.extend(&mut source, 8);
            node.compare(&mut source, 2);
        }
    });
}

/// The newest blocks that changed the layout at each level: a seal for 0, a flush for 1, a merge above.
fn boundaries(model: &Model) -> Vec<Height> {
    let layout = model.layout_at(model.height().unwrap());
    let arrival = |level: u8| {
        let newest = layout.runs.iter().rfind(|run| run.level == level)?;
        model.seal_heights().into_iter().find(|&height| model.layout_at(height).runs.contains(newest))
    };
    let first_seal = model.seal_heights()[0];
    (1..=layout.runs[0].level).filter_map(arrival).chain([first_seal]).collect()
}

#[test]
fn each_boundary_is_followed_by_1000_matching_blocks() {
    let mut source = Generator::new(4);
    source.max_writes = 2;
    let mut archive = Node::simulated(params(24, 2, 1), options().reorg_window(16));
    archive.extend(&mut source, 260);
    let mut pruned = archive.fork();
    pruned.prune(12);
    let mut targets: Vec<Height> = boundaries(&archive.model).into_iter().flat_map(|at| [at - 1, at]).collect();
    assert!(targets.len() >= 10, "too few levels: {targets:?}");
    targets.extend([source.first_height, archive.tip() - 17, archive.tip() - 16]);
    let cases = targets.into_iter().map(|height| (&archive, height)).chain([(&pruned, pruned.lowest_rewind())]);
    for (node, height) in cases {
        let mut node = node.fork();
        node.rewind(height);
        for _ in 0..4 {
            node.compare(&mut source, 3);
            node.extend(&mut source, 250);
        }
        node.check_files();
        node.compare(&mut source, 3);
    }
}

#[test]
fn rewinds_one_block_at_a_time_reach_the_first_block() {
    for_each_seed(6, |seed| {
        let (mut node, mut source) = Node::random(seed);
        node.extend(&mut source, 60);
        while node.tip() > source.first_height {
            node.rewind(node.tip() - 1);
            node.step(source.rng.u32(..4));
            node.compare(&mut source, 1);
        }
        node.refuses_deeper_rewind();
        assert!(matches!(node.store().rewind(node.tip() + 1), Err(Error::NotCommitted { .. })));
        node.check_files();
    });
}

#[test]
fn the_whole_window_can_be_rewound_and_proved_against() {
    for_each_seed(10, |seed| {
        let (mut node, mut source) = Node::random(seed);
        let (window, keep) = (node.store().status().reorg_window, source.rng.u64(1..40));
        node.set_retention(Retention::Blocks(keep));
        node.extend(&mut source, 90);
        if seed % 2 == 0 {
            node.prune(keep);
            node.restart();
        }
        node.store().wait_for_merges().unwrap();
        let edge = node.tip() - window.min(keep - 1);
        for height in edge..=node.tip() {
            compare::proofs(&node.store().snapshot_at(height).unwrap(), &node.model, &mut source, 4);
        }
        node.rewind(edge);
        node.compare(&mut source, 4);
        node.rewind(node.lowest_rewind());
        node.refuses_deeper_rewind();
        node.extend(&mut source, 30);
        node.compare(&mut source, 4);
    });
}

#[test]
fn a_fork_switch_may_cross_seals_and_merges_both_ways() {
    for_each_seed(10, |seed| {
        let (mut node, mut source) = Node::random(seed);
        node.extend(&mut source, 70);
        for (depth, length) in [(0, 3), (1, 0), (2, 60), (50, 1), (45, 70)] {
            let ancestor = node.tip() - depth;
            let before = (node.store().snapshot(), node.model.clone());
            node.switch_fork(ancestor, &source.blocks(ancestor + 1, length));
            node.compare(&mut source, 3);
            node.fork().compare(&mut source, 3);
            compare::reads(&before.0, &before.1, &mut source, 3);
        }
        node.check_files();
    });
}

/// The runs of the old fork have the right digests, and the manifest on disk still lists them.
#[test]
fn a_fork_that_differs_only_in_metadata_keeps_its_own_after_a_kill() {
    in_both_presets(params(1, 2, 1), |params| {
        let fork = |metadata: &str| -> Vec<Block> {
            (1..=12).map(|height| Block::new(height).put("key", "").set_metadata(metadata).clone()).collect()
        };
        let mut node = Node::simulated(params, options());
        node.commit(&Block::new(0));
        node.switch_fork(0, &fork("old"));
        node.store().wait_for_merges().unwrap();
        node.switch_fork(0, &fork("new"));
        for node in [node.fork(), node] {
            for block in fork("new") {
                assert_eq!(node.store().snapshot().block(block.height()).unwrap().metadata, "new", "{block:?}");
                assert!(node.store().commit(&block).unwrap().repeated);
            }
        }
    });
}

/// The window's older groups do not fit in memory, so they are read back from their runs, which a prune must spare.
#[test]
fn a_window_of_large_groups_is_rewound_after_a_prune() {
    in_both_presets(params(6, 4, 1), |params| {
        let mut source = Generator::new(1);
        let mut node = Node::simulated(params, options());
        for height in 0..22 {
            let mut block = Block::new(height);
            node.commit(block.put([height as u8 % 5], vec![height as u8; 3 << 20]).put("hot", source.value()));
        }
        node.prune(19);
        compare::proofs(&node.store().snapshot_at(4).unwrap(), &node.model, &mut source, 2);
        node.rewind(3);
        node.extend(&mut source, 20);
        node.check_files();
        node.compare(&mut source, 2);
    });
}
