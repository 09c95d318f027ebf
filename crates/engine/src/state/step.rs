//! The state after one block, and the step to the next. Commits, proposals and fork switches all take this one
//! step, which is why they agree on every digest. Recovery has a loop of its own, since it need not hash most blocks
//! again. It shares `Layout::next` and `add_block` with this step, and checks its result against the logged digests.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use colestore_proof::internal::{Hash, ZERO, digest, link_hash};

use super::flushed::FlushedGroup;
use super::layout::{Layout, Waiting};
use super::metadata::MetadataTables;
use super::provider::RunProvider;
use crate::block::record::{BlockRecord, Summary};
use crate::block::writes::Writes;
use crate::cache::Ancestry;
use crate::context::StoreContext;
use crate::group::{Entries, Group};
use crate::hash::batch::BatchHasher;
use crate::{Digest, Error, Height, Params, Result};

/// Tells states apart whatever their digests are, across all stores of the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct StateId(u64);

impl StateId {
    fn fresh() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

/// The digest of a store without entries.
pub(crate) fn empty_digest(params: &Params) -> Digest {
    digest(params, &ZERO, &ZERO)
}

/// The store as of one block: its groups and runs. A state never changes once it is shared, and keeps all of them alive.
#[derive(Clone)]
pub(crate) struct State {
    pub(crate) context: Arc<StoreContext>,
    pub(crate) id: StateId,
    pub(crate) layout: Arc<Layout>,
    /// `None` before the first seal, and while `flushed` stands in for it.
    pub(crate) waiting: Option<Arc<Group>>,
    pub(crate) flushed: Option<Arc<FlushedGroup>>,
    pub(crate) dynamic: Arc<Group>,
    /// The metadata of empty blocks that no group or run has. `State::new` leaves it empty.
    pub(crate) metadata: Arc<MetadataTables>,
    /// The hash of the chain over the runs and the waiting group.
    pub(crate) sealed_chain: Hash,
    /// The heights of the first and the newest block.
    pub(crate) heights: Option<(Height, Height)>,
    /// Heights below are pruned. At least the floor of every run.
    pub(crate) floor: Height,
    /// What it shares with the committed chain. `State::new` has it share nothing.
    pub(crate) ancestry: Ancestry,
}

/// A block that is ready to be hashed. It has the right height, and the runs that its seal needs are finished.
pub(crate) struct Step<'a> {
    parent: &'a State,
    writes: Writes,
    metadata: Bytes,
    /// The next layout, if the block seals the group.
    layout: Option<Layout>,
}

impl State {
    pub(crate) fn new(
        context: &Arc<StoreContext>,
        layout: Arc<Layout>,
        waiting: Option<Arc<Group>>,
        dynamic: Group,
        heights: Option<(Height, Height)>,
        floor: Height,
    ) -> Self {
        let sealed_chain = chain_over(context, waiting.as_deref(), layout.chain());
        let floor = floor.max(layout.floor());
        Self {
            context: context.clone(),
            id: StateId::fresh(),
            layout,
            waiting,
            flushed: None,
            dynamic: Arc::new(dynamic),
            metadata: Arc::default(),
            sealed_chain,
            heights,
            floor,
            ancestry: Ancestry::NONE,
        }
    }

    /// The same state, known to be an earlier one of the chain of `later`.
    pub(crate) fn before(self, later: &Self) -> Self {
        let height = self.height().unwrap_or(0);
        let metadata = later.metadata.up_to(height);
        Self { ancestry: later.ancestry.back_to(self.layout.seals, height), metadata, ..self }
    }

    /// The same state with these metadata tables.
    pub(crate) fn with_metadata(self, metadata: Arc<MetadataTables>) -> Self {
        Self { metadata, ..self }
    }

    /// The state at an earlier block since the last seal.
    pub(crate) fn earlier_in_group(&self, height: Height, hasher: &mut BatchHasher) -> Self {
        let dynamic = Arc::new(self.dynamic.at(height, &self.context.params, hasher));
        let heights = self.heights.map(|(first, _)| (first, height));
        Self { id: StateId::fresh(), dynamic, heights, ..self.clone() }.before(self)
    }

    pub(crate) fn height(&self) -> Option<Height> {
        self.heights.map(|(_, newest)| newest)
    }

    pub(crate) fn lowest_read(&self) -> Option<Height> {
        self.heights.map(|(first, _)| first.max(self.floor))
    }

    pub(crate) fn digest(&self) -> Digest {
        self.dynamic.digest()
    }

    /// Seals so far, and the filled share of the dynamic group.
    pub(crate) fn clock(&self) -> f64 {
        self.layout.seals as f64 + self.dynamic.fill().share(&self.context.params)
    }

    /// The record of the newest non-empty block, with the digest before it.
    pub(crate) fn last_change(&self) -> Option<(Digest, BlockRecord)> {
        let in_memory = self.dynamic.last_change().or_else(|| self.waiting.as_ref()?.last_change());
        in_memory.or_else(|| Some(self.flushed.as_ref()?.last_change.clone()))
    }

