//! The engine gives the model's digests, answers and proofs, whatever is done to it.

use colestore::{Block, Height, IoBackend, Params, Query, Retention};

use crate::common::chain::{Generator, HOT_KEY, params, params_for_seed, pick, shuffled};
use crate::common::seeds::for_each_seed;
use crate::compare::{self, height_in};
use crate::node::{Medium, Node, options};

/// Commits, restarts, rewinds, fork switches and, if allowed, changes of retention, in a random order.
pub fn wander(node: &mut Node, source: &mut Generator, moves: u32, prunes: bool) {
    node.extend(source, 1);
    for _ in 0..moves {
        let reach = pick(&mut source.rng, &[1, 3, 8, 8, 30, 30, u64::MAX]);
        let target = height_in(&mut source.rng, node.lowest_rewind().max(node.tip().saturating_sub(reach)), node.tip());
        let (count, keep) = (source.rng.u64(1..16), source.rng.u64(1..60));
        match source.rng.u8(..20) {
            0 | 1 => node.restart(),
            2 if matches!(node.medium, Medium::Simulated(_)) => *node = node.fork(),
            3 => node.store().wait_for_merges().unwrap(),
            4 | 5 => node.rewind(target),
            6 => node.switch_fork(target, &source.blocks(target + 1, count - 1)),
            7 => node.refuses_deeper_rewind(),
            8 => {
                node.options = node.options.clone().reorg_window(source.rng.u64(..24));
                node.restart();
            }
            9 if prunes => node.set_retention(pick(&mut source.rng, &[Retention::Archive, Retention::Blocks(keep)])),
            10 if prunes => drop(node.prune(keep)),
            _ => node.extend(source, count),
        }
        node.compare(source, 3);
    }
    node.check_files();
    node.compare(source, 12);
}

#[test]
fn random_chains_match_after_every_block() {
    for_each_seed(8, |seed| {
        let (mut node, mut source) = Node::random(seed);
        for _ in 0..70 {
            node.extend(&mut source, 1);
            node.compare(&mut source, 2);
        }
        node.check_files();
    });
}

#[test]
fn archives_match_through_restarts_and_reorganisations() {
    for_each_seed(8, |seed| {
        let (mut node, mut source) = Node::random(seed);
        wander(&mut node, &mut source, 40, false);
    });
}

#[test]
fn pruned_stores_match_through_restarts_and_reorganisations() {
    for_each_seed(16, |seed| {
        let (mut node, mut source) = Node::random(seed);
        wander(&mut node, &mut source, 50, true);
    });
}

#[test]
fn both_back_ends_match_on_a_real_disk() {
    for_each_seed(2, |seed| {
        let mut source = Generator::new(seed);
        let medium = Medium::real([IoBackend::Uring, IoBackend::Sync][seed as usize % 2]);
        let mut node = Node::new(medium, params_for_seed(seed, &mut source.rng), options().reorg_window(8));
        wander(&mut node, &mut source, 25, true);
    });
}

#[test]
fn values_of_a_mebibyte_match() {
    for_each_seed(3, |seed| {
        let (mut node, mut source) = Node::random(seed);
        source.huge_values = 3;
        while source.huge_values > 0 {
            node.extend(&mut source, 5);
        }
        wander(&mut node, &mut source, 12, true);
    });
}

#[test]
fn a_restart_after_any_block_changes_nothing() {
    for_each_seed(6, |seed| {
        let (mut node, mut source) = Node::random(seed);
        node.restart();
        for _ in 0..60 {
            node.extend(&mut source, 1);
            node.restart();
            node.compare(&mut source, 1);
        }
    });
}

