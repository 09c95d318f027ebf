//! Runs each operation as an Ethereum transaction, on any of the stores.
//!
//! One contract holds the state, and a key is one of its slots. Only slots are stored: gas is free, and the sender and
//! the contract's code stay in memory.

use std::collections::HashMap;

use anyhow::{Result, anyhow, bail, ensure};
use colestore::{Block, Height};
use revm::bytecode::Bytecode;
use revm::context::TxEnv;
use revm::database_interface::DBErrorMarker;
use revm::primitives::{Address, AddressMap, B256, Bytes, U256};
use revm::state::{Account, AccountInfo};
use revm::{Context, Database, DatabaseCommit, ExecuteCommitEvm, MainBuilder, MainContext};

use crate::subject::Subject;
use colestore_workload::{Generator, Op};

const SENDER: Address = Address::repeat_byte(0xaa);
const CONTRACT: Address = Address::repeat_byte(0xcc);

#[rustfmt::skip]
const CODE: &[u8] = &[
    0x36, 0x60, 0x20, 0x14, 0x60, 0x0e, 0x57,                   // with 32 bytes of input, jump to the read
    0x60, 0x20, 0x35, 0x5f, 0x35, 0x55, 0x00,                   // store the second word under the first
    0x5b, 0x5f, 0x35, 0x54, 0x5f, 0x52, 0x60, 0x20, 0x5f, 0xf3, // return the slot
];

/// Executes `ops` on the newest block, and returns what they wrote.
pub fn execute(subject: &mut dyn Subject, generator: &mut Generator, height: Height, ops: &[Op]) -> Result<Block> {
    let contract = AccountInfo::default().with_code(Bytecode::new_legacy(Bytes::from_static(CODE)));
    let mut state = State { subject, contract, written: HashMap::new() };
    let mut evm = Context::mainnet().with_db(&mut state).build_mainnet();
    let mut writes = 0;
    for op in ops {
        let input = match op {
            Op::Read(key) | Op::Scan(key, _) => key.to_vec(),
            Op::Write(key) | Op::ReadModifyWrite(key) => [key, generator.value()].concat(),
            Op::Delete(_) => bail!("the contract has no call that deletes"),
        };
        let is_write = input.len() > 32;
        writes += usize::from(is_write);
        let transaction = TxEnv::builder().caller(SENDER).to(CONTRACT).data(input.into()).gas_limit(100_000);
        let result = evm.transact_commit(transaction.build_fill()).map_err(|error| anyhow!("{error}"))?;
        let found = result.output().is_some_and(|output| output.iter().any(|&byte| byte != 0));
        ensure!(result.is_success() && (is_write || found), "a transaction went wrong: {result:?}");
    }
    drop(evm);
    ensure!(state.written.is_empty() == (writes == 0), "the contract did not store what it was given");
    let mut block = Block::new(height);
    for (slot, value) in state.written {
        block.put(slot.to_be_bytes::<32>(), value.to_be_bytes::<32>());
    }
    Ok(block)
}

struct State<'a> {
    subject: &'a mut dyn Subject,
    contract: AccountInfo,
    written: HashMap<U256, U256>,
}

#[derive(Debug)]
struct Fault(String);

impl std::fmt::Display for Fault {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Fault {}
impl DBErrorMarker for Fault {}

impl Database for State<'_> {
    type Error = Fault;

    fn basic(&mut self, address: Address) -> Result<Option<AccountInfo>, Fault> {
        Ok((address == CONTRACT).then(|| self.contract.clone()))
    }

    fn code_by_hash(&mut self, hash: B256) -> Result<Bytecode, Fault> {
        Err(Fault(format!("no code has the hash {hash}")))
    }

    fn storage(&mut self, _: Address, slot: U256) -> Result<U256, Fault> {
        if let Some(value) = self.written.get(&slot) {
            return Ok(*value);
        }
        let value = self.subject.get(&slot.to_be_bytes::<32>()).map_err(|error| Fault(format!("{error:#}")))?;
        Ok(value.map_or(U256::ZERO, |value| U256::from_be_slice(&value)))
    }

    fn block_hash(&mut self, number: u64) -> Result<B256, Fault> {
        Err(Fault(format!("block {number} has no hash")))
    }
}

impl DatabaseCommit for State<'_> {
    fn commit(&mut self, changes: AddressMap<Account>) {
        let slots = changes.get(&CONTRACT).into_iter().flat_map(Account::changed_storage_slots);
        self.written.extend(slots.map(|(slot, value)| (*slot, value.present_value)));
    }
}
