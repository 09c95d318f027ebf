//! `eth_call`, `eth_estimateGas` and `eth_createAccessList`: they run a transaction on a block's state and keep nothing.

use alloy_eips::eip2930::{AccessList, AccessListItem, AccessListResult};
use alloy_eips::eip7825::MAX_TX_GAS_LIMIT_OSAKA;
use alloy_evm::EvmEnv;
use alloy_evm::rpc::TryIntoTxEnv;
use alloy_primitives::{B256, Bytes, U64, U256};
use alloy_rpc_types_eth::TransactionRequest;
use colestore::Snapshot;
use colestore::evm::{self, CodeCache, Database};
use revm::ExecuteEvm;
use revm::context::TxEnv;
use revm::context::result::{EVMError, ExecutionResult, ResultAndState};
use revm::precompile::Precompiles;
use serde_json::Value;

use super::error::{Error, Result};
use super::{Api, Params};
use crate::chain::transaction::describe;
use crate::chain::{account, rules};

/// An access list changes what a transaction costs, and so perhaps what it does. It is refined at most this often.
const ACCESS_LIST_ROUNDS: usize = 4;

pub(super) struct Call<'a> {
    state: Snapshot,
    code: &'a CodeCache,
    env: EvmEnv,
    transaction: TxEnv,
}

impl Api {
    /// A call gets at most the gas that one transaction may have. One without fees sees a base fee of zero.
    pub(super) fn prepare_call(&self, params: &Params) -> Result<Call<'_>> {
        let request: TransactionRequest = params.get(0)?;
        if (2..4).any(|position| params.get::<Value>(position).is_ok_and(|value| !value.is_null())) {
            return Err(Error::invalid_params("overrides of the state or the block are not supported"));
        }
        let (state, header) = self.state_and_header(params.get(1)?)?;
        let mut env = rules::evm_env(self.chain.id, &header);
        env.cfg_env.disable_nonce_check = true;
        env.cfg_env.disable_eip3607 = true;
        if request.gas_price.or(request.max_fee_per_gas).or(request.max_priority_fee_per_gas).unwrap_or(0) == 0 {
            env.block_env.basefee = 0;
        }
        let has_gas_limit = request.gas.is_some();
        let mut transaction: TxEnv =
            request.try_into_tx_env(&env).map_err(|error| Error::invalid_params(error.to_string()))?;
        transaction.gas_limit = transaction.gas_limit.min(MAX_TX_GAS_LIMIT_OSAKA).min(header.gas_limit);
        let balance = account(&state, transaction.caller)?.map_or(U256::ZERO, |account| account.balance);
        if !has_gas_limit && transaction.gas_price > 0 {
            let affordable = balance.saturating_sub(transaction.value) / U256::from(transaction.gas_price);
            // Never less than a transfer needs, so that a poor sender is told of its funds and not of its gas.
            transaction.gas_limit = transaction.gas_limit.min(affordable.saturating_to::<u64>().max(21_000));
        }
        // With this, a call that names blobs but no fees pays nothing for them either.
        if transaction.gas_price == 0 {
            transaction.max_fee_per_blob_gas = 0;
            env.block_env.blob_excess_gas_and_price.iter_mut().for_each(|blobs| blobs.blob_gasprice = 0);
        }
        Ok(Call { state, code: &self.chain.code, env, transaction })
    }
}

impl Call<'_> {
    pub(super) fn output(self) -> Result<Bytes> {
        Ok(succeeded(self.run()?.result)?.into_output().unwrap_or_default())
    }

    /// Searches for the least gas with which the call succeeds, and stops within a 64th above it.
    pub(super) fn estimate_gas(mut self) -> Result<U64> {
        let mut enough = self.transaction.gas_limit;
        let first = succeeded(self.run()?.result)?;
        let spent = first.gas().total_gas_spent().max(first.tx_gas_used());
        let mut too_little = spent - 1;
        let mut guess = spent;
        while enough - too_little > (enough / 64).max(1) {
            self.transaction.gas_limit = guess;
            match self.transact() {
                Ok(outcome) if outcome.result.is_success() => enough = guess,
                Ok(_) | Err(EVMError::Transaction(_)) => too_little = guess,
                Err(failure) => return Err(failure.into()),
            }
            guess = too_little.midpoint(enough).min(2 * too_little);
        }
        Ok(U64::from(enough))
    }

    pub(super) fn access_list(mut self) -> Result<AccessListResult> {
        let mut outcome = self.run()?;
        for _ in 0..ACCESS_LIST_ROUNDS {
            let accessed = self.accessed(&outcome);
            if accessed == self.transaction.access_list {
                break;
            }
            self.transaction.access_list = accessed;
            // A legacy transaction has no access list, so it becomes one of EIP-2930.
            self.transaction.tx_type = self.transaction.tx_type.max(1);
            outcome = self.run()?;
        }
        let gas_used = U256::from(outcome.result.tx_gas_used());
        let error = match outcome.result {
            ExecutionResult::Success { .. } => None,
            ExecutionResult::Revert { .. } => Some("execution reverted".to_owned()),
            ExecutionResult::Halt { reason, .. } => Some(reason.to_string()),
        };
        Ok(AccessListResult { access_list: self.transaction.access_list, gas_used, error })
    }

    /// The accounts and slots that a run has loaded, without the accounts that are warm anyway.
    fn accessed(&self, outcome: &ResultAndState) -> AccessList {
        let always_warm =
            [Some(&self.transaction.caller), self.transaction.kind.to(), Some(&self.env.block_env.beneficiary)];
        let mut items = Vec::new();
        for (address, account) in outcome.state.iter().filter(|(_, account)| !account.is_created()) {
            let mut storage_keys: Vec<B256> = account.storage.keys().map(|&slot| slot.into()).collect();
            storage_keys.sort_unstable();
            let is_warm = always_warm.contains(&Some(address)) || Precompiles::osaka().contains(address);
            if !is_warm || !storage_keys.is_empty() {
                items.push(AccessListItem { address: *address, storage_keys });
            }
        }
        items.sort_unstable_by_key(|item| item.address);
        items.into()
    }

    fn run(&self) -> Result<ResultAndState> {
        self.transact().map_err(|error| match error {
            EVMError::Transaction(refusal) => Error::refused(describe(&refusal)),
            failure => failure.into(),
        })
    }

    fn transact(&self) -> Result<ResultAndState, EVMError<evm::Error>> {
        let database = Database::new(&self.state).with_code_cache(self.code);
        rules::evm(self.env.clone(), database).transact(self.transaction.clone())
    }
}

fn succeeded(result: ExecutionResult) -> Result<ExecutionResult> {
    match result {
        ExecutionResult::Revert { output, .. } => Err(Error::reverted(output)),
        ExecutionResult::Halt { reason, .. } => Err(Error::refused(reason.to_string())),
        success => Ok(success),
    }
}
