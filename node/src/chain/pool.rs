//! The transactions that wait for a block, in bounded memory.
//!
//! Invariant: `by_hash` and `by_sender` hold the same transactions, and `bytes` is the sum of their sizes.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use alloy_consensus::Transaction as _;
use alloy_primitives::{Address, B256};
use anyhow::{Result, bail, ensure};

use super::transaction::Transaction;

const MAX_TRANSACTIONS: usize = 32_768;
const MAX_BYTES: usize = 32 << 20;

/// A sender's transactions may be at most this many nonces ahead of its account.
const MAX_NONCES_AHEAD: u64 = 1024;

/// A transaction that no block has taken by then is dropped. It may be waiting for a nonce that never comes.
const LIFETIME: Duration = Duration::from_secs(600);

#[derive(Clone)]
pub struct Waiting {
    pub transaction: Arc<Transaction>,
    pub since: Instant,
}

#[derive(Default)]
pub struct Pool {
    by_hash: HashMap<B256, Arc<Transaction>>,
    by_sender: HashMap<Address, BTreeMap<u64, Waiting>>,
    bytes: usize,
}

impl Pool {
    pub fn count(&self) -> usize {
        self.by_hash.len()
    }

    pub fn get(&self, hash: &B256) -> Option<Arc<Transaction>> {
        self.by_hash.get(hash).cloned()
    }

    /// Adds a valid transaction. It replaces one with the same sender and nonce only if it offers a tenth more.
    pub fn insert(&mut self, transaction: Arc<Transaction>, account_nonce: u64) -> Result<()> {
        let nonce = transaction.nonce();
        ensure!(!self.by_hash.contains_key(&transaction.hash()), "already known");
        ensure!(nonce >= account_nonce, "nonce too low: next nonce {account_nonce}, tx nonce {nonce}");
        ensure!(
            nonce - account_nonce < MAX_NONCES_AHEAD,
            "nonce too high: next nonce {account_nonce}, tx nonce {nonce}"
        );
        let replaced = self.by_sender.get(&transaction.sender).and_then(|queue| queue.get(&nonce));
        let replaced = replaced.map(|waiting| waiting.transaction.clone());
        let bytes = self.bytes + transaction.bytes.len() - replaced.as_ref().map_or(0, |old| old.bytes.len());
        ensure!(bytes <= MAX_BYTES && (replaced.is_some() || self.count() < MAX_TRANSACTIONS), "txpool is full");
        // A transaction behind a missing nonce may never run, and so costs its sender nothing. Such transactions get
        // only half of the pool, so that a flood of them does not keep the others out.
        let is_half_full = bytes > MAX_BYTES / 2 || self.count() >= MAX_TRANSACTIONS / 2;
        if is_half_full && nonce > self.next_nonce(transaction.sender, account_nonce) {
            bail!("txpool is full: it takes only transactions whose earlier nonces it has");
        }
        if let Some(old) = replaced {
            ensure!(outbids(&transaction, &old), "replacement transaction underpriced");
            self.remove(old.sender, nonce);
        }
        self.bytes = bytes;
        self.by_hash.insert(transaction.hash(), transaction.clone());
        let queue = self.by_sender.entry(transaction.sender).or_default();
        queue.insert(nonce, Waiting { transaction, since: Instant::now() });
        Ok(())
    }

    pub fn remove(&mut self, sender: Address, nonce: u64) {
        let Some(queue) = self.by_sender.get_mut(&sender) else { return };
        if let Some(Waiting { transaction, .. }) = queue.remove(&nonce) {
            self.by_hash.remove(&transaction.hash());
            self.bytes -= transaction.bytes.len();
        }
        if queue.is_empty() {
            self.by_sender.remove(&sender);
        }
        debug_assert_eq!(self.by_sender.is_empty(), self.bytes == 0);
    }

    /// Drops a sender's transactions whose nonces are used up.
    pub fn remove_below(&mut self, sender: Address, account_nonce: u64) {
        let lowest = |pool: &Self| pool.by_sender.get(&sender)?.keys().next().copied();
        while let Some(nonce) = lowest(self).filter(|&nonce| nonce < account_nonce) {
            self.remove(sender, nonce);
        }
    }

    pub fn remove_expired(&mut self, now: Instant) {
        let all = self.by_sender.values().flat_map(BTreeMap::values);
        let expired: Vec<_> = all.filter(|waiting| waiting.since + LIFETIME < now).cloned().collect();
        for Waiting { transaction, .. } in expired {
            self.remove(transaction.sender, transaction.nonce());
        }
    }

    /// The first nonce from `account_nonce` up that none of the sender's transactions here has.
    pub fn next_nonce(&self, sender: Address, account_nonce: u64) -> u64 {
        let Some(queue) = self.by_sender.get(&sender) else { return account_nonce };
        (account_nonce..u64::MAX).find(|nonce| !queue.contains_key(nonce)).unwrap_or(u64::MAX)
    }

    /// Each sender's transactions, with the lowest nonce last.
    pub fn queues(&self) -> Vec<Vec<Waiting>> {
        self.by_sender.values().map(|queue| queue.values().rev().cloned().collect()).collect()
    }
}

fn outbids(new: &Transaction, old: &Transaction) -> bool {
    let is_raised = |new: u128, old: u128| new >= old.saturating_add(old.div_ceil(10).max(1));
    is_raised(new.signed.max_fee_per_gas(), old.signed.max_fee_per_gas())
        && is_raised(new.signed.priority_fee_or_price(), old.signed.priority_fee_or_price())
}
