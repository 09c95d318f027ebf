//! EIP-7610: creating a contract at an address that has storage is a collision, as it is at one with a nonce or code.
//!
//! revm 43 checks only the nonce and the code, since its `Database` trait cannot ask whether an account has storage.
//! [`HasStorage`] adds that question, and [`Eip7610Journal`] asks it.
//!
//! To create a contract, revm calls the journal's `load_account` for the new address, and then
//! `create_account_checkpoint`. Only the first can return a database error, so the question is asked there. revm calls
//! `load_account` for nothing else, so other operations cost no more than before.

use revm::Context;
use revm::bytecode::Bytecode;
use revm::context::{Journal, JournalEntry};
use revm::context_interface::context::{SStoreResult, SelfDestructResult, StateLoad};
use revm::context_interface::journaled_state::{
    AccountInfoLoad, AccountLoad, JournalCheckpoint, JournalLoadError, TransferError,
};
use revm::context_interface::{Block, Cfg, JournalTr, Transaction};
use revm::database::{InMemoryDB, State};
use revm::database_interface::bal::EvmDatabaseError;
use revm::inspector::JournalExt;
use revm::primitives::hardfork::SpecId;
use revm::primitives::{Address, AddressMap, AddressSet, B256, HashSet, Log, U256};
use revm::state::{Account, EvmState};

/// A revm database that can tell whether an account has storage.
pub trait HasStorage: revm::Database {
    /// Whether any slot of the account is not zero, after all that was committed to this database.
    fn has_storage(&mut self, address: Address) -> Result<bool, Self::Error>;
}

impl<DB: HasStorage + ?Sized> HasStorage for &mut DB {
    fn has_storage(&mut self, address: Address) -> Result<bool, Self::Error> {
        (**self).has_storage(address)
    }
}

impl<DB: HasStorage + ?Sized> HasStorage for Box<DB> {
    fn has_storage(&mut self, address: Address) -> Result<bool, Self::Error> {
        (**self).has_storage(address)
    }
}

impl<DB: HasStorage> HasStorage for State<DB> {
    fn has_storage(&mut self, address: Address) -> Result<bool, Self::Error> {
        let cached = self.load_cache_account(address).map_err(EvmDatabaseError::Database)?;
        let Some(account) = &cached.account else { return Ok(false) };
        if account.storage.values().any(|value| !value.is_zero()) {
            return Ok(true);
        }
        // Not `is_storage_known`: revm assumes that an account without a nonce or code has no storage.
        if cached.status.was_destroyed() {
            return Ok(false);
        }
        self.database.has_storage(address).map_err(EvmDatabaseError::Database)
    }
}

impl HasStorage for InMemoryDB {
    fn has_storage(&mut self, address: Address) -> Result<bool, Self::Error> {
        let account = self.cache.accounts.get(&address);
        Ok(account.is_some_and(|account| account.storage.values().any(|value| !value.is_zero())))
    }
}

/// Makes a revm context follow EIP-7610. Call it after `with_db`, which would put revm's own journal back.
///
/// The rule holds in every fork, back to Frontier.
pub fn with_eip7610<BLOCK: Block, TX: Transaction, CFG: Cfg, DB: HasStorage, CHAIN>(
    context: Context<BLOCK, TX, CFG, DB, Journal<DB>, CHAIN>,
) -> Context<BLOCK, TX, CFG, DB, Eip7610Journal<DB>, CHAIN> {
    let Context { block, tx, cfg, journaled_state, chain, local, error } = context;
    let journaled_state = Eip7610Journal { inner: journaled_state, with_storage: None };
    Context { block, tx, cfg, journaled_state, chain, local, error }
}

/// revm's journal, except that it refuses to create a contract over storage. [`with_eip7610`] installs it.
#[derive(Debug)]
pub struct Eip7610Journal<DB> {
    inner: Journal<DB>,
    /// The address that `load_account` saw last, if it has storage but neither a nonce nor code.
    with_storage: Option<Address>,
}

impl<DB: HasStorage> Eip7610Journal<DB> {
    /// Whether a loaded account has storage, but neither a nonce nor code.
    fn has_only_storage(&mut self, address: Address) -> Result<bool, DB::Error> {
        let (database, state) = self.inner.db_and_state_mut();
        let Some(account) = state.get(&address).filter(|account| account.info.has_no_code_and_nonce()) else {
            return Ok(false);
        };
        if account.storage.values().any(|slot| !slot.present_value.is_zero()) {
            Ok(true)
        } else if account.is_loaded_as_not_existing() || account.is_selfdestructed() {
            Ok(false)
        } else {
            database.has_storage(address)
        }
    }
}

/// Defines methods that call the same method of revm's journal.
macro_rules! forward {
    ($(fn $name:ident(&self) -> $result:ty;)*) => {
        $(#[inline] fn $name(&self) -> $result { JournalTr::$name(&self.inner) })*
    };
    ($(fn $name:ident(&mut self $(, $argument:ident: $type:ty)*) $(-> $result:ty)?;)*) => {
        $(#[inline] fn $name(&mut self $(, $argument: $type)*) $(-> $result)? {
            JournalTr::$name(&mut self.inner $(, $argument)*)
        })*
    };
}

