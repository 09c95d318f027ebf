//! The new items of the feature `evm`.

use std::convert::Infallible;
use std::fmt::Debug;

use colestore::evm::revm::Context;
use colestore::evm::revm::bytecode::Bytecode;
use colestore::evm::revm::context::{BlockEnv, CfgEnv, Journal, TxEnv};
use colestore::evm::revm::context_interface::{Block, Cfg, JournalTr, Transaction};
use colestore::evm::revm::database::{InMemoryDB, State};
use colestore::evm::revm::inspector::JournalExt;
use colestore::evm::revm::primitives::{Address, B256, U256};
use colestore::evm::revm::state::AccountInfo;
use colestore::evm::{self, ChainSettings, Database, Eip7610Journal, Error, Genesis, HasStorage, Result, revm};

use crate::Data;

#[test]
fn the_database_keeps_its_types() {
    fn with_any_lifetime<'a>(_: &'a ()) {
        let _: fn(&mut Database<'a>, Address, AccountInfo) = Database::set_account;
        implements!(Database<'a>: HasStorage);
    }
    with_any_lifetime(&());
}

#[test]
fn a_genesis_keeps_its_types() {
    let _: fn(&Genesis) -> &[String] = Genesis::warnings;
    let _: fn(&Genesis) -> Result<ChainSettings> = Genesis::settings;
    has_fields!(ChainSettings {
        chain_id: Option<u64>,
        gas_limit: Option<u64>,
        base_fee_per_gas: Option<u64>,
        timestamp: Option<u64>,
    });
    implements!(ChainSettings: Data + Copy + Eq + Default);
}

#[test]
fn the_check_for_storage_on_creation_keeps_its_types() {
    fn with_any<B: Block, T: Transaction, C: Cfg, DB: HasStorage, Chain>() {
        let _: fn(Context<B, T, C, DB, Journal<DB>, Chain>) -> Context<B, T, C, DB, Eip7610Journal<DB>, Chain> =
            evm::with_eip7610::<B, T, C, DB, Chain>;
        implements!(Eip7610Journal<DB>: JournalTr + JournalExt);
        implements!(&mut DB: HasStorage);
        implements!(Box<DB>: HasStorage);
        implements!(State<DB>: HasStorage);
    }
    with_any::<BlockEnv, TxEnv, CfgEnv, InMemoryDB, ()>();

    implements!(Eip7610Journal<InMemoryDB>: Debug + Send + Sync);
    implements!(Box<dyn HasStorage<Error = Error>>: HasStorage);
}

/// A program may implement `HasStorage`, so the trait cannot gain a method without a default.
#[test]
fn a_program_can_implement_has_storage() {
    struct EmptyState;

    impl revm::Database for EmptyState {
        type Error = Infallible;

        fn basic(&mut self, _: Address) -> Result<Option<AccountInfo>, Infallible> {
            Ok(None)
        }

        fn code_by_hash(&mut self, _: B256) -> Result<Bytecode, Infallible> {
            Ok(Bytecode::new())
        }

        fn storage(&mut self, _: Address, _: U256) -> Result<U256, Infallible> {
            Ok(U256::ZERO)
        }

        fn block_hash(&mut self, _: u64) -> Result<B256, Infallible> {
            Ok(B256::ZERO)
        }
    }

    impl HasStorage for EmptyState {
        fn has_storage(&mut self, _: Address) -> Result<bool, Infallible> {
            Ok(false)
        }
    }

    let mut state = EmptyState;
    assert_eq!(state.has_storage(Address::ZERO), Ok(false));
}

#[test]
fn errors_keep_their_variants() {
    let _: fn(u64) -> Error = Error::IncompleteState;
}
