//! Snapshots from a peer that alters them and then repairs their checksums.

use colestore::{Block, Error, Height, Query};

use crate::common::chain::{Generator, params, random_bytes, with_eras};
use crate::common::image::{HEADER, sealed_snapshot, snapshot_chunks, snapshot_contents};
use crate::common::model::hash::Entry;
use crate::common::model::tree::entry_tree;
use crate::common::presets::{in_both_presets, preset_for_seed};
use crate::common::seeds::for_each_seed;
use crate::common::snapshot_file::SnapshotFile;
use crate::compare::{self, collect, same};
use crate::node::{Medium, Node, options};
use crate::restore::{assert_rejected, export};

fn position(haystack: &[u8], needle: &[u8]) -> usize {
    haystack.windows(needle.len()).position(|window| window == needle).expect("the snapshot's layout has changed")
}

/// A snapshot with these contents and valid checksums, in the format version of `honest`.
fn sealed_like(honest: &[u8], contents: &[u8]) -> Vec<u8> {
    [&honest[..HEADER], &sealed_snapshot(contents)[HEADER..]].concat()
}

#[test]
fn a_dropped_repeated_or_swapped_chunk_leaves_no_store() {
    in_both_presets(params(4, 2, 1), |params| {
        let mut source = Generator::new(1);
        let mut node = Node::simulated(params, options().reorg_window(0));
        for height in 0..40 {
            node.commit(Block::new(height).put(source.probe_key(), random_bytes(&mut source.rng, 30_000)));
        }
        let (snapshot, digest) = (export(&node), node.model.digest());
        assert!(sealed_like(&snapshot, &snapshot_contents(&snapshot)) == snapshot);
        let chunks = snapshot_chunks(&snapshot);
        assert!(chunks.len() >= 5);
        for at in 0..chunks.len() {
            let (mut dropped, mut repeated, mut swapped) = (chunks.clone(), chunks.clone(), chunks.clone());
            dropped.remove(at);
            repeated.insert(at, chunks[at]);
            swapped.swap(at, (at + 1) % chunks.len());
            for (chunks, what) in [(dropped, "dropped"), (repeated, "repeated"), (swapped, "swapped")] {
                let altered = [&snapshot[..HEADER], &chunks.concat()].concat();
                assert_rejected(&altered, &digest, &format!("chunk {at} {what}"));
                if at + 2 < chunks.len() {
                    assert_rejected(
                        &sealed_like(&snapshot, &snapshot_contents(&altered)),
                        &digest,
                        &format!("chunk {at} {what} and sealed"),
                    );
                }
            }
        }
    });
}

/// A node at the right edge of a version tree takes more children in the next merge. If a snapshot could give it by its
/// hash alone, the restored node would have the right digest now, and a wrong one after that merge.
#[test]
fn a_snapshot_that_prunes_an_unfinished_subtree_is_rejected() {
    let params = params(3, 2, 2);
    let mut node = Node::simulated(params, options());
    for height in 1..=9 {
        let has_rank_0 = |value: &[u8; 1]| Entry::new(&params, b"key", height, Some(value)).rank == 0;
        node.commit(Block::new(height).put("key", (0..).map(|byte| [byte]).find(has_rank_0).unwrap()));
    }
    node.prune(1);
    // The oldest run has block 3 in its leaf, and blocks 1 and 2 as two pruned entries under one node.
    let tree = entry_tree(&params, &node.model.entries(1, 2));
    let mut forged = snapshot_contents(&export(&node));
    let (pointer, record) = (position(&forged, &tree.encode()), position(&forged, &tree.children[0].encode()));
    let record_len = pointer + position(&forged[pointer + 34..], &[0, 70]) + 35;
    forged[record_len] = 35;
    forged[record..record + 34].copy_from_slice(&tree.encode());
    assert_rejected(&sealed_snapshot(&forged), &node.model.digest(), "an unfinished node given by its hash");
}

