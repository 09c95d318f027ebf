//! A minimal chain: it executes transfers, commits them, proves a balance and reorganises.
//!
//! Run it with `cargo run --example chain`.

use std::error::Error;

use colestore::evm::revm::context::{BlockEnv, ContextTr as _, TxEnv};
use colestore::evm::revm::primitives::{Address, U256};
use colestore::evm::revm::{Context, Database as _, ExecuteCommitEvm, MainBuilder, MainContext};
use colestore::{Block, Snapshot, Store, evm};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const ALICE: Address = Address::repeat_byte(0xaa);
const BOB: Address = Address::repeat_byte(0xbb);
const CAROL: Address = Address::repeat_byte(0xcc);

/// Executes transfers on `parent`, and returns the block that they write.
fn execute(parent: &Snapshot, transfers: &[(Address, Address, u64)]) -> Result<Block> {
    let height = parent.height().map_or(0, |height| height + 1);
    let mut db = evm::Database::new(parent);
    let block = BlockEnv { number: U256::from(height), ..BlockEnv::default() };
    let mut vm = evm::with_eip7610(Context::mainnet().with_db(&mut db).with_block(block)).build_mainnet();
    for &(from, to, wei) in transfers {
        // A real chain takes the sender and the nonce from a signed transaction.
        let nonce = vm.db_mut().basic(from)?.map_or(0, |account| account.nonce);
        vm.transact_commit(TxEnv::builder().caller(from).nonce(nonce).to(to).value(U256::from(wei)).build_fill())?;
    }
    Ok(db.into_block(height)?)
}

/// The node proves a balance, and a light client that knows only the digest checks it.
fn proven_balance(store: &Store, address: Address) -> Result<U256> {
    let state = store.snapshot();
    let proof = evm::prove_account(&state, address, None)?;
    let account = evm::verify_account(&proof, &state.digest(), address, None)?;
    Ok(account.map_or(U256::ZERO, |account| account.balance))
}

/// Runs the chain in a temporary directory.
pub fn main() -> Result<()> {
    let dir = tempfile::tempdir()?;
    let store = Store::open(dir.path())?;
    let genesis: evm::Genesis = format!(r#"{{"alloc": {{"{ALICE}": {{"balance": "1000"}}}}}}"#).parse()?;
    store.commit(genesis.block())?;

    // Consensus sees a proposal's digest first, and the block is committed once it has decided.
    let proposal = store.propose(&execute(&store.snapshot(), &[(ALICE, BOB, 100)])?)?;
    println!("block 1 is proposed with digest {}", proposal.digest());
    store.commit_proposal(proposal)?;

    store.commit(&execute(&store.snapshot(), &[(BOB, CAROL, 30), (ALICE, CAROL, 5)])?)?;
    let balance = proven_balance(&store, CAROL)?;
    println!("after block 2, a proof shows that Carol has {balance} wei");
    assert_eq!(balance, U256::from(35));

    // Another block 2 wins. It is executed on block 1's state, and replaces ours in one atomic step.
    let rival = execute(&store.snapshot_at(1)?, &[(BOB, ALICE, 60)])?;
    let head = store.switch_fork(1, &[rival])?;
    let bob = proven_balance(&store, BOB)?;
    let carol = proven_balance(&store, CAROL)?;
    println!("after the reorganisation, the digest is {}; Bob has {bob} wei and Carol {carol}", head.digest);
    assert_eq!((bob, carol), (U256::from(40), U256::ZERO));
    Ok(())
}
