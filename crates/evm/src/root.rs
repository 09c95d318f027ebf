//! Recomputes Ethereum's Merkle Patricia state root from the store's keys, in order and in bounded memory.
//!
//! An account's slots follow it, so only one storage trie is being built at a time.

use colestore_engine::{Block, Snapshot};
use colestore_text::Sorter;
use revm::primitives::alloy_primitives::U512;
use revm::primitives::{Address, B256, U256, keccak256};

use super::error::sort_error;
use super::layout::{self, ACCOUNTS, Account, CODE};
use super::source::Source;
use super::trie::Trie;
use super::{Error, Result};

/// The state root that an Ethereum node would compute for this state. It is not the store's digest.
///
/// This scans every account, slot and contract, and fails if any code is missing or does not match its hash. A state
/// of more than about 400,000 accounts is sorted in a temporary file under `TMPDIR`.
pub fn state_root(snapshot: &Snapshot) -> Result<B256> {
    Ok(summarise(snapshot)?.root)
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Summary {
    pub root: B256,
    pub accounts: u64,
    /// The sum of all balances. It is wider than one, since test networks give several accounts the maximum.
    pub balance: U512,
}

impl Summary {
    pub(super) fn count(&mut self, account: &Account) {
        self.accounts += 1;
        self.balance += U512::from(account.balance);
    }
}

/// A leaf of a trie, as the scan finds it. An account comes after its slots.
pub(super) enum Leaf {
    Slot { hashed_address: B256, slot: U256, value: U256 },
    Account { hashed_address: B256, address: Address, account: Account, storage_root: B256 },
}

type VisitLeaf<'a> = dyn FnMut(Leaf) -> Result<()> + 'a;

pub fn summarise(source: &dyn Source) -> Result<Summary> {
    summarise_and_visit(source, &mut |_| Ok(()))
}

pub(super) fn summarise_and_visit(source: &dyn Source, visit: &mut VisitLeaf<'_>) -> Result<Summary> {
    let mut builder = RootBuilder::new(visit);
    source.visit(&[ACCOUNTS], &mut |key, value| builder.add_state(key, value))?;
    source.visit(&[CODE], &mut |key, value| builder.add_code(key, value))?;
    builder.finish()
}

/// Summarises a block that holds a whole state, with each account followed by its slots.
pub(super) fn summarise_block(block: &Block) -> Result<Summary> {
    let visit = &mut |_| Ok(());
    let mut builder = RootBuilder::new(visit);
    block.writes().try_for_each(|(key, value)| match key[0] {
        ACCOUNTS => builder.add_state(key, value.unwrap_or_default()),
        _ => builder.add_code(key, value.unwrap_or_default()),
    })?;
    builder.finish()
}

/// The last byte of a record in `RootBuilder::code_hashes`. Stored code sorts before the accounts that use it.
const STORED: u8 = 0;
const USED: u8 = 1;

struct RootBuilder<'a, 'v> {
    visit: &'a mut VisitLeaf<'v>,
    summary: Summary,
    accounts: Trie,
    current: Option<CurrentAccount>,
    /// The slots of `current`.
    slots: Trie,
    /// The hash of all code that is stored or used, followed by `STORED` or `USED`.
    code_hashes: Sorter,
}

/// The account whose slots are arriving.
struct CurrentAccount {
    address: Address,
    hashed_address: B256,
    account: Account,
}

impl<'a, 'v> RootBuilder<'a, 'v> {
    fn new(visit: &'a mut VisitLeaf<'v>) -> Self {
        Self {
            visit,
            summary: Summary::default(),
            accounts: Trie::default(),
            current: None,
            slots: Trie::default(),
            code_hashes: Sorter::default(),
        }
    }

    fn add_state(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        if key == layout::INCOMPLETE_KEY {
            return Err(layout::incomplete_error(value));
        }
        let (address, slot) = layout::split_key(key)?;
        let Some(slot) = slot else {
            let account = layout::account_at(key, value)?;
            self.finish_account()?;
            self.current = Some(CurrentAccount { address, hashed_address: keccak256(address), account });
            return Ok(());
        };
        let Some(current) = self.current.as_ref().filter(|current| current.address == address) else {
            return Err(Error::layout(key, "it is a slot of an account that does not exist"));
        };
        let value = layout::slot_at(key, value)?;
        self.slots.add_slot(slot, value)?;
        (self.visit)(Leaf::Slot { hashed_address: current.hashed_address, slot, value })
    }

    fn add_code(&mut self, key: &[u8], code: &[u8]) -> Result<()> {
        let hash = keccak256(code);
        if key != layout::code_key(hash) {
            return Err(Error::layout(key, "its value is not the code with that hash"));
        }
        self.note_code(hash, STORED)
    }

    fn note_code(&mut self, hash: B256, kind: u8) -> Result<()> {
        self.code_hashes.push(&[hash.as_slice(), &[kind]].concat(), &[]).map_err(sort_error)
    }

    fn finish_account(&mut self) -> Result<()> {
        let Some(CurrentAccount { address, hashed_address, account }) = self.current.take() else { return Ok(()) };
        let storage_root = self.slots.take_root()?;
        self.accounts.add_account(hashed_address, &account, storage_root)?;
        self.summary.count(&account);
        if account.has_code() {
            self.note_code(account.code_hash, USED)?;
        }
        (self.visit)(Leaf::Account { hashed_address, address, account, storage_root })
    }

    fn finish(mut self) -> Result<Summary> {
        self.finish_account()?;
        let mut code_hashes = self.code_hashes.finish().map_err(sort_error)?;
        let mut last_stored = None;
        while let Some((record, _)) = code_hashes.next_record().map_err(sort_error)? {
            let hash = B256::from_slice(&record[..32]);
            if record[32] == STORED {
                last_stored = Some(hash);
            } else if last_stored != Some(hash) {
                return Err(Error::MissingCode(hash));
            }
        }
        Ok(Summary { root: self.accounts.take_root()?, ..self.summary })
    }
}
