//! Accounts that have storage but neither a nonce nor code: EIP-7610, and the agreement of commits and bundles on them.

use colestore::evm::harness::{Entry, read_cases};
use colestore::evm::revm::bytecode::Bytecode;
use colestore::evm::revm::context::result::{EVMError, ExecutionResult, HaltReason};
use colestore::evm::revm::context::{BlockEnv, CfgEnv, TxEnv};
use colestore::evm::revm::database::State;
use colestore::evm::revm::database::states::bundle_state::BundleRetention;
use colestore::evm::revm::inspector::NoOpInspector;
use colestore::evm::revm::primitives::hardfork::SpecId::{self, CANCUN, HOMESTEAD, SHANGHAI};
use colestore::evm::revm::primitives::{Address, U256};
use colestore::evm::revm::state::Account;
use colestore::evm::revm::{self, Context, DatabaseCommit, ExecuteCommitEvm, InspectEvm, MainBuilder, MainContext};
use colestore::evm::{self, Database, HasStorage, layout, with_eip7610};
use colestore::{Block, Store};
use colestore_needs::needs;
use serde_json::json;

use crate::common::data::test_data;
use crate::support::*;

const FACTORY: Address = Address::repeat_byte(0xfa);

/// A chain in which `address` has the value 2 in slot 2, and no nonce or code.
fn chain_with_storage_at(address: Address, balance: u64) -> Store {
    let account = json!({"balance": balance, "storage": {"02": "02"}});
    chain(tiny(), json!({address.to_string(): account, FACTORY.to_string(): {"nonce": 1, "code": factory_code()}}))
}

/// Runs `$steps` on a `Database`, and again on revm's `State`. The two must give one digest. Commits that block.
macro_rules! commit_both_ways {
    ($store:expr, |$db:ident| $steps:expr) => {{
        let parent = $store.snapshot();
        let mut direct = Database::new(&parent);
        let $db = &mut direct;
        $steps;
        let mut state = State::builder().with_database(Database::new(&parent)).with_bundle_update().build();
        let $db = &mut state;
        $steps;
        state.merge_transitions(BundleRetention::PlainState);
        let mut bundled = Database::new(&parent);
        bundled.apply_bundle(&state.take_bundle()).unwrap();
        let from_bundle = $store.propose(&bundled.into_block(1).unwrap()).unwrap().digest();
        assert_eq!($store.commit(&direct.into_block(1).unwrap()).unwrap().digest, from_bundle);
    }};
}

fn transact(db: &mut (impl HasStorage + DatabaseCommit), spec: SpecId, transaction: TxEnv) -> ExecutionResult {
    let mut config = CfgEnv::new_with_spec(spec);
    config.disable_nonce_check = true;
    let block = BlockEnv { beneficiary: SENDER, ..BlockEnv::default() };
    let context = Context::mainnet().with_db(db).with_cfg(config).with_block(block);
    with_eip7610(context).build_mainnet().transact_commit(transaction).unwrap()
}

fn collided(result: &ExecutionResult) -> bool {
    matches!(result, ExecutionResult::Halt { reason: HaltReason::CreateCollision, .. })
}

#[needs("data/eip7610")]
#[test]
fn ethereums_cases_of_creation_over_storage_pass() {
    let files = entries(&test_data("eip7610")).into_iter().filter(|path| path.extension() == Some("json".as_ref()));
    let cases: Vec<Entry> = files.flat_map(|file| read_cases(&file).unwrap()).collect();
    assert_eq!(cases.len(), 7);
    for Entry { name, case } in cases {
        case.and_then(|case| case.run(&in_memory(tiny()), &in_memory(tiny())))
            .unwrap_or_else(|fault| panic!("{name}: {fault}"));
    }
}

#[test]
fn a_transaction_that_creates_over_storage_collides_and_uses_all_its_gas() {
    for spec in [HOMESTEAD, CANCUN] {
        let store = chain_with_storage_at(SENDER.create(0), 1);
        commit_both_ways!(store, |db| {
            let result = transact(db, spec, create(&cell_init()));
            assert!(collided(&result) && result.tx_gas_used() == 1_000_000, "{result:?}");
        });
        assert_eq!(slots(&store.snapshot(), SENDER.create(0)), [(2, 2)]);
    }
}

