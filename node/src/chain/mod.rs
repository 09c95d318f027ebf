//! The chain's state on colestore: building, checking and committing blocks. It knows nothing of consensus.
//!
//! ```text
//! build or check ─► execute on the parent ─► ProposalTree::propose ─► digest = stateRoot ─► ProposalTree::insert
//! commit         ─► History::append       ─► ProposalTree::commit  ─► new head
//! ```
//!
//! No lock covers both lines. So a block executes on its parent's proposal while that parent is becoming durable.
//!
//! Invariant: each proposal in the tree has a filled entry in `undecided`, or one that is locked while it is filled.

mod admission;
pub mod block;
mod builder;
mod execution;
mod health;
pub mod history;
mod metrics;
pub mod pool;
pub mod rules;
pub mod transaction;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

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
pub use self::builder::Turn;
use self::execution::{Executed, Execution};
use self::history::{History, Record};
use self::metrics::Metrics;
use self::pool::{Funds, Pool};
use self::rules::Choices;
use self::transaction::Transaction;

/// The newest final block.
pub struct Head {
    pub header: Header,
    pub state: Snapshot,
    since: Instant,
}

/// What is kept of a valid block, beside its proposal, until it is committed.
pub struct Checked {
    record: Arc<Record>,
    changed_accounts: Vec<Address>,
}

/// Locked while its block executes, so that no block runs twice.
type Entry = Mutex<Option<Arc<Checked>>>;

/// What checking a block showed.
pub enum Verdict {
    Valid,
    Invalid(String),
    /// The parent's state is not here: it has not been executed, or another branch has become final.
    ParentUnknown,
}

pub struct Chain {
    pub id: u64,
    pub block_time: Duration,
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
    /// By each block's number and hash.
    undecided: Mutex<HashMap<(u64, B256), Arc<Entry>>>,
    /// Held by the one thread that may run heavy transactions for a new block. So slow ones cannot pile up.
    heavy_permit: Arc<tokio::sync::Mutex<()>>,
}

