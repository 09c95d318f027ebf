//! Ethereum execution on colestore, with [`revm`].
//!
//! A [`Database`] lets revm read one block's state, gathers what the transactions change, and turns that into the next
//! [`Block`](crate::Block). [`layout`] says where accounts, slots and code are kept. `docs/evm.md` is the guide.
//!
//! ```
//! use colestore::evm::revm::context::TxEnv;
//! use colestore::evm::revm::primitives::{Address, U256};
//! use colestore::evm::revm::{Context, ExecuteCommitEvm, MainBuilder, MainContext};
//! use colestore::{Store, evm};
//!
//! # let dir = tempfile::tempdir()?;
//! let alice = Address::repeat_byte(0xaa);
//! let bob = Address::repeat_byte(0xbb);
//! let store = Store::open(dir.path())?;
//! let genesis: evm::Genesis = format!(r#"{{"alloc": {{"{alice}": {{"balance": "100"}}}}}}"#).parse()?;
//! store.commit(genesis.block())?;
//!
//! let parent = store.snapshot();
//! let mut db = evm::Database::new(&parent);
//! let transfer = TxEnv::builder().caller(alice).to(bob).value(U256::from(30)).build_fill();
//! evm::with_eip7610(Context::mainnet().with_db(&mut db)).build_mainnet().transact_commit(transfer)?;
//! let digest = store.commit(&db.into_block(1)?)?.digest;
//!
//! let proof = evm::prove_account(&store.snapshot(), bob, None)?;
//! assert_eq!(evm::verify_account(&proof, &digest, bob, None)?.unwrap().balance, U256::from(30));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Compatibility
//!
//! revm's types are part of this module's API, so name them through [`colestore::evm::revm`](revm). The module stays on
//! revm 43. The stored layout does not depend on that version.

#[doc(hidden)]
pub use colestore_ethtest as harness;
#[doc(inline)]
pub use colestore_evm::{
    ChainSettings, CodeCache, Database, Eip7610Journal, Error, Genesis, HasStorage, Result, layout, prove_account,
    prove_slot, state_root, verify_account, verify_slot, with_eip7610,
};
pub use revm;

/// Runs the guide's examples as tests.
#[cfg(doctest)]
#[doc = include_str!("../docs/evm.md")]
struct Guide;
