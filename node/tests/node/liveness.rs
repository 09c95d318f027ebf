//! No transaction stops the chain, and a validator that cannot go on says why.

use std::process::Stdio;

use alloy_consensus::TxEip1559;
use alloy_primitives::{TxKind, U256, hex};
use colestore_node::wallet::{self, TEST_KEYS};
use rustix::process::{Pid, Resource, Rlimit, prlimit};
use serde_json::{Value, json};

use crate::network::{ALONE, BINARY, Network, Process, eventually, transfer};
use crate::process;

#[test]
fn a_slow_transaction_is_dropped_with_a_reason_and_holds_up_no_other() {
    let network = Network::running(ALONE);
    // Gives 2.6 million rounds to the BLAKE2 precompile, which cannot be interrupted.
    let input = hex!("6228000060e01b5f525f5f60d55f60095afa").into();
    let slow = TxEip1559 { to: TxKind::Create, input, gas_limit: 1 << 24, max_priority_fee_per_gas: 1, ..transfer(0) };
    let slow = network.send(0, &wallet::sign(TEST_KEYS[0], TxEip1559 { value: U256::ZERO, ..slow }));
    let behind = network.send(0, &wallet::sign(TEST_KEYS[0], transfer(1)));
    assert_eq!(network.pay(0)["status"], "0x1");

    // An optimised build includes it.
    let is_included = || network.call(0, "eth_getTransactionReceipt", json!([slow])) != Value::Null;
    let reason = eventually("an outcome", || network.drop_reason(0, slow).map(Some).or(is_included().then_some(None)));
    if let Some(reason) = reason {
        assert!(reason.contains("too slow") && network.log(0).contains(&reason));
        assert_eq!(network.drop_reason(0, behind).unwrap(), "an earlier transaction of its sender was dropped");
    }
    assert_eq!(network.execute(&[], 2_000_000)["status"], "0x1");
}

#[test]
fn a_chain_that_has_stopped_says_so_until_it_goes_on() {
    let mut network = Network::running("--validators 2");
    let health = |network: &Network, status| {
        let page = eventually("a change of health", || {
            Some(network.get(&network.url(0), "healthz")).filter(|page| page.status() == status)
        });
        assert_eq!(network.get(&network.store_pages(0), "healthz").status(), status, "the store's port agrees");
        (page.text().unwrap(), network.metric(0, "colestore_node_stalled"))
    };
    assert_eq!(health(&network, 200), ("ok\n".to_owned(), 0.0));
    network.kill(1);
    let (page, stalled) = health(&network, 503);
    assert!(page.contains("the chain has stopped") && stalled == 1.0);
    // The server logs the same words as an error, and may do so before the validator has noticed.
    let is_warning = |line: &str| line.contains("WARN") && line.contains("the chain has stopped");
    eventually("a warning", || network.log(0).lines().any(is_warning).then_some(()));
    network.start(1, "");
    assert_eq!(health(&network, 200).1, 0.0);
    eventually("a line in the log", || network.log(0).contains("the chain goes on").then_some(()));
}

#[test]
fn a_disk_that_takes_no_more_ends_the_validator_with_the_cause_and_loses_nothing() {
    let mut network = Network::init(ALONE);
    // With that signal ignored, a limit on the size of files makes writes fail, as a full disk does.
    let mut command = process::command("sh");
    command.args(["-c", "trap '' XFSZ; exec \"$0\" run --stop-with-parent \"$1\"", BINARY]).arg(network.dir(0));
    let mut validator = Process(command.stderr(Stdio::piped()).spawn().unwrap());
    network.reach(0, 1);
    let paid = network.pay(0);
    prlimit(Some(Pid::from_child(&validator.0)), Resource::Fsize, Rlimit { current: Some(0), maximum: Some(0) })
        .unwrap();

    assert_eq!(eventually("its end", || validator.0.try_wait().unwrap()).code(), Some(1));
    let log = std::io::read_to_string(validator.0.stderr.take().unwrap()).unwrap();
    assert!(log.contains("free some space") && log.contains("File too large") && !log.contains("panicked"), "{log}");
    network.start(0, "");
    network.reach(0, 1);
    assert_eq!(network.call(0, "eth_getTransactionReceipt", json!([paid["transactionHash"]])), paid);
    network.pay(0);
}
