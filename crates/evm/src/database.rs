//! revm's view of the store: one block's state, with the next block's changes laid over it.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use revm::bytecode::Bytecode;
use revm::context_interface::transaction::{AccessListItemTr, Transaction};
use revm::database::BundleState;
use revm::primitives::{Address, AddressMap, B256, B256Map, Bytes, KECCAK_EMPTY, U256};
use revm::state::AccountInfo;
use revm::{DatabaseCommit, DatabaseRef};

use super::changes::Changes;
use super::eip7610::HasStorage;
use super::layout::{self, Account};
use super::source::Source;
use super::{CodeCache, Error, Result};
use colestore_engine::{Block, Height, Snapshot};

/// A revm database over a snapshot or a proposal, which it never changes.
///
/// Commit each transaction to it before the next runs, as `transact_commit` does. It keeps those changes in memory
/// until [`into_block`](Self::into_block) makes a block of them; drop it to discard them, as after an `eth_call`.
pub struct Database<'a> {
    source: &'a dyn Source,
    /// Whether `source` is known not to be a partly loaded state dump.
    is_complete: AtomicBool,
    code_cache: Option<&'a CodeCache>,
    accounts: AddressMap<Changes>,
    /// The code that this block has run or deployed.
    code: B256Map<Bytecode>,
    /// The numbers and hashes given to `set_block_hash`, by their key in the store. A later call replaces an earlier one.
    block_hashes: BTreeMap<[u8; 2], (u64, B256)>,
}

impl<'a> Database<'a> {
    /// Executes on `parent`: the newest block, a past one, or a [`Proposal`](colestore_engine::Proposal).
    pub fn new(parent: &'a Snapshot) -> Self {
        Self::over(parent)
    }

    #[doc(hidden)]
    pub fn over(source: &'a dyn Source) -> Self {
        Self {
            source,
            is_complete: AtomicBool::new(false),
            code_cache: None,
            accounts: AddressMap::default(),
            code: B256Map::default(),
            block_hashes: BTreeMap::new(),
        }
    }

    /// Takes analysed code from `cache`, and leaves there what it has to load.
    pub fn with_code_cache(self, cache: &'a CodeCache) -> Self {
        Self { code_cache: Some(cache), ..self }
    }

    /// Starts to read the accounts and slots that these transactions name, and returns without waiting for the disk.
    ///
    /// Those are each one's sender, recipient and access list. Call it before you execute them, so that the store reads
    /// many at a time. Like [`Snapshot::prefetch`], it is only a hint, and changes no result.
    pub fn prefetch(&self, transactions: impl IntoIterator<Item = impl Transaction>) {
        self.source.expect_reads(&mut transactions.into_iter().flat_map(|transaction| keys_named_by(&transaction)));
    }

    /// Records a block's hash for `BLOCKHASH`. Call it with the parent's number and hash before executing each block.
    ///
    /// The last 256 are part of the state, so the digest covers them, and they survive pruning and snapshots.
    pub fn set_block_hash(&mut self, number: u64, hash: B256) {
        self.block_hashes.insert(layout::block_hash_key(number), (number, hash));
    }

    /// Sets an account's nonce, balance and code outside any transaction, as for a reward or a first state.
    ///
    /// The account exists afterwards, even if it is empty. New code goes in `info.code`, and its hash is worked out
    /// here; without that, `info.code_hash` must name code that the state has. The storage stays, unless an account
    /// with neither a nonce nor code gets both, which makes it a new contract.
    pub fn set_account(&mut self, address: Address, info: AccountInfo) {
        let mut account = Account::of(&info);
        if let Some(code) = info.code.filter(|code| !code.is_empty()) {
            account.code_hash = code.hash_slow();
            self.code.insert(account.code_hash, code);
        }
        self.accounts.entry(address).or_default().set(account, std::iter::empty());
    }

    /// Takes the result of an executor that ran on revm's own `State`, in place of a commit for each transaction.
    /// Both ways give the same block.
    ///
    /// The bundle must come from a `State` that was made for this block. One that ran earlier blocks goes on reporting
    /// the accounts that those destroyed.
    pub fn apply_bundle(&mut self, bundle: &BundleState) -> Result<()> {
        for (&address, account) in &bundle.state {
            let Some(info) = &account.info else {
                self.accounts.entry(address).or_default().remove();
                continue;
            };
            let after = Account::of(info);
            if after.has_code() && account.is_contract_changed() {
                let code = info.code.as_ref().or(bundle.contracts.get(&after.code_hash));
                let code = code.map_or_else(|| self.code_by_hash_ref(after.code_hash), |code| Ok(code.clone()))?;
                self.code.insert(after.code_hash, code);
            }
            let changes = self.accounts.entry(address).or_default();
            if account.was_destroyed() {
                changes.wipe();
            }
            changes.set(after, account.storage.iter().map(|(slot, value)| (*slot, value.present_value)));
        }
        Ok(())
    }

    /// The block that turns the parent's state into the present one. It writes only keys whose values differ.
    ///
    /// The storage of a destroyed or re-created contract is deleted slot by slot, so a slot's proof stands alone.
    pub fn into_block(mut self, height: Height) -> Result<Block> {
        self.require_complete()?;
        let mut block = Block::new(height);
        let mut scratch = Vec::new();
        let mut deployed = Vec::new();
        for (address, mut changes) in std::mem::take(&mut self.accounts) {
            changes.settle_storage(address, self.source, |hash| Ok(self.code_by_hash_ref(hash)?.is_eip7702()))?;
            deployed.extend(changes.write(address, self.source, &mut scratch, &mut block)?);
        }
        deployed.sort_unstable();
        deployed.dedup();
        for hash in deployed {
            // Only the store knows whether it has the code: the cache also holds code from other branches.
            let key = layout::code_key(hash);
            if self.source.value(&key)?.is_none() {
                block.put(key, self.code.get(&hash).ok_or(Error::MissingCode(hash))?.original_byte_slice());
            }
        }
        for (key, (number, hash)) in self.block_hashes {
            if self.source.block_hash(number)? != Some((number, hash)) {
                block.put(key, layout::encode_block_hash(number, hash));
            }
        }
        block.validate()?;
        Ok(block)
    }

