//! Runs of many pages: the learned index finds every key, and cheaply.

use colestore::{Block, Bytes, Query};
use fastrand::Rng;

use crate::common::chain::{Generator, params, random_bytes};
use crate::common::presets::in_both_presets;
use crate::common::seeds::for_each_seed;
use crate::compare::{self, collect, same};
use crate::node::{Node, options};

type Shape = fn(&mut Rng, u64) -> Vec<u8>;

/// Ways to make the key with a given number, most of them hostile to a linear model.
const SHAPES: [Shape; 8] = [
    |rng, _| random_bytes(rng, 32),
    |_, number| number.to_be_bytes().to_vec(),
    |_, number| number.to_string().into_bytes(),
    |_, number| [&[b'p'; 1000][..], &number.to_be_bytes()].concat(),
    // Gaps that double.
    |rng, number| (rng.u128(..) >> (number % 120)).to_be_bytes().to_vec(),
    // A few contracts, whose keys differ only far behind the bytes that tell contracts apart.
    |rng, number| [&[rng.u8(..5) * 60; 20][..], &[0; 24], &number.to_be_bytes()].concat(),
    // Prefixes of one another, apart only by trailing zeros.
    |_, number| [vec![(number / 1000) as u8], vec![0; number as usize % 1000]].concat(),
    // No common prefix, and neighbours that part at every depth.
    |rng, _| [vec![b'x'; rng.usize(..600)], random_bytes(rng, 3)].concat(),
];

/// A store with `count` keys, nearly all in one run.
fn load(count: u64, mut key: impl FnMut(u64) -> Vec<u8>, value_len: usize) -> Node {
    let mut node = Node::simulated(params(count as u32 / 5, 4, 0), options().cache_bytes(1 << 20));
    for height in 0..5 {
        let mut block = Block::new(height);
        for number in (0..count * 21 / 20).filter(|number| number % 5 == height) {
            block.put(key(number), number.to_le_bytes().repeat(value_len / 8));
        }
        node.commit(&block);
    }
    node.store().wait_for_merges().unwrap();
    node.restart();
    node
}

/// The mean pages read by a get of each of `keys`, when nothing that it needs is cached. They must lie in runs.
pub fn page_reads_per_get(node: &mut Node, keys: &[Bytes]) -> f64 {
    let mut reads = 0;
    // Few enough gets for each opening that they hardly share a page.
    for keys in keys.chunks(8) {
        node.restart();
        let before = node.store().status().cache.page_reads;
        for key in keys {
            assert_eq!(node.store().snapshot().get(key).unwrap(), node.model.get(key));
        }
        reads += node.store().status().cache.page_reads - before;
    }
    reads as f64 / keys.len() as f64
}

/// A sample of the keys whose newest version is in a run.
pub fn keys_on_disk(node: &Node, count: usize) -> Vec<Bytes> {
    let flushed = node.model.layout_at(node.tip()).runs.last().unwrap().last;
    let in_memory = |key: &Bytes| !node.model.history(key, flushed + 1, node.tip()).is_empty();
    let mut keys: Vec<Bytes> = node.model.keys().filter(|key| !in_memory(key)).cloned().collect();
    Rng::with_seed(1).shuffle(&mut keys);
    keys[..count].to_vec()
}

fn finds_every_key(node: &Node) {
    let snapshot = node.store().snapshot();
    let state = node.model.scan_at(&[], node.tip());
    same(&collect(snapshot.scan()), &state, || "scan".into());
    for (at, (key, value)) in state.iter().enumerate() {
        assert_eq!(snapshot.get(key).unwrap().as_ref(), Some(value), "key {at}");
        if at % 16 == 0 {
            let next = [&key[..], &[0]].concat();
            let found = snapshot.scan_range(&next[..]..).next().transpose().unwrap();
            assert_eq!(found.as_ref(), state.get(at + 1), "after key {at}");
            for key in [&key[..], &next, &key[..key.len().div_ceil(2)]] {
                compare::proven_answer(&snapshot, &node.model, key, Query::Latest);
            }
        }
    }
}

#[test]
fn keys_of_every_shape_are_found_in_a_run_of_several_parts() {
    let mut rng = Rng::with_seed(2);
    for shape in SHAPES {
        let mut node = Node::simulated(params(20, 16, 0), options());
        for height in 0..18 {
            let mut block = Block::new(height);
            (0..20).for_each(|number| _ = block.put(shape(&mut rng, number * 18 + height), [height as u8; 200]));
            node.commit(&block);
        }
        node.store().wait_for_merges().unwrap();
        node.restart();
        finds_every_key(&node);
    }
}

#[test]
fn keys_of_every_shape_are_found_and_their_neighbours_are_not() {
    for_each_seed(1, |seed| {
        let mut rng = Rng::with_seed(seed);
        for shape in SHAPES {
            let mut node = load(4_000, |number| shape(&mut rng, number), 200);
            finds_every_key(&node);
            let keys = keys_on_disk(&node, 32);
            let reads = page_reads_per_get(&mut node, &keys);
            assert!(reads <= 3.0, "{reads} page reads a get, with keys like {:?}", keys[0]);
        }
    });
}

#[test]
fn an_uncached_get_of_a_hashed_key_reads_at_most_1_2_pages() {
    let mut rng = Rng::with_seed(1);
    let mut node = Node::simulated(params(2_000, 4, 2), options());
    for height in 0..40 {
        let mut block = Block::new(height);
        for _ in 0..2_000 {
            block.put(random_bytes(&mut rng, 32), random_bytes(&mut rng, 32));
        }
        node.commit(&block);
    }
    node.store().wait_for_merges().unwrap();
    let keys = keys_on_disk(&node, 320);
    let reads = page_reads_per_get(&mut node, &keys);
    assert!((0.9..=1.2).contains(&reads), "{reads} page reads a get");
}

#[test]
fn the_state_outgrows_the_cache_and_one_block_outgrows_the_group() {
    in_both_presets(params(50, 2, 1), |params| {
        let mut source = Generator::new(1);
        let mut node = Node::simulated(params, options().cache_bytes(1 << 20));
        // Each block is twice the last, and the largest alone is several times the cache.
        for height in 0..22u64 {
            let mut block = Block::new(height);
            for number in 0..if height < 17 { 1u64 << height } else { 50 } {
                block.put((number * 17 + height).to_be_bytes(), [height as u8; 60]);
            }
            node.commit(&block);
        }
        node.restart();
        let keys: Vec<&Bytes> = node.model.keys().step_by(7).collect();
        let values: Vec<_> = keys.iter().map(|key| node.model.get(key)).collect();
        same(&node.store().snapshot().get_many(&keys).unwrap(), &values, || "get_many".into());
        compare::reads(&node.store().snapshot(), &node.model, &mut source, 1);
        let cache = node.store().status().cache;
        assert!(cache.evictions > 0 && cache.resident_bytes <= cache.budget_bytes, "{cache:?}");
    });
}
