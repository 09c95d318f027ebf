//! Executes one Ethereum block on any revm database: the system call, the transactions, then rewards and withdrawals.

use alloy_consensus::proofs::calculate_receipt_root;
use alloy_consensus::{Header, Receipt, ReceiptEnvelope, TxType};
use revm::bytecode::opcode::SSTORE;
use revm::context::BlockEnv;
use revm::context::result::EVMError;
use revm::context_interface::block::BlobExcessGasAndPrice;
use revm::database_interface::DatabaseCommitExt;
use revm::interpreter::Instruction;
use revm::primitives::alloy_primitives::Bloom;
use revm::primitives::eip4844::BLOB_BASE_FEE_UPDATE_FRACTION_CANCUN as BLOB_FEE_FRACTION;
use revm::primitives::hardfork::SpecId::{BYZANTIUM, CANCUN, LONDON, MERGE};
use revm::primitives::{Address, U256, address};
use revm::{Context, DatabaseCommit, ExecuteCommitEvm, MainBuilder, MainContext, SystemCallCommitEvm};

use super::fault::expect;
use super::fork::sstore_eip1283;
use super::{EthBlock, Fault, Fork};
use colestore_engine::{Block, Snapshot};
use colestore_evm::{CodeCache, Database, Error, HasStorage, with_eip7610};

/// EIP-4788's contract.
const BEACON_ROOTS: Address = address!("0x000F3df6D732807Ef1319fB7B8bB8522d0Beac02");

const GWEI: u128 = 1_000_000_000;

/// Above this, revm's 128-bit arithmetic for the blob fee overflows.
const MAX_EXCESS_BLOB_GAS: u64 = 50 * BLOB_FEE_FRACTION;

/// The outcome of each transaction in a block.
#[derive(Debug, PartialEq, Eq)]
pub struct Receipts(Vec<(TxType, Receipt)>);

impl Receipts {
    /// Whether no transaction reverted or halted.
    pub fn all_succeeded(&self) -> bool {
        self.0.iter().all(|(_, receipt)| receipt.status.coerce_status())
    }

    /// Compares the gas, the bloom and the receipts root with the header's. Receipts from before Byzantium hold a state
    /// root after each transaction, so their root is left out.
    pub fn check(self, fork: Fork, block: &EthBlock) -> Result<(), Fault> {
        let header = &block.header;
        expect("gasUsed", self.0.last().map_or(0, |(_, receipt)| receipt.cumulative_gas_used), header.gas_used)?;
        let receipts: Vec<_> =
            self.0.into_iter().map(|(kind, receipt)| ReceiptEnvelope::from_typed(kind, receipt)).collect();
        if receipts.iter().fold(Bloom::ZERO, |bloom, receipt| bloom | *receipt.logs_bloom()) != header.logs_bloom {
            return Err(Fault::Failed("logsBloom is not the bloom of the block's logs".to_owned()));
        }
        if fork.has(BYZANTIUM) {
            expect("receiptsRoot", calculate_receipt_root(&receipts), header.receipts_root)?;
        }
        Ok(())
    }
}

/// Executes `block` on `parent` as a node would, and returns what it writes.
pub(super) fn execute_on(
    parent: &Snapshot,
    code: &CodeCache,
    fork: Fork,
    block: &EthBlock,
) -> Result<(Block, Receipts), Fault> {
    let mut db = Database::new(parent).with_code_cache(code);
    db.set_block_hash(block.number().saturating_sub(1), block.header.parent_hash);
    let receipts = execute(&mut db, fork, block)?;
    Ok((db.into_block(block.number())?, receipts))
}

