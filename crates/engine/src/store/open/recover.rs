//! Rebuilds the tip from the manifest and the log, when a store is opened.
//!
//! 1. The manifest names the runs of the oldest layout in the reorg window.
//! 2. The log gives every block since, and the seal rule cuts those blocks into groups.
//! 3. Each sealed group takes the layout one seal further, as its commit did.
//! 4. The result is checked against the digest that the log records.
//!
//! The waiting and the dynamic group are hashed again, and so is any older group whose run is missing. An oversized
//! waiting group whose run exists is not loaded. Under `compact`, the open era's key directory is also brought up to date
//! from its last checkpoint. None of this work grows with the length of the chain.

use std::sync::Arc;

use colestore_proof::internal::Hash;
use colestore_runtime::{Pages, Queue};

use crate::block::record::BlockRecord;
use crate::context::StoreContext;
use crate::era::Archive;
use crate::group::{Fill, Group};
use crate::hash::batch::BatchHasher;
use crate::log::{Logged, Replayed, Scanned};
use crate::manifest::Manifest;
use crate::reorg::{SealInterval, Tip};
use crate::state::{Layout, MetadataTables, RunProvider, State, Waiting, add_block, empty_digest, is_oversized};
use crate::{Digest, Height, Result};

pub(crate) struct Recovered {
    pub(crate) tip: Tip,
    /// The newest block's record, if the log lacks its summary.
    pub(crate) unlogged: Option<BlockRecord>,
}

/// `provider.existing` holds the manifest's runs.
pub(crate) fn recover(
    manifest: &Manifest,
    provider: RunProvider<'_>,
    archive: Option<Arc<Archive>>,
    metadata: &MetadataTables,
    log: &mut Scanned,
    queue: &mut Queue,
) -> Result<Recovered> {
    let context = provider.context;
    let base = manifest.base_runs(provider)?;
    let newest_run = base.iter().rfind(|run| run.position().holds_blocks());
    let covered = newest_run.map(|run| run.last());
    let mut digest = newest_run.map_or(empty_digest(&context.params), |run| run.spec().key.digest);
    let Replayed { mut blocks, newest, kept } = log.replay(covered, queue)?;
    let floor = provider.existing.iter().map(|run| run.spec().floor).fold(manifest.floor, Height::max);
    // A run of an abandoned fork may have the right digest and still hold other metadata. So runs above the target of a
    // logged rewind are not reused.
    let current: Vec<_> = provider.existing.iter().filter(|run| run.last() <= kept).cloned().collect();
    let provider = RunProvider { existing: &current, ..provider };
    let first = manifest.first.or(blocks.first().map(|block| block.height));
    let log_lacks_summary = blocks.last().is_some_and(Logged::lacks_summary);
    if let Some(last) = blocks.last_mut().filter(|last| log_lacks_summary && last.record < manifest.log_end.next)
        && let Some(run) = current.iter().find(|run| run.last() == last.height && run.position().holds_blocks())
    {
        // The manifest was written after this block, so the run is the block's own and has its summary.
        last.summary = run.record(&mut Pages::blocking(&context.pool), last.height)?.summary;
    }

    let (sealed, open) = cut_into_groups(&blocks, context);
    let mut layout = Layout::new(manifest.seals, manifest.arrange(base, archive, provider)?, provider);
    let mut reader = LogReader { context, log, queue };
    let mut intervals = Vec::<SealInterval>::new();
    let mut log_start = manifest.log_start;
    if manifest.seals == 0 {
        intervals.push(SealInterval::new(Arc::new(layout.clone()), None, 0, log_start, log_start));
    }
    for (index, &(group, fill)) in sealed.iter().enumerate() {
        if let Some(previous) = intervals.last_mut() {
            layout = previous.layout.next(provider)?;
            // Its run exists now, and a long window's groups would not all fit in memory.
            previous.waiting = None;
        }
        let logged_digest = records(group, context, digest).last().map_or(digest, |record| record.digest);
        let seal = &group[group.len() - 1];
        let waiting = match provider.find(layout.flush_key(logged_digest)) {
            Some(run) if index + 1 < sealed.len() || is_oversized(fill, context) => {
                layout.set_waiting(seal.height, Waiting::Flushed(run), provider);
                None
            }
            _ => {
                let waiting = Arc::new(reader.group(digest, group, layout.chain())?);
                layout.set_waiting(seal.height, Waiting::InMemory(&waiting), provider);
                Some(waiting)
            }
        };
        digest = waiting.as_ref().map_or(logged_digest, |group| group.digest());
        let layout = Arc::new(layout.clone());
        if waiting.is_some() {
            State::new(context, layout.clone(), waiting.clone(), Group::new(digest), None, 0).verified()?;
        }
        if Some(seal.height) <= newest.and_then(|newest| newest.checked_sub(manifest.settings.window)) {
            // The earlier intervals have left the window. On a full disk, their runs must make room for those that follow.
            intervals.clear();
        }
        intervals.push(SealInterval::new(layout, waiting, fill.log_bytes(group.len()), log_start, seal.record));
        log_start = seal.record;
    }

    let interval =
        intervals.last().ok_or_else(|| context.inconsistent("the log lacks the blocks that follow the runs"))?;
    let heights = first.zip(newest);
    let mut state =
        State::new(context, interval.layout.clone(), interval.waiting.clone(), Group::new(digest), heights, floor)
            .with_metadata(metadata.up_to(kept))
            .with_flushed_group()?;
    state.dynamic = Arc::new(reader.group(digest, open, &state.sealed_chain)?);
    let state = state.verified()?;
    let unlogged = state.last_change().map(|(_, record)| record).filter(|_| log_lacks_summary);
    let mut tip = Tip::trimmed(state, Arc::new(intervals), manifest.settings, reader.log.end());
    tip.evict_groups();
    let lowest_entry = tip
        .state
        .layout
        .runs
        .with_blocks()
        .next()
        .map(|run| run.spec().first)
        .or(blocks.first().map(|block| block.height));
    if tip.state.lowest_read() > tip.state.height() || lowest_entry.is_some_and(|lowest| first > Some(lowest)) {
        return Err(context.inconsistent("the first height or the pruning floor does not fit the blocks"));
    }
    Ok(Recovered { tip, unlogged })
}

