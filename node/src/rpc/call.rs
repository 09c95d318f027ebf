//! `eth_call`, `eth_estimateGas` and `eth_createAccessList`: they run a transaction on a block's state and keep nothing.

use std::collections::BTreeMap;

use alloy_consensus::Header;
use alloy_eips::BlockId;
use alloy_eips::eip2930::{AccessList, AccessListItem, AccessListResult};
use alloy_eips::eip7825::MAX_TX_GAS_LIMIT_OSAKA;
use alloy_evm::EvmEnv;
use alloy_evm::overrides::{OverrideBlockHashes, apply_state_overrides};
use alloy_evm::rpc::TryIntoTxEnv;
use alloy_primitives::{B256, Bytes, U64, U256};
use alloy_rpc_types_eth::TransactionRequest;
use alloy_rpc_types_eth::state::{EvmOverrides, StateOverride};
use colestore::Snapshot;
use colestore::evm::{self, CodeCache, Database};
use revm::context::TxEnv;
use revm::context::result::{EVMError, ExecutionResult, HaltReason, InvalidTransaction, ResultAndState};
use revm::precompile::Precompiles;
use revm::{DatabaseRef, ExecuteEvm};

use super::error::{Error, Result};
use super::{Api, Params};
use crate::chain::rules::{self, Choices};
use crate::chain::transaction::describe;

/// An access list changes what a transaction costs, and so perhaps what it does. It is refined at most this often.
const ACCESS_LIST_ROUNDS: usize = 4;

const TRANSFER_GAS: u64 = 21_000;

/// A client that means to send the transaction has it run on the newest state as the next block would run it.
#[derive(PartialEq)]
pub(super) enum Purpose {
    Read,
    Send,
    /// As in geth, `gas` is then only a ceiling, and so is what the sender can pay for at its fee cap.
    Estimate,
}

pub(super) struct Call<'a> {
    state: Snapshot,
    state_overrides: StateOverride,
    block_hashes: BlockHashes,
    code: &'a CodeCache,
    pub env: EvmEnv,
    pub transaction: TxEnv,
}

/// What `BLOCKHASH` gives, where that is not in the state.
#[derive(Default)]
struct BlockHashes(BTreeMap<u64, B256>);

impl OverrideBlockHashes for BlockHashes {
    fn override_block_hashes(&mut self, hashes: BTreeMap<u64, B256>) {
        self.0.extend(hashes);
    }
}

impl Api {
    /// A call gets at most the gas that one transaction may have. One without fees sees a base fee of zero.
    pub(super) fn prepare_call(&self, params: &Params, overrides: EvmOverrides, purpose: Purpose) -> Result<Call<'_>> {
        let mut asked: TransactionRequest = params.get(0)?;
        let block: Option<BlockId> = params.get(1)?;
        let state_overrides = overrides.state.unwrap_or_default();
        if state_overrides.values().any(|account| account.move_precompile_to.is_some()) {
            return Err(Error::invalid_params("movePrecompileToAddress is not supported"));
        }
        let (state, mut header) = self.state_and_header(block)?;
        let mut block_hashes = BlockHashes::default();
        if purpose != Purpose::Read && block.is_none_or(|block| block.is_latest() || block.is_pending()) {
            header = self.likely_child(&header, asked.gas_price.or(asked.max_fee_per_gas));
            block_hashes.0.insert(header.number - 1, header.parent_hash);
        }
        let mut env = rules::evm_env(self.chain.id, &header);
        block_hashes.apply_block_overrides(*overrides.block.unwrap_or_default(), &mut env.block_env);
        env.cfg_env.disable_nonce_check = true;
        env.cfg_env.disable_eip3607 = true;
        if asked.gas_price.or(asked.max_fee_per_gas).or(asked.max_priority_fee_per_gas).unwrap_or(0) == 0 {
            env.block_env.basefee = 0;
        }
        asked.gas.take_if(|gas| purpose == Purpose::Estimate && *gas < TRANSFER_GAS);
        let has_gas_limit = asked.gas.is_some();
        let fee_cap = asked.max_fee_per_gas.filter(|_| purpose == Purpose::Estimate);
        let mut transaction: TxEnv =
            asked.try_into_tx_env(&env).map_err(|error| Error::invalid_params(error.to_string()))?;
        transaction.gas_limit = transaction.gas_limit.min(MAX_TX_GAS_LIMIT_OSAKA).min(env.block_env.gas_limit);
        if let Some(fee_cap) = fee_cap {
            transaction.gas_price = fee_cap;
            transaction.gas_priority_fee.get_or_insert(0);
        }
        // With this, a call that names blobs but no fees pays nothing for them either.
        if transaction.gas_price == 0 {
            transaction.max_fee_per_blob_gas = 0;
            env.block_env.blob_excess_gas_and_price.iter_mut().for_each(|blobs| blobs.blob_gasprice = 0);
        }
        let mut call = Call { state, state_overrides, block_hashes, code: &self.chain.code, env, transaction };
        if !has_gas_limit {
            // Never less than a transfer needs, so that a poor sender is told of its funds and not of its gas.
            let affordable = call.affordable_gas()?.unwrap_or(0).max(TRANSFER_GAS);
            call.transaction.gas_limit = call.transaction.gas_limit.min(affordable);
        }
        Ok(call)
    }

    /// The header of the block that a transaction sent now will probably be in.
    fn likely_child(&self, head: &Header, fee_cap: Option<u128>) -> Header {
        // Always a later second than the head's: some contracts do extra work in their first call of each second.
        let timestamp = rules::unix_time().max(head.timestamp + self.chain.block_time.as_secs().max(1));
        let mut child = rules::next_header(head, Choices { timestamp, ..Choices::of(head) });
        // geth takes any fee cap that covers the head's base fee. The pool lets such a transaction wait.
        let rise = rules::base_fee(head)..rules::base_fee(&child);
        if let Some(cap) = fee_cap.and_then(|cap| u64::try_from(cap).ok()).filter(|cap| rise.contains(cap)) {
            child.base_fee_per_gas = Some(cap);
        }
        child
    }
}

