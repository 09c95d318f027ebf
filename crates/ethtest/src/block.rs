//! An Ethereum block ready to execute, from RLP or from JSON.
//!
//! `eth_getBlockByNumber` and the blockchain tests name some fields differently; both spellings are read.

use alloy_consensus::proofs::calculate_transaction_root;
use alloy_consensus::transaction::SignerRecoverable;
use alloy_consensus::{EthereumTxEnvelope, Header, Transaction, TxEip4844, Typed2718};
use revm::context::TxEnv;
use revm::context_interface::transaction::{AccessList, AccessListItem};
use revm::primitives::hardfork::SpecId;
use revm::primitives::{Address, TxKind};

use super::Fork;
use colestore_evm::Result;
use colestore_evm::json::{Fields, Json};

type Envelope = EthereumTxEnvelope<TxEip4844>;

/// A block whose senders are known.
#[derive(Clone, Debug, Default)]
pub struct EthBlock {
    pub(super) header: Header,
    pub(super) transactions: Vec<TxEnv>,
    /// Each uncle's number and miner, or `None` if only its hash is known, as from `eth_getBlockByNumber`.
    pub(super) uncles: Vec<Option<(u64, Address)>>,
    /// Each recipient, and the amount in gwei.
    pub(super) withdrawals: Vec<(Address, u64)>,
}

impl EthBlock {
    /// A block of free transactions with no limit on its gas, as the benchmark makes them.
    pub fn unsigned(number: u64, transactions: Vec<TxEnv>) -> Self {
        let header = Header { number, gas_limit: u64::MAX, base_fee_per_gas: Some(0), ..Header::default() };
        Self { header, transactions, ..Self::default() }
    }

    /// Its height.
    pub fn number(&self) -> u64 {
        self.header.number
    }

    /// The gas that its header says it uses.
    pub fn gas_used(&self) -> u64 {
        self.header.gas_used
    }

    /// How many transactions it has.
    pub fn transaction_count(&self) -> usize {
        self.transactions.len()
    }

    /// Checks the body against the header, and recovers the senders from their signatures.
    pub(super) fn decode(rlp: &[u8], fork: Fork) -> Result<Self, String> {
        let alloy_consensus::Block::<Envelope> { header, body } =
            alloy_rlp::decode_exact(rlp).map_err(|error| format!("it is not a block's RLP: {error}"))?;
        if calculate_transaction_root(&body.transactions) != header.transactions_root
            || body.calculate_ommers_root() != header.ommers_hash
            || body.calculate_withdrawals_root() != header.withdrawals_root
        {
            return Err("the block's transactions, uncles or withdrawals are not its header's".to_owned());
        }
        let recover = |(index, signed): (usize, &Envelope)| {
            // Homestead ruled out the upper half of `s`.
            let sender =
                if fork.has(SpecId::HOMESTEAD) { signed.recover_signer() } else { signed.recover_signer_unchecked() };
            sender
                .map(|sender| environment(signed, sender))
                .map_err(|_| format!("transaction {index} has a bad signature"))
        };
        Ok(Self {
            transactions: body.transactions.iter().enumerate().map(recover).collect::<Result<_, _>>()?,
            uncles: body.ommers.iter().map(|uncle| Some((uncle.number, uncle.beneficiary))).collect(),
            withdrawals: body.withdrawals.iter().flatten().map(|paid| (paid.address, paid.amount)).collect(),
            header,
        })
    }

    /// From the result of `eth_getBlockByNumber` with full transactions, whose `from` is taken on trust.
    pub(super) fn from_rpc(fields: &Fields<'_>) -> Result<Self> {
        Ok(Self {
            header: header(fields)?,
            transactions: fields.require("transactions")?.list(|listed| {
                let fields = listed.fields()?;
                transaction(&fields, fields.require("from")?.address()?)
            })?,
            uncles: fields.list("uncles", |_| Ok(None))?,
            withdrawals: fields.list("withdrawals", |paid| {
                let fields = paid.fields()?;
                Ok((fields.require("address")?.address()?, fields.require("amount")?.number()?))
            })?,
        })
    }
}