    /// Checks a rebuilt state against the digest that its newest block had.
    pub(crate) fn verified(self) -> Result<Self> {
        let recorded = self.last_change().and_then(|(_, record)| record.summary).map_or(ZERO, |summary| summary.chain);
        match chain_over(&self.context, Some(&self.dynamic), &self.sealed_chain) == recorded {
            true => Ok(self),
            false => Err(self.context.inconsistent("the groups and runs do not hash to their block's digest")),
        }
    }

    /// Checks that a block is the next one, and waits for the runs that it needs.
    pub(crate) fn prepare(&self, writes: Writes, metadata: Bytes, provider: RunProvider<'_>) -> Result<Step<'_>> {
        match (writes.height, self.height()) {
            (height, Some(newest)) if height <= newest => return Err(Error::Conflict { height }),
            (height, Some(newest)) if height - newest > 1 => {
                return Err(Error::HeightGap { height, expected: newest + 1 });
            }
            _ => {}
        }
        let (_, full) = self.dynamic.fill().after(writes.height, writes.count, writes.bytes, &self.context.params);
        let layout = (writes.count > 0 && full).then(|| self.layout.next(provider)).transpose()?;
        Ok(Step { parent: self, writes, metadata, layout })
    }

    /// Takes over the archive of a committed ancestor. A chain of proposals would otherwise keep every era alive that has
    /// been archived or deleted since the chain began.
    pub(crate) fn adopt_archive(&mut self, ancestor: &Self) {
        let Some((own, newer)) = self.layout.archive().zip(ancestor.layout.archive()) else { return };
        if !Arc::ptr_eq(own, newer) {
            self.layout = Arc::new(Layout::clone(&self.layout).with_archive(Some(newer)));
            // The heights of deleted eras must not be readable.
            self.floor = self.floor.max(ancestor.floor);
        }
    }

    /// Readies this state to be published after `parent`. A prune may have replaced runs since this state was made, so it
    /// takes the parent's copies. Its own block is entered in the group's lookup table.
    pub(crate) fn committed_on(mut self, parent: &Self) -> Self {
        let group = match &mut self.waiting {
            Some(sealed) if self.layout.seals > parent.layout.seals => {
                self.layout = Arc::new(self.layout.refreshed().with_archive(parent.layout.archive()));
                self.floor = self.floor.max(self.layout.floor());
                sealed
            }
            waiting => {
                (self.layout, *waiting) = (parent.layout.clone(), parent.waiting.clone());
                &mut self.dynamic
            }
        };
        let group = Arc::make_mut(group);
        group.share_lookup(&parent.dynamic);
        group.update_lookup(&parent.context.params);
        self.floor = self.floor.max(parent.floor);
        self.ancestry = parent.ancestry;
        self.adopt_metadata(parent);
        self
    }
}

/// Puts a group, if it has entries, on the chain `older`.
pub(crate) fn chain_over(context: &StoreContext, group: Option<&Group>, older: &Hash) -> Hash {
    group.and_then(Group::link).map_or(*older, |link| link_hash(context.params.hash, &link, older))
}

/// Hashes a block into the newest group. `older` is the hash of the chain beneath that group after the block.
pub(crate) fn add_block(
    group: &mut Group,
    context: &StoreContext,
    writes: Writes,
    metadata: Bytes,
    older: &Hash,
    hasher: &mut BatchHasher,
) -> BlockRecord {
    let params = &context.params;
    let height = writes.height;
    let summary = (writes.count > 0).then(|| {
        let entries = Entries::new(writes, params, context.seed, hasher);
        let fingerprint = group.add_entries(entries, params, hasher);
        Summary { fingerprint, chain: chain_over(context, Some(group), older) }
    });
    let record = BlockRecord::new(params, &group.digest(), height, summary, metadata);
    group.push_record(record.clone());
    record
}

impl Step<'_> {
    /// Hashes the block. Cannot fail, so it can run while the log is being written.
    pub(crate) fn apply(self, hasher: &mut BatchHasher, provider: RunProvider<'_>) -> (State, BlockRecord) {
        let Self { parent, writes, metadata, layout } = self;
        let context = &parent.context;
        let height = writes.height;
        let mut group = Group::clone(&parent.dynamic);
        let older = layout.as_ref().map_or(&parent.sealed_chain, Layout::chain);
        let record = add_block(&mut group, context, writes, metadata, older, hasher);

        let group = Arc::new(group);
        let heights = Some((parent.heights.map_or(height, |(first, _)| first), height));
        let state = match layout {
            Some(mut layout) => {
                layout.set_waiting(height, Waiting::InMemory(&group), provider);
                let ancestry = parent.ancestry.with_seal(layout.seal);
                let dynamic = Group::new(record.digest);
                let state = State::new(context, Arc::new(layout), Some(group), dynamic, heights, parent.floor);
                State { ancestry, metadata: parent.metadata.clone(), ..state }
            }
            None => State { id: StateId::fresh(), dynamic: group, heights, ..parent.clone() },
        };
        (state, record)
    }
}
