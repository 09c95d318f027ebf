//! Blocks, transactions, receipts and fees. A block above the head is `null`, and one that is pruned is an error.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use alloy_consensus::Transaction as _;
use alloy_eips::{BlockId, BlockNumberOrTag};
use alloy_primitives::{B256, U64, U128};
use alloy_rpc_types_eth::{Block, FeeHistory, Transaction, TransactionReceipt};
use serde_json::{Value, json};

use super::error::{Error, Result};
use super::reply::{self, Json};
use super::{Api, shapes, wait};
use crate::chain::history::Record;
use crate::chain::rules::{base_fee, next_base_fee};

/// In wei. A leader takes any tip, and orders by it only when its block is full.
pub const SUGGESTED_TIP: u64 = 1_000_000;

const MAX_FEE_BLOCKS: u64 = 128;
const MAX_PERCENTILES: usize = 100;

/// A validator calls itself syncing if it is more than this many blocks behind.
const SYNCING_LAG: u64 = 8;

impl Api {
    pub(super) fn syncing(&self) -> Value {
        let current = self.chain.height();
        let highest = self.chain.highest_final.load(Relaxed);
        if highest <= current + SYNCING_LAG {
            return false.into();
        }
        json!({"startingBlock": U64::ZERO, "currentBlock": U64::from(current), "highestBlock": U64::from(highest)})
    }

    pub(super) fn block(&self, block: BlockId, with_transactions: Option<bool>) -> Result<Option<Block>> {
        let shape = |record: Arc<Record>| shapes::block(&record, with_transactions.unwrap_or(false));
        Ok(self.record(block)?.map(shape).transpose()?)
    }

    pub(super) fn block_receipts(&self, block: BlockId) -> Result<Json> {
        let Some(record) = self.record(block)? else { return reply::json(Value::Null) };
        reply::list(shapes::places(&record).map(|place| shapes::receipt(&record, place)))
    }

    pub(super) fn count_in_block(&self, block: BlockId) -> Result<Option<U64>> {
        Ok(self.record(block)?.map(|record| U64::from(record.senders.len())))
    }

    pub(super) fn transaction_in_block(&self, block: BlockId, index: U64) -> Result<Option<Transaction>> {
        let position = index.saturating_to();
        let record = self.record(block)?.filter(|record| position < record.senders.len());
        Ok(record.map(|record| shapes::transaction(&record, position)).transpose()?)
    }

    pub(super) fn transaction(&self, hash: B256) -> Result<Option<Transaction>> {
        // The pool is read first, since a transaction moves from there to the history.
        let pooled = self.chain.pool.lock().get(&hash);
        match wait(self.chain.history.transaction(hash, self.chain.height()))? {
            Some((record, position)) => Ok(Some(shapes::transaction(&record, position)?)),
            None => Ok(pooled.map(|pooled| shapes::pending_transaction(&pooled))),
        }
    }

    pub(super) fn receipt(&self, hash: B256) -> Result<Option<TransactionReceipt>> {
        let found = wait(self.chain.history.transaction(hash, self.chain.height()))?;
        let Some((record, position)) = found else { return Ok(None) };
        Ok(shapes::places(&record).nth(position).map(|place| shapes::receipt(&record, place)).transpose()?)
    }

    pub(super) fn gas_price(&self) -> U128 {
        // The base fee can rise by an eighth in each block, and a legacy transaction cannot follow it.
        U128::from(2 * u128::from(next_base_fee(&self.chain.head().header)) + u128::from(SUGGESTED_TIP))
    }

    /// The range is cut short where the kept blocks end, as the specification allows.
    pub(super) fn fee_history(
        &self,
        count: U64,
        newest: BlockNumberOrTag,
        percentiles: Option<Vec<f64>>,
    ) -> Result<FeeHistory> {
        let percentiles = percentiles.unwrap_or_default();
        let are_in_range = percentiles.iter().all(|percentile| (0.0..=100.0).contains(percentile));
        if !are_in_range || !percentiles.is_sorted() || percentiles.len() > MAX_PERCENTILES {
            return Err(Error::invalid_params(format!("give up to {MAX_PERCENTILES} rising percentiles of 0 to 100")));
        }
        let head = self.chain.height();
        let newest = self.block_number(newest, head)?;
        if newest > head {
            return Err(Error::refused(format!("request beyond head block: requested {newest}, head {head}")));
        }
        let mut history = FeeHistory { oldest_block: newest + 1, ..FeeHistory::default() };
        let mut rewards = Vec::new();
        history.base_fee_per_gas.push(next_base_fee(self.kept_record(newest)?.block.header()).into());
        for height in (0..=newest).rev().take(count.to::<u64>().min(MAX_FEE_BLOCKS) as usize) {
            let Some(record) = wait(self.chain.history.at(height, head))? else { break };
            let header = record.block.header();
            history.oldest_block = height;
            history.base_fee_per_gas.insert(0, base_fee(header).into());
            history.gas_used_ratio.insert(0, header.gas_used as f64 / header.gas_limit as f64);
            if !percentiles.is_empty() {
                rewards.insert(0, tips(&record, &percentiles)?);
            }
        }
        history.reward = (!percentiles.is_empty()).then_some(rewards);
        Ok(history)
    }

    fn record(&self, block: BlockId) -> Result<Option<Arc<Record>>> {
        let head = self.chain.height();
        match block {
            BlockId::Hash(hash) => Ok(wait(self.chain.history.by_hash(hash.block_hash, head))?),
            BlockId::Number(number) => Some(self.block_number(number, head)?)
                .filter(|&height| height <= head)
                .map(|height| self.kept_record(height))
                .transpose(),
        }
    }

    /// `earliest` is the lowest block from which this validator has all blocks.
    pub(super) fn block_number(&self, number: BlockNumberOrTag, head: u64) -> Result<u64> {
        if !number.is_earliest() {
            return Ok(number.as_number().unwrap_or(head));
        }
        let kept = wait(self.chain.history.newest_range())?.filter(|kept| kept.contains(&head));
        Ok(kept.map_or(head, |kept| *kept.start()))
    }

    /// A block that is not above the head.
    pub(super) fn kept_record(&self, height: u64) -> Result<Arc<Record>> {
        wait(self.chain.history.at(height, self.chain.height()))?.ok_or_else(|| Error::pruned(height))
    }
}

/// The tips at these percentiles of a block's gas.
fn tips(record: &Record, percentiles: &[f64]) -> Result<Vec<u128>> {
    let header = record.block.header();
    let mut paid = Vec::new();
    for position in 0..record.receipts.len() {
        let tip = shapes::signed(record, position)?.effective_tip_per_gas(base_fee(header)).unwrap_or(0);
        paid.push((tip, shapes::gas_used(record, position)));
    }
    paid.sort_unstable();
    let tip_at = |percentile: &f64| {
        let threshold = (header.gas_used as f64 * percentile / 100.0) as u64;
        let mut gas_so_far = 0;
        let reached = paid.iter().find(|(_, gas)| {
            gas_so_far += gas;
            gas_so_far >= threshold
        });
        reached.map_or(0, |&(tip, _)| tip)
    };
    Ok(percentiles.iter().map(tip_at).collect())
}