/// The sealed groups with their fills, and the blocks after the last seal.
fn cut_into_groups<'a>(blocks: &'a [Logged], context: &StoreContext) -> (Vec<(&'a [Logged], Fill)>, &'a [Logged]) {
    let mut sealed = Vec::new();
    let mut start = 0;
    let mut fill = Fill::default();
    for (index, block) in blocks.iter().enumerate().filter(|(_, block)| block.count > 0) {
        let seals;
        (fill, seals) = fill.after(block.height, block.count, block.bytes, &context.params);
        if seals {
            sealed.push((&blocks[start..=index], fill));
            start = index + 1;
            fill = Fill::default();
        }
    }
    (sealed, &blocks[start..])
}

/// The records of blocks that follow the one with `digest`.
fn records(blocks: &[Logged], context: &StoreContext, mut digest: Digest) -> Vec<BlockRecord> {
    let record = |block: &Logged| {
        let record = BlockRecord::new(&context.params, &digest, block.height, block.summary, block.metadata.clone());
        digest = record.digest;
        record
    };
    blocks.iter().map(record).collect()
}

struct LogReader<'a> {
    context: &'a StoreContext,
    log: &'a mut Scanned,
    queue: &'a mut Queue,
}

impl LogReader<'_> {
    /// `older` is the hash of the chain beneath the group.
    fn group(&mut self, parent: Digest, blocks: &[Logged], older: &Hash) -> Result<Group> {
        let context = self.context;
        let (known, unhashed) =
            blocks.split_at(blocks.len() - usize::from(blocks.last().is_some_and(Logged::lacks_summary)));
        let writes = self.log.writes(known, self.queue)?;
        let group = Group::assemble(context, parent, records(known, context, parent).into_iter().zip(writes));
        let mut group =
            group.ok_or_else(|| context.inconsistent("a logged block's writes do not match its fingerprint"))?;
        for (block, writes) in unhashed.iter().zip(self.log.writes(unhashed, self.queue)?) {
            add_block(
                &mut group,
                context,
                writes,
                block.metadata.clone(),
                older,
                &mut BatchHasher::new(context.params.hash),
            );
            group.update_lookup(&context.params);
        }
        Ok(group)
    }
}
