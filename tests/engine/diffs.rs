//! `diff`, `read_block` and `usage` against the model, at any readable height.

use std::collections::BTreeMap;

use colestore::internal::{Usage, visit_usage};
use colestore::{Block, Bytes, Error, Height, KeyRange, Snapshot};

use crate::common::chain::{Generator, params, pick};
use crate::common::model::Model;
use crate::common::presets::in_both_presets;
use crate::common::seeds::for_each_seed;
use crate::compare::{collect, height_in, same};
use crate::key_ranges::random_key_range;
use crate::node::{Node, options};

type Change = (Bytes, Option<Bytes>, Option<Bytes>);

fn diff(snapshot: &Snapshot, range: &KeyRange, from: Height, to: Height) -> Vec<Change> {
    collect(snapshot.diff(range, from, to).unwrap()).into_iter().map(|it| (it.key, it.old, it.new)).collect()
}

fn models_diff(model: &Model, range: &KeyRange, from: Height, to: Height) -> Vec<Change> {
    let keys = model.keys().filter(|key| range.contains(key));
    let values = keys.map(|key| (key.clone(), model.get_at(key, from), model.get_at(key, to)));
    values.filter(|(_, old, new)| old != new).collect()
}

/// Calls `test` on random chains as they grow, and are pruned, rewound and restarted.
fn on_random_chains(mut test: impl FnMut(&Node, &mut Generator)) {
    for_each_seed(12, |seed| {
        let (mut node, mut source) = Node::random(seed);
        for round in 0..5 {
            node.extend(&mut source, 16);
            match round {
                1 => node.rewind(height_in(&mut source.rng, node.lowest_rewind(), node.tip())),
                2 if seed % 3 == 0 => drop(node.prune(pick(&mut source.rng, &[1, 3, 12, 30]))),
                3 => node.restart(),
                _ => {}
            }
            test(&node, &mut source);
        }
    });
}

#[test]
fn a_diff_has_exactly_the_keys_whose_values_differ() {
    on_random_chains(|node, source| {
        let lowest = node.lowest_read();
        for _ in 0..8 {
            let to = height_in(&mut source.rng, lowest, node.tip());
            let from = match height_in(&mut source.rng, lowest, to) {
                first if Some(first) == node.model.first_height() && source.rng.bool() => 0,
                from => from,
            };
            let range = if source.rng.bool() { KeyRange::all() } else { random_key_range(source) };
            let changes = diff(&node.store().snapshot(), &range, from, to);
            same(&changes, &models_diff(&node.model, &range, from, to), || format!("{from} to {to} in {range:02x?}"));
        }
    });
}

#[test]
fn a_diff_reads_no_more_pages_in_a_state_that_is_sixteen_times_as_large() {
    in_both_presets(params(200, 4, 2), |mut params| {
        params.eras.iter_mut().for_each(|eras| eras.min_length = 8);
        let [small, large] = [2_000_u32, 32_000].map(|keys| {
            let mut node = Node::simulated(params, options());
            let store = node.store();
            let write = |height, numbers: &mut dyn Iterator<Item = u32>| {
                let mut block = Block::new(height);
                for number in numbers {
                    block.put(number.to_be_bytes(), [height as u8; 100]);
                }
                store.commit(&block).unwrap();
            };
            write(0, &mut (0..keys));
            // Each later block seals a group. Twenty of its keys are spread over the whole state.
            for height in 1..=30 {
                let spread = (0..20).map(|step| step * (keys / 20) + height);
                write(height.into(), &mut spread.chain(1 << 20..(1 << 20) + 180));
            }
            store.wait_for_merges().unwrap();
            node.close();
            let store = node.options.open(node.medium.dir()).unwrap();
            let reads = || store.status().cache.page_reads;
            let before = reads();
            assert_eq!(diff(&store.snapshot(), &KeyRange::all(), 25, 27).len(), 180 + 2 * 20);
            let for_diff = reads() - before;
            store.snapshot().scan().for_each(drop);
            (for_diff, reads() - before)
        });
        println!("pages of a diff and of a scan: {small:?} and {large:?}");
        assert!(large.1 > 5 * small.1 && large.0 < large.1 / 10 && large.0 <= small.0 + 20, "{small:?} {large:?}");
    });
}

