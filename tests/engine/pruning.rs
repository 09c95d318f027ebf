//! Retention is local: it changes what a node can answer, and never a digest or an answer.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use colestore::{Block, Error, ErrorKind, IoBackend, Query, Retention};

use crate::common::chain::{Generator, HOT_KEY, params, params_for_seed, pick, random_bytes};
use crate::common::model::layout::Layout;
use crate::common::presets::in_both_presets;
use crate::common::seeds::for_each_seed;
use crate::compare;
use crate::node::{Medium, Node, options};

#[test]
fn nodes_with_different_retentions_agree_at_every_height() {
    for_each_seed(3, |seed| {
        let mut source = Generator::new(seed);
        let params = params_for_seed(seed, &mut source.rng);
        let mut nodes = [Retention::Archive, Retention::Blocks(1), Retention::Blocks(9), Retention::Archive]
            .map(|retention| Node::simulated(params, options().reorg_window(4)).with_retention(retention));
        let mut height = source.first_height;
        let is_deep = |layout: &Layout| layout.runs.iter().any(|run| run.level >= 4) || layout.eras.len() > 8;
        while nodes[0].model.height().is_none_or(|tip| !is_deep(nodes[0].model.layout_at(tip))) {
            let block = source.block(height);
            height += 1;
            for node in &mut nodes {
                node.commit(&block);
                node.step(source.rng.u32(..4));
            }
            let keep = pick(&mut source.rng, &[1, 2, 7, 40, u64::MAX]);
            match source.rng.u8(..40) {
                0 => nodes[3].set_retention(Retention::Archive),
                1 => nodes[3].set_retention(Retention::Blocks(keep)),
                2 => drop(nodes[3].prune(keep)),
                3 => nodes.iter().for_each(|node| node.compare(&mut source, 3)),
                _ => {}
            }
        }
        for node in &mut nodes {
            node.check_files();
            node.compare(&mut source, 8);
        }
    });
}

/// The versions just below the floor matter too: one is in force at the floor, and one bounds a range that starts there.
#[test]
fn every_key_is_readable_and_provable_at_the_floor() {
    for_each_seed(8, |seed| {
        let (mut node, mut source) = Node::random(seed);
        node.extend(&mut source, 80);
        for keep in [60, 31, 30, 12, 1] {
            node.prune(keep);
            let (snapshot, from) = (node.store().snapshot(), node.lowest_read());
            assert_eq!(from, node.tip() + 1 - keep);
            for key in node.model.keys() {
                compare::key_reads(&snapshot, &node.model, key, from, from);
                for query in [Query::At(from), Query::Range { from, to: from }, Query::Range { from, to: node.tip() }] {
                    compare::proven_answer(&snapshot, &node.model, key, query);
                }
            }
        }
    });
}

/// Blocks that overwrite the same 50 keys, so that nearly all the bytes are history.
fn churn(node: &mut Node, source: &mut Generator, count: u64) {
    for _ in 0..count {
        let mut block = Block::new(node.next_height(source));
        for key in 0..50u8 {
            block.put([key], random_bytes(&mut source.rng, 400));
        }
        node.commit(&block);
    }
    node.store().wait_for_merges().unwrap();
}

fn bytes_in_runs(node: &Node) -> u64 {
    node.store().status().levels.iter().map(|level| level.bytes).sum()
}

#[test]
fn prune_frees_the_space_at_once_in_the_oldest_runs_too() {
    let mut source = Generator::new(1);
    let mut node = Node::simulated(params(500, 4, 1), options());
    churn(&mut node, &mut source, 600);
    let on_disk = |node: &Node| node.medium.disk().files().iter().map(|(_, len)| len).sum::<u64>();
    let (before, runs_before) = (on_disk(&node), bytes_in_runs(&node));
    let freed = node.prune(10);
    assert!(bytes_in_runs(&node) < runs_before / 8, "{} of {runs_before} bytes are left", bytes_in_runs(&node));
    assert!(freed <= before - on_disk(&node), "{freed} bytes were reported");
    assert_eq!(node.store().status().disk_bytes, on_disk(&node));
    assert!(freed > runs_before * 3 / 4, "{freed} of {runs_before} bytes were freed");
    node.check_files();
    node.compare(&mut source, 4);
}

