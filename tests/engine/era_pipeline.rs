//! A validator's proposals under the `compact` preset.

use std::collections::VecDeque;

use colestore::{Block, Error, Height, Query, Retention, verify};

use crate::common::chain::{params, with_eras};
use crate::node::{Medium, options};

/// Seals a group, so that every second block ends an era.
fn block(height: Height) -> Block {
    let mut block = Block::new(height);
    block.put("a", height.to_string()).put("b", "value");
    block
}

#[test]
fn a_pipeline_of_proposals_lets_go_of_retired_eras() {
    let options = options().params(with_eras(params(2, 2, 1), 8, 2)).retention(Retention::Blocks(4));
    let store = Medium::simulated().apply(options).create("/store").unwrap();
    let mut pipeline = VecDeque::from([store.propose(&block(0)).unwrap()]);
    let mut disk_bytes = Vec::new();
    for height in 1..=80 {
        pipeline.push_back(pipeline[pipeline.len() - 1].propose(&block(height)).unwrap());
        if pipeline.len() > 3 {
            store.commit_proposal(pipeline.pop_front().unwrap()).unwrap();
        }
        store.wait_for_merges().unwrap();
        disk_bytes.push(store.status().disk_bytes);
    }
    assert!(store.status().eras.unwrap().retired_eras > 30);
    // An era takes over 100 KiB, and twenty retire between these two heights.
    assert!(disk_bytes[79] < disk_bytes[39] + (100 << 10), "{disk_bytes:?}");

    let newest = &pipeline[pipeline.len() - 1];
    assert!(matches!(newest.get_at("a", 10), Err(Error::Pruned { .. })));
    let proof = newest.prove("a", Query::At(74)).unwrap();
    assert_eq!(verify(&proof, &newest.digest(), b"a", Query::At(74)).unwrap().value(), Some(&b"74"[..]));
}

#[test]
fn a_sealing_proposal_that_loses_does_not_make_the_directory_be_copied() {
    let directory_memory = |has_rival: bool| {
        let options = options().params(with_eras(params(2, 2, 1), 8, 16));
        let store = Medium::simulated().apply(options).create("/store").unwrap();
        for height in 0..8 {
            let rival = has_rival.then(|| store.propose(block(height).put("c", "lost")).unwrap());
            while store.step_background() {}
            drop(rival);
            store.commit(&block(height)).unwrap();
            while store.step_background() {}
        }
        store.status().eras.unwrap().directory_memory_bytes
    };
    assert_eq!(directory_memory(true), directory_memory(false));
}
