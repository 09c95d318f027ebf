//! Runs one block's transactions on its parent's state. A leader and the validators that check it run this same code.

use std::sync::Arc;

use alloy_consensus::proofs::calculate_receipt_root;
use alloy_consensus::{Header, Receipt, ReceiptEnvelope, Transaction as _};
use colestore::Snapshot;
use colestore::evm::{self, CodeCache, Database};
use revm::ExecuteCommitEvm;
use revm::context::result::{EVMError, InvalidTransaction};
use revm::context::{ContextTr, TxEnv};

use super::rules::{self, Evm};
use super::transaction::Transaction;

/// A block whose transactions are being run.
pub struct Execution<'a> {
    evm: Evm<'a>,
    parent: &'a Snapshot,
    header: Header,
    transactions: Vec<Arc<Transaction>>,
    receipts: Vec<ReceiptEnvelope>,
}

/// A block whose transactions have run. Its header lacks only the roots of the state and the transactions.
pub struct Executed {
    pub header: Header,
    pub transactions: Vec<Arc<Transaction>>,
    pub receipts: Vec<ReceiptEnvelope>,
    pub writes: colestore::Block,
}

impl<'a> Execution<'a> {
    pub fn new(chain_id: u64, header: Header, parent: &'a Snapshot, code: &'a CodeCache) -> Self {
        let mut database = Database::new(parent).with_code_cache(code);
        database.set_block_hash(header.number - 1, header.parent_hash);
        let evm = rules::evm(rules::evm_env(chain_id, &header), database);
        Self { evm, parent, header, transactions: Vec::new(), receipts: Vec::new() }
    }

    pub fn base_fee(&self) -> u64 {
        rules::base_fee(&self.header)
    }

    /// Has the store start to read the state that these transactions name, for as many as could fit in the block.
    pub fn prefetch<'t>(&self, transactions: impl Iterator<Item = &'t Arc<Transaction>>) {
        // `Transaction::env` would also recover the signer of each EIP-7702 authorisation, which is slow.
        let named = transactions.scan(self.header.gas_limit, |gas_left, transaction| {
            *gas_left = gas_left.checked_sub(transaction.signed.gas_limit())?;
            let access_list = transaction.signed.access_list().cloned().unwrap_or_default();
            Some(TxEnv { caller: transaction.sender, kind: transaction.signed.kind(), access_list, ..TxEnv::default() })
        });
        self.evm.ctx.db_ref().prefetch(named);
    }

    /// The nonce that `transaction`'s sender must use next.
    pub fn next_nonce(&mut self, transaction: &Transaction) -> evm::Result<u64> {
        let account = revm::Database::basic(self.evm.ctx.db_mut(), transaction.sender)?;
        Ok(account.map_or(0, |account| account.nonce))
    }

    /// Adds a transaction to the block. One that is invalid here is an `EVMError::Transaction`, and changes nothing.
    pub fn run(&mut self, transaction: &Arc<Transaction>) -> Result<(), EVMError<evm::Error>> {
        if transaction.signed.gas_limit() > self.header.gas_limit - self.header.gas_used {
            return Err(InvalidTransaction::CallerGasLimitMoreThanBlock.into());
        }
        let result = self.evm.transact_commit(transaction.env())?;
        self.header.gas_used += result.tx_gas_used();
        let succeeded = result.is_success();
        let logs = if succeeded { result.into_logs() } else { Vec::new() };
        let receipt =
            Receipt { status: succeeded.into(), cumulative_gas_used: self.header.gas_used, logs }.with_bloom();
        self.header.logs_bloom |= receipt.logs_bloom;
        self.receipts.push(ReceiptEnvelope::from_typed(transaction.signed.tx_type(), receipt));
        self.transactions.push(transaction.clone());
        Ok(())
    }

    pub fn finish(mut self) -> evm::Result<Executed> {
        let database = std::mem::replace(self.evm.ctx.db_mut(), Database::new(self.parent));
        let writes = database.into_block(self.header.number)?;
        self.header.receipts_root = calculate_receipt_root(&self.receipts);
        Ok(Executed { header: self.header, transactions: self.transactions, receipts: self.receipts, writes })
    }
}