fn environment(signed: &Envelope, sender: Address) -> TxEnv {
    TxEnv {
        tx_type: signed.ty(),
        caller: sender,
        gas_limit: signed.gas_limit(),
        gas_price: signed.max_fee_per_gas(),
        kind: signed.kind(),
        value: signed.value(),
        data: signed.input().clone(),
        nonce: signed.nonce(),
        chain_id: signed.chain_id(),
        access_list: signed.access_list().cloned().unwrap_or_default(),
        gas_priority_fee: signed.max_priority_fee_per_gas(),
        blob_hashes: signed.blob_versioned_hashes().unwrap_or_default().to_vec(),
        max_fee_per_blob_gas: signed.max_fee_per_blob_gas().unwrap_or(0),
        // Only Prague's transactions have one, and revm refuses those by their type.
        authorization_list: Vec::new(),
    }
}

pub(super) fn header(fields: &Fields<'_>) -> Result<Header> {
    Ok(Header {
        parent_hash: fields.require("parentHash")?.fixed()?,
        ommers_hash: fields.require("sha3Uncles|uncleHash")?.fixed()?,
        beneficiary: fields.require("miner|coinbase")?.address()?,
        state_root: fields.require("stateRoot")?.fixed()?,
        transactions_root: fields.require("transactionsRoot|transactionsTrie")?.fixed()?,
        receipts_root: fields.require("receiptsRoot|receiptTrie")?.fixed()?,
        logs_bloom: fields.require("logsBloom|bloom")?.fixed::<256>()?.into(),
        difficulty: fields.require("difficulty")?.number()?,
        number: fields.require("number")?.number()?,
        gas_limit: fields.require("gasLimit")?.number()?,
        gas_used: fields.require("gasUsed")?.number()?,
        timestamp: fields.require("timestamp")?.number()?,
        extra_data: fields.require("extraData")?.bytes()?,
        mix_hash: fields.require("mixHash")?.fixed()?,
        nonce: fields.require("nonce")?.fixed()?,
        base_fee_per_gas: fields.optional("baseFeePerGas", Json::number)?,
        withdrawals_root: fields.optional("withdrawalsRoot", Json::fixed)?,
        blob_gas_used: fields.optional("blobGasUsed", Json::number)?,
        excess_blob_gas: fields.optional("excessBlobGas", Json::number)?,
        parent_beacon_block_root: fields.optional("parentBeaconBlockRoot", Json::fixed)?,
        ..Header::default()
    })
}

pub(super) fn transaction(fields: &Fields<'_>, sender: Address) -> Result<TxEnv> {
    let tx_type = fields.optional("type", Json::number)?.unwrap_or(0);
    let has_tip = tx_type >= 2;
    Ok(TxEnv {
        tx_type,
        caller: sender,
        gas_limit: fields.require("gas|gasLimit")?.number()?,
        gas_price: fields.require(if has_tip { "maxFeePerGas" } else { "gasPrice" })?.number()?,
        kind: match fields.get("to") {
            Some(to) if !to.bytes()?.is_empty() => TxKind::Call(to.address()?),
            _ => TxKind::Create,
        },
        value: fields.require("value")?.number()?,
        data: fields.require("input|data")?.bytes()?,
        nonce: fields.require("nonce")?.number()?,
        chain_id: fields.optional("chainId", Json::number)?,
        access_list: AccessList(fields.list("accessList", |item| {
            let fields = item.fields()?;
            let storage_keys = fields.list("storageKeys", Json::fixed)?;
            Ok(AccessListItem { address: fields.require("address")?.address()?, storage_keys })
        })?),
        gas_priority_fee: has_tip.then(|| fields.require("maxPriorityFeePerGas")?.number()).transpose()?,
        blob_hashes: fields.list("blobVersionedHashes", Json::fixed)?,
        max_fee_per_blob_gas: fields.optional("maxFeePerBlobGas", Json::number)?.unwrap_or(0),
        authorization_list: Vec::new(),
    })
}
