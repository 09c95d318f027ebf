//! Stores, files and small chains for these tests.

use std::fs;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use colestore::evm::revm::context::{BlockEnv, CfgEnv, TxEnv};
use colestore::evm::revm::primitives::hardfork::SpecId;
use colestore::evm::revm::primitives::{Address, Bytes, TxKind, U256, hex};
use colestore::evm::revm::{self, Context, DatabaseCommit, ExecuteCommitEvm, MainBuilder, MainContext};
use colestore::evm::{Database, Genesis, layout};
use colestore::{Block, Options, Params, Snapshot, Store};
use colestore_runtime::SimDisk;
use serde_json::{Value, json};

use crate::common::chain::{params, with_eras};

pub const SENDER: Address = Address::repeat_byte(0x5e);

/// Groups so small that nearly every block seals one, and every second seal starts a merge.
pub fn tiny() -> Options {
    let mut params = Params::default();
    (params.group_size, params.size_ratio, params.merge_delay) = (2, 2, 1);
    Options::new().params(params).cache_bytes(4 << 20)
}

/// Eras of at most a few tiny groups, and directories in which fingerprints collide and buckets fill.
pub fn tiny_eras() -> Options {
    let mut params = with_eras(params(2, 2, 1), 8, 2);
    let eras = params.eras.as_mut().unwrap();
    eras.bucket_size = 2;
    eras.fingerprint_bits = 4;
    tiny().params(params)
}

pub fn in_memory(options: Options) -> Store {
    options.simulated(&SimDisk::new(1)).create("/store").unwrap()
}

/// The entries of a directory, in order.
pub fn entries(dir: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

pub fn read_json(path: &Path) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

/// A store whose block 0 holds `alloc` and a rich [`SENDER`].
pub fn chain(options: Options, mut alloc: Value) -> Store {
    alloc[SENDER.to_string()] = json!({"balance": "1000000"});
    let store = in_memory(options);
    store.commit(Genesis::from_str(&json!({"alloc": alloc}).to_string()).unwrap().block()).unwrap();
    store
}

/// An account's stored slots and their values.
pub fn slots(state: &Snapshot, address: Address) -> Vec<(u64, u64)> {
    let pairs = state.scan_prefix(layout::account_key(address)).map(Result::unwrap).filter(|(key, _)| key.len() > 21);
    pairs
        .map(|(key, value)| (U256::from_be_slice(&key[21..]).to(), layout::decode_slot(&value).unwrap().to()))
        .collect()
}

pub fn call(to: Address, wei: u64, words: &[u64]) -> TxEnv {
    let data: Vec<u8> = words.iter().flat_map(|word| U256::from(*word).to_be_bytes::<32>()).collect();
    TxEnv { kind: TxKind::Call(to), value: U256::from(wei), ..create(&hex::encode(data)) }
}

pub fn create(init_code: &str) -> TxEnv {
    let data = Bytes::from(hex::decode(init_code).unwrap());
    TxEnv { caller: SENDER, kind: TxKind::Create, data, gas_limit: 1_000_000, chain_id: None, ..TxEnv::default() }
}

/// Runs free transactions that must all succeed, and returns the last one's output.
pub fn run(db: &mut (impl revm::Database + DatabaseCommit), spec: SpecId, number: u64, all: &[TxEnv]) -> Bytes {
    let mut config = CfgEnv::new_with_spec(spec);
    config.disable_nonce_check = true;
    let block = BlockEnv { number: U256::from(number), beneficiary: SENDER, ..BlockEnv::default() };
    let mut vm = Context::mainnet().with_db(db).with_cfg(config).with_block(block).build_mainnet();
    all.iter().fold(Bytes::new(), |_, transaction| {
        let result = vm.transact_commit(transaction.clone()).unwrap();
        assert!(result.is_success(), "{result:?}");
        result.into_output().unwrap()
    })
}

/// The block that these transactions make on `parent`.
pub fn execute(parent: &Snapshot, spec: SpecId, transactions: &[TxEnv]) -> Block {
    let mut db = Database::new(parent);
    let height = parent.height().unwrap() + 1;
    run(&mut db, spec, height, transactions);
    db.into_block(height).unwrap()
}

/// Given no data, it destroys itself. Given two words, it stores the second in the slot that the first names.
pub const CELL: &str = "3660065733ff5b6020356000355500";

/// Init code that stores 7 in slot 1 and deploys [`CELL`].
pub fn cell_init() -> String {
    format!("60076001556e{CELL}600052600f6011f3")
}

/// Code that deploys a [`CELL`] with `CREATE2` and salt 0, unless it is there already.
pub fn factory_code() -> String {
    let init = cell_init();
    format!("7c{init}6000526000601d60036000f500")
}

/// Where that factory deploys.
pub fn cell_of(factory: Address) -> Address {
    factory.create2_from_code([0; 32], hex::decode(cell_init()).unwrap())
}
