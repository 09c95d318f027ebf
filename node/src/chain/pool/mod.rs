//! The transactions that wait for a block, in bounded memory and nowhere else.
//!
//! Invariants:
//! - `by_hash`, `by_sender` and `by_worth` hold the same transactions, and `bytes` is the sum of their sizes.
//! - A sender's balance covers all of its transactions here.

mod recent;
mod standing;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use alloy_consensus::Transaction as _;
use alloy_primitives::{Address, B256, U256};
use anyhow::{Context, Result, ensure};

use self::recent::Recent;
use self::standing::{Standing, Worth};
use super::transaction::Transaction;

const MAX_TRANSACTIONS: usize = 32_768;
const MAX_BYTES: usize = 32 << 20;

/// A sender's transactions may be at most this many nonces ahead of its account.
const MAX_NONCES_AHEAD: u64 = 1024;

/// A transaction that no block has taken by then is dropped. It may be waiting for a nonce that never comes.
const LIFETIME: Duration = Duration::from_secs(600);

/// A sender's account in the newest final block.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Funds {
    pub nonce: u64,
    pub balance: U256,
}

#[derive(Clone)]
pub struct Waiting {
    pub transaction: Arc<Transaction>,
    pub since: Instant,
}

struct Queue {
    funds: Funds,
    by_nonce: BTreeMap<u64, (Waiting, Standing)>,
}

impl Queue {
    fn standing_before(&self, nonce: u64) -> Standing {
        let previous = self.by_nonce.range(..nonce).next_back();
        previous.map_or(Standing::of_empty_queue(self.funds.nonce), |(_, (_, standing))| *standing)
    }
}

#[derive(Default)]
pub struct Pool {
    by_hash: HashMap<B256, Arc<Transaction>>,
    by_sender: HashMap<Address, Queue>,
    /// Each transaction's worth, nonce and sender. In this order, a sender's last transaction comes first.
    by_worth: BTreeSet<(Worth, Reverse<u64>, Address)>,
    bytes: usize,
    /// The next block's.
    base_fee: u64,
    pub arrived: Recent<B256>,
    /// The transactions that have left while their nonces were unused, each with the reason.
    pub dropped: Recent<(B256, &'static str)>,
}

impl Pool {
    pub fn count(&self) -> usize {
        self.by_hash.len()
    }

    pub fn get(&self, hash: &B256) -> Option<Arc<Transaction>> {
        self.by_hash.get(hash).cloned()
    }

    pub fn has_sender(&self, sender: &Address) -> bool {
        self.by_sender.contains_key(sender)
    }

    /// Adds a valid transaction. It replaces one with the same sender and nonce only if it offers a tenth more.
    pub fn insert(&mut self, transaction: Arc<Transaction>, funds: Funds) -> Result<()> {
        let sender = transaction.sender;
        let nonce = transaction.nonce();
        self.set_funds(sender, funds);
        ensure!(!self.by_hash.contains_key(&transaction.hash()), "already known");
        ensure!(nonce >= funds.nonce, "nonce too low: next nonce {}, tx nonce {nonce}", funds.nonce);
        ensure!(nonce - funds.nonce < MAX_NONCES_AHEAD, "nonce too high: next nonce {}, tx nonce {nonce}", funds.nonce);
        let replaced = self.at(sender, nonce);
        ensure!(replaced.is_none_or(|old| outbids(&transaction, old)), "replacement transaction underpriced");

        let queue = self.by_sender.get(&sender);
        let before = queue.map_or(Standing::of_empty_queue(funds.nonce), |queue| queue.standing_before(nonce));
        let standing = before.after(&transaction, self.base_fee);
        ensure!(
            standing.cost <= funds.balance,
            "insufficient funds for gas * price + value: balance {}, queued cost {}, tx cost {}",
            funds.balance,
            before.cost,
            transaction.cost()
        );
        for (loser, nonce) in self.displaced_by(&transaction, standing.worth)? {
            self.drop_from(loser, nonce, "the pool was full, and another transaction offered more");
        }
        if let Some(old) = self.remove(sender, nonce) {
            self.dropped.push((old.hash(), "another transaction with its nonce replaced it"));
        }

        self.bytes += transaction.bytes.len();
        self.arrived.push(transaction.hash());
        self.by_hash.insert(transaction.hash(), transaction.clone());
        self.by_worth.insert((standing.worth, Reverse(nonce), sender));
        let queue = self.by_sender.entry(sender).or_insert(Queue { funds, by_nonce: BTreeMap::new() });
        queue.by_nonce.insert(nonce, (Waiting { transaction, since: Instant::now() }, standing));
        self.review(sender, nonce);
        Ok(())
    }

    /// The senders and nonces of the worse transactions that must leave, so that a new one has room.
    fn displaced_by(&self, new: &Transaction, worth: Worth) -> Result<Vec<(Address, u64)>> {
        let replaced = self.at(new.sender, new.nonce());
        // One that is not ready may never run, and then costs its sender nothing. So it can fill only half of the pool.
        let share = if worth.is_ready() { 1 } else { 2 };
        let growth = new.bytes.len().saturating_sub(replaced.map_or(0, |old| old.bytes.len()));
        let mut lacking_bytes = (self.bytes + growth).saturating_sub(MAX_BYTES / share).min(growth);
        let lacks_a_place = replaced.is_none() && self.count() >= MAX_TRANSACTIONS / share;

        let worse = self.by_worth.iter().take_while(|(other, ..)| *other < worth);
        let mut worse = worse.filter(|(_, Reverse(nonce), sender)| (*sender, *nonce) != (new.sender, new.nonce()));
        let mut displaced = Vec::new();
        while lacking_bytes > 0 || (lacks_a_place && displaced.is_empty()) {
            let &(_, Reverse(nonce), sender) = worse.next().context("txpool is full")?;
            lacking_bytes = lacking_bytes.saturating_sub(self.at(sender, nonce).map_or(0, |old| old.bytes.len()));
            displaced.push((sender, nonce));
        }
        Ok(displaced)
    }

