//! `bench --evm`: each operation is a transaction to a key/value contract, in the manner of BlockBench's KVStore.
//!
//! A call is a selector and a key, then the value for `set`, or the value's length for `get`. A value starts in the slot
//! that a Solidity mapping at slot 0 would give its key, and takes one slot for each 32 bytes. One account sends every
//! transaction, unsigned and free.

use colestore_evm::revm::bytecode::Bytecode;
use colestore_evm::revm::bytecode::opcode::*;
use colestore_evm::revm::context::TxEnv;
use colestore_evm::revm::primitives::{Address, TxKind, U256, keccak256};
use colestore_evm::revm::state::{Account, AccountInfo};
use colestore_evm::revm::{DatabaseCommit, DatabaseRef};

use super::{Call, Executor};
use crate::cli::eth::with_state;
use crate::cli::{Failure, Result, Target};
use crate::{Block, Height};
use colestore_ethtest::{EthBlock, Fork, execute};
use colestore_evm::{CodeCache, Database};

const CONTRACT: Address = Address::repeat_byte(0xc0);
const SENDER: Address = Address::repeat_byte(0x5e);

/// More than a transaction costs by itself, and more than the first write to a slot.
const GAS_PER_WORD: u64 = 30_000;

pub(super) struct Contract {
    set: [u8; 4],
    get: [u8; 4],
    cache: CodeCache,
}

impl Contract {
    pub(super) fn new() -> Self {
        let selector = |signature: &str| std::array::from_fn(|index| keccak256(signature)[index]);
        Self {
            set: selector("set(bytes32,bytes32)"),
            get: selector("get(bytes32,uint256)"),
            cache: CodeCache::default(),
        }
    }

    fn code(&self) -> Bytecode {
        // In both loops the stack holds a slot and an offset.
        const NEXT_WORD: &[u8] = &[SWAP1, PUSH1, 1, ADD, SWAP1, PUSH1, 32, ADD, DUP1];
        const LENGTH: &[u8] = &[PUSH1, 36, CALLDATALOAD];
        let sections = |[_, set, set_word, get, get_word]: [u8; 5]| {
            let slot: &[u8] = &[PUSH1, 4, CALLDATALOAD, PUSH0, MSTORE, PUSH1, 64, PUSH0, KECCAK256];
            let selector = &[PUSH0, CALLDATALOAD, PUSH1, 224, SHR, DUP1];
            let jump_if = |name: &[u8], to| [&[PUSH4], name, &[EQ, PUSH1, to, JUMPI]].concat();
            let store: &[u8] = &[JUMPDEST, DUP1, CALLDATALOAD, DUP3, SSTORE];
            let load: &[u8] = &[JUMPDEST, DUP2, SLOAD, DUP2, MSTORE];
            [
                [slot, selector, &jump_if(&self.set, set), &jump_if(&self.get, get), &[PUSH0, PUSH0, REVERT]].concat(),
                vec![JUMPDEST, POP, PUSH1, 36],
                [store, NEXT_WORD, &[CALLDATASIZE, GT, PUSH1, set_word, JUMPI, STOP]].concat(),
                vec![JUMPDEST, PUSH0],
                [load, NEXT_WORD, LENGTH, &[GT, PUSH1, get_word, JUMPI], LENGTH, &[PUSH0, RETURN]].concat(),
            ]
        };
        // A first pass measures the sections, to learn where the jumps go.
        let lengths = sections([0; 5]).map(|section| section.len() as u8);
        let starts = std::array::from_fn(|section| lengths[..section].iter().sum());
        Bytecode::new_legacy(sections(starts).concat().into())
    }

    fn transaction(&self, call: &Call, nonce: u64) -> TxEnv {
        let (data, len) = match call {
            Call::Read { key, len } => ([&self.get[..], key, &U256::from(*len).to_be_bytes::<32>()].concat(), *len),
            Call::Write { key, value } => ([&self.set[..], key, value].concat(), value.len()),
        };
        let kind = TxKind::Call(CONTRACT);
        let gas_limit = GAS_PER_WORD * (2 + len as u64 / 32);
        TxEnv { caller: SENDER, nonce, kind, data: data.into(), gas_limit, ..TxEnv::default() }
    }

    fn run(&self, mut db: Database<'_>, height: Height, calls: &[Call]) -> Result<Block> {
        let sender = db.basic_ref(SENDER)?;
        if sender.is_none() {
            let contract = Account::from(AccountInfo::default().with_nonce(1).with_code(self.code()));
            db.commit([(CONTRACT, contract.with_touched_mark())].into_iter().collect());
        }
        let nonces = sender.map_or(0, |sender| sender.nonce)..;
        let transactions = calls.iter().zip(nonces).map(|(call, nonce)| self.transaction(call, nonce)).collect();
        let block = EthBlock::unsigned(height, transactions);
        if !execute(&mut db, Fork::SHANGHAI, &block).map_err(Failure::failed)?.all_succeeded() {
            return Err(Failure::failed(format_args!("a call to the contract failed in block {height}")));
        }
        Ok(db.into_block(height)?)
    }
}

impl Executor for Contract {
    fn execute(&mut self, target: &dyn Target, height: Height, calls: &[Call]) -> Result<Block> {
        with_state(target, None, |state| self.run(Database::over(state).with_code_cache(&self.cache), height, calls))
    }
}

#[cfg(test)]
mod tests {
    use colestore_evm::revm::{Context, ExecuteEvm, MainBuilder, MainContext};

    use super::*;
    use crate::Store;
    use colestore_evm::layout::{account_key, slot_key};

    #[test]
    fn the_contract_is_a_mapping() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(dir.path()).unwrap();
        let contract = Contract::new();
        let write = |key, value: &[u8]| Call::Write { key: [key; 32], value: value.to_vec() };
        let long: Vec<u8> = (1..=100).collect();
        let read = |key, len| Call::Read { key: [key; 32], len };
        for (height, calls) in (1..).zip([[write(1, &[10; 32]), write(2, &long)], [write(1, &[11; 32]), read(2, 100)]])
        {
            store.commit(&contract.run(Database::new(&store.snapshot()), height, &calls).unwrap()).unwrap();
        }
        let state = store.snapshot();
        let slot = U256::from_be_bytes(keccak256([[1; 32], [0; 32]].concat()).0);
        assert_eq!(state.get(slot_key(CONTRACT, slot)).unwrap().unwrap(), [11; 32][..]);

        assert_eq!(state.scan_prefix(account_key(CONTRACT)).count(), 1 + 1 + 4);

        let mut db = Database::new(&state);
        let mut vm = Context::mainnet().with_db(&mut db).build_mainnet();
        for (key, value) in [(1, &[11; 32][..]), (2, &long), (3, &[0; 32])] {
            let result = vm.transact(contract.transaction(&read(key, value.len()), 4)).unwrap().result;
            assert_eq!(result.output().unwrap()[..], *value);
        }
        let unknown = TxEnv { data: vec![1, 2, 3, 4].into(), ..contract.transaction(&read(1, 32), 4) };
        assert!(!vm.transact(unknown).unwrap().result.is_success());
    }
}
