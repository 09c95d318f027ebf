//! The revm database: its layout, the states that it reads, and proofs of what it wrote.

use colestore::evm::revm::DatabaseRef;
use colestore::evm::revm::bytecode::Bytecode;
use colestore::evm::revm::primitives::hardfork::SpecId::{CANCUN, HOMESTEAD, SHANGHAI, SPURIOUS_DRAGON};
use colestore::evm::revm::primitives::{Address, B256, U256, hex, keccak256};
use colestore::evm::revm::state::AccountInfo;
use colestore::evm::{self, CodeCache, Database, Error, layout};
use colestore::{Block, Query, Retention, Snapshot, Store, verify_many};
use serde_json::json;

use crate::support::*;

const CONTRACT: Address = Address::repeat_byte(0xc0);
const FACTORY: Address = Address::repeat_byte(0xfa);

fn exists(state: &Snapshot, address: Address) -> bool {
    Database::new(state).basic_ref(address).unwrap().is_some()
}

#[test]
fn the_layout_is_frozen() {
    let contract =
        json!({"balance": "0x0400", "nonce": 1, "code": "0x00", "storage": {"0x02": "0x0100", "0x03": "0x0"}});
    let store = chain(tiny(), json!({CONTRACT.to_string(): contract, Address::ZERO.to_string(): {"balance": 0}}));
    let parent = store.snapshot();
    let mut db = Database::new(&parent);
    db.set_block_hash(0x0102, B256::repeat_byte(0xbb));
    store.commit(&db.into_block(1).unwrap()).unwrap();

    let pairs = store.snapshot().scan().map(Result::unwrap);
    let stored: Vec<_> = pairs.map(|(key, value)| format!("{} {}", hex::encode(key), hex::encode(value))).collect();
    let code_hash = "bc36789e7a1e281436464229828f817d6612f7b477d66591ff96a9e064bcc98a";
    let expected = [
        format!("01{} c28080", "00".repeat(20)),
        format!("01{} c580830f4240", "5e".repeat(20)),
        format!("01{} e501820400a0{code_hash}", "c0".repeat(20)),
        format!("01{}{}02 0100", "c0".repeat(20), "00".repeat(31)),
        format!("02{code_hash} 00"),
        format!("0302 0000000000000102{}", "bb".repeat(32)),
    ];
    assert_eq!(stored, expected);
}

#[test]
fn an_account_that_is_set_outside_a_transaction_keeps_its_storage_and_gets_its_code() {
    let contract = json!({"balance": 1, "nonce": 1, "code": "0x00", "storage": {"0x02": "0x03"}});
    let store = chain(tiny(), json!({CONTRACT.to_string(): contract}));
    let parent = store.snapshot();
    let mut db = Database::new(&parent);
    let before = db.basic_ref(CONTRACT).unwrap().unwrap();
    db.set_account(CONTRACT, before.with_balance(U256::from(5)));
    db.set_account(Address::ZERO, AccountInfo::default());
    let new_contract = AccountInfo { code: Some(Bytecode::new_legacy([0x5f].into())), ..AccountInfo::default() };
    db.set_account(FACTORY, new_contract);
    db.set_account(SENDER, db.basic_ref(SENDER).unwrap().unwrap());
    let block = db.into_block(1).unwrap();
    // Three accounts and one code. The account that was set to what it was is not written.
    assert_eq!(block.len(), 4);
    store.commit(&block).unwrap();

    let expected = json!({
        CONTRACT.to_string(): {"balance": 5, "nonce": 1, "code": "0x00", "storage": {"0x02": "0x03"}},
        Address::ZERO.to_string(): {"balance": 0},
        FACTORY.to_string(): {"code": "0x5f"},
    });
    let contents = |store: &Store| store.snapshot().scan().map(Result::unwrap).collect::<Vec<_>>();
    assert_eq!(contents(&store), contents(&chain(tiny(), expected)));
}

#[test]
fn each_value_has_one_encoding() {
    let empty_code = format!("e38080a0{}", hex::encode(keccak256([])));
    for value in ["", "c0", "c180", "c28080ff", "c3808080", "c20080", "c3810180", "8180", &empty_code] {
        assert_eq!(layout::decode_account(&hex::decode(value).unwrap()), None, "{value}");
    }
    for value in [&[][..], &[0], &[0, 1], &[1; 33]] {
        assert_eq!(layout::decode_slot(value), None, "{value:?}");
    }
}