impl Call<'_> {
    pub(super) fn output(self) -> Result<Bytes> {
        Ok(succeeded(self.run()?.result)?.into_output().unwrap_or_default())
    }

    /// How much gas the sender can pay for, or `None` if gas has a price and the value leaves nothing.
    fn affordable_gas(&self) -> Result<Option<u64>> {
        let TxEnv { caller, value, gas_price, .. } = self.transaction;
        if gas_price == 0 {
            return Ok(Some(u64::MAX));
        }
        let balance = self.database()?.basic_ref(caller)?.map_or(U256::ZERO, |account| account.balance);
        Ok((balance > value).then(|| ((balance - value) / U256::from(gas_price)).saturating_to()))
    }

    /// Searches for the least gas with which the call succeeds, and stops within a 64th above it.
    pub(super) fn least_gas(mut self) -> Result<U64> {
        use InvalidTransaction::{CallGasCostMoreThanGasLimit, GasFloorMoreThanGasLimit};
        let affordable = self.affordable_gas()?.ok_or_else(|| Error::refused("insufficient funds for transfer"))?;
        let mut enough = self.transaction.gas_limit.min(affordable);
        self.transaction.gas_limit = enough;
        let first = match self.transact()?.map(|outcome| outcome.result) {
            Ok(ExecutionResult::Halt { reason: HaltReason::OutOfGas(_), .. })
            | Err(EVMError::Transaction(CallGasCostMoreThanGasLimit { .. } | GasFloorMoreThanGasLimit { .. })) => {
                return Err(Error::refused(format!("gas required exceeds allowance ({enough})")));
            }
            result => succeeded(result.map_err(refusal)?)?,
        };
        let mut guess = first.gas().total_gas_spent().max(first.tx_gas_used());
        let mut too_little = guess - 1;
        loop {
            self.transaction.gas_limit = guess;
            match self.transact()? {
                Ok(outcome) if outcome.result.is_success() => enough = guess,
                Ok(_) | Err(EVMError::Transaction(_)) => too_little = guess,
                Err(failure) => return Err(failure.into()),
            }
            if enough - too_little <= (enough / 64).max(1) {
                return Ok(U64::from(enough));
            }
            guess = too_little.midpoint(enough).min(2 * too_little);
        }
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
        self.transact()?.map_err(refusal)
    }

    fn transact(&self) -> Result<Result<ResultAndState, EVMError<evm::Error>>> {
        Ok(rules::evm(self.env.clone(), self.database()?).transact(self.transaction.clone()))
    }

    pub(super) fn database(&self) -> Result<Database<'_>> {
        let mut database = Database::new(&self.state).with_code_cache(self.code);
        self.block_hashes.0.iter().for_each(|(&number, &hash)| database.set_block_hash(number, hash));
        apply_state_overrides(self.state_overrides.clone(), &mut database)?;
        Ok(database)
    }
}

pub(super) fn refusal(error: EVMError<evm::Error>) -> Error {
    match error {
        EVMError::Transaction(refusal) => Error::refused(describe(&refusal)),
        failure => failure.into(),
    }
}

fn succeeded(result: ExecutionResult) -> Result<ExecutionResult> {
    match result {
        ExecutionResult::Revert { output, .. } => Err(Error::reverted(output)),
        ExecutionResult::Halt { reason, .. } => Err(Error::refused(reason.to_string())),
        success => Ok(success),
    }
}