#[test]
fn a_diff_of_heights_or_keys_that_cannot_be_read_is_refused() {
    let mut node = Node::simulated(params(2, 2, 1), options());
    (1..=9).for_each(|height| node.commit(Block::new(height).put("a", [height as u8])));
    node.prune(5);
    let snapshot = node.store().snapshot();
    let refusal = |from, to| snapshot.diff(&KeyRange::all(), from, to).unwrap_err();
    assert!(matches!(refusal(4, 9), Error::Pruned { lowest: 5, .. }));
    assert!(matches!(refusal(0, 9), Error::Pruned { lowest: 5, .. }));
    assert!(matches!(refusal(5, 10), Error::NotCommitted { height: 10, .. }));
    assert!(matches!(refusal(7, 6), Error::InvalidInput(_)));
    assert!(matches!(snapshot.diff(&KeyRange::new("b".."a"), 5, 6), Err(Error::InvalidInput(_))));
    assert!(matches!(node.store().read_block(4), Err(Error::Pruned { lowest: 5, .. })));
}

#[test]
fn every_readable_block_can_be_read_back() {
    on_random_chains(|node, _| {
        for height in node.lowest_read()..=node.tip() {
            let block = node.store().read_block(height).unwrap();
            let entries = node.model.entries(height, height);
            let writes = entries.iter().map(|entry| (&entry.key[..], entry.value.as_deref()));
            assert!(block.writes().eq(writes), "{block:?}");
            assert_eq!((block.height(), block.metadata()), (height, node.model.block(height).metadata()));
        }
    });
}

#[test]
fn usage_counts_each_live_key_once_and_all_readable_versions() {
    on_random_chains(|node, source| {
        let mut prefix = source.probe_key();
        prefix.truncate(pick(&mut source.rng, &[0, 0, 1, 3]));
        let depth = pick(&mut source.rng, &[0, 1, 2, 30, 1_021]);
        let mut rows = Vec::new();
        let mut keep = |prefix: &[u8], usage| {
            rows.push((prefix.to_vec(), usage));
            Ok::<_, Error>(())
        };
        visit_usage(&node.store().snapshot(), &prefix, depth, &|| Ok(()), &mut keep).unwrap();
        assert!(rows.is_sorted_by(|a, b| a.0 < b.0) && rows.iter().all(|row| row.0.starts_with(&prefix)));

        // The model's `stored_bytes` is a lower bound: each key once, with the values that can still be read.
        let mut expected = BTreeMap::<Vec<u8>, Usage>::new();
        for key in node.model.keys().filter(|key| key.starts_with(&prefix)) {
            let usage = expected.entry(key[..key.len().min(prefix.len() + depth)].to_vec()).or_default();
            let live = node.model.get(key);
            usage.live_keys += u64::from(live.is_some());
            usage.live_bytes += live.map_or(0, |value| key.len() + value.len()) as u64;
            let versions = node.model.history(key, node.lowest_read(), node.tip());
            let values = versions.iter().flat_map(|version| &version.value).map(Bytes::len).sum::<usize>();
            usage.stored_bytes += if versions.is_empty() { 0 } else { (key.len() + values) as u64 };
        }
        let rows = BTreeMap::from_iter(rows);
        assert!(rows.keys().all(|prefix| expected.contains_key(prefix)));
        for (prefix, least) in expected {
            let usage = rows.get(&prefix).copied().unwrap_or_default();
            assert_eq!((usage.live_keys, usage.live_bytes), (least.live_keys, least.live_bytes), "{prefix:02x?}");
            assert!(usage.stored_bytes >= least.stored_bytes.max(usage.live_bytes), "{prefix:02x?}: {usage:?}");
        }
    });
}