#[test]
fn self_destruct_and_re_creation_clear_the_old_storage() {
    let store = chain(tiny(), json!({FACTORY.to_string(): {"balance": 0, "code": factory_code()}}));
    let cell = cell_of(FACTORY);
    let deploy = call(FACTORY, 0, &[]);
    let destroy = call(cell, 0, &[]);
    let blocks = [
        (vec![deploy.clone(), call(cell, 0, &[2, 20]), call(cell, 0, &[3, 30])], vec![(1, 7), (2, 20), (3, 30)]),
        (vec![destroy.clone(), deploy.clone(), call(cell, 0, &[3, 30])], vec![(1, 7), (3, 30)]),
        (vec![call(cell, 0, &[4, 40]), destroy.clone()], vec![]),
        (vec![deploy], vec![(1, 7)]),
    ];
    for (transactions, expected) in &blocks {
        store.commit(&execute(&store.snapshot(), SHANGHAI, transactions)).unwrap();
        assert_eq!(slots(&store.snapshot(), cell), *expected);
        assert_eq!(exists(&store.snapshot(), cell), !expected.is_empty());
    }
    // From Cancun on, only a contract of the same transaction is destroyed.
    store.commit(&execute(&store.snapshot(), CANCUN, &[destroy])).unwrap();
    assert_eq!(slots(&store.snapshot(), cell), [(1, 7)]);

    let state = store.snapshot();
    for (at, value) in [(Some(0), 0), (Some(1), 30), (Some(2), 30), (Some(3), 0), (None, 0)] {
        let proof = evm::prove_slot(&state, cell, U256::from(3), at).unwrap();
        assert_eq!(evm::verify_slot(&proof, &state.digest(), cell, U256::from(3), at).unwrap(), U256::from(value));
    }
}

#[test]
fn empty_accounts_follow_each_forks_rule() {
    let old = Address::repeat_byte(0x11);
    let new = Address::repeat_byte(0x22);
    let untouched = Address::repeat_byte(0x33);
    for (spec, kept) in [(HOMESTEAD, true), (SPURIOUS_DRAGON, false), (CANCUN, false)] {
        let alloc =
            json!({old.to_string(): {"balance": 0, "storage": {"01": "01"}}, untouched.to_string(): {"balance": 0}});
        let store = chain(tiny(), alloc);
        store.commit(&execute(&store.snapshot(), spec, &[call(old, 0, &[]), call(new, 0, &[])])).unwrap();
        let state = store.snapshot();
        assert_eq!([old, new, untouched].map(|address| exists(&state, address)), [kept, kept, true], "{spec:?}");
        assert_eq!(slots(&state, old).len(), usize::from(kept));
    }
}

#[test]
fn reads_the_tip_a_past_height_and_a_proposal() {
    let store = chain(tiny(), json!({CONTRACT.to_string(): {"balance": 0, "code": CELL}}));
    let set = |parent: &Snapshot, value| execute(parent, CANCUN, &[call(CONTRACT, 0, &[1, value])]);
    for value in 1..=8 {
        store.commit(&set(&store.snapshot(), value)).unwrap();
    }
    let first = store.propose(&set(&store.snapshot(), 9)).unwrap();
    let second = first.propose(&set(&first, 10)).unwrap();
    let read = |state: &Snapshot| Database::new(state).storage_ref(CONTRACT, U256::ONE).unwrap().to::<u64>();
    assert_eq!([read(&store.snapshot()), read(&first), read(&second)], [8, 9, 10]);
    for height in 0..=8 {
        assert_eq!(read(&store.snapshot_at(height).unwrap()), height);
    }
}

#[test]
fn account_proofs_answer_only_their_own_question() {
    let store = chain(tiny(), json!({}));
    let before = store.snapshot().digest();
    store.commit(&execute(&store.snapshot(), CANCUN, &[call(CONTRACT, 5, &[])])).unwrap();
    let state = store.snapshot();
    let verified = |address, at| {
        let proof = evm::prove_account(&state, address, at).unwrap();
        let account = evm::verify_account(&proof, &state.digest(), address, at).unwrap();
        account.map(|account| (account.nonce, account.balance.to::<u64>()))
    };
    assert_eq!([verified(SENDER, None), verified(SENDER, Some(0))], [Some((1, 999_995)), Some((0, 1_000_000))]);
    assert_eq!([verified(CONTRACT, None), verified(CONTRACT, Some(0))], [Some((0, 5)), None]);

    let proof = evm::prove_account(&state, SENDER, None).unwrap();
    for (digest, address, at) in
        [(before, SENDER, None), (state.digest(), CONTRACT, None), (state.digest(), SENDER, Some(0))]
    {
        assert!(matches!(evm::verify_account(&proof, &digest, address, at), Err(Error::Proof(_))));
    }
}