type Loaded<T, DB> = Result<StateLoad<T>, <DB as revm::Database>::Error>;
type LoadedUnlessCold<T, DB> = Result<StateLoad<T>, JournalLoadError<<DB as revm::Database>::Error>>;

impl<DB: HasStorage> JournalTr for Eip7610Journal<DB> {
    type Database = DB;
    type State = EvmState;
    type JournaledAccount<'a>
        = <Journal<DB> as JournalTr>::JournaledAccount<'a>
    where
        DB: 'a;

    fn new(database: DB) -> Self {
        Self { inner: Journal::new(database), with_storage: None }
    }

    fn load_account(&mut self, address: Address) -> Loaded<&Account, DB> {
        let is_cold = JournalTr::load_account(&mut self.inner, address)?.is_cold;
        self.with_storage = self.has_only_storage(address)?.then_some(address);
        Ok(StateLoad::new(&self.inner.evm_state()[&address], is_cold))
    }

    fn create_account_checkpoint(
        &mut self,
        caller: Address,
        address: Address,
        balance: U256,
        spec: SpecId,
    ) -> Result<JournalCheckpoint, TransferError> {
        if self.with_storage.take() == Some(address) {
            return Err(TransferError::CreateCollision);
        }
        JournalTr::create_account_checkpoint(&mut self.inner, caller, address, balance, spec)
    }

    forward! {
        fn db_and_state(&self) -> (&DB, &EvmState);
        fn depth(&self) -> usize;
        fn logs(&self) -> &[Log];
        fn precompile_addresses(&self) -> &AddressSet;
    }

    forward! {
        fn balance_incr(&mut self, address: Address, balance: U256) -> Result<(), DB::Error>;
        fn checkpoint(&mut self) -> JournalCheckpoint;
        fn checkpoint_commit(&mut self);
        fn checkpoint_revert(&mut self, checkpoint: JournalCheckpoint);
        fn commit_tx(&mut self);
        fn db_and_state_mut(&mut self) -> (&mut DB, &mut EvmState);
        fn discard_tx(&mut self);
        fn finalize(&mut self) -> EvmState;
        fn load_account_delegated(&mut self, address: Address) -> Loaded<AccountLoad, DB>;
        fn load_account_info_skip_cold_load(&mut self, address: Address, load_code: bool, skip_cold: bool)
            -> Result<AccountInfoLoad<'_>, JournalLoadError<DB::Error>>;
        fn load_account_mut_optional_code(&mut self, address: Address, load_code: bool)
            -> Loaded<Self::JournaledAccount<'_>, DB>;
        fn load_account_mut_skip_cold_load(&mut self, address: Address, skip_cold: bool)
            -> LoadedUnlessCold<Self::JournaledAccount<'_>, DB>;
        fn load_account_with_code(&mut self, address: Address) -> Loaded<&Account, DB>;
        fn log(&mut self, log: Log);
        fn selfdestruct(&mut self, address: Address, target: Address, skip_cold: bool)
            -> LoadedUnlessCold<SelfDestructResult, DB>;
        fn set_code_with_hash(&mut self, address: Address, code: Bytecode, hash: B256);
        fn set_eip7708_config(&mut self, disabled: bool, delayed_clear_disabled: bool);
        fn set_spec_id(&mut self, spec: SpecId);
        fn sload_skip_cold_load(&mut self, address: Address, slot: U256, skip_cold: bool) -> LoadedUnlessCold<U256, DB>;
        fn sstore_skip_cold_load(&mut self, address: Address, slot: U256, value: U256, skip_cold: bool)
            -> LoadedUnlessCold<SStoreResult, DB>;
        fn take_logs(&mut self) -> Vec<Log>;
        fn tload(&mut self, address: Address, slot: U256) -> U256;
        fn touch_account(&mut self, address: Address);
        fn transfer(&mut self, from: Address, to: Address, balance: U256) -> Result<Option<TransferError>, DB::Error>;
        fn transfer_loaded(&mut self, from: Address, to: Address, balance: U256) -> Option<TransferError>;
        fn tstore(&mut self, address: Address, slot: U256, value: U256);
        fn warm_access_list(&mut self, access_list: AddressMap<HashSet<U256>>);
        fn warm_coinbase_account(&mut self, address: Address);
        fn warm_precompiles(&mut self, addresses: &AddressSet);
    }

    #[allow(deprecated, reason = "the trait still requires it")]
    fn caller_accounting_journal_entry(&mut self, address: Address, old_balance: U256, bump_nonce: bool) {
        JournalTr::caller_accounting_journal_entry(&mut self.inner, address, old_balance, bump_nonce);
    }

    #[allow(deprecated, reason = "the trait still requires it")]
    fn nonce_bump_journal_entry(&mut self, address: Address) {
        JournalTr::nonce_bump_journal_entry(&mut self.inner, address);
    }
}

/// Lets inspectors run on this journal.
impl<DB: HasStorage> JournalExt for Eip7610Journal<DB> {
    fn journal(&self) -> &[JournalEntry] {
        self.inner.journal()
    }
}
