//! A block writes exactly what differs between two states, however it was executed.

use std::collections::BTreeMap;

use colestore::evm::Database;
use colestore::evm::revm::context::TxEnv;
use colestore::evm::revm::database::State;
use colestore::evm::revm::database::states::bundle_state::BundleRetention;
use colestore::evm::revm::primitives::Address;
use colestore::evm::revm::primitives::hardfork::SpecId::{CANCUN, PETERSBURG, SHANGHAI};
use colestore::{Block, Snapshot};
use fastrand::Rng;
use serde_json::json;

use crate::common::seeds::for_each_seed;
use crate::support::*;

const FACTORIES: [Address; 2] = [Address::repeat_byte(0xf1), Address::repeat_byte(0xf2)];

type Writes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

fn writes(block: &Block) -> Writes {
    let writes: Writes = block.writes().map(|(key, value)| (key.to_vec(), value.map(<[u8]>::to_vec))).collect();
    assert_eq!(writes.len(), block.len(), "a key is written twice");
    writes
}

fn difference(before: &Snapshot, after: &Snapshot) -> Writes {
    let keys = before.scan().chain(after.scan()).map(|pair| pair.unwrap().0);
    let changed = keys.filter(|key| before.get(key).unwrap() != after.get(key).unwrap());
    changed.map(|key| (key.to_vec(), after.get(&key).unwrap().map(Vec::from))).collect()
}

/// Few contracts, slots and values, so that changes often cancel out.
fn random_transaction(rng: &mut Rng) -> TxEnv {
    let factory = FACTORIES[rng.usize(..2)];
    match rng.u8(..8) {
        0 | 1 => call(factory, 0, &[]),
        2 => call(cell_of(factory), 0, &[]),
        3 => call(Address::repeat_byte(rng.u8(0x20..0x23)), rng.u64(..2), &[]),
        _ => call(cell_of(factory), rng.u64(..2), &[rng.u64(..4), [0, 7, 300][rng.usize(..3)]]),
    }
}

#[test]
fn commits_and_bundles_write_exactly_the_difference() {
    for_each_seed(12, |seed| {
        let mut rng = Rng::with_seed(seed);
        let spec = [PETERSBURG, SHANGHAI, CANCUN][rng.usize(..3)];
        let mut alloc = json!({cell_of(FACTORIES[0]).to_string(): {"balance": 1, "storage": {"02": "02"}}});
        for factory in FACTORIES {
            alloc[factory.to_string()] = json!({"balance": 0, "nonce": 1, "code": factory_code()});
        }
        let store = chain(tiny(), alloc);
        for height in 1..=25 {
            let transactions: Vec<_> = (0..rng.u8(..7)).map(|_| random_transaction(&mut rng)).collect();
            let parent = store.snapshot();
            let block = execute(&parent, spec, &transactions);

            // revm's own bookkeeping is the second opinion.
            let mut state = State::builder().with_database(Database::new(&parent)).with_bundle_update().build();
            run(&mut state, spec, height, &transactions);
            state.merge_transitions(BundleRetention::PlainState);
            let mut db = Database::new(&parent);
            db.apply_bundle(&state.take_bundle()).unwrap();
            assert_eq!(writes(&db.into_block(height).unwrap()), writes(&block), "block {height}");

            store.commit(&block).unwrap();
            assert_eq!(writes(&block), difference(&parent, &store.snapshot()), "block {height}");
            colestore::evm::state_root(&store.snapshot()).unwrap();
        }
    });
}
