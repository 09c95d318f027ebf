//! A leader's block: the pool's transactions with the highest tips, each sender's in the order of their nonces.
//!
//! A leader always proposes in time. Gas bounds a transaction's time only loosely, and a precompile cannot be
//! interrupted. So blocks are filled on other threads, and the leader takes the best that is ready at its deadline:
//!
//! ```text
//! 0 s          0.75 s                  1.5 s
//! ├─ 1. from all transactions ─────────┤     usually ends within BUILD_TIME, and is proposed at once
//!              ├─ 2. from light ones ──┤
//!                                      3. an empty block
//! ```

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use alloy_consensus::{Header, Transaction as _};
use anyhow::Result;
use colestore::Snapshot;
use futures::FutureExt;
use revm::context::result::{EVMError, InvalidTransaction};
use tokio::sync::OwnedMutexGuard;
use tokio::task::spawn_blocking;
use tokio::time::timeout_at;

use super::Chain;
use super::block::{Block, MAX_BLOCK_BYTES};
use super::execution::{Executed, Execution};
use super::pool::Waiting;
use super::transaction::Transaction;

/// A leader stops adding transactions after this long, so that the others can check its block before they give up.
const BUILD_TIME: Duration = Duration::from_millis(250);

/// A leader proposes what it has this long after its block is due. The others wait for two seconds.
const PROPOSAL_TIME: Duration = Duration::from_millis(1500);

/// A transaction with at most this much gas is light: it takes a small part of `BUILD_TIME`, whatever it does.
const LIGHT_GAS: u64 = 1_000_000;

/// A heavy transaction that runs for longer is slow, and the leader tries it in only one block.
const SLOW_TIME: Duration = Duration::from_millis(500);

/// Upper bounds on what the encoding adds to the transactions' own bytes.
const BYTES_PER_HEADER: usize = 1024;
const BYTES_PER_TRANSACTION: usize = 4;

/// What a leader knows of its turn.
pub struct Turn {
    pub due: Instant,
    /// The view before gave no block, perhaps because of a slow transaction. So this block takes only light ones.
    pub follows_failure: bool,
}

impl Chain {
    /// Fills the block that `header` begins, and keeps its state. Gives `None` if the parent's state is not here.
    pub async fn build(self: &Arc<Self>, header: Header, turn: Turn) -> Result<Option<Block>> {
        let Some(state) = self.tree.get(&header.parent_hash) else { return Ok(None) };
        let deadline = turn.due + PROPOSAL_TIME;
        let attempt = |heavy_permit: Option<OwnedMutexGuard<()>>| {
            let (chain, header, state) = (self.clone(), header.clone(), state.clone());
            spawn_blocking(move || {
                let mut execution = Execution::new(chain.id, header, &state, &chain.code);
                chain.metrics.execute.time(|| chain.fill(&mut execution, heavy_permit.is_some(), deadline))?;
                anyhow::Ok(execution.finish()?)
            })
        };
        let heavy_permit = self.heavy_permit.clone().try_lock_owned().ok().filter(|_| !turn.follows_failure);
        let takes_heavy = heavy_permit.is_some();
        let mut first = attempt(heavy_permit);
        let mut filled = timeout_at((turn.due + PROPOSAL_TIME / 2).into(), &mut first).await.ok();
        if filled.is_none() {
            let second = takes_heavy.then(|| attempt(None));
            filled = timeout_at(deadline.into(), first).await.ok().or_else(|| second?.now_or_never());
        }
        let filled = filled.transpose()?.transpose()?;
        let chain = self.clone();
        spawn_blocking(move || chain.seal(filled, header, &state)).await?
    }

    fn seal(&self, filled: Option<Executed>, header: Header, parent: &Snapshot) -> Result<Option<Block>> {
        let empty = || {
            tracing::warn!("proposing block {} empty, since its transactions did not run in time", header.number);
            Execution::new(self.id, header, parent, &self.code).finish()
        };
        let mut executed = filled.map_or_else(empty, Ok)?;
        let Some(proposal) = self.propose(&mut executed)? else { return Ok(None) };
        let transactions = executed.transactions.iter().map(|transaction| transaction.bytes.clone()).collect();
        let block = Block::new(executed.header.clone(), transactions);
        let entry = self.entry(&block);
        let mut entry = entry.lock();
        *entry = self.keep(&block, executed, proposal)?;
        Ok(entry.is_some().then_some(block))
    }

    fn fill(&self, execution: &mut Execution<'_>, takes_heavy: bool, deadline: Instant) -> Result<()> {
        let last_start = Instant::now() + BUILD_TIME;
        let base_fee = execution.base_fee();
        let mut queues = self.pool.lock().queues();
        // A sender's turn comes by the tip of its next transaction, and then by how long that has waited.
        let turn = |queue: &[Waiting], sender: usize| {
            let next = queue.last()?;
            Some((next.transaction.signed.effective_tip_per_gas(base_fee)?, Reverse(next.since), sender))
        };
        let mut turns: BinaryHeap<_> =
            queues.iter().zip(0..).filter_map(|(queue, sender)| turn(queue, sender)).collect();
        let likely = turns.clone().into_sorted_vec().into_iter().rev().flat_map(|turn| queues[turn.2].iter().rev());
        execution.prefetch(likely.map(|waiting| &waiting.transaction));
        let mut room = MAX_BLOCK_BYTES - BYTES_PER_HEADER;

        while let Some((_, _, sender)) = turns.pop().filter(|_| Instant::now() < last_start) {
            let Some(Waiting { transaction, .. }) = queues[sender].pop() else { continue };
            let size = transaction.bytes.len() + BYTES_PER_TRANSACTION;
            let next_nonce = execution.next_nonce(&transaction)?;
            // One with a lower nonce is in an ancestor that is not final yet.
            if transaction.nonce() >= next_nonce {
                let fits = transaction.nonce() == next_nonce && size <= room && (takes_heavy || is_light(&transaction));
                if !fits || !self.include(execution, &transaction, deadline)? {
                    continue;
                }
                room -= size;
            }
            turns.extend(turn(&queues[sender], sender));
        }
        Ok(())
    }

    /// Tries to add a transaction to the block, and drops it from the pool if no later block will do better.
    fn include(&self, block: &mut Execution<'_>, transaction: &Arc<Transaction>, deadline: Instant) -> Result<bool> {
        let give_up = |reason| {
            tracing::warn!(hash = %transaction.hash(), "dropped a transaction: {reason}");
            self.pool.lock().discard(transaction, reason);
        };
        if transaction.was_slow.load(Relaxed) {
            give_up("it is too slow: a block that had it did not get its votes in time");
            return Ok(false);
        }
        let started = Instant::now();
        match block.run(transaction) {
            Ok(()) => {}
            Err(EVMError::Transaction(InvalidTransaction::CallerGasLimitMoreThanBlock)) => return Ok(false),
            Err(EVMError::Transaction(_)) => {
                self.pool.lock().discard(transaction, "it was no longer valid when its turn came");
                return Ok(false);
            }
            Err(failure) => return Err(failure.into()),
        }
        if !is_light(transaction) && started.elapsed() > SLOW_TIME {
            transaction.was_slow.store(true, Relaxed);
            if Instant::now() > deadline {
                give_up("it is too slow: it was still running when its block had to be proposed");
            }
        }
        Ok(true)
    }
}

fn is_light(transaction: &Transaction) -> bool {
    transaction.signed.gas_limit() <= LIGHT_GAS
}
