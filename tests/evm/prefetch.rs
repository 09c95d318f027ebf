//! Hints about the state that a block's transactions will read.

use colestore::Block;
use colestore::evm::revm::DatabaseRef;
use colestore::evm::revm::context::TxEnv;
use colestore::evm::revm::context_interface::transaction::{AccessList, AccessListItem};
use colestore::evm::revm::primitives::{Address, U256};
use colestore::evm::{Database, layout};
use serde_json::json;

use crate::support::*;

#[test]
fn senders_recipients_and_access_lists_are_cached_before_they_are_read_and_nothing_else_is() {
    let [recipient, listed, creator, other] = [1, 2, 3, 4].map(Address::repeat_byte);
    let account = json!({"balance": "5", "nonce": 1, "storage": {"0x07": "0x2a", "0x08": "0x2b"}});
    let alloc = [recipient, listed, creator, other].map(|address| (address.to_string(), account.clone()));
    // On the simulated disk, a hint is followed before its call returns.
    let store = chain(tiny().warm_cache(false), alloc.into_iter().collect());
    // These blocks push the accounts out of the groups in memory.
    for height in 1..=8 {
        store.commit(Block::new(height).put("a", "1").put("b", "2")).unwrap();
    }
    store.wait_for_merges().unwrap();

    let slot = U256::from(7);
    let access_list = AccessList(vec![AccessListItem { address: listed, storage_keys: vec![slot.into()] }]);
    let transactions = [TxEnv { access_list, ..call(recipient, 0, &[]) }, TxEnv { caller: creator, ..create("") }];
    let parent = store.snapshot();
    let db = Database::new(&parent);
    db.prefetch(&transactions);

    let misses_to_read = |key: &[u8]| {
        let before = store.status().cache.value_misses;
        assert!(parent.get(key).unwrap().is_some());
        store.status().cache.value_misses - before
    };
    let accounts = [SENDER, recipient, listed, creator, other];
    assert_eq!(accounts.map(|address| misses_to_read(&layout::account_key(address))), [0, 0, 0, 0, 1]);
    assert_eq!([slot, U256::from(8)].map(|slot| misses_to_read(&layout::slot_key(listed, slot))), [0, 1]);
    assert_eq!(db.storage_ref(listed, slot).unwrap(), U256::from(42));
}
