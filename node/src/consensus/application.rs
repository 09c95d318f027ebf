//! What consensus asks of the chain: propose a block, and say whether another's is valid.
//!
//! A validator answers "invalid" only if that is so for ever. While it cannot tell, it does not answer.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use alloy_primitives::{Address, B256, Bytes};
use anyhow::{Result, bail};
use commonware_consensus::marshal::ancestry::Ancestry;
use commonware_consensus::simplex;
use commonware_cryptography::ed25519::PublicKey;
use commonware_cryptography::{Digested, Digestible};
use commonware_runtime::tokio::Context;
use futures::StreamExt;
use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, sleep_until};

use super::certificate::Scheme;
use crate::chain::block::{Block, Hash};
use crate::chain::rules::{self, Choices, unix_time};
use crate::chain::{Chain, Turn, Verdict};

/// A block's timestamp may be this many seconds ahead of a validator's clock.
const CLOCK_SKEW_SECONDS: u64 = 2;

/// A validator that is further behind the newest final block commits those blocks before it votes again.
const MAX_LAG_BLOCKS: u64 = 8;

type View = simplex::types::Context<Hash, PublicKey>;

/// How a test makes a leader propose bad blocks.
#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Misbehaviour {
    WrongDigest,
    InvalidTransaction,
}

#[derive(Clone)]
pub struct Application {
    pub chain: Arc<Chain>,
    pub fee_recipient: Address,
    pub misbehaviour: Option<Misbehaviour>,
    /// When the newest proposal was made or seen. The next is due a block time later.
    pub last_proposal: Arc<Mutex<Instant>>,
}

impl commonware_consensus::Application<Context> for Application {
    type SigningScheme = Scheme;
    type Context = View;
    type Block = Block;
    type Input = ();

    async fn propose(
        &mut self,
        (_, view): (Context, View),
        ancestry: impl Ancestry<Block>,
        _: (),
    ) -> Option<Digested<Block>> {
        let built = self.build(view, ancestry).await;
        let block = built.inspect_err(|error| tracing::warn!("cannot propose a block: {error:#}")).ok()??;
        let digest = block.digest();
        Some(Digested::precomputed(block, digest))
    }

    async fn verify(&mut self, (_, view): (Context, View), ancestry: impl Ancestry<Block>) -> bool {
        *self.last_proposal.lock() = Instant::now();
        match self.judge(&view, ancestry).await {
            Ok(Verdict::Valid) => true,
            Ok(Verdict::Invalid(cause)) => {
                tracing::warn!(leader = %view.leader, "refused a block: {cause}");
                self.chain.metrics.rejected_blocks.fetch_add(1, Relaxed);
                false
            }
            Ok(Verdict::ParentUnknown) => pending().await,
            Err(error) => {
                tracing::error!("cannot check a block: {error:#}");
                pending().await
            }
        }
    }
}

impl Application {
    async fn build(&self, view: View, ancestry: impl Ancestry<Block>) -> Result<Option<Block>> {
        let due = (*self.last_proposal.lock() + self.chain.block_time).max(Instant::now());
        let Some(parent) = self.executed_parent(ancestry).await? else { return Ok(None) };
        sleep_until(due).await;
        *self.last_proposal.lock() = Instant::now();

        let leader = Bytes::copy_from_slice(&view.leader);
        let choices = Choices { timestamp: unix_time(), fee_recipient: self.fee_recipient, leader };
        let turn = Turn { due: due.into(), follows_failure: view.parent.0.next() != view.round.view() };
        let block = self.chain.build(rules::next_header(parent.header(), choices), turn).await?;
        Ok(block.map(|block| self.misbehaviour.into_iter().fold(block, spoil)))
    }

    async fn judge(&self, view: &View, mut ancestry: impl Ancestry<Block>) -> Result<Verdict> {
        let Some(block) = ancestry.next().await else { return Ok(Verdict::ParentUnknown) };
        let block = block.inner_shared();
        if block.header().extra_data[..] != view.leader[..] {
            return Ok(Verdict::Invalid("its extraData is not its leader's key".to_owned()));
        }
        while block.header().timestamp > unix_time() + CLOCK_SKEW_SECONDS {
            sleep(Duration::from_millis(250)).await;
        }
        match self.executed_parent(ancestry).await? {
            Some(parent) => self.check(parent, block).await,
            None => Ok(Verdict::ParentUnknown),
        }
    }

    /// The newest block of `ancestry`, once it has been executed, or `None` if another branch is final.
    ///
    /// Proposals are kept only in memory. So after a restart or a missed view, the ancestors are executed here first.
    async fn executed_parent(&self, mut ancestry: impl Ancestry<Block>) -> Result<Option<Arc<Block>>> {
        self.chain.wait_for_height(self.chain.highest_final.load(Relaxed).saturating_sub(MAX_LAG_BLOCKS)).await;
        let mut branch = Vec::new();
        loop {
            let Some(ancestor) = ancestry.next().await else { return Ok(None) };
            let ancestor = ancestor.inner_shared();
            branch.push(ancestor.clone());
            if self.chain.has_state(ancestor.hash()) {
                break;
            }
            if ancestor.number() <= self.chain.height() {
                return Ok(None);
            }
        }
        for pair in branch.windows(2).rev() {
            // An ancestor whose parent is unknown has been committed meanwhile, or has lost. The next step shows which.
            if let Verdict::Invalid(cause) = self.check(pair[1].clone(), pair[0].clone()).await? {
                bail!("the others have voted for block {}, but it is invalid here: {cause}", pair[0].number());
            }
        }
        Ok(branch.into_iter().next())
    }

    async fn check(&self, parent: Arc<Block>, block: Arc<Block>) -> Result<Verdict> {
        let chain = self.chain.clone();
        spawn_blocking(move || chain.check(parent.header(), &block)).await?
    }
}

fn spoil(block: Block, misbehaviour: Misbehaviour) -> Block {
    let mut header = block.header().clone();
    let mut transactions = block.transactions().to_vec();
    match misbehaviour {
        Misbehaviour::WrongDigest => header.state_root ^= B256::with_last_byte(1),
        // Its last transaction again, which is a replay, or else bytes that are no transaction.
        Misbehaviour::InvalidTransaction => transactions.push(transactions.last().cloned().unwrap_or([2].into())),
    }
    Block::new(header, transactions)
}
