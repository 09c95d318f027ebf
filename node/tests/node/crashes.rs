//! The chain goes on, and loses nothing, when validators are killed or propose bad blocks.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use alloy_primitives::U64;
use colestore_node::client::Client;
use colestore_node::wallet::{self, TEST_KEYS};
use serde_json::{Value, json};

use crate::network::{Network, RECIPIENT, eventually, number, transfer};

fn kills() -> u32 {
    std::env::var("COLESTORE_KILLS").map_or(2, |count| count.parse().unwrap())
}

fn pause_at_random() {
    thread::sleep(Duration::from_millis(rand::random_range(0..1000)));
}

/// Runs `test` while transfers from test account 0 are sent to a validator, whenever that one answers.
fn under_load(client: Client, test: impl FnOnce()) {
    struct SetOnDrop<'a>(&'a AtomicBool);
    impl Drop for SetOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let is_over = AtomicBool::new(false);
    let send_some = || {
        let next: U64 = client.call("eth_getTransactionCount", json!([wallet::address(TEST_KEYS[0]), "pending"]))?;
        let signed = (next.to()..).take(5).map(|nonce| json!([wallet::sign(TEST_KEYS[0], transfer(nonce))]));
        client.batch("eth_sendRawTransaction", signed.collect())
    };
    thread::scope(|scope| {
        let _stop = SetOnDrop(&is_over);
        scope.spawn(|| {
            while !is_over.load(Relaxed) {
                drop(send_some());
                thread::sleep(Duration::from_millis(100));
            }
        });
        test();
    });
}

/// Each transfer pays one wei, so the recipient has as many as the sender's nonce counts.
fn assert_each_transfer_counts_once(network: &Network, index: usize) {
    let at = U64::from(network.height(index));
    let sent = network.call(index, "eth_getTransactionCount", json!([wallet::address(TEST_KEYS[0]), at]));
    assert_eq!(network.call(index, "eth_getBalance", json!([RECIPIENT, at])), sent);
    assert!(number(&sent) > 0);
}

#[test]
fn a_validator_that_is_killed_again_and_again_rejoins_with_the_same_digests() {
    let mut network = Network::running("");
    under_load(network.client(0), || {
        for _ in 0..kills() {
            pause_at_random();
            network.kill(3);
            network.reach(0, network.height(0) + 3);
            // This second kill comes while it starts or catches up.
            network.start(3, "");
            pause_at_random();
            network.kill(3);
            network.start(3, "");
            network.assert_agreement(network.height(0));
        }
        network.wait_until_it_leads(3);
    });
    assert_each_transfer_counts_once(&network, 3);
}

#[test]
fn killing_all_validators_at_once_loses_no_final_block() {
    let mut network = Network::running("");
    under_load(network.client(0), || {
        for _ in 0..kills() {
            network.reach(0, network.height(0) + 3);
            pause_at_random();
            let newest = |index| network.call(index, "eth_getBlockByNumber", json!(["latest", false]));
            let final_blocks: Vec<Value> = (0..4).map(newest).collect();
            (0..4).for_each(|index| network.kill(index));
            (0..4).for_each(|index| network.start(index, ""));
            for (index, block) in final_blocks.iter().enumerate() {
                let client = network.client(index);
                assert!(eventually("an answer", || client.height().ok()) >= number(&block["number"]));
                assert_eq!(network.block(index, number(&block["number"])), *block);
            }
            network.assert_agreement(network.height(0) + 2);
        }
    });
    assert_each_transfer_counts_once(&network, 1);
}

#[test]
fn a_leader_with_a_wrong_digest_or_an_invalid_transaction_gets_no_votes() {
    let mut network = Network::init("");
    (0..3).for_each(|index| network.start(index, ""));
    let cheat = json!(network.config(0).validators[3].public_key);
    for (misbehaviour, cause) in [("wrong-digest", "its stateRoot should be"), ("invalid-transaction", "transaction ")]
    {
        network.start(3, &format!("--misbehave {misbehaviour}"));
        network.reach(3, 1);
        for index in 0..3 {
            eventually("a refusal", || network.log(index).contains(&format!("refused a block: {cause}")).then_some(()));
        }
        // The cheat never gets a block in, so this shows too that it passes transactions on.
        assert_eq!(network.pay(3)["status"], "0x1");
        network.kill(3);
    }
    assert!(network.metric(0, "colestore_node_rejected_blocks_total") >= 2.0);
    (1..=network.height(0)).for_each(|height| assert_ne!(network.block(0, height)["extraData"], cheat));
}
