//! A leader's block: the pool's transactions with the highest tips, each sender's in the order of their nonces.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::{Duration, Instant};

use alloy_consensus::{Header, Transaction as _};
use anyhow::Result;
use revm::context::result::{EVMError, InvalidTransaction};

use super::Chain;
use super::block::{Block, MAX_BLOCK_BYTES};
use super::execution::Execution;
use super::pool::Waiting;
use super::rules::{self, Choices};

/// A leader stops adding transactions after this long, so that the others can check its block before they give up.
const BUILD_TIME: Duration = Duration::from_millis(250);

/// Upper bounds on what the encoding adds to the transactions' own bytes.
const BYTES_PER_HEADER: usize = 1024;
const BYTES_PER_TRANSACTION: usize = 4;

impl Chain {
    /// Builds a child of `parent` and keeps its state. Gives `None` if the parent's state is not here.
    pub fn build(&self, parent: &Header, choices: Choices) -> Result<Option<Block>> {
        let mut undecided = self.undecided.lock();
        let header = rules::next_header(parent, choices);
        let Some(state) = self.tree.get(&header.parent_hash) else { return Ok(None) };
        let mut execution = Execution::new(self.id, header, &state, &self.code);
        self.metrics.execute.time(|| self.fill(&mut execution))?;

        let mut executed = execution.finish()?;
        let proposal = self.propose(&mut executed)?;
        let transactions = executed.transactions.iter().map(|transaction| transaction.bytes.clone()).collect();
        let block = Block::new(executed.header.clone(), transactions);
        undecided.insert(block.hash(), self.keep(block.clone(), executed, proposal)?);
        Ok(Some(block))
    }

    fn fill(&self, execution: &mut Execution<'_>) -> Result<()> {
        let deadline = Instant::now() + BUILD_TIME;
        let base_fee = execution.base_fee();
        let mut queues = self.pool.lock().queues();
        // A sender's turn comes by the tip of its next transaction, and then by how long that has waited.
        let turn = |queue: &[Waiting], sender: usize| {
            let next = queue.last()?;
            Some((next.transaction.signed.effective_tip_per_gas(base_fee)?, Reverse(next.since), sender))
        };
        let mut turns: BinaryHeap<_> =
            queues.iter().zip(0..).filter_map(|(queue, sender)| turn(queue, sender)).collect();
        let mut room = MAX_BLOCK_BYTES - BYTES_PER_HEADER;

        while let Some((_, _, sender)) = turns.pop().filter(|_| Instant::now() < deadline) {
            let Some(Waiting { transaction, .. }) = queues[sender].pop() else { continue };
            let size = transaction.bytes.len() + BYTES_PER_TRANSACTION;
            let next_nonce = execution.next_nonce(&transaction)?;
            if transaction.nonce() > next_nonce || size > room {
                continue;
            }
            // One with a lower nonce is in an ancestor that is not final yet.
            if transaction.nonce() == next_nonce {
                match execution.run(&transaction) {
                    Ok(()) => room -= size,
                    Err(EVMError::Transaction(InvalidTransaction::CallerGasLimitMoreThanBlock)) => continue,
                    Err(EVMError::Transaction(_)) => {
                        self.pool.lock().remove(transaction.sender, transaction.nonce());
                        continue;
                    }
                    Err(failure) => return Err(failure.into()),
                }
            }
            turns.extend(turn(&queues[sender], sender));
        }
        Ok(())
    }
}
