//! The bounds of docs/proofs.md on a writer who grinds ranks.
//!
//! An entry at the cap takes 2^24 tries, so the shapes are checked on made-up ranks, and the engine on cheaper ones.

use colestore::{Block, Params, Query};
use fastrand::Rng;

use crate::common::chain::{Generator, HOT_KEY, params};
use crate::common::model::hash::Entry;
use crate::common::model::tree::{Tree, chunked};
use crate::compare;
use crate::node::{Medium, Node, options};
use crate::restore::restore;

/// What a tree costs. A path is what a proof spends on the nodes above one entry.
#[derive(Debug, Default)]
struct Cost {
    depth: usize,
    longest_path: usize,
    mean_path: usize,
    node_bytes: usize,
}

fn cost(params: &Params, ranks: &[u8]) -> Cost {
    fn walk(tree: &Tree, depth: usize, path: usize, cost: &mut Cost) {
        if tree.children.is_empty() {
            (cost.depth, cost.longest_path) = (cost.depth.max(depth), cost.longest_path.max(path));
            cost.mean_path += path;
            return;
        }
        let message = 2 + 34 * tree.children.len();
        cost.node_bytes += message;
        tree.children.iter().for_each(|child| walk(child, depth + 1, path + message - 34, cost));
    }
    let mut cost = Cost::default();
    walk(&chunked(params, ranks.iter().map(|&rank| Tree::leaf([0; 32], rank)).collect()), 0, 0, &mut cost);
    Cost { mean_path: cost.mean_path / ranks.len(), ..cost }
}

fn cap(params: &Params) -> u8 {
    (24 / params.chunk_fanout.ilog2()) as u8
}

fn random_ranks(params: &Params, count: usize) -> Vec<u8> {
    let mut rng = Rng::with_seed(1);
    (0..count).map(|_| (rng.u64(..).leading_zeros().min(24) / params.chunk_fanout.ilog2()) as u8).collect()
}

/// Puts one entry under a full node at every level: F − 1 siblings for each rank, and the rest at the cap.
fn worst_ranks(params: &Params, count: usize) -> Vec<u8> {
    let siblings = params.max_chunk_fanout as usize - 1;
    let mut ranks: Vec<u8> = (0..cap(params)).rev().flat_map(|rank| vec![rank; siblings]).collect();
    ranks.resize(count, cap(params));
    ranks
}

fn ceil_log(base: usize, number: usize) -> usize {
    (0..).find(|&power| base.pow(power) >= number).unwrap() as usize
}

#[test]
fn no_ranks_break_the_stated_bounds() {
    for (expected, most) in [(2, 3), (2, 64), (4, 16), (8, 9), (16, 64)] {
        let mut params = Params::default();
        (params.chunk_fanout, params.max_chunk_fanout) = (expected, most);
        let (most, cap) = (most as usize, cap(&params));
        for count in [1, 2, 65, 4_097] {
            let balanced = ceil_log(most, count);
            for rank in [0, cap] {
                let cost = cost(&params, &vec![rank; count]);
                assert!(cost.depth <= balanced && cost.longest_path <= balanced * (34 * most - 32), "{cost:?}");
                assert!(cost.node_bytes <= 34 * count + 36 * (count / (most - 1) + balanced), "{cost:?}");
            }
            let mut rng = Rng::with_seed(1);
            let uniform = (0..count).map(|_| rng.u8(..=cap)).collect();
            let pairs = (0..count).map(|at| (at + 1).trailing_zeros().min(cap.into()) as u8).collect();
            for ranks in [worst_ranks(&params, count), random_ranks(&params, count), uniform, pairs] {
                let (cost, depth) = (cost(&params, &ranks), usize::from(cap) + balanced);
                assert!(cost.depth <= depth && cost.longest_path <= depth * (34 * most - 32), "{cost:?}");
                assert!(cost.node_bytes <= 70 * count, "{cost:?}");
            }
        }
    }
}

#[test]
fn with_the_defaults_the_bounds_are_small_factors() {
    let (params, count) = (Params::default(), 32_768);
    let random = cost(&params, &random_ranks(&params, count));
    for rank in [0, cap(&params)] {
        let equal = cost(&params, &vec![rank; count]);
        assert!(equal.depth < random.depth && equal.mean_path <= 2 * random.mean_path, "{equal:?} {random:?}");
    }
    let worst = cost(&params, &worst_ranks(&params, count));
    assert_eq!(worst.depth, 16, "the worst mix should reach the bound");
    assert!(worst.depth <= 2 * random.depth && worst.longest_path <= 8 * random.mean_path, "{worst:?} {random:?}");
}

#[test]
fn the_engine_matches_the_model_on_ground_ranks() {
    let wanted: [fn(u64) -> u8; 3] = [|_| 0, |_| 6, |height| (height % 8) as u8];
    for rank_at in wanted {
        let mut params = params(40, 3, 1);
        (params.chunk_fanout, params.max_chunk_fanout) = (2, 5);
        let (mut node, mut source) = (Node::simulated(params, options().reorg_window(4)), Generator::new(1));
        for height in 0..700 {
            let mut block = Block::new(height);
            for key in [HOT_KEY, &[(height * 37 % 101) as u8]] {
                let has_rank = |value: &[u8; 8]| Entry::new(&params, key, height, Some(value)).rank == rank_at(height);
                block.put(key, (0..).map(u64::to_le_bytes).find(has_rank).unwrap());
            }
            node.commit(&block);
            if height == 400 {
                node.prune(100);
            }
            if height % 100 == 99 {
                node.compare(&mut source, 6);
                compare::proof(&node.store().snapshot(), &node.model, HOT_KEY, Query::At(height - 90));
            }
        }
        node.check_files();
    }
}

/// Falling ranks put one version under a complete node at every level. Pruning keeps those nodes, though it keeps nothing
/// else below them.
#[test]
fn a_pruned_run_with_more_subtrees_than_versions_passes_the_check_and_restores() {
    let ranks = [12, 11, 10, 9, 8, 7, 6, 5, 4, 3, 2, 13, 0];
    let mut params = params(ranks.len() as u32, 2, 1);
    (params.chunk_fanout, params.max_chunk_fanout) = (2, 5);
    let mut node = Node::simulated(params, options().reorg_window(0));
    for (height, rank) in (1..).zip(ranks) {
        let has_rank = |value: &[u8; 8]| Entry::new(&params, HOT_KEY, height, Some(value)).rank == rank;
        node.commit(Block::new(height).put(HOT_KEY, (0..).map(u64::to_le_bytes).find(has_rank).unwrap()));
    }
    // Two more groups, so that the first becomes a run.
    for height in [14, 15] {
        let mut block = Block::new(height);
        (0..params.group_size).for_each(|key| _ = block.put(key.to_be_bytes(), ""));
        node.commit(&block);
    }
    node.prune(3);
    assert_eq!(node.lowest_read(), 13);
    restore(&node, Medium::simulated()).compare(&mut Generator::new(1), 6);
    node.check_files();
}