/// Executes `block`, committing each step to `db`.
pub fn execute<DB>(db: &mut DB, fork: Fork, block: &EthBlock) -> Result<Receipts, Fault>
where
    DB: HasStorage<Error: Into<Error>> + DatabaseCommit,
{
    let header = &block.header;
    let context = Context::mainnet().with_db(&mut *db).with_cfg(fork.config()).with_block(environment(fork, header)?);
    let mut evm = with_eip7610(context).build_mainnet();
    if fork.eip1283 {
        evm.instruction.insert_instruction(SSTORE, Instruction::new(sstore_eip1283), 0);
    }
    if fork.has(CANCUN) {
        let root = required("parentBeaconBlockRoot", header.parent_beacon_block_root)?;
        evm.system_call_commit(BEACON_ROOTS, root.into()).map_err(|error| fault("the beacon root's call", error))?;
    }
    let mut receipts = Vec::with_capacity(block.transactions.len());
    let mut gas_used = 0;
    for (index, transaction) in block.transactions.iter().enumerate() {
        let invalid = |cause| Fault::Failed(format!("transaction {index} is invalid: {cause}"));
        let kind = TxType::try_from(transaction.tx_type).map_err(|_| invalid("its type is unknown"))?;
        if transaction.gas_limit > header.gas_limit.saturating_sub(gas_used) {
            return Err(invalid("it asks for more gas than the block has left"));
        }
        let result =
            evm.transact_commit(transaction.clone()).map_err(|error| fault(&format!("transaction {index}"), error))?;
        gas_used += result.tx_gas_used();
        let status = result.is_success().into();
        receipts.push((kind, Receipt { status, cumulative_gas_used: gas_used, logs: result.into_logs() }));
    }
    drop(evm);
    // One at a time, because a batch reads every balance first, and an address may be paid twice.
    for payment in payments(fork, block)? {
        db.increment_balances([payment]).map_err(Into::into)?;
    }
    Ok(Receipts(receipts))
}

fn environment(fork: Fork, header: &Header) -> Result<BlockEnv, Fault> {
    let excess_blob_gas = fork.has(CANCUN).then(|| required("excessBlobGas", header.excess_blob_gas)).transpose()?;
    if excess_blob_gas > Some(MAX_EXCESS_BLOB_GAS) {
        return Err(Fault::Skipped(format!("revm cannot price blobs at an excessBlobGas above {MAX_EXCESS_BLOB_GAS}")));
    }
    Ok(BlockEnv {
        number: U256::from(header.number),
        beneficiary: header.beneficiary,
        timestamp: U256::from(header.timestamp),
        gas_limit: header.gas_limit,
        basefee: if fork.has(LONDON) { required("baseFeePerGas", header.base_fee_per_gas)? } else { 0 },
        difficulty: header.difficulty,
        prevrandao: fork.has(MERGE).then_some(header.mix_hash),
        blob_excess_gas_and_price: excess_blob_gas.map(|excess| BlobExcessGasAndPrice::new(excess, BLOB_FEE_FRACTION)),
        ..BlockEnv::default()
    })
}

/// Rewards before the Merge, and withdrawals after it, in wei.
fn payments(fork: Fork, block: &EthBlock) -> Result<Vec<(Address, u128)>, Fault> {
    let mut payments: Vec<_> = block.withdrawals.iter().map(|&(to, gwei)| (to, u128::from(gwei) * GWEI)).collect();
    if let reward @ 1.. = fork.block_reward() {
        payments.push((block.header.beneficiary, reward + reward / 32 * block.uncles.len() as u128));
        for &(number, miner) in block.uncles.iter().flatten() {
            match block.number().checked_sub(number) {
                Some(age @ 1..=6) => payments.push((miner, reward * u128::from(8 - age) / 8)),
                _ => return Err(Fault::Failed(format!("uncle {number} is not 1 to 6 blocks older than its nephew"))),
            }
        }
    }
    Ok(payments)
}

fn required<T>(name: &str, field: Option<T>) -> Result<T, Fault> {
    field.ok_or_else(|| Fault::Failed(format!("the header lacks {name}, which its fork needs")))
}

fn fault<E: Into<Error> + std::fmt::Display>(what: &str, error: EVMError<E>) -> Fault {
    match error {
        EVMError::Database(error) => error.into().into(),
        other => Fault::Failed(format!("{what} is invalid: {other}")),
    }
}
