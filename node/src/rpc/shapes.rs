//! Turns a stored block into the JSON shapes of its header, transactions, receipts and logs.

use std::cell::LazyCell;

use alloy_consensus::transaction::Recovered;
use alloy_consensus::{Transaction as _, TxEnvelope};
use alloy_eips::eip2718::Decodable2718;
use alloy_primitives::{B256, U256, keccak256};
use alloy_rpc_types_eth::{Block, BlockTransactions, Filter, Header, Log, Transaction, TransactionReceipt};
use anyhow::Result;

use crate::chain::history::Record;

pub fn block(record: &Record, with_transactions: bool) -> Result<Block> {
    let block = &record.block;
    let transactions = if with_transactions {
        let all = (0..record.senders.len()).map(|position| transaction(record, position));
        BlockTransactions::Full(all.collect::<Result<_>>()?)
    } else {
        BlockTransactions::Hashes(block.transactions().iter().map(keccak256).collect())
    };
    Ok(Block { header: header(record), uncles: Vec::new(), transactions, withdrawals: Some(Default::default()) })
}

pub fn header(Record { block, .. }: &Record) -> Header {
    let size = Some(U256::from(block.bytes().len()));
    Header { hash: block.hash(), inner: block.header().clone(), total_difficulty: None, size }
}

pub fn transaction(record: &Record, position: usize) -> Result<Transaction> {
    let header = record.block.header();
    let signed = signed(record, position)?;
    Ok(Transaction {
        block_hash: Some(record.block.hash()),
        block_number: Some(header.number),
        block_timestamp: Some(header.timestamp),
        transaction_index: Some(position as u64),
        effective_gas_price: Some(signed.effective_gas_price(header.base_fee_per_gas)),
        inner: Recovered::new_unchecked(signed, record.senders[position]),
    })
}

pub fn pending_transaction(pooled: &crate::chain::transaction::Transaction) -> Transaction {
    Transaction {
        block_hash: None,
        block_number: None,
        block_timestamp: None,
        transaction_index: None,
        effective_gas_price: Some(pooled.signed.max_fee_per_gas()),
        inner: Recovered::new_unchecked(pooled.signed.clone(), pooled.sender),
    }
}

/// A transaction of a block, and the index in the block of its first log.
#[derive(Clone, Copy)]
pub struct Place {
    pub position: usize,
    first_log: u64,
}

pub fn places(record: &Record) -> impl Iterator<Item = Place> {
    record.receipts.iter().enumerate().scan(0, |logs_before, (position, receipt)| {
        let first_log = *logs_before;
        *logs_before += receipt.logs().len() as u64;
        Some(Place { position, first_log })
    })
}

/// The logs of a block that match a filter's addresses and topics. Each is made only when it is asked for.
pub fn logs<'a>(record: &'a Record, filter: &'a Filter) -> impl Iterator<Item = Log> + 'a {
    places(record).flat_map(move |Place { position, first_log }| {
        let hash = LazyCell::new(move || keccak256(&record.block.transactions()[position]));
        let all = record.receipts[position].logs().iter().zip(first_log..);
        let matching = all.filter(|(inner, _)| filter.matches(inner));
        matching.map(move |(inner, index)| log(record, position, *hash, index, inner.clone()))
    })
}

fn log(record: &Record, position: usize, transaction: B256, index: u64, inner: alloy_primitives::Log) -> Log {
    Log {
        inner,
        block_hash: Some(record.block.hash()),
        block_number: Some(record.block.number()),
        block_timestamp: Some(record.block.header().timestamp),
        transaction_hash: Some(transaction),
        transaction_index: Some(position as u64),
        log_index: Some(index),
        removed: false,
    }
}

pub fn receipt(record: &Record, Place { position, first_log }: Place) -> Result<TransactionReceipt> {
    let header = record.block.header();
    let signed = signed(record, position)?;
    let from = record.senders[position];
    let mut next_log = first_log;
    let inner = record.receipts[position].clone().map_logs(|inner| {
        next_log += 1;
        log(record, position, *signed.tx_hash(), next_log - 1, inner)
    });
    Ok(TransactionReceipt {
        inner,
        transaction_hash: *signed.tx_hash(),
        transaction_index: Some(position as u64),
        block_hash: Some(record.block.hash()),
        block_number: Some(header.number),
        gas_used: gas_used(record, position),
        effective_gas_price: signed.effective_gas_price(header.base_fee_per_gas),
        blob_gas_used: None,
        blob_gas_price: None,
        from,
        to: signed.to(),
        contract_address: signed.is_create().then(|| from.create(signed.nonce())),
    })
}

pub fn gas_used(record: &Record, position: usize) -> u64 {
    let before = position.checked_sub(1).map_or(0, |previous| record.receipts[previous].cumulative_gas_used());
    record.receipts[position].cumulative_gas_used() - before
}

pub fn signed(record: &Record, position: usize) -> Result<TxEnvelope> {
    Ok(TxEnvelope::decode_2718_exact(&record.block.transactions()[position])?)
}
