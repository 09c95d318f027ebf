//! What the pool admits, keeps and drops.

use std::sync::Arc;
use std::time::{Duration, Instant};

use alloy_consensus::{SignableTransaction, TxEip1559, TxEip7702, TxEnvelope};
use alloy_eips::eip2718::Encodable2718;
use alloy_eips::eip7702::Authorization;
use alloy_primitives::{Address, B256, Bytes, Signature, U256, hex};
use colestore_node::chain::pool::{Funds, Pool};
use colestore_node::chain::transaction::Transaction;
use colestore_node::wallet::{self, TEST_KEYS};
use serde_json::{Value, json};

use crate::network::{ALONE, Network, eventually, transfer};

const RICH: Funds = Funds { nonce: 0, balance: U256::MAX };

/// With this size, 256 transactions fill the pool.
const BULKY: usize = 128 << 10;

/// It takes one unit of gas, so its price is also its cost.
fn offer(sender: u16, nonce: u64, price: u128, size: usize) -> Arc<Transaction> {
    let sender = Address::left_padding_from(&sender.to_be_bytes());
    let fields = TxEip1559 { nonce, gas_limit: 1, to: sender.into(), ..TxEip1559::default() };
    let fields = TxEip1559 { max_fee_per_gas: price, max_priority_fee_per_gas: price, ..fields };
    let signed = fields.into_signed(Signature::test_signature()).into();
    Arc::new(Transaction { bytes: vec![0; size].into(), signed, sender, was_slow: false.into() })
}

fn funds(nonce: u64, wei: u64) -> Funds {
    Funds { nonce, balance: U256::from(wei) }
}

fn refusal(pool: &mut Pool, transaction: Arc<Transaction>, funds: Funds) -> String {
    pool.insert(transaction, funds).unwrap_err().to_string()
}

fn dropped(pool: &Pool) -> Vec<B256> {
    pool.dropped.after(0).map(|(hash, _)| *hash).collect()
}

#[test]
fn a_senders_balance_must_cover_all_that_it_has_queued() {
    let mut pool = Pool::default();
    let [second, third] = [1, 2].map(|nonce| offer(1, nonce, 40, 1));
    pool.insert(second.clone(), funds(0, 100)).unwrap();
    pool.insert(third.clone(), funds(0, 100)).unwrap();
    assert!(refusal(&mut pool, offer(1, 3, 21, 1), funds(0, 100)).contains("queued cost 80, tx cost 21"));

    // An earlier nonce has the first claim.
    pool.insert(offer(1, 0, 30, 1), funds(0, 100)).unwrap();
    assert_eq!(dropped(&pool), [third.hash()]);
    // The first has run, and has cost more than the pool could know.
    pool.set_funds(second.sender, funds(1, 39));
    assert_eq!(dropped(&pool), [third.hash(), second.hash()]);
    assert_eq!(pool.count(), 0);
}

#[test]
fn in_a_full_pool_a_better_price_displaces_the_worst() {
    for (capacity, size) in [(256, BULKY), (32_768, 1)] {
        let mut pool = Pool::default();
        let cheapest = [0, 1].map(|nonce| offer(0, nonce, 10, size));
        let others = (2..capacity).map(|sender| offer(sender, 0, 20, size));
        cheapest.iter().cloned().chain(others).for_each(|transaction| pool.insert(transaction, RICH).unwrap());

        assert_eq!(refusal(&mut pool, offer(1, 0, 10, size), RICH), "txpool is full");
        assert_eq!(refusal(&mut pool, offer(1, 1, 99, size), RICH), "txpool is full");
        pool.insert(offer(1, 0, 11, size), RICH).unwrap();
        assert_eq!(dropped(&pool), [cheapest[1].hash()]);
        assert_eq!(pool.count(), usize::from(capacity));
    }
}

