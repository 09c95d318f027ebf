//! The chain's state on colestore: building, checking and committing blocks. It knows nothing of consensus.
//!
//! ```text
//! build or check ─► execute on the parent ─► ProposalTree::propose ─► digest = stateRoot ─► ProposalTree::insert
//! finalize       ─► History::append       ─► ProposalTree::commit  ─► new head
//! ```
//!
//! Invariant: each block in the proposal tree has its record in `undecided`.

mod admission;
pub mod block;
mod builder;
mod execution;
pub mod history;
mod metrics;
mod pool;
pub mod rules;
pub mod transaction;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use alloy_consensus::Header;
use alloy_primitives::{Address, B256, keccak256};
use anyhow::{Context, Result, bail, ensure};
use colestore::evm::CodeCache;
use colestore::evm::layout::{self, Account};
use colestore::{Proposal, ProposalTree, Retention, Snapshot, Store};
use parking_lot::Mutex;
use revm::context::result::EVMError;
use tokio::sync::watch;
use tokio::task::spawn_blocking;

use self::block::Block;
use self::execution::{Executed, Execution};
use self::history::{History, Record};
use self::metrics::Metrics;
use self::pool::Pool;
use self::rules::Choices;
use self::transaction::Transaction;

/// The newest final block.
pub struct Head {
    pub header: Header,
    pub state: Snapshot,
}

/// What checking a block showed.
pub enum Verdict {
    Valid,
    Invalid(String),
    /// The parent's state is not here: it has not been executed, or another branch has become final.
    ParentUnknown,
}

pub struct Chain {
    pub id: u64,
    pub store: Store,
    pub history: History,
    pub pool: Mutex<Pool>,
    pub code: CodeCache,
    pub metrics: Metrics,
    /// The highest block that is known to be final. It is above the head while the validator catches up.
    pub highest_final: AtomicU64,
    /// How many blocks are kept, or `None` for all.
    pub keep_blocks: Option<u64>,
    head: watch::Sender<Arc<Head>>,
    tree: ProposalTree<B256>,
    /// Held while a block is executed or committed. So no block runs twice, and its parent stays in the tree meanwhile.
    undecided: Mutex<HashMap<B256, Arc<Record>>>,
}

impl Chain {
    /// `header` is that of the store's newest block.
    pub fn new(id: u64, store: Store, history: History, header: Header) -> Result<Self> {
        let state = store.snapshot();
        let fits = state.height() == Some(header.number) && header.state_root == state.digest().0;
        ensure!(fits, "the store does not hold block {} of this chain", header.number);
        Ok(Self {
            id,
            history,
            pool: Mutex::default(),
            code: CodeCache::default(),
            metrics: Metrics::default(),
            highest_final: header.number.into(),
            keep_blocks: if let Retention::Blocks(blocks) = store.status().retention { Some(blocks) } else { None },
            tree: ProposalTree::new(&store, header.hash_slow()),
            head: watch::Sender::new(Arc::new(Head { header, state })),
            undecided: Mutex::default(),
            store,
        })
    }

    pub fn head(&self) -> Arc<Head> {
        self.head.borrow().clone()
    }

    pub fn height(&self) -> u64 {
        self.head.borrow().header.number
    }

    pub async fn wait_for_height(&self, height: u64) {
        drop(self.head.subscribe().wait_for(|head| head.header.number >= height).await);
    }

    /// Whether a child of this block can be executed now.
    pub fn has_state(&self, block: B256) -> bool {
        self.tree.get(&block).is_some()
    }

