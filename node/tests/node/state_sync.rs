//! A validator that has lost its disk, or is too far behind, restores a peer's snapshot.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

use colestore::server::{Embedded, Server};
use colestore::{Block, HashFunction, Options};
use serde_json::json;

use crate::network::{Network, RECIPIENT, eventually, number};

const FLAGS: &str = "--keep 24 --block-time 100ms";

#[test]
fn a_wiped_validator_passes_over_a_wrong_snapshot_and_votes_again() {
    let mut network = Network::running(FLAGS);
    network.pay(0);
    network.reach(0, 30);
    assert!(network.refusal(0, "eth_getBalance", json!([RECIPIENT, "0x1"])).message().contains("pruned"));
    assert!(number(&network.call(0, "eth_getBalance", json!([RECIPIENT, "earliest"]))) <= 1);
    assert_eq!(network.call(0, "eth_call", json!([{"to": RECIPIENT}, "earliest"])), "0x");

    // This store has a block at whichever height is asked for, but not the chain's.
    let wrong = Options::new().reorg_window(1000).create(network.root.path().join("wrong")).unwrap();
    for height in 0..1000u64 {
        wrong.commit(Block::new(height).put("forged", height.to_be_bytes())).unwrap();
    }
    let any_ports = "listen = { grpc = '127.0.0.1:0', http = '127.0.0.1:0' }".parse().unwrap();
    let liar = Server::start_embedded(&any_ports, Embedded::new(&wrong)).unwrap();
    let mut config = network.config(3);
    config.validators[0].store_url = format!("http://{}", liar.grpc_address());
    config.write().unwrap();

    network.kill(3);
    fs::remove_dir_all(network.dir(3).join("data")).unwrap();
    network.start(3, "");
    network.assert_agreement(network.height(0) + 10);
    let log = network.log(3);
    assert!(log.contains("the snapshot is rejected") && log.contains("restored block"));
    assert_eq!(network.call(3, "eth_getBalance", json!([RECIPIENT])), "0x1");
    assert_eq!(network.refusal(3, "eth_getBlockByNumber", json!(["0x1", false])).code(), 4444);
    let earliest = number(&network.call(3, "eth_getBlockByNumber", json!(["earliest", false]))["number"]);
    assert_eq!(network.refusal(3, "eth_getBlockByNumber", json!([format!("{:#x}", earliest - 1), false])).code(), 4444);
    assert_eq!(network.call(3, "eth_getLogs", json!([{"fromBlock": "earliest"}])), json!([]));

    // It starts again from its own disk. Without another validator, the chain then needs its votes.
    network.kill(3);
    network.start(3, "");
    network.reach(3, network.height(0));
    network.kill(1);
    network.pay(3);
}

#[test]
fn a_validator_that_was_away_for_too_long_restores_a_snapshot() {
    let mut network = Network::running(&format!("{FLAGS} --hash sha256"));
    network.kill(3);
    // Its operator keeps the store elsewhere, and to a group.
    let elsewhere = network.root.path().join("elsewhere");
    fs::rename(network.dir(3).join("data/state"), &elsewhere).unwrap();
    symlink(&elsewhere, network.dir(3).join("data/state")).unwrap();
    fs::set_permissions(&elsewhere, Permissions::from_mode(0o750)).unwrap();
    network.pay(0);
    network.reach(0, network.height(0) + 30);
    network.start(3, "");
    network.wait_until_it_leads(3);
    assert!(network.log(3).contains("restored block"));
    assert_eq!(network.call(3, "eth_getBalance", json!([RECIPIENT])), "0x1");
    network.kill(3);
    assert!(network.dir(3).join("data/state").is_symlink());
    assert_eq!(elsewhere.metadata().unwrap().mode() & 0o777, 0o750);
    let store = Options::new().open(elsewhere).unwrap();
    assert_eq!(store.status().params.hash, HashFunction::Sha256);
}

#[test]
fn a_validator_that_has_lost_only_its_state_goes_on_from_a_peer_that_lags() {
    let mut network = Network::running("--block-time 100ms");
    network.reach(0, 3);
    network.kill(0);
    network.pay(3);
    network.reach(3, network.height(3) + 3);
    let had = network.height(3);
    (1..4).for_each(|index| network.kill(index));

    fs::remove_dir_all(network.dir(3).join("data/state")).unwrap();
    network.start(0, "");
    network.start(3, "");
    eventually("a restore", || network.log(3).contains("restored block").then_some(()));
    network.reach(3, had);
    // With only three validators, each block needs its vote.
    network.start(1, "");
    network.pay(3);
    assert_eq!(network.call(3, "eth_getBalance", json!([RECIPIENT])), "0x2");
}
