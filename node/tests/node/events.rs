//! Filters, and the limits of replies.

use std::thread;

use alloy_consensus::TxEip1559;
use alloy_primitives::{B256, TxKind, hex};
use colestore_node::wallet::{self, TEST_KEYS};
use serde_json::{Value, json};

use crate::network::{ALONE, Network, RECIPIENT, eventually, transfer};

#[test]
fn a_block_with_too_many_logs_is_refused_in_bounded_memory_and_a_filter_pages_through_it() {
    let network = Network::running(ALONE);
    let filter = network.call(0, "eth_newFilter", json!([{}]));
    // Emits 43,000 empty logs. One such receipt fits in a reply.
    let input = hex!("61a7f85b5f5fa05f5fa05f5fa05f5fa06004900380600357");
    let noisy = TxEip1559 { to: TxKind::Create, input: input.into(), gas_limit: 1 << 24, ..transfer(0) };
    let receipt = network.receipt(0, network.send(0, &wallet::sign(TEST_KEYS[0], noisy)));
    assert_eq!(receipt["logs"].as_array().unwrap().len(), 43_000);

    let before = network.peak_bytes(0);
    let range = json!([{"blockHash": receipt["blockHash"]}]);
    thread::scope(|scope| {
        for client in vec![network.client(0); 8] {
            let range = range.clone();
            scope.spawn(move || {
                assert!(client.call::<Value>("eth_getLogs", range).unwrap_err().to_string().contains("too many logs"))
            });
        }
    });
    assert!(network.peak_bytes(0) - before < 64 << 20);

    let poll = || network.call(0, "eth_getFilterChanges", json!([filter])).as_array().unwrap().clone();
    let pages: Vec<_> = std::iter::repeat_with(poll).take_while(|page| !page.is_empty()).collect();
    assert_eq!(pages.len(), 5);
    assert_eq!(json!(pages.concat()), receipt["logs"]);
}

#[test]
fn receipts_that_are_too_large_together_are_refused() {
    let network = Network::running(&format!("{ALONE} --block-time 1s"));
    // Each emits 1.8 MB in logs of 64 KiB, and the last to arrive lets all of them into one block.
    let input = hex!("601c5b620100005fa06001900380600257");
    let noisy = |nonce| TxEip1559 { to: TxKind::Create, input: input.into(), gas_limit: 16_000_000, ..transfer(nonce) };
    let mut nonces = 0..;
    let block = eventually("a block with six of them", || {
        let signed: Vec<_> = nonces.by_ref().take(6).map(|nonce| wallet::sign(TEST_KEYS[0], noisy(nonce))).collect();
        let hashes: Vec<_> = signed.iter().rev().map(|signed| network.send(0, signed)).collect();
        let receipt = network.receipt(0, hashes[0]);
        (receipt["transactionIndex"] == "0x5").then(|| receipt["blockNumber"].clone())
    });
    assert_eq!(network.refusal(0, "eth_getBlockReceipts", json!([block])).code(), -32008);
}

#[test]
fn filters_give_each_new_event_once_and_have_limits() {
    let network = Network::running(ALONE);
    let [blocks, pending] =
        ["eth_newBlockFilter", "eth_newPendingTransactionFilter"].map(|new| network.call(0, new, json!([])));
    let ended = network.call(0, "eth_newFilter", json!([{"fromBlock": "0x0", "toBlock": "0x1"}]));
    let open = network.call(0, "eth_newFilter", json!([{"fromBlock": "0x0"}]));
    let receipt = network.execute(&hex!("5f5fa0"), 100_000);
    let changes = |id: &Value| network.call(0, "eth_getFilterChanges", json!([id]));

    assert_eq!([changes(&pending), changes(&pending)], [json!([receipt["transactionHash"]]), json!([])]);
    assert_eq!([changes(&open), changes(&open), changes(&ended)], [receipt["logs"].clone(), json!([]), json!([])]);
    assert_eq!(network.call(0, "eth_getFilterLogs", json!([open])), receipt["logs"]);
    let has_block = |changes: Value| changes.as_array().unwrap().contains(&receipt["blockHash"]);
    assert!(has_block(changes(&blocks)) && !has_block(changes(&blocks)));

    assert_eq!([(); 2].map(|()| network.call(0, "eth_uninstallFilter", json!([open]))), [true, false]);
    assert_eq!(network.refusal(0, "eth_getFilterChanges", json!([open])).message(), "filter not found");
    let topics: Vec<_> = (0..1000u16).map(|topic| B256::left_padding_from(&topic.to_be_bytes())).collect();
    assert_eq!(network.refusal(0, "eth_newFilter", json!([{"address": RECIPIENT, "topics": [topics]}])).code(), -32005);
    let batches = (0..5).flat_map(|_| network.client(0).batch("eth_newBlockFilter", vec![json!([]); 256]).unwrap());
    assert_eq!(batches.filter(Result::is_ok).count(), 1024 - 3);
}
