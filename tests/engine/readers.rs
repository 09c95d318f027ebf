//! A reader sees one block's state, whatever the writer does meanwhile.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;

use colestore::IoBackend;

use crate::agreement::wander;
use crate::common::chain::{Generator, HOT_KEY, params};
use crate::common::model::Model;
use crate::common::presets::{in_both_presets, preset_for_seed};
use crate::common::seeds::for_each_seed;
use crate::compare::{self, collect, same};
use crate::node::{Medium, Node, options};

/// Stops the readers even if the writer panics.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
fn reads_match_the_model_during_sets_deletes_and_rewinds() {
    for_each_seed(2, |seed| {
        let mut source = Generator::new(seed);
        let medium = Medium::real([IoBackend::Uring, IoBackend::Sync][seed as usize % 2]);
        let mut node =
            Node::new(medium, preset_for_seed(seed, params(8, 2, 1)), options().cache_bytes(1 << 20).reorg_window(6));
        node.extend(&mut source, 1);
        // A reader may see only these states, each announced before it is made. Equal digests need not mean equal
        // metadata, so the newest block's metadata is unique.
        let states = Mutex::new(HashMap::new());
        let announce = |model: &Model| {
            let metadata = model.block(model.height().unwrap()).metadata().to_vec();
            states.lock().unwrap().insert(metadata, Arc::new(model.clone()));
        };
        announce(&node.model);
        let (store, done) = (node.store().clone(), AtomicBool::new(false));
        thread::scope(|scope| {
            for _ in 0..2 {
                scope.spawn(|| {
                    let mut source = Generator::new(seed);
                    while !done.load(Ordering::Relaxed) {
                        let snapshot = store.snapshot();
                        let metadata = snapshot.block(snapshot.height().unwrap()).unwrap().metadata;
                        let model = states.lock().unwrap()[&metadata[..]].clone();
                        assert_eq!(snapshot.height(), model.height());
                        compare::reads(&snapshot, &model, &mut source, 2);
                        compare::proofs(&snapshot, &model, &mut source, 1);
                        thread::yield_now();
                    }
                });
            }
            let _stop = SetOnDrop(&done);
            for round in 0..60u8 {
                let ancestor = node.lowest_rewind().max(node.tip().saturating_sub(source.rng.u64(..12)));
                let count = source.rng.u64(1..16);
                let mut blocks = source.blocks(ancestor + 1, count);
                blocks.iter_mut().zip(0..).for_each(|(block, at)| _ = block.set_metadata([round, at]));
                let mut model = node.model.clone();
                model.rewind(ancestor);
                // A fork switch shows readers none of the blocks on its way.
                let switches = round % 3 == 0;
                for block in &blocks {
                    model.commit(block);
                    if !switches || block.height() == blocks.last().unwrap().height() {
                        announce(&model);
                    }
                }
                if switches {
                    node.switch_fork(ancestor, &blocks);
                    for block in &blocks {
                        model = node.model.clone();
                        model.rewind(block.height());
                        announce(&model);
                    }
                } else {
                    node.rewind(ancestor);
                    blocks.iter().for_each(|block| node.commit(block));
                }
                if round == 40 {
                    node.prune(15);
                }
            }
        });
        node.compare(&mut source, 8);
    });
}

#[test]
fn a_paused_scan_finishes_on_its_own_snapshot() {
    in_both_presets(params(20, 2, 1), |params| {
        for medium in [Medium::simulated(), Medium::real(IoBackend::Uring)] {
            let mut source = Generator::new(5);
            source.max_writes = 14;
            let mut node = Node::new(medium, params, options().cache_bytes(1 << 20).reorg_window(2));
            node.extend(&mut source, 80);
            let (model, snapshot) = (node.model.clone(), node.store().snapshot());
            let (mut scan, mut history) = (snapshot.scan(), snapshot.history(HOT_KEY, ..).unwrap());
            let (mut pairs, mut versions) = (collect(scan.by_ref().take(3)), collect(history.by_ref().take(3)));
            drop(snapshot);

            node.extend(&mut source, 40);
            node.rewind(source.first_height + 5);
            node.extend(&mut source, 60);
            node.prune(1);
            node.store().wait_for_merges().unwrap();
            node.close();

            pairs.extend(collect(scan));
            versions.extend(collect(history));
            same(&pairs, &model.scan_at(&[], u64::MAX), || "the paused scan".into());
            same(&versions, &model.history(HOT_KEY, 0, u64::MAX), || "the paused history".into());
        }
    });
}

#[test]
fn old_snapshots_keep_their_answers_and_proofs() {
    for_each_seed(10, |seed| {
        let (mut node, mut source) = Node::random(seed);
        let mut held = Vec::new();
        for round in 0..10 {
            node.extend(&mut source, 15);
            held.push((node.store().snapshot(), node.model.clone()));
            match round % 4 {
                1 => node.rewind(compare::height_in(&mut source.rng, node.lowest_rewind(), node.tip())),
                3 => drop(node.prune(source.rng.u64(1..30))),
                _ => {}
            }
        }
        node.store().wait_for_merges().unwrap();
        for (snapshot, model) in held {
            compare::reads(&snapshot, &model, &mut source, 4);
            compare::proofs(&snapshot, &model, &mut source, 4);
        }
        wander(&mut node, &mut source, 3, true);
    });
}
