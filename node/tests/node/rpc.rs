//! Bad transactions and requests get the usual errors, and proofs need no trust in the node.

use alloy_consensus::TxEip1559;
use alloy_primitives::{B256, Bytes, U256};
use colestore::Digest;
use colestore::evm::{verify_account, verify_slot};
use colestore_node::consensus::certificate::CertifiedHeader;
use colestore_node::wallet::{self, TEST_KEYS};
use serde_json::{Value, json};

use crate::network::{ALONE, Network, RECIPIENT, number, transfer};

#[test]
fn bad_transactions_get_the_usual_errors() {
    let network = Network::running(ALONE);
    network.pay(0);
    let sign = |transaction| wallet::sign(TEST_KEYS[9], transaction);
    let waiting = sign(transfer(5));
    network.call(0, "eth_sendRawTransaction", json!([waiting]));

    let cases = [
        (Bytes::new(), "failed to decode"),
        (waiting.slice(..40), "failed to decode"),
        ([&waiting[..], &[0]].concat().into(), "failed to decode"),
        (sign(TxEip1559 { input: vec![0; 200_000].into(), ..transfer(1) }), "oversized data"),
        (sign(transfer(0)), "nonce too low"),
        (sign(transfer(5000)), "nonce too high"),
        (waiting.clone(), "already known"),
        (sign(TxEip1559 { value: U256::from(2), ..transfer(5) }), "replacement transaction underpriced"),
        (wallet::sign(B256::repeat_byte(1), transfer(0)), "insufficient funds"),
        (sign(TxEip1559 { chain_id: 1, ..transfer(1) }), "invalid chain id"),
        (sign(TxEip1559 { gas_limit: 20_999, ..transfer(1) }), "intrinsic gas too low"),
        (sign(TxEip1559 { max_fee_per_gas: 1, ..transfer(1) }), "less than block base fee"),
    ];
    for (transaction, cause) in cases {
        let error = network.refusal(0, "eth_sendRawTransaction", json!([transaction]));
        assert!(error.code() == -32000 && error.message().contains(cause), "{cause}: {error}");
    }

    let raised = TxEip1559 { max_fee_per_gas: 3_000_000_000, max_priority_fee_per_gas: 1, ..transfer(5) };
    network.call(0, "eth_sendRawTransaction", json!([sign(raised)]));
    assert_eq!(network.metric(0, "colestore_node_pooled_transactions"), 1.0);
    assert_eq!(network.call(0, "eth_getBalance", json!([RECIPIENT])), "0x1");
}

#[test]
fn a_flood_is_refused_in_bounded_memory_and_keeps_no_other_transaction_out() {
    const INPUT_BYTES: usize = 128_000;
    let network = Network::running(ALONE);
    let client = network.client(0);
    let bulky = |nonce| TxEip1559 { input: vec![0; INPUT_BYTES].into(), gas_limit: 2_000_000, ..transfer(nonce) };
    let send = |nonce| client.call::<B256>("eth_sendRawTransaction", json!([wallet::sign(TEST_KEYS[0], bulky(nonce))]));
    let resident_bytes = || network.metric(0, "process_resident_memory_bytes");

    // None of these can run, since the nonce 0 is missing.
    let first_refused = (1..300).find(|&nonce| send(nonce).is_err()).unwrap();
    assert!(first_refused as usize * INPUT_BYTES <= 17 << 20);
    let when_full = resident_bytes();
    for nonce in first_refused..first_refused + 200 {
        assert!(send(nonce).unwrap_err().to_string().contains("txpool is full"));
    }
    assert!(resident_bytes() - when_full < (200 * INPUT_BYTES / 2) as f64);
    assert_eq!(network.metric(0, "colestore_node_pooled_transactions"), first_refused as f64 - 1.0);

    let honest = wallet::sign(TEST_KEYS[1], bulky(0));
    let hash = client.call("eth_sendRawTransaction", json!([honest])).unwrap();
    assert_eq!(network.receipt(0, hash)["status"], "0x1");
}