impl Chain {
    /// `header` is that of the store's newest block.
    pub fn new(id: u64, block_time: Duration, store: Store, history: History, header: Header) -> Result<Self> {
        let state = store.snapshot();
        let fits = state.height() == Some(header.number) && header.state_root == state.digest().0;
        ensure!(fits, "the store does not hold block {} of this chain", header.number);
        let mut pool = Pool::default();
        pool.set_base_fee(rules::next_base_fee(&header));
        Ok(Self {
            id,
            block_time,
            history,
            pool: Mutex::new(pool),
            code: CodeCache::default(),
            metrics: Metrics::default(),
            highest_final: header.number.into(),
            keep_blocks: if let Retention::Blocks(blocks) = store.status().retention { Some(blocks) } else { None },
            tree: ProposalTree::new(&store, header.hash_slow()),
            head: watch::Sender::new(Arc::new(Head { header, state, since: Instant::now() })),
            undecided: Mutex::default(),
            heavy_permit: Arc::default(),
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
        let entry = self.entry(block);
        let mut entry = entry.lock();
        if self.has_state(block.hash()) {
            return Ok(Verdict::Valid);
        }
        let Some(state) = self.tree.get(&block.header().parent_hash) else { return Ok(Verdict::ParentUnknown) };
        let header = rules::next_header(parent, Choices::of(block.header()));
        let mut execution = Execution::new(self.id, header, &state, &self.code);
        // The pool has recovered the senders of most transactions already.
        let pooled: Vec<_> = block.transactions().iter().map(|bytes| self.pool.lock().get(&keccak256(bytes))).collect();
        execution.prefetch(pooled.iter().flatten());
        for (position, (bytes, pooled)) in block.transactions().iter().zip(pooled).enumerate() {
            // Another block has won this height, so the rest of this one is not worth the time.
            if self.height() >= block.number() {
                return Ok(Verdict::ParentUnknown);
            }
            let invalid = |cause: String| Ok(Verdict::Invalid(format!("transaction {position}: {cause}")));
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
        let Some(proposal) = self.propose(&mut executed)? else { return Ok(Verdict::ParentUnknown) };
        executed.header.transactions_root = block.header().transactions_root;
        if executed.header.state_root != block.header().state_root {
            return Ok(Verdict::Invalid(format!("its stateRoot should be {}", executed.header.state_root)));
        }
        if executed.header != *block.header() {
            return Ok(Verdict::Invalid(format!("its header should be {:?}", executed.header)));
        }
        *entry = self.keep(block, executed, proposal)?;
        Ok(if entry.is_some() { Verdict::Valid } else { Verdict::ParentUnknown })
    }

    fn entry(&self, block: &Block) -> Arc<Entry> {
        self.undecided.lock().entry((block.number(), block.hash())).or_default().clone()
    }

    /// Has the store work out the block's digest, and puts that into the header. Gives `None` if the block has lost.
    fn propose(&self, executed: &mut Executed) -> Result<Option<Proposal>> {
        let parent = executed.header.parent_hash;
        let proposed = self.metrics.propose.time(|| self.tree.propose(&parent, &executed.writes));
        let proposal = self.unless_lost(parent, proposed)?;
        Ok(proposal.inspect(|proposal| executed.header.state_root = proposal.digest().0.into()))
    }

    /// Puts a valid block's state into the tree, and returns what goes into its entry, or `None` if the block has lost.
    fn keep(&self, block: &Block, executed: Executed, proposal: Proposal) -> Result<Option<Arc<Checked>>> {
        let senders = executed.transactions.iter().map(|transaction| transaction.sender).collect();
        let record = Arc::new(Record { block: block.clone(), senders, receipts: executed.receipts });
        let changed_accounts = executed.writes.writes().filter_map(|(key, _)| address_in(key)).collect();
        let inserted = self.unless_lost(block.header().parent_hash, self.tree.insert(block.hash(), proposal))?;
        Ok(inserted.map(|()| Arc::new(Checked { record, changed_accounts })))
    }

    /// A commit can take a block's parent from the tree at any moment. The block has then lost, which is no error.
    fn unless_lost<T>(&self, parent: B256, result: colestore::Result<T>) -> Result<Option<T>> {
        match result {
            Err(_) if !self.has_state(parent) => Ok(None),
            result => Ok(Some(result?)),
        }
    }

    /// Executes a final block, unless that is done. Its parent need not be committed yet.
    pub async fn check_final(self: &Arc<Self>, parent: Header, block: Arc<Block>) -> Result<Arc<Checked>> {
        let chain = self.clone();
        let height = block.number();
        let check = move || match chain.check(&parent, &block)? {
            Verdict::Valid => chain.entry(&block).lock().clone().context("a valid block has no entry"),
            Verdict::Invalid(cause) => bail!("block {height} is final, but invalid for this validator: {cause}"),
            Verdict::ParentUnknown => bail!("block {height} is final, but not a child of block {}", parent.number),
        };
        spawn_blocking(check).await?
    }

    /// Makes the head's final child durable, and then the head.
    pub async fn commit(self: &Arc<Self>, checked: Arc<Checked>) -> Result<()> {
        let keep_from = self.keep_blocks.map_or(0, |keep| checked.record.block.number().saturating_sub(keep));
        self.history.append(checked.record.clone(), keep_from).await?;
        let chain = self.clone();
        spawn_blocking(move || chain.commit_state(&checked)).await?
    }

    fn commit_state(&self, Checked { record, changed_accounts }: &Checked) -> Result<()> {
        let header = record.block.header();
        self.metrics.commit.time(|| self.tree.commit(&record.block.hash()))?;
        self.undecided.lock().retain(|&(number, _), _| number > header.number);
        let state = self.store.snapshot();
        self.head.send_replace(Arc::new(Head { header: header.clone(), state: state.clone(), since: Instant::now() }));
        self.metrics.transactions.fetch_add(record.senders.len() as u64, Relaxed);

        // Not only the block's senders: code can spend from an account that has delegated to it.
        for &sender in changed_accounts.iter().filter(|address| self.pool.lock().has_sender(address)) {
            let funds = funds(&state, sender)?;
            self.pool.lock().set_funds(sender, funds);
        }
        self.pool.lock().set_base_fee(rules::next_base_fee(header));
        Ok(())
    }

    /// Commits the blocks that the history has and the store lacks. Consensus would not deliver them again.
    pub async fn replay_history(self: &Arc<Self>) -> Result<()> {
        while let Some(record) = self.history.at(self.height() + 1, u64::MAX).await? {
            self.commit(self.check_final(self.head().header.clone(), Arc::new(record.block.clone())).await?).await?;
        }
        Ok(())
    }
}

/// The address, if this is the key of an account.
fn address_in(key: &[u8]) -> Option<Address> {
    Address::try_from(key.get(1..)?).ok().filter(|&address| layout::account_key(address) == key)
}

pub fn account(state: &Snapshot, address: Address) -> Result<Option<Account>> {
    let value = state.get(layout::account_key(address))?;
    value.map(|value| layout::decode_account(&value).context("the store holds a malformed account")).transpose()
}

pub fn funds(state: &Snapshot, address: Address) -> Result<Funds> {
    let funds = account(state, address)?.map(|account| Funds { nonce: account.nonce, balance: account.balance });
    Ok(funds.unwrap_or_default())
}
