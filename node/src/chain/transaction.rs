//! A signed transaction that is well formed and whose sender is known, and the usual words for an invalid one.

use std::sync::atomic::AtomicBool;

use alloy_consensus::transaction::SignerRecoverable;
use alloy_consensus::{Transaction as _, TxEnvelope};
use alloy_eips::eip2718::{Decodable2718, Encodable2718};
use alloy_evm::FromRecoveredTx;
use alloy_primitives::{Address, B256, Bytes, U256};
use anyhow::{Context, Result, ensure};
use revm::context::TxEnv;
use revm::context::result::InvalidTransaction;

const MAX_BYTES: usize = 128 << 10;

#[derive(Debug)]
pub struct Transaction {
    /// The EIP-2718 encoding.
    pub bytes: Bytes,
    pub signed: TxEnvelope,
    pub sender: Address,
    /// Whether this validator, as a leader, has seen it run slowly.
    pub was_slow: AtomicBool,
}

impl Transaction {
    /// Makes the checks that need no state, and recovers the sender.
    pub fn decode(bytes: &[u8], chain_id: u64) -> Result<Self> {
        let size = bytes.len();
        ensure!(size <= MAX_BYTES, "oversized data: {size} bytes, but the limit is {MAX_BYTES}");
        let signed = TxEnvelope::decode_2718_exact(bytes).context("failed to decode the signed transaction")?;
        ensure!(!signed.is_eip4844(), "transaction type not supported: this chain has no blobs");
        ensure!(signed.encoded_2718() == bytes, "failed to decode the signed transaction: it is not canonical");
        let signed_for = signed.chain_id().context("only replay-protected (EIP-155) transactions are allowed")?;
        ensure!(signed_for == chain_id, "invalid chain id: the transaction has {signed_for}, but this is {chain_id}");
        let sender = signed.recover_signer().context("invalid sender: the signature is not valid")?;
        // A copy, so that a pooled transaction does not keep a whole message in memory.
        Ok(Self { bytes: Bytes::copy_from_slice(bytes), signed, sender, was_slow: false.into() })
    }

    pub fn hash(&self) -> B256 {
        *self.signed.tx_hash()
    }

    pub fn nonce(&self) -> u64 {
        self.signed.nonce()
    }

    /// The most that it can take from its sender's balance.
    pub fn cost(&self) -> U256 {
        let fees = U256::from(self.signed.gas_limit()) * U256::from(self.signed.max_fee_per_gas());
        fees.saturating_add(self.signed.value())
    }

    pub fn env(&self) -> TxEnv {
        TxEnv::from_recovered_tx(&self.signed, self.sender)
    }
}

/// Why revm refused a transaction, in geth's words, which wallets and libraries recognise.
pub fn describe(refusal: &InvalidTransaction) -> String {
    use InvalidTransaction::*;
    match refusal {
        NonceTooLow { tx, state } => format!("nonce too low: next nonce {state}, tx nonce {tx}"),
        NonceTooHigh { tx, state } => format!("nonce too high: next nonce {state}, tx nonce {tx}"),
        LackOfFundForMaxFee { fee, balance } => {
            format!("insufficient funds for gas * price + value: have {balance} want {fee}")
        }
        OverflowPaymentInTransaction => "insufficient funds for gas * price + value".to_owned(),
        CallGasCostMoreThanGasLimit { initial_gas: needed, gas_limit }
        | GasFloorMoreThanGasLimit { gas_floor: needed, gas_limit } => {
            format!("intrinsic gas too low: have {gas_limit}, want {needed}")
        }
        CallerGasLimitMoreThanBlock => "exceeds block gas limit".to_owned(),
        GasPriceLessThanBasefee => "max fee per gas less than block base fee".to_owned(),
        PriorityFeeGreaterThanMaxFee => "max priority fee per gas higher than max fee per gas".to_owned(),
        other => other.to_string(),
    }
}
