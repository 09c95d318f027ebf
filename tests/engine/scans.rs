//! Scans from either end of any range.

use std::collections::VecDeque;
use std::ops::{Bound, RangeBounds};

use colestore::{Block, Result};

use crate::common::chain::params;
use crate::common::seeds::for_each_seed;
use crate::node::{Node, options};

#[test]
fn both_ends_of_any_range_agree_with_the_model_and_meet() {
    for_each_seed(8, |seed| {
        let (mut node, mut source) = Node::random(seed);
        assert!(node.store().snapshot().scan().next_back().is_none());
        node.extend(&mut source, 50);
        for round in 0..60 {
            let height = source.rng.u64(node.lowest_read()..=node.tip());
            let mut bound = || match source.rng.u8(..3) {
                0 => Bound::Unbounded,
                1 => Bound::Included(source.probe_key()),
                _ => Bound::Excluded(source.probe_key()),
            };
            let range = (bound(), bound());
            let mut expected: VecDeque<_> = node.model.scan_at(b"", height).into();
            expected.retain(|(key, _)| range.contains(&key.to_vec()));
            let mut scan = node.store().snapshot().at(height).unwrap().scan_range::<Vec<u8>>(range.clone());
            for _ in 0..expected.len() + 2 {
                let (found, wanted) = match round % 2 == 0 || source.rng.bool() {
                    true => (scan.next_back(), expected.pop_back()),
                    false => (scan.next(), expected.pop_front()),
                };
                assert!(found.transpose().unwrap() == wanted, "{range:02x?} at {height}");
            }
        }
    });
}

#[test]
fn a_long_reverse_scan_reads_each_page_once_and_a_short_one_few() {
    let mut node = Node::simulated(params(10_000, 10, 5), options());
    for height in 0..4u64 {
        let mut block = Block::new(height);
        for key in (height..30_000).step_by(3) {
            block.put(key.to_be_bytes(), [height as u8; 40]);
        }
        node.store().commit(&block).unwrap();
    }
    let mut scan_cold = |reverse: bool, limit: usize| {
        node.close();
        let store = node.options.open(node.medium.dir()).unwrap();
        let scan = store.snapshot().scan();
        let pairs: Result<Vec<_>> = if reverse { scan.rev().take(limit).collect() } else { scan.take(limit).collect() };
        (pairs.unwrap(), store.status().cache)
    };
    let (ascending, forward) = scan_cold(false, usize::MAX);
    let (descending, backward) = scan_cold(true, usize::MAX);
    assert!(ascending.len() == 30_000 && ascending.iter().eq(descending.iter().rev()));
    assert!(backward.page_reads <= forward.page_reads + 4, "{backward:?} against {forward:?}");
    assert!(backward.misses <= forward.misses * 3 / 2, "{backward:?} against {forward:?}");
    assert!(scan_cold(true, 10).1.page_reads <= 6);
}