#[test]
fn merges_prune_as_they_go() {
    let sizes = [Retention::Archive, Retention::Blocks(10)].map(|retention| {
        let mut node = Node::simulated(params(500, 4, 1), options().reorg_window(4)).with_retention(retention);
        churn(&mut node, &mut Generator::new(1), 600);
        bytes_in_runs(&node)
    });
    assert!(sizes[1] < sizes[0] / 4, "{sizes:?}");
}

#[test]
fn a_raised_retention_takes_effect_from_the_floor() {
    let (mut node, mut source) = Node::random(2);
    node.extend(&mut source, 40);
    node.prune(5);
    let floor = node.lowest_read();
    assert_eq!(node.store().set_retention(Retention::Archive).unwrap(), Some(floor));
    node.extend(&mut source, 60);
    node.restart();
    assert_eq!((node.lowest_read(), node.store().status().retention), (floor, Retention::Archive));
    node.compare(&mut source, 8);
    assert!(matches!(node.store().prune(0), Err(Error::InvalidInput(_))));
}

#[test]
fn commits_go_on_while_a_prune_runs() {
    in_both_presets(params(500, 4, 1), |params| {
        let mut source = Generator::new(1);
        let mut node = Node::new(Medium::real(IoBackend::Uring), params, options());
        churn(&mut node, &mut source, 400);
        let (store, floor, done) = (node.store().clone(), node.lowest_read(), AtomicBool::new(false));
        let during = thread::scope(|scope| {
            let pruner = scope.spawn(|| {
                let report = store.prune(20);
                done.store(true, Ordering::SeqCst);
                report
            });
            // The floor rises when the prune starts, so these commits began and ended inside it.
            let mut during = 0;
            while !done.load(Ordering::SeqCst) {
                let started = node.lowest_read() > floor;
                node.extend(&mut source, 1);
                during += u32::from(started && !done.load(Ordering::SeqCst));
            }
            pruner.join().unwrap().unwrap();
            during
        });
        assert!(during > 1, "only {during} commits overlapped the prune");
        drop(store);
        node.note_retention();
        node.check_files();
        node.compare(&mut source, 8);
    });
}

#[test]
fn pruned_future_and_absent_are_three_answers() {
    in_both_presets(params(2, 2, 0), |params| {
        let mut node = Node::simulated(params, options());
        for height in 1..=30 {
            node.commit(Block::new(height).put(HOT_KEY, height.to_string()));
        }
        node.prune(10);
        node.restart();
        let (store, snapshot) = (node.store(), node.store().snapshot());
        assert_eq!(snapshot.get_at("never written", 21).unwrap(), None);
        for key in [HOT_KEY, b"never written"] {
            for (height, kind) in [(1, ErrorKind::Pruned), (20, ErrorKind::Pruned), (31, ErrorKind::NotCommitted)] {
                let (from, to) = (height.min(25), height.max(25));
                for error in [
                    snapshot.get_at(key, height).err(),
                    snapshot.history(key, from..=to).err(),
                    snapshot.prove(key, Query::At(height)).err(),
                    snapshot.prove(key, Query::Range { from, to }).err(),
                    snapshot.block(height).err(),
                    store.snapshot_at(height).err(),
                ] {
                    let error = error.unwrap_or_else(|| panic!("height {height} was answered"));
                    let words = if kind == ErrorKind::Pruned { ["pruned", "21"] } else { ["not committed", "30"] };
                    assert!(
                        error.kind() == kind && words.iter().all(|word| error.to_string().contains(word)),
                        "{error}"
                    );
                }
            }
        }
        assert!(matches!(store.commit(node.model.block(20)), Err(Error::Pruned { lowest: 21, .. })));
    });
}
