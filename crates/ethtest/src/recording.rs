//! A mainnet block recorded with the part of the state that it touches.

use std::collections::BTreeMap;
use std::path::Path;

use revm::database::InMemoryDB;
use revm::primitives::{B256, U256, keccak256};

use super::execute::execute_on;
use super::fault::expect;
use super::state::State;
use super::{EthBlock, Fault, Fork, Receipts};
use colestore_engine::{Block, Height, Snapshot, Store};
use colestore_evm::alloc::Code;
use colestore_evm::database::analyse;
use colestore_evm::json::{self, Json};
use colestore_evm::source::Source;
use colestore_evm::{CodeCache, Result, layout, scalar};

/// A directory with `block.json`, `pre_state.json` and, where needed, `bytecodes.json` and `block_hashes.json`.
pub struct Recording {
    /// The block.
    pub block: EthBlock,
    hash: B256,
    pre_state: State,
    block_hashes: BTreeMap<u64, B256>,
}

impl Recording {
    /// Reads the directory.
    pub fn read(dir: &Path) -> Result<Self> {
        let (block, hash) = json::read(&dir.join("block.json"), |json| {
            // A node's whole reply will do, too.
            let fields = json.fields()?;
            let fields = fields.optional("result", Json::fields)?.unwrap_or(fields);
            match EthBlock::from_rpc(&fields)? {
                block if block.number() == 0 => Err(fields.require("number")?.error("block 0 is not executed")),
                block => Ok((block, fields.require("hash")?.fixed()?)),
            }
        })?;
        let code = read_optional(&dir.join("bytecodes.json"), bytecodes)?;
        let pre_state = json::read(&dir.join("pre_state.json"), |json| State::parse(json, code))?;
        let mut block_hashes = read_optional(&dir.join("block_hashes.json"), block_hashes)?;
        block_hashes.retain(|number, _| (block.number().saturating_sub(256)..block.number()).contains(number));
        Ok(Self { block, hash, pre_state, block_hashes })
    }

    /// The rules that mainnet had at this block.
    pub fn fork(&self) -> Result<Fork, Fault> {
        Fork::of_mainnet(self.block.number(), self.block.header.timestamp).map_err(|cause| Fault::Skipped(cause.into()))
    }

    /// The block that writes the pre-state at `height`.
    pub fn pre_state(&self, height: Height) -> Result<Block> {
        let mut block = self.pre_state.block(height)?;
        for (&number, &hash) in &self.block_hashes {
            block.put(layout::block_hash_key(number), layout::encode_block_hash(number, hash));
        }
        Ok(block)
    }

    /// The pre-state in revm's own database, with its code analysed.
    pub fn pre_state_in_memory(&self) -> InMemoryDB {
        let mut db = InMemoryDB::default();
        for (&address, (account, slots)) in &self.pre_state.accounts {
            let mut info = account.info();
            info.code = self.pre_state.code.get(&account.code_hash).cloned().map(analyse);
            db.insert_account_info(address, info);
            db.cache.accounts.entry(address).or_default().storage.extend(slots);
        }
        let parent = (self.block.number() - 1, self.block.header.parent_hash);
        let hashes = self.block_hashes.iter().map(|(number, hash)| (*number, *hash)).chain([parent]);
        db.cache.block_hashes.extend(hashes.map(|(number, hash)| (U256::from(number), hash)));
        db
    }

    /// Executes the block on `store`, whose newest block holds the pre-state, and commits it.
    pub fn commit(&self, store: &Store, code: &CodeCache) -> Result<Receipts, Fault> {
        let (mut writes, receipts) = execute_on(&store.snapshot(), code, self.fork()?, &self.block)?;
        store.commit(writes.set_metadata(self.hash))?;
        Ok(receipts)
    }

    /// Loads the pre-state into an empty store, commits the block, and checks it against its header.
    pub fn replay(&self, store: &Store, code: &CodeCache) -> Result<(), Fault> {
        let fork = self.fork()?;
        store.commit(&self.pre_state(self.block.number() - 1)?)?;
        self.commit(store, code)?.check(fork, &self.block)
    }

    /// Whether `next` is this block's child.
    pub fn is_parent_of(&self, next: &Self) -> bool {
        next.block.header.parent_hash == self.hash
    }

    /// Compares the state after [`Self::replay`] with the child's pre-state. Returns how many keys both know.
    pub fn agrees_with(&self, after: &Snapshot, next: &Self) -> Result<u64, Fault> {
        let written =
            |key: &[u8]| Ok::<_, Fault>(after.history(key, self.block.number()..)?.next().transpose()?.is_some());
        let mut compared = 0;
        for (&address, (account, slots)) in &next.pre_state.accounts {
            let recorded = self.pre_state.accounts.get(&address);
            // A withdrawal's recipient may exist without being recorded.
            let paid = self.block.withdrawals.iter().any(|(to, _)| *to == address);
            if recorded.is_some() || (!paid && written(&layout::account_key(address))?) {
                let found = after.account(address)?.unwrap_or(layout::Account::of(&Default::default()));
                expect(&format!("the nonce of {address:#x}"), found.nonce, account.nonce)?;
                expect(&format!("the code hash of {address:#x}"), found.code_hash, account.code_hash)?;
                // The recording does not say who mined the uncles, so any balance may lack a reward.
                if self.block.uncles.is_empty() {
                    expect(&format!("the balance of {address:#x}"), found.balance, account.balance)?;
                }
                compared += 1;
            }
            for (&slot, &value) in slots {
                if recorded.is_some_and(|(_, slots)| slots.contains_key(&slot))
                    || written(&layout::slot_key(address, slot))?
                {
                    expect(&format!("slot {slot:#x} of {address:#x}"), after.slot(address, slot)?, value)?;
                    compared += 1;
                }
            }
        }
        Ok(compared)
    }
}

fn read_optional<T: Default>(path: &Path, parse: fn(Json<'_>) -> Result<T>) -> Result<T> {
    if path.exists() { json::read(path, parse) } else { Ok(T::default()) }
}

fn bytecodes(json: Json<'_>) -> Result<Code> {
    let mut all = BTreeMap::new();
    json.members(|name, value| {
        let hash = scalar::fixed(name).map_err(|cause| value.error(format_args!("not a code hash: {cause}")))?;
        let code = value.bytes()?;
        if keccak256(&code) != hash {
            return Err(value.error(format_args!("the code has another hash, {}", keccak256(&code))));
        }
        all.insert(hash, code);
        Ok(())
    })?;
    Ok(all)
}

fn block_hashes(json: Json<'_>) -> Result<BTreeMap<u64, B256>> {
    let mut all = BTreeMap::new();
    json.members(|name, value| {
        let number = scalar::number(name).map_err(|cause| value.error(format_args!("not a block number: {cause}")))?;
        all.insert(number, value.fixed()?);
        Ok(())
    })?;
    Ok(all)
}