/// The records that remain do lead to the trusted digest. The dropped heights would be given the last dropped one's digest.
#[test]
fn a_snapshot_that_drops_the_first_records_after_deleted_eras_is_rejected() {
    // Each era has two groups of three blocks, so era 2 starts at height 13.
    let mut node = Node::simulated(with_eras(params(6, 2, 1), 64, 2), options().reorg_window(2));
    for height in 1..=40u64 {
        node.commit(Block::new(height).put(height.to_string(), "new").put("hot", height.to_string()));
    }
    node.prune(28);
    let mut file = SnapshotFile::parse(&export(&node));
    let oldest = file.runs.iter_mut().find(|run| !run.table.is_empty()).unwrap();
    assert_eq!((node.lowest_read(), oldest.first, oldest.floor), (13, 13, 0));
    oldest.parent = oldest.table.drain(..2).next_back().unwrap().digest;
    assert_rejected(&file.encode(), &node.model.digest(), "a table without its first records");
}

/// Only what no digest covers may differ: the local settings, the floor, and empty blocks before the first.
fn assert_true_node(node: &mut Node, source: &mut Generator, first: Height) {
    let (snapshot, lowest, tip) = (node.store().snapshot(), node.lowest_read().max(first), node.tip());
    assert_eq!(snapshot.height(), Some(tip));
    for height in lowest..=tip {
        assert_eq!(snapshot.block(height).unwrap().digest, node.model.digest_at(height));
    }
    for key in node.model.keys() {
        let history = collect(snapshot.history(key, lowest..).unwrap());
        same(&history, &node.model.history(key, lowest, tip), || "history".into());
        compare::proven_answer(&snapshot, &node.model, key, Query::At(lowest));
    }
    let reachable = node.lowest_rewind().max(first);
    for height in (reachable..tip).rev().step_by(2) {
        node.fork().rewind(height);
    }
    node.extend(source, 25);
}

#[test]
fn an_altered_snapshot_is_rejected_or_still_makes_a_true_node() {
    for_each_seed(4, |seed| {
        let mut source = Generator::new(seed);
        let mut params = preset_for_seed(seed, params(6, 2, 1));
        (params.chunk_fanout, params.max_chunk_fanout) = (2, 3);
        let mut origin = Node::simulated(params, options().reorg_window(2));
        for height in 5..=36 {
            let value = [source.rng.u8(..)];
            origin.commit(Block::new(height).put("hot", value).put([source.rng.u8(..4)], value));
        }
        if seed % 2 == 0 {
            origin.prune(20);
        }
        let honest = export(&origin);
        let contents = snapshot_contents(&honest);
        assert!(sealed_like(&honest, &contents) == honest);
        let digest = origin.model.digest();
        // Small bytes are mostly lengths, heights and kinds; the rest are mostly hashes. Padding is left alone.
        let is_padding = |at: usize| contents[at.saturating_sub(2)..=at].iter().all(|&byte| byte == 0);
        for at in (0..contents.len()).filter(|&at| !is_padding(at)) {
            if contents[at] > 40 && source.rng.u8(..16) > 0 {
                continue;
            }
            let mut forged = contents.clone();
            forged[at] = match source.rng.u8(..5) {
                0 => forged[at] ^ source.rng.u8(1..),
                1 | 2 => forged[at].wrapping_add(1),
                _ => forged[at].wrapping_sub(1),
            };
            println!("byte {at} changed from {} to {}", contents[at], forged[at]);
            let medium = Medium::simulated();
            match medium.apply(options()).restore(&sealed_like(&honest, &forged)[..], medium.dir(), &digest) {
                Ok(store) => {
                    let mut node = Node::adopt(store, origin.model.clone(), medium, options());
                    assert_true_node(&mut node, &mut source, 5);
                }
                Err(Error::BadSnapshot(_)) => assert_eq!(medium.disk().files(), []),
                Err(error) => panic!("{error}"),
            }
        }
    });
}