    /// Takes note of a sender's account, and lets go of the transactions that it no longer allows.
    pub fn set_funds(&mut self, sender: Address, funds: Funds) {
        let Some(queue) = self.by_sender.get_mut(&sender).filter(|queue| queue.funds != funds) else { return };
        queue.funds = funds;
        let used: Vec<u64> = queue.by_nonce.range(..funds.nonce).map(|(&nonce, _)| nonce).collect();
        for nonce in used {
            self.remove(sender, nonce);
        }
        self.review(sender, 0);
    }

    pub fn set_base_fee(&mut self, base_fee: u64) {
        if std::mem::replace(&mut self.base_fee, base_fee) != base_fee {
            let senders: Vec<Address> = self.by_sender.keys().copied().collect();
            senders.into_iter().for_each(|sender| self.review(sender, 0));
        }
    }

    /// Works out the standings from a nonce up, and drops what the balance does not cover.
    fn review(&mut self, sender: Address, from: u64) {
        let Some(queue) = self.by_sender.get_mut(&sender) else { return };
        let mut standing = queue.standing_before(from);
        for (&nonce, (waiting, old)) in queue.by_nonce.range_mut(from..) {
            standing = standing.after(&waiting.transaction, self.base_fee);
            if standing.cost > queue.funds.balance {
                return self.drop_from(sender, nonce, "its sender can no longer pay for it");
            }
            if standing.worth != old.worth {
                self.by_worth.remove(&(old.worth, Reverse(nonce), sender));
                self.by_worth.insert((standing.worth, Reverse(nonce), sender));
            }
            *old = standing;
        }
    }

    /// Drops a transaction if it is still here, and its sender's later ones with it.
    pub fn discard(&mut self, transaction: &Transaction, reason: &'static str) {
        if self.by_hash.contains_key(&transaction.hash()) {
            self.drop_from(transaction.sender, transaction.nonce(), reason);
        }
    }

    pub fn discard_expired(&mut self, now: Instant) {
        let all = self.by_sender.values().flat_map(|queue| queue.by_nonce.values()).map(|(waiting, _)| waiting);
        let expired: Vec<_> = all.filter(|waiting| waiting.since + LIFETIME < now).cloned().collect();
        for Waiting { transaction, .. } in expired {
            self.discard(&transaction, "no block took it within ten minutes");
        }
    }

    fn drop_from(&mut self, sender: Address, first: u64, reason: &'static str) {
        let Some(queue) = self.by_sender.get(&sender) else { return };
        let nonces: Vec<u64> = queue.by_nonce.range(first..).map(|(&nonce, _)| nonce).collect();
        for nonce in nonces {
            let reason = if nonce == first { reason } else { "an earlier transaction of its sender was dropped" };
            if let Some(transaction) = self.remove(sender, nonce) {
                self.dropped.push((transaction.hash(), reason));
            }
        }
    }

    fn remove(&mut self, sender: Address, nonce: u64) -> Option<Arc<Transaction>> {
        let queue = self.by_sender.get_mut(&sender)?;
        let (Waiting { transaction, .. }, standing) = queue.by_nonce.remove(&nonce)?;
        if queue.by_nonce.is_empty() {
            self.by_sender.remove(&sender);
        }
        self.by_hash.remove(&transaction.hash());
        self.by_worth.remove(&(standing.worth, Reverse(nonce), sender));
        self.bytes -= transaction.bytes.len();
        debug_assert_eq!(self.by_hash.len(), self.by_worth.len());
        debug_assert_eq!(self.by_sender.is_empty(), self.bytes == 0);
        Some(transaction)
    }

    fn at(&self, sender: Address, nonce: u64) -> Option<&Transaction> {
        self.by_sender.get(&sender)?.by_nonce.get(&nonce).map(|(waiting, _)| &*waiting.transaction)
    }

    /// The first nonce from `account_nonce` up that none of the sender's transactions here has.
    pub fn next_nonce(&self, sender: Address, account_nonce: u64) -> u64 {
        (account_nonce..u64::MAX).find(|&nonce| self.at(sender, nonce).is_none()).unwrap_or(u64::MAX)
    }

    /// Each sender's transactions, with the lowest nonce last.
    pub fn queues(&self) -> Vec<Vec<Waiting>> {
        let copy = |queue: &Queue| queue.by_nonce.values().rev().map(|(waiting, _)| waiting.clone()).collect();
        self.by_sender.values().map(copy).collect()
    }
}

fn outbids(new: &Transaction, old: &Transaction) -> bool {
    let is_raised = |new: u128, old: u128| new >= old.saturating_add(old.div_ceil(10).max(1));
    is_raised(new.signed.max_fee_per_gas(), old.signed.max_fee_per_gas())
        && is_raised(new.signed.priority_fee_or_price(), old.signed.priority_fee_or_price())
}
