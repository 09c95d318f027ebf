//! The writes of 50 Ethereum mainnet blocks. The facts about them were computed by a separate program.

use colestore::{IoBackend, Params, Query, Retention};
use colestore_needs::needs;
use fastrand::Rng;

use crate::common::chain::params;
use crate::common::data::{mainnet_blocks, unhex};
use crate::compare::{self, collect, height_in, query_in, same};
use crate::lookups::{keys_on_disk, page_reads_per_get};
use crate::node::{Medium, Node, options};

fn import(medium: Medium, params: Params) -> Node {
    let blocks = mainnet_blocks();
    let mut node = Node::new(medium, params, options());
    blocks.iter().for_each(|block| node.commit(block));
    node.store().wait_for_merges().unwrap();
    node.check_files();
    node
}

fn assert_facts(node: &Node) {
    let snapshot = node.store().snapshot();
    assert_eq!((snapshot.lowest_read(), snapshot.height()), (Some(20_615_532), Some(20_615_581)));
    let live = collect(snapshot.scan());
    assert_eq!(live.len(), 24_493);
    assert_eq!(live.iter().map(|(_, value)| value.len()).max(), Some(24_571));
    assert_eq!(collect(snapshot.scan_prefix(unhex("dac17f958d2ee523a2206206994597c13d831ec7"))).len(), 1_438);
    let key = unhex("c02aaa39b223fe8d0a0e5c4f27ead9083c756cc200");
    assert_eq!(collect(snapshot.history(&key, ..).unwrap()).len(), 49);
    assert_eq!(snapshot.get(&key).unwrap().unwrap(), unhex("0268e6ae6ccec8367e56b8"));

    let versions: Vec<_> = node.model.keys().flat_map(|key| collect(snapshot.history(key, ..).unwrap())).collect();
    let deletes = versions.iter().filter(|version| version.value.is_none()).count();
    assert_eq!((node.model.keys().len(), versions.len(), deletes), (26_265, 40_687, 1_851));
    assert_sample(node);
}

fn assert_sample(node: &Node) {
    let (snapshot, lowest, tip) = (node.store().snapshot(), node.lowest_read(), node.tip());
    same(&collect(snapshot.at(lowest).unwrap().scan()), &node.model.scan_at(&[], lowest), || "scan".into());
    let mut rng = Rng::with_seed(1);
    let busy = node.model.keys().filter(|key| node.model.history(key, 0, tip).len() > 20);
    for key in node.model.keys().step_by(100).chain(busy) {
        compare::key_reads(&snapshot, &node.model, key, height_in(&mut rng, lowest, tip), tip);
        compare::proven_answer(&snapshot, &node.model, key, query_in(&mut rng, lowest, tip));
        compare::proven_answer(&snapshot, &node.model, &key[..20], Query::Latest);
    }
}

#[needs("data/mainnet-writes")]
#[test]
fn the_facts_hold_with_the_default_parameters() {
    let node = import(Medium::real(IoBackend::Uring), Params::default());
    assert_facts(&node);
}

#[needs("data/mainnet-writes")]
#[test]
fn the_facts_hold_with_groups_of_200() {
    let mut params = Params::default();
    params.group_size = 200;
    let mut node = import(Medium::real(IoBackend::Uring), params);
    assert_facts(&node);
    let keys = keys_on_disk(&node, 320);
    let reads = page_reads_per_get(&mut node, &keys);
    assert!((0.9..=1.2).contains(&reads), "{reads} page reads a get");
}

#[needs("data/mainnet-writes")]
#[test]
fn a_retention_changed_in_mid_run_gives_the_same_digests_through_four_levels() {
    let blocks = mainnet_blocks();
    let mut node = Node::simulated(params(200, 3, 1), options());
    for (at, block) in blocks.iter().enumerate() {
        node.commit(block);
        match at {
            12 => node.set_retention(Retention::Blocks(4)),
            25 => node.set_retention(Retention::Archive),
            38 => drop(node.prune(9)),
            _ => {}
        }
    }
    assert_eq!(node.model.layout_at(node.tip()).runs[0].level, 4);
    node.check_files();
    compare::refusals(&node.store().snapshot(), &node.model);
    assert_sample(&node);
}
