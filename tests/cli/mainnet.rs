//! Real mainnet writes give the facts that a separate program computed from them.

use colestore_needs::needs;

use crate::common::data::test_data;
use crate::sandbox::Sandbox;

const WETH_BALANCE: &str = "0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc200";

fn check_facts(flags: &str, levels: usize) {
    let file = test_data("mainnet-writes/blocks.jsonl");
    let sandbox = Sandbox::new();
    sandbox.link("blocks.jsonl", &file);
    let import = sandbox.json(&format!("import s blocks.jsonl {flags}"));
    assert_eq!([&import["blocks"], &import["writes"], &import["height"]], [50, 40_687, 20_615_581]);
    let status = sandbox.json("status s");
    assert_eq!(status["lowest_read"], 20_615_532);
    assert!(status["levels"].as_array().unwrap().len() >= levels, "{status}");

    let scan = sandbox.ok("scan s");
    let pairs: Vec<_> = scan.lines().map(|line| line.split_once(' ').unwrap()).collect();
    assert_eq!(pairs.len(), 24_493);
    assert!(pairs.is_sorted());
    assert_eq!(pairs.iter().map(|(_, value)| value.len() / 2 - 1).max(), Some(24_571));
    assert_eq!(sandbox.ok("scan s --prefix 0xdac17f958d2ee523a2206206994597c13d831ec7").lines().count(), 1_438);
    assert_eq!(sandbox.ok(&format!("get s {WETH_BALANCE}")), "0x0268e6ae6ccec8367e56b8");

    let history = sandbox.ok(&format!("history s {WETH_BALANCE}"));
    assert_eq!(history.lines().count(), 49);
    let digest = sandbox.ok(&format!("prove s {WETH_BALANCE} --from 0 --out p"));
    assert_eq!(digest, import["digest"]);
    assert_eq!(sandbox.ok(&format!("verify p --digest {digest} --key {WETH_BALANCE} --from 0")), history);
    assert_eq!(sandbox.json("check s")["digest"], digest);
}

#[needs("data/mainnet-writes")]
#[test]
fn mainnet_facts_with_the_defaults() {
    check_facts("", 0);
}

#[needs("data/mainnet-writes")]
#[test]
fn mainnet_facts_with_group_size_200() {
    check_facts("--group-size 200", 2);
}

#[needs("data/mainnet-writes")]
#[test]
fn mainnet_facts_through_three_levels_with_sha256() {
    check_facts("--group-size 200 --size-ratio 4 --hash sha256", 3);
}