#[test]
fn order_cores_back_end_and_merge_timing_leave_the_digest_alone() {
    for_each_seed(2, |seed| {
        let mut source = Generator::new(seed);
        let params = params_for_seed(seed, &mut source.rng);
        let cpus = colestore_runtime::cores::allowed();
        let mut nodes = [
            Node::simulated(params, options()),
            Node::simulated(params, options()),
            Node::new(Medium::real(IoBackend::Uring), params, options().merge_threads(cpus.len() + 2)),
            Node::new(Medium::real(IoBackend::Sync), params, options().merge_cores([cpus[0]])),
        ];
        for block in source.chain(80) {
            for node in &mut nodes {
                node.commit(&shuffled(&block, &mut source.rng));
            }
            // The first node merges at the last moment, and this one at the first.
            nodes[1].store().wait_for_merges().unwrap();
        }
        nodes.iter().for_each(|node| node.compare(&mut source, 8));
    });
}

/// Version trees several levels deep, with the pruning floor moving through the middle of them.
#[test]
fn long_histories_of_one_key_match() {
    for_each_seed(3, |seed| {
        let mut source = Generator::new(seed);
        let mut params = params_for_seed(seed, &mut source.rng);
        (params.group_size, params.group_bytes) = (pick(&mut source.rng, &[20, 60, 150]), 1 << 30);
        let mut node = Node::simulated(params, options().reorg_window(20));
        for round in 1..=10 {
            for _ in 0..300 {
                let mut block = Block::new(node.next_height(&source));
                match source.rng.u8(..20) {
                    0 => block.delete(HOT_KEY),
                    1 => block.put(source.probe_key(), source.value()),
                    _ => block.put(HOT_KEY, source.value()),
                };
                node.commit(&block);
            }
            match round {
                4 => node.rewind(node.tip() - source.rng.u64(100..700)),
                5 => node.set_retention(Retention::Blocks(source.rng.u64(300..700))),
                7 | 9 => drop(node.prune(source.rng.u64(20..400))),
                8 => node.rewind(node.lowest_rewind()),
                _ => {}
            }
            let (snapshot, lowest, tip) = (node.store().snapshot(), node.lowest_read(), node.tip());
            for _ in 0..8 {
                let from = height_in(&mut source.rng, lowest, tip);
                compare::key_reads(&snapshot, &node.model, HOT_KEY, from, height_in(&mut source.rng, from, tip));
                compare::proof(&snapshot, &node.model, HOT_KEY, compare::query_in(&mut source.rng, lowest, tip));
            }
            node.compare(&mut source, 2);
        }
        node.check_files();
    });
}

fn commit_empty(node: &mut Node, up_to: Height) {
    for height in node.tip() + 1..=up_to {
        let mut block = Block::new(height);
        if height % 100 == 0 {
            block.set_metadata(height.to_le_bytes());
        }
        assert_eq!(node.store().commit(&block).unwrap().digest, node.model.commit(&block));
    }
}

#[test]
fn a_group_is_sealed_by_age_after_a_long_stretch_of_empty_blocks() {
    let mut source = Generator::new(1);
    let mut node = Node::simulated(Params::default(), options());
    node.commit(Block::new(5).put(HOT_KEY, "first"));
    commit_empty(&mut node, 65_539);
    node.commit(Block::new(65_540).put(HOT_KEY, "one block too early"));
    node.commit(Block::new(65_541).put(HOT_KEY, "seals"));
    assert_eq!(node.model.seal_heights(), [65_541]);
    commit_empty(&mut node, 70_100);
    node.restart();
    node.compare(&mut source, 8);
    node.rewind(65_540);
    node.extend(&mut source, 3);
    node.compare(&mut source, 8);
}

#[test]
fn a_long_stretch_of_empty_blocks_goes_through_merges_rewinds_and_pruning() {
    let mut source = Generator::new(2);
    source.first_height = 1;
    let mut node = Node::simulated(params(8, 2, 1), options());
    node.extend(&mut source, 30);
    let digest = node.model.digest();
    commit_empty(&mut node, 70_100);
    assert_eq!(node.store().status().digest, digest);
    node.extend(&mut source, 40);
    node.check_files();
    node.compare(&mut source, 8);
    compare::proof(&node.store().snapshot(), &node.model, HOT_KEY, Query::Range { from: 0, to: Height::MAX });
    node.rewind(69_000);
    node.extend(&mut source, 40);
    node.prune(5_000);
    node.check_files();
    node.compare(&mut source, 8);
}
