//! Scans from either end of any range.

use std::collections::{BTreeMap, VecDeque};
use std::ops::{Bound, RangeBounds};

use colestore::{Block, Bytes, Result, Snapshot};

use crate::async_reads::block_on;
use crate::common::chain::{params, with_eras};
use crate::common::seeds::for_each_seed;
use crate::node::{Medium, Node, options};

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

#[test]
fn a_queue_that_is_polled_costs_no_more_pages_as_it_ages() {
    const STEP: u32 = 500;
    for reverse in [false, true] {
        let key = |number: u32| (if reverse { !number } else { number }).to_be_bytes();
        let store = Medium::simulated().apply(options()).params(params(1_000, 4, 2)).create("/store").unwrap();
        let pages_asked_for = || store.status().cache.hits + store.status().cache.misses;
        let mut costs = Vec::new();
        for height in 0..200 {
            let head = height * STEP;
            let mut block = Block::new(height.into());
            (head.saturating_sub(STEP)..head).fold(&mut block, |block, number| block.delete(key(number)));
            (head..head + STEP).fold(&mut block, |block, number| block.put(key(number), "job"));
            store.commit(&block).unwrap();

            let before = pages_asked_for();
            let mut scan = store.snapshot().scan();
            let first = if reverse { scan.next_back() } else { scan.next() };
            assert_eq!(first.unwrap().unwrap().0[..], key(head));
            costs.push(pages_asked_for() - before);
        }
        let [young, old] = [&costs[..20], &costs[180..]].map(|costs| *costs.iter().max().unwrap());
        assert!(old <= 3 * young, "{old} pages against {young}");
    }
}

/// With no cache, each page is missed first, so the scan is interrupted at every place where it can be.
fn scan_async(snapshot: &Snapshot, from: u16, reverse: bool) -> Vec<(Bytes, Bytes)> {
    let mut scan = snapshot.scan_range(from.to_be_bytes()..);
    let mut pairs: Vec<_> = match reverse {
        true => std::iter::from_fn(|| block_on(scan.next_back_async())).map(Result::unwrap).collect(),
        false => std::iter::from_fn(|| block_on(scan.next_async())).map(Result::unwrap).collect(),
    };
    if reverse {
        pairs.reverse();
    }
    pairs
}

#[test]
fn skipping_deleted_keys_hides_no_value_at_any_height_or_on_any_branch() {
    for_each_seed(4, |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        let params = if seed % 2 == 0 { params(600, 2, 1) } else { with_eras(params(600, 2, 1), 2, 6) };
        let medium = Medium::real(colestore::IoBackend::Uring);
        let store = medium.apply(options()).cache_bytes(0).params(params).create(medium.dir()).unwrap();
        let mut states: Vec<BTreeMap<u16, u8>> = Vec::new();
        for round in 0..60 {
            if states.len() > 8 && random.u8(..10) == 0 {
                states.truncate(states.len() - random.usize(1..8));
                store.rewind(states.len() as u64 - 1).unwrap();
            }
            let mut state = states.last().cloned().unwrap_or_default();
            let mut block = Block::new(states.len() as u64);
            let start = random.u16(..1_500);
            let deletes = random.u8(..4) > 0;
            let range = (start..start + random.u16(..700)).map(|key| (key, deletes));
            for (key, deletes) in range.chain([(random.u16(..2_000), false)]) {
                match deletes {
                    true => (block.delete(key.to_be_bytes()), state.remove(&key)),
                    false => (block.put(key.to_be_bytes(), [round]), state.insert(key, round)),
                };
            }
            store.commit(&block).unwrap();
            states.push(state);

            for height in [states.len() - 1, random.usize(..states.len())] {
                let from = random.u16(..1_000);
                let found = scan_async(&store.snapshot().at(height as u64).unwrap(), from, random.bool());
                let found = found.iter().map(|(key, value)| (u16::from_be_bytes([key[0], key[1]]), value[0]));
                let expected = states[height].range(from..).map(|(&key, &value)| (key, value));
                assert!(found.eq(expected), "round {round}, height {height}");
            }
        }
    });
}