#[test]
fn proofs_under_compact_follow_a_contract_through_its_eras_to_its_destruction() {
    const DESTROYED_AT: u64 = 9;
    let store = chain(tiny_eras(), json!({CONTRACT.to_string(): {"balance": 0, "code": CELL}}));
    for height in 1..=30 {
        let transaction = match height {
            ..DESTROYED_AT => call(CONTRACT, 0, &[height % 2, height]),
            DESTROYED_AT => call(CONTRACT, 0, &[]),
            _ => call(FACTORY, 1, &[]),
        };
        store.commit(&execute(&store.snapshot(), SHANGHAI, &[transaction])).unwrap();
    }
    assert!(store.status().eras.unwrap().retired_eras >= 8);

    let state = store.snapshot();
    let digest = state.digest();
    for at in (0..=30).map(Some).chain([None]) {
        let height = at.unwrap_or(30);
        let proof = evm::prove_account(&state, CONTRACT, at).unwrap();
        assert_eq!(evm::verify_account(&proof, &digest, CONTRACT, at).unwrap().is_some(), height < DESTROYED_AT);

        let last_odd = (1..=height).rfind(|height| height % 2 == 1).filter(|_| height < DESTROYED_AT);
        let proof = evm::prove_slot(&state, CONTRACT, U256::ONE, at).unwrap();
        let slot = evm::verify_slot(&proof, &digest, CONTRACT, U256::ONE, at).unwrap();
        assert_eq!(slot.to::<u64>(), last_odd.unwrap_or(0), "at {at:?}");
    }

    let keys = [&layout::account_key(CONTRACT)[..], &layout::slot_key(CONTRACT, U256::ZERO)[..]].map(<[u8]>::to_vec);
    let proof = state.prove_many(&keys, Query::At(5)).unwrap();
    let answers = verify_many(&proof, &digest, &keys, Query::At(5)).unwrap();
    assert!(answers[0].value().is_some());
    assert_eq!(layout::decode_slot(answers[1].value().unwrap()).unwrap().to::<u64>(), 4);
}

#[test]
fn blockhash_reaches_back_256_blocks_on_a_pruned_store() {
    let options = colestore::Options::new().retention(Retention::Blocks(2));
    let store = chain(options, json!({CONTRACT.to_string(): {"balance": 0, "code": "6000354060005260206000f3"}}));
    let hash = |number: u64| keccak256(number.to_be_bytes());
    for height in 1..300 {
        let parent = store.snapshot();
        let mut db = Database::new(&parent);
        db.set_block_hash(height - 1, hash(height - 1));
        store.commit(&db.into_block(height).unwrap()).unwrap();
    }
    let parent = store.snapshot();
    let mut db = Database::new(&parent);
    assert!(matches!(db.block_hash_ref(299), Err(Error::MissingBlockHash(299))));
    db.set_block_hash(299, hash(299));
    for (number, expected) in [(43, B256::ZERO), (44, hash(44)), (298, hash(298)), (299, hash(299))] {
        assert_eq!(run(&mut db, CANCUN, 300, &[call(CONTRACT, 0, &[number])])[..], expected[..]);
    }
}

#[test]
fn cached_code_from_an_abandoned_branch_is_stored_again() {
    let store = chain(tiny(), json!({}));
    let cache = CodeCache::default();
    let digests = [(); 2].map(|()| {
        store.rewind(0).unwrap();
        for (height, transaction) in (1..).zip([create(&cell_init()), call(SENDER.create(0), 0, &[2, 2])]) {
            let parent = store.snapshot();
            let mut db = Database::new(&parent).with_code_cache(&cache);
            run(&mut db, CANCUN, height, &[transaction]);
            store.commit(&db.into_block(height).unwrap()).unwrap();
        }
        let code = hex::decode(CELL).unwrap();
        assert_eq!(store.snapshot().get(layout::code_key(keccak256(&code))).unwrap().unwrap(), code);
        store.snapshot().digest()
    });
    assert_eq!(digests[0], digests[1]);
}

#[test]
fn a_state_that_breaks_the_layout_has_no_root() {
    let code_key = layout::code_key(keccak256([0]));
    type Case<'a> = (&'a [u8], Option<&'a [u8]>, &'a str);
    let cases: [Case; 6] = [
        (&layout::account_key(SENDER), Some(b"100"), "not an account"),
        (&layout::slot_key(CONTRACT, U256::ONE), Some(&[0, 1]), "leading zeros"),
        (&layout::slot_key(FACTORY, U256::ONE), Some(&[1]), "account that does not exist"),
        (&[1, 2, 3], Some(&[1]), "its length"),
        (&code_key, Some(&[1]), "not the code with that hash"),
        (&code_key, None, "no such code"),
    ];
    for (key, value, cause) in cases {
        let store = chain(tiny(), json!({CONTRACT.to_string(): {"balance": 0, "code": "00"}}));
        let root = evm::state_root(&store.snapshot()).unwrap();
        store.commit(Block::new(1).put("the chain's own key", "is not part of the root")).unwrap();
        assert_eq!(evm::state_root(&store.snapshot()).unwrap(), root);
        let mut block = Block::new(2);
        match value {
            Some(value) => block.put(key, value),
            None => block.delete(key),
        };
        store.commit(&block).unwrap();
        let message = evm::state_root(&store.snapshot()).unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
}