    /// Executes a block. If all of its header is what that gives, its state is kept until consensus has decided.
    pub fn check(&self, parent: &Header, block: &Block) -> Result<Verdict> {
        let mut undecided = self.undecided.lock();
        if self.has_state(block.hash()) {
            return Ok(Verdict::Valid);
        }
        let Some(state) = self.tree.get(&block.header().parent_hash) else { return Ok(Verdict::ParentUnknown) };
        let header = rules::next_header(parent, Choices::of(block.header()));
        let mut execution = Execution::new(self.id, header, &state, &self.code);
        for (position, bytes) in block.transactions().iter().enumerate() {
            let invalid = |cause: String| Ok(Verdict::Invalid(format!("transaction {position}: {cause}")));
            // The pool has recovered the senders of most transactions already.
            let pooled = self.pool.lock().get(&keccak256(bytes));
            let transaction = match pooled.map_or_else(|| Transaction::decode(bytes, self.id).map(Arc::new), Ok) {
                Ok(transaction) => transaction,
                Err(cause) => return invalid(cause.to_string()),
            };
            match self.metrics.execute.time(|| execution.run(&transaction)) {
                Err(EVMError::Transaction(refusal)) => return invalid(transaction::describe(&refusal)),
                outcome => outcome?,
            }
        }
        let mut executed = execution.finish()?;
        let proposal = self.propose(&mut executed)?;
        executed.header.transactions_root = block.header().transactions_root;
        if executed.header.state_root != block.header().state_root {
            return Ok(Verdict::Invalid(format!("its stateRoot should be {}", executed.header.state_root)));
        }
        if executed.header != *block.header() {
            return Ok(Verdict::Invalid(format!("its header should be {:?}", executed.header)));
        }
        undecided.insert(block.hash(), self.keep(block.clone(), executed, proposal)?);
        Ok(Verdict::Valid)
    }

    /// Has the store work out the block's digest, and puts that into the header.
    fn propose(&self, executed: &mut Executed) -> Result<Proposal> {
        let proposal =
            self.metrics.propose.time(|| self.tree.propose(&executed.header.parent_hash, &executed.writes))?;
        executed.header.state_root = proposal.digest().0.into();
        Ok(proposal)
    }

    /// Puts a valid block's state into the tree, and returns the record that goes with it.
    fn keep(&self, block: Block, executed: Executed, proposal: Proposal) -> Result<Arc<Record>> {
        self.tree.insert(block.hash(), proposal)?;
        let senders = executed.transactions.iter().map(|transaction| transaction.sender).collect();
        Ok(Arc::new(Record { block, senders, receipts: executed.receipts }))
    }

    /// Commits the next final block. Consensus delivers a block again after a crash, so the store's height decides.
    pub async fn finalize(self: &Arc<Self>, block: Arc<Block>) -> Result<()> {
        if block.number() <= self.height() {
            return Ok(());
        }
        let chain = self.clone();
        let record = spawn_blocking(move || chain.record_of_final(&block)).await??;
        let keep_from = self.keep_blocks.map_or(0, |keep| record.block.number().saturating_sub(keep));
        self.history.append(record.clone(), keep_from).await?;
        let chain = self.clone();
        spawn_blocking(move || chain.commit(&record)).await?
    }

    fn record_of_final(&self, block: &Block) -> Result<Arc<Record>> {
        let height = block.number();
        match self.check(&self.head().header, block)? {
            Verdict::Valid => self.undecided.lock().get(&block.hash()).cloned().context("a block has no record"),
            Verdict::Invalid(cause) => bail!("block {height} is final, but invalid for this validator: {cause}"),
            Verdict::ParentUnknown => bail!("block {height} is final, but not a child of block {}", self.height()),
        }
    }

    fn commit(&self, record: &Record) -> Result<()> {
        let mut undecided = self.undecided.lock();
        self.metrics.commit.time(|| self.tree.commit(&record.block.hash()))?;
        undecided.retain(|&hash, _| hash != record.block.hash() && self.has_state(hash));
        drop(undecided);

        let state = self.store.snapshot();
        self.head.send_replace(Arc::new(Head { header: record.block.header().clone(), state: state.clone() }));
        self.metrics.transactions.fetch_add(record.senders.len() as u64, Relaxed);

        let mut senders = record.senders.clone();
        senders.sort_unstable();
        senders.dedup();
        for sender in senders {
            let nonce = nonce(&state, sender)?;
            self.pool.lock().remove_below(sender, nonce);
        }
        self.pool.lock().remove_expired(Instant::now());
        Ok(())
    }
}

pub fn account(state: &Snapshot, address: Address) -> Result<Option<Account>> {
    let value = state.get(layout::account_key(address))?;
    value.map(|value| layout::decode_account(&value).context("the store holds a malformed account")).transpose()
}

pub fn nonce(state: &Snapshot, address: Address) -> Result<u64> {
    Ok(account(state, address)?.map_or(0, |account| account.nonce))
}
