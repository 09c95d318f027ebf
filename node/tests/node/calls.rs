//! Estimates, overrides and traces.

use alloy_consensus::TxEip1559;
use alloy_primitives::{Address, B256, Bytes, U256, hex};
use colestore_node::wallet::{self, TEST_KEYS};
use serde_json::{Value, json};

use crate::network::{ALONE, Network, RECIPIENT, number, transfer};

const CONTRACT: Address = Address::repeat_byte(0xcc);

fn with(mut base: Value, more: Value) -> Value {
    base.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    base
}

#[test]
fn an_estimate_follows_geths_rules_for_gas_fees_and_funds() {
    let network = Network::running(ALONE);
    let balance = 10u128.pow(22);
    let price = |affordable_gas: u128| U256::from((balance - 1) / affordable_gas);
    let call =
        |fields| json!([with(json!({"from": wallet::address(TEST_KEYS[0]), "to": RECIPIENT, "value": "0x1"}), fields)]);
    let enough = [
        json!({"gas": "0x0"}),
        json!({"gas": "0x5207"}),
        json!({"gas": "0x5210"}),
        json!({"gas": "0xffffffffff"}),
        json!({"gas": "0x989680", "gasPrice": price(1_000_000)}),
        json!({"maxFeePerGas": price(21_000)}),
    ];
    for fields in enough {
        assert_eq!(network.call(0, "eth_estimateGas", call(fields.clone())), "0x5208", "{fields}");
    }
    let refused = [
        (json!({"maxFeePerGas": price(20_999)}), "gas required exceeds allowance (20999)"),
        (json!({"gas": "0x5208", "input": "0x01"}), "gas required exceeds allowance (21000)"),
        (json!({"to": null, "input": "0x5b5f56", "gas": "0x10000"}), "gas required exceeds allowance (65536)"),
        (json!({"value": U256::from(balance), "gasPrice": price(1)}), "insufficient funds for transfer"),
        (json!({"value": U256::from(balance + 1)}), "insufficient funds"),
        (json!({"maxFeePerGas": "0x1"}), "less than block base fee"),
    ];
    for (fields, cause) in refused {
        let error = network.refusal(0, "eth_estimateGas", call(fields));
        assert!(error.message().contains(cause), "{cause}: {error}");
    }

    // The pool draws its line at the same fee cap.
    let capped = |gas| wallet::sign(TEST_KEYS[0], TxEip1559 { max_fee_per_gas: price(gas).to(), ..transfer(0) });
    assert!(
        network.refusal(0, "eth_sendRawTransaction", json!([capped(20_999)])).message().contains("insufficient funds")
    );
    assert_eq!(network.receipt(0, network.send(0, &capped(21_000)))["status"], "0x1");
}

#[test]
fn an_estimate_runs_in_the_next_block_unless_it_names_one() {
    let mut network = Network::init(&format!("{ALONE} --block-time 60s"));
    network.start(0, "");
    network.reach(0, 0);
    // Reverts with NUMBER, TIMESTAMP, and the BLOCKHASH of the block before.
    let code = json!({CONTRACT.to_string(): {"code": "0x435f5242602052600143034060405260605ffd"}});
    let seen = |block: Value| {
        let error = network.refusal(0, "eth_estimateGas", json!([{"to": CONTRACT}, block, code]));
        let words: Bytes = serde_json::from_str(error.data().unwrap().get()).unwrap();
        words.chunks(32).map(U256::from_be_slice).collect::<Vec<_>>()
    };
    let next = seen(Value::Null);
    let head = network.block(0, next[0].to::<u64>() - 1);
    assert!(next[1] >= U256::from(number(&head["timestamp"]) + 60));
    assert_eq!(json!(B256::from(next[2])), head["hash"]);
    assert_eq!(seen(json!("0x0")), [U256::ZERO; 3]);
}

#[test]
fn overrides_change_the_state_and_the_block_for_one_call() {
    let network = Network::running(ALONE);
    // Sets slots 0 and 1 to 5 and 6, and deploys code that returns their sum.
    let deployed = network.execute(&hex!("60055f5560066001556b5f54600154015f5260205ff35f52600c6014f3"), 200_000);
    let to = deployed["contractAddress"].as_str().unwrap();
    let call = |account: Value, block: Value| {
        let output = network.call(0, "eth_call", json!([{"to": to}, "latest", {to: account}, block]));
        serde_json::from_value::<U256>(output).unwrap().to::<u64>()
    };
    let slot_0 = json!({B256::ZERO.to_string(): B256::with_last_byte(30)});
    assert_eq!(call(json!({"stateDiff": slot_0}), Value::Null), 36);
    assert_eq!(call(json!({"state": slot_0}), Value::Null), 30);
    // The sum of SELFBALANCE, TIMESTAMP and slot 0.
    assert_eq!(call(json!({"balance": "0x64", "code": "0x4742015f54015f5260205ff3"}), json!({"time": "0x14"})), 125);
    assert_eq!(call(json!({}), Value::Null), 11);

    let unfunded = json!({"from": CONTRACT, "to": RECIPIENT, "value": "0x1", "gasPrice": "0x77359400"});
    let funded = json!({CONTRACT.to_string(): {"balance": "0xffffffffffffff"}});
    assert_eq!(network.call(0, "eth_estimateGas", json!([unfunded, "latest", funded])), "0x5208");
    let both = json!([{"to": to}, "latest", {to: {"state": {}, "stateDiff": {}}}]);
    assert!(network.refusal(0, "eth_call", both).message().contains("Both 'state' and 'stateDiff'"));
}

#[test]
fn a_trace_may_be_deep_but_not_larger_than_a_reply() {
    let network = Network::running(ALONE);
    let trace = |code| {
        let options = json!({"tracer": "callTracer", "stateOverrides": {CONTRACT.to_string(): {"code": code}}});
        let call = json!({"jsonrpc": "2.0", "id": 1, "method": "debug_traceCall", "params": [{"to": CONTRACT}, "latest", options]});
        network.client(0).post::<Box<serde_json::value::RawValue>>(&call).unwrap().to_string()
    };
    // Calls itself, as deep as its gas goes.
    assert!(trace("0x5f5f5f5f305afa").matches("STATICCALL").count() > 400);

    // Passes a mebibyte to an empty account, again and again: over 100 GiB in all.
    let before = network.peak_bytes(0);
    assert!(trace("0x5b5f5f621000005f60ff5afa505f56").contains("Response is too big"));
    assert!(network.peak_bytes(0) - before < 64 << 20);
}