#[test]
fn a_newcomer_that_cannot_get_enough_room_displaces_nothing() {
    let mut pool = Pool::default();
    pool.insert(offer(0, 0, 1, BULKY / 2), RICH).unwrap();
    pool.insert(offer(1, 0, 20, BULKY / 2), RICH).unwrap();
    (2..257).for_each(|sender| pool.insert(offer(sender, 0, 20, BULKY), RICH).unwrap());
    assert_eq!(refusal(&mut pool, offer(300, 0, 10, BULKY), RICH), "txpool is full");
    assert_eq!(pool.count(), 257);
}

#[test]
fn high_prices_behind_a_fee_cap_that_is_too_low_hold_no_place() {
    let mut pool = Pool::default();
    pool.insert(offer(0, 0, 10, BULKY), RICH).unwrap();
    (1..256).for_each(|nonce| pool.insert(offer(0, nonce, 1000, BULKY), RICH).unwrap());
    pool.set_base_fee(11);
    pool.insert(offer(1, 0, 11, BULKY), RICH).unwrap();
    assert_eq!(dropped(&pool), [offer(0, 255, 1000, BULKY).hash()]);
}

#[test]
fn an_expired_transaction_takes_its_senders_later_ones_with_it() {
    let mut pool = Pool::default();
    pool.insert(offer(0, 0, 1, 1), RICH).unwrap();
    let between = Instant::now();
    let unrelated = offer(1, 0, 1, 1);
    pool.insert(offer(0, 1, 1, 1), RICH).unwrap();
    pool.insert(unrelated.clone(), RICH).unwrap();
    pool.discard_expired(between + Duration::from_secs(600));
    assert!(pool.count() == 1 && pool.get(&unrelated.hash()).is_some());
}

#[test]
fn a_fee_cap_below_the_base_fee_waits_until_that_has_fallen() {
    let mut network = Network::init(&format!("{ALONE} --block-time 60s"));
    network.start(0, "");
    network.reach(0, 0);
    let cheap = wallet::sign(TEST_KEYS[0], TxEip1559 { max_fee_per_gas: 300_000_000, ..transfer(0) });
    let hash = network.send(0, &cheap);

    // The pool is only in memory.
    network.kill(0);
    network.configure(0, |config| config.block_time_ms = 100);
    network.start(0, "");
    network.reach(0, 0);
    assert_eq!(network.call(0, "eth_getTransactionByHash", json!([hash])), Value::Null);
    assert_eq!(network.receipt(0, network.send(0, &cheap))["status"], "0x1");
}

#[test]
fn an_account_that_its_delegate_empties_loses_its_waiting_transactions() {
    let network = Network::running(ALONE);
    let owner = wallet::address(TEST_KEYS[1]);
    // Deploys the code CALLER SELFDESTRUCT, which gives the whole balance away.
    let delegate = network.execute(&hex!("6133ff5f526002601ef3"), 100_000)["contractAddress"].clone();
    let authorization =
        Authorization { chain_id: U256::ZERO, address: serde_json::from_value(delegate).unwrap(), nonce: 0 };
    let signature = wallet::sign_hash(TEST_KEYS[1], authorization.signature_hash());
    let send = |nonce, to, authorization_list| {
        let TxEip1559 { chain_id, max_fee_per_gas, .. } = transfer(nonce);
        let fields =
            TxEip7702 { chain_id, max_fee_per_gas, gas_limit: 100_000, to, authorization_list, ..Default::default() };
        let signature = wallet::sign_hash(TEST_KEYS[2], fields.signature_hash());
        network.send(0, &Bytes::from(TxEnvelope::from(fields.into_signed(signature)).encoded_2718()))
    };
    let waiting = network.send(0, &wallet::sign(TEST_KEYS[1], transfer(7)));
    assert_eq!(network.drop_reason(0, waiting), None);
    send(0, owner, vec![authorization.into_signed(signature)]);

    assert_eq!(eventually("a drop", || network.drop_reason(0, waiting)), "its sender can no longer pay for it");
    assert_eq!(network.metric(0, "colestore_node_pooled_transactions"), 0.0);
    assert_eq!(network.metric(0, "colestore_node_dropped_transactions_total"), 1.0);
}