#[test]
fn a_payment_earlier_in_the_block_does_not_hide_the_storage() {
    let cell = cell_of(FACTORY);
    let store = chain_with_storage_at(cell, 1);
    commit_both_ways!(store, |db| {
        transact(db, CANCUN, call(cell, 5, &[]));
        transact(db, CANCUN, call(FACTORY, 0, &[]));
    });
    assert_eq!(slots(&store.snapshot(), cell), [(2, 2)]);
}

#[test]
fn a_balance_alone_or_storage_that_is_gone_is_no_collision() {
    let cell = cell_of(FACTORY);
    let store = chain_with_storage_at(cell, 0);
    commit_both_ways!(store, |db| {
        // Touching the empty account deletes it. The payment then makes a new one.
        for transaction in [call(cell, 0, &[]), call(cell, 5, &[]), call(FACTORY, 0, &[])] {
            transact(db, CANCUN, transaction);
        }
    });
    assert_eq!(slots(&store.snapshot(), cell), [(1, 7)]);

    let store = chain(tiny(), json!({SENDER.create(0).to_string(): {"balance": 1}}));
    commit_both_ways!(store, |db| assert!(transact(db, CANCUN, create(&cell_init())).is_success()));
}

#[test]
fn the_check_works_under_an_inspector_and_reports_a_failed_read() {
    let address = SENDER.create(0);
    let store = chain_with_storage_at(address, 1);
    let inspect = || {
        let parent = store.snapshot();
        let context = with_eip7610(Context::mainnet().with_db(Database::new(&parent)));
        context.build_mainnet_with_inspector(NoOpInspector).inspect_one_tx(create(""))
    };
    assert!(collided(&inspect().unwrap()));
    store.commit(Block::new(1).put([&layout::account_key(address)[..], &[0]].concat(), "no slot")).unwrap();
    assert!(matches!(inspect(), Err(EVMError::Database(evm::Error::Layout { .. }))));
}

#[test]
fn without_the_check_commits_and_bundles_still_agree() {
    let address = SENDER.create(0);
    // Reads slot 2, stores 7 in slot 1, and deploys no code.
    let no_code = "600254506007600155";
    let clears_slot_2 = call(address, 0, &[2, 0]);
    let cases = [
        (SHANGHAI, cell_init(), vec![(1, 7)]),
        (SHANGHAI, no_code.to_owned(), vec![(1, 7), (2, 2)]),
        // A contract's nonce was then zero.
        (HOMESTEAD, cell_init(), vec![(1, 7), (2, 2)]),
    ];
    for (spec, init_code, expected) in cases {
        let store = chain_with_storage_at(address, 1);
        commit_both_ways!(store, |db| run(db, spec, 1, &[create(&init_code), clears_slot_2.clone()]));
        assert_eq!(slots(&store.snapshot(), address), expected, "{spec:?} {init_code}");
    }
}

/// Changes an account outside the EVM, as a chain's upgrade does.
fn set_account(db: &mut (impl revm::Database + DatabaseCommit), address: Address, nonce: u64, code: Bytecode) {
    let mut account = Account::from(db.basic(address).unwrap().unwrap());
    db.storage(address, U256::from(2)).unwrap();
    account.info = account.info.clone().with_nonce(nonce).with_code(code);
    db.commit([(address, account.with_touched_mark())].into_iter().collect());
}

#[test]
fn new_code_keeps_the_storage_unless_the_account_becomes_a_new_contract() {
    let address = Address::repeat_byte(0xaa);
    let code = Bytecode::new_legacy(vec![0].into());
    let cases = [
        (0, 0, code.clone(), true),
        (1, 1, code.clone(), true),
        (0, 1, Bytecode::new(), true),
        (0, 1, Bytecode::new_eip7702(FACTORY), true),
        (0, 1, code, false),
    ];
    for (nonce_before, nonce, code, keeps_storage) in cases {
        let account = json!({"balance": 1, "nonce": nonce_before, "storage": {"02": "02"}});
        let store = chain(tiny(), json!({address.to_string(): account}));
        commit_both_ways!(store, |db| set_account(db, address, nonce, code.clone()));
        assert_eq!(!slots(&store.snapshot(), address).is_empty(), keeps_storage, "{nonce_before} {nonce} {code:?}");
    }
}