    #[inline]
    fn require_complete(&self) -> Result<()> {
        if !self.is_complete.load(Relaxed) {
            self.source.require_complete()?;
            self.is_complete.store(true, Relaxed);
        }
        Ok(())
    }

    fn load_code(&self, hash: B256) -> Result<Bytecode> {
        if hash == KECCAK_EMPTY || hash.is_zero() {
            return Ok(Bytecode::new());
        }
        if let Some(code) = self.code_cache.and_then(|cache| cache.get(hash)) {
            return Ok(code);
        }
        let stored = self.source.value(&layout::code_key(hash))?.ok_or(Error::MissingCode(hash))?;
        // A copy, so that cached code holds on to none of the store's pages.
        let code = analyse(Bytes::copy_from_slice(&stored));
        if let Some(cache) = self.code_cache {
            cache.insert(hash, &code);
        }
        Ok(code)
    }
}

/// The keys of a transaction's sender, its recipient, and the accounts and slots in its access list.
fn keys_named_by(transaction: &impl Transaction) -> Vec<Vec<u8>> {
    let account = |address: Address| layout::account_key(address).to_vec();
    let mut keys = vec![account(transaction.caller())];
    keys.extend(transaction.kind().to().copied().map(account));
    for item in transaction.access_list().into_iter().flatten() {
        let address = *item.address();
        keys.push(account(address));
        keys.extend(item.storage_slots().map(|slot| layout::slot_key(address, U256::from_be_bytes(slot.0)).to_vec()));
    }
    keys
}

/// Prepares stored code for revm. Code from before EIP-3541 may start like an EIP-7702 delegation without being one.
pub fn analyse(code: Bytes) -> Bytecode {
    Bytecode::new_raw_checked(code.clone()).unwrap_or_else(|_| Bytecode::new_legacy(code))
}

impl revm::Database for Database<'_> {
    type Error = Error;

    fn basic(&mut self, address: Address) -> Result<Option<AccountInfo>> {
        self.require_complete()?;
        let changes = self.accounts.entry(address).or_default();
        let account = changes.account().map_or_else(|| changes.before(address, self.source), Ok)?;
        Ok(account.map(Account::info))
    }

    fn code_by_hash(&mut self, hash: B256) -> Result<Bytecode> {
        if let Some(code) = self.code.get(&hash) {
            return Ok(code.clone());
        }
        let code = self.load_code(hash)?;
        self.code.insert(hash, code.clone());
        Ok(code)
    }

    fn storage(&mut self, address: Address, slot: U256) -> Result<U256> {
        self.accounts.entry(address).or_default().load_slot(address, slot, self.source)
    }

    fn block_hash(&mut self, number: u64) -> Result<B256> {
        self.block_hash_ref(number)
    }
}

impl HasStorage for Database<'_> {
    fn has_storage(&mut self, address: Address) -> Result<bool> {
        self.accounts.entry(address).or_default().has_storage(address, self.source)
    }
}

impl DatabaseRef for Database<'_> {
    type Error = Error;

    fn basic_ref(&self, address: Address) -> Result<Option<AccountInfo>> {
        self.require_complete()?;
        let known = self.accounts.get(&address).and_then(Changes::account);
        Ok(known.map_or_else(|| self.source.account(address), Ok)?.map(Account::info))
    }

    fn code_by_hash_ref(&self, hash: B256) -> Result<Bytecode> {
        self.code.get(&hash).map_or_else(|| self.load_code(hash), |code| Ok(code.clone()))
    }

    fn storage_ref(&self, address: Address, slot: U256) -> Result<U256> {
        let known = self.accounts.get(&address).and_then(|changes| changes.slot(slot));
        known.map_or_else(|| self.source.slot(address, slot), Ok)
    }

    fn block_hash_ref(&self, number: u64) -> Result<B256> {
        let recorded = match self.block_hashes.get(&layout::block_hash_key(number)) {
            Some(recorded) => Some(*recorded),
            None => self.source.block_hash(number)?,
        };
        recorded.filter(|(held, _)| *held == number).map(|(_, hash)| hash).ok_or(Error::MissingBlockHash(number))
    }
}

impl DatabaseCommit for Database<'_> {
    fn commit(&mut self, state: AddressMap<revm::state::Account>) {
        for (address, account) in state.into_iter().filter(|(_, account)| account.is_touched()) {
            let changes = self.accounts.entry(address).or_default();
            // This is EIP-161's rule. Under earlier forks revm reports an empty account as created or as untouched.
            if account.is_selfdestructed() || (account.is_empty() && !account.is_created()) {
                changes.remove();
                continue;
            }
            if account.is_created() {
                changes.mark_created();
            }
            let after = Account::of(&account.info);
            let same_code = changes.account().flatten().is_some_and(|known| known.code_hash == after.code_hash);
            changes.set(after, account.storage.iter().map(|(slot, value)| (*slot, value.present_value)));
            if let Some(code) = account.info.code.filter(|code| !same_code && !code.is_empty()) {
                self.code.insert(after.code_hash, code);
            }
        }
    }
}

impl fmt::Debug for Database<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Database").field("accounts", &self.accounts.len()).finish_non_exhaustive()
    }
}