#[test]
fn requests_have_limits_and_bad_ones_get_their_codes() {
    let network = Network::running(ALONE);
    let endless_loop = json!([{"input": "0x5b5f56", "gas": "0x100000"}]);
    let cases = [
        ("eth_getProof", json!([RECIPIENT, [], "latest"]), -32601, "colestore_getProof"),
        ("eth_getBalance", json!(["0x12"]), -32602, "argument 0"),
        ("eth_getBalance", json!([RECIPIENT, "0xffffffffffffffff"]), -32000, "not committed yet"),
        ("eth_getLogs", json!([{"fromBlock": "0x1", "toBlock": "0x0"}]), -32602, "invalid block range"),
        ("eth_feeHistory", json!(["0x1", "latest", [60, 50]]), -32602, "percentiles"),
        ("eth_call", endless_loop, -32000, "out of gas"),
        ("eth_call", json!([{}, "latest", []]), -32602, "argument 2"),
        ("eth_mine", json!([]), -32601, "the method eth_mine does not exist/is not available"),
        ("eth_subscribe", json!(["newHeads"]), -32601, "notifications not supported"),
        ("eth_newFilter", json!([{"fromBlock": "0x1", "toBlock": "0x0"}]), -32602, "invalid block range"),
        ("debug_traceCall", json!([{}, "latest"]), -32602, "callTracer or prestateTracer"),
        ("debug_traceTransaction", json!([B256::ZERO, {"tracer": "callTracer"}]), -32000, "transaction not found"),
        ("colestore_getProof", json!([RECIPIENT, vec!["0x0"; 65]]), -32005, "at most 64"),
    ];
    for (method, params, code, cause) in cases {
        let error = network.refusal(0, method, params);
        assert!(error.code() == code && error.message().contains(cause), "{method}: {error}");
    }
    assert_eq!(network.call(0, "eth_getBlockByNumber", json!(["0xffffffffffffffff", false])), Value::Null);
    assert_eq!(network.call(0, "eth_getTransactionReceipt", json!([B256::ZERO])), Value::Null);

    let in_a_batch = network.client(0).batch("eth_mine", vec![json!([])]).unwrap().remove(0).unwrap_err();
    assert_eq!(in_a_batch.message(), "the method eth_mine does not exist/is not available");
    let batch = vec![json!({"jsonrpc": "2.0", "id": 1, "method": "eth_chainId"}); 257];
    assert_eq!(network.client(0).post::<Value>(&json!(batch)).unwrap()["error"]["code"], -32010);
    // This returns the gas that is left, which shows how much a call gets however much it asks for.
    let gas_left = network.call(0, "eth_call", json!([{"input": "0x5a5f5260205ff3", "gas": "0xffffffffffff"}]));
    assert!(serde_json::from_value::<U256>(gas_left).unwrap() < U256::from(1 << 24));
}

#[test]
fn a_proof_verifies_against_a_header_that_the_validators_have_certified() {
    let network = Network::running(ALONE);
    let config = network.config(0);
    let first_paid = number(&network.pay(0)["blockNumber"]);
    network.pay(0);
    for (block, at, wei) in [(json!("latest"), None, 2), (json!(format!("{first_paid:#x}")), Some(first_paid), 1)] {
        let answer = network.call(0, "colestore_getProof", json!([RECIPIENT, ["0x7"], block]));
        let certified: CertifiedHeader = serde_json::from_value(answer.clone()).unwrap();
        let mut header = certified.verify(&config).unwrap().header;
        let digest = Digest(header.state_root.0);
        let bytes = |proof: &Value| serde_json::from_value::<Bytes>(proof.clone()).unwrap();
        let account = verify_account(&bytes(&answer["accountProof"]), &digest, RECIPIENT, at).unwrap();
        assert_eq!(account.unwrap().balance, U256::from(wei));
        let slot = verify_slot(&bytes(&answer["storageProofs"][0]), &digest, RECIPIENT, U256::from(7), at);
        assert_eq!(slot.unwrap(), U256::ZERO);

        header.state_root = B256::ZERO;
        assert!(
            CertifiedHeader { header: alloy_rlp::encode(header).into(), ..certified.clone() }.verify(&config).is_err()
        );
        let mut other_chain = config.clone();
        other_chain.genesis.chain_id += 1;
        assert!(certified.verify(&other_chain).is_err());
    }
}
