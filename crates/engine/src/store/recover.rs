//! Rebuilds the tip from the manifest and the log.
//!
//! The log gives the blocks from the oldest seal interval's waiting group on, and the seal rule cuts them into groups. Only the
//! last two are hashed again, and any whose run is missing, so the work does not grow with the chain.

use std::sync::Arc;

use bytes::Bytes;
use colestore_proof::internal::{Hash, Reader};
use colestore_runtime::Queue;

use super::manifest::Manifest;
use crate::block::hasher::BatchHasher;
use crate::block::record::{BlockRecord, Summary};
use crate::block::writes::Writes;
use crate::context::StoreContext;
use crate::group::{Fill, Group};
use crate::log::{Event, Scanned};
use crate::reorg::{SealInterval, Tip};
use crate::run::Run;
use crate::state::schedule::positions;
use crate::state::{Layout, RunProvider, State, add_block, chain_over, empty_digest};
use crate::{Digest, Height, Result};

const MISFIT: &str = "a log record does not fit the blocks before it";

/// A block in the log, without its writes.
struct Logged {
    height: Height,
    count: u64,
    bytes: u64,
    metadata: Bytes,
    summary: Option<Summary>,
    /// Its log record, and where its writes lie in that record's body.
    record: u64,
    data: std::ops::Range<usize>,
}

impl Logged {
    fn lacks_summary(&self) -> bool {
        self.count > 0 && self.summary.is_none()
    }
}

/// What the log comes to.
struct Replayed {
    /// The blocks that no rewind has undone.
    blocks: Vec<Logged>,
    newest: Option<Height>,
    /// The lowest target of the rewinds that came after the manifest.
    kept: Height,
}

pub(super) struct Recovered {
    pub(super) tip: Tip,
    /// The newest block's record, if the log lacks its summary.
    pub(super) unlogged: Option<BlockRecord>,
}

/// `supply.existing` holds the manifest's runs.
pub(super) fn recover(
    manifest: &Manifest,
    provider: RunProvider<'_>,
    log: &mut Scanned,
    queue: &mut Queue,
) -> Result<Recovered> {
    let context = provider.context;
    let base = base_runs(manifest, provider)?;
    let covered = base.last().map(|run| run.last());
    let mut digest = base.last().map_or(empty_digest(&context.params), |run| run.spec().key.digest);
    let mut reader = LogReader { context, log, queue, body: Vec::new(), loaded: None };
    let Replayed { blocks, newest, kept } = reader.blocks(manifest, covered)?;
    let floor = provider.existing.iter().map(|run| run.spec().floor).fold(manifest.floor, Height::max);
    // A run of a fork that was left may have the right digest, and still hold other metadata.
    let current: Vec<_> = provider.existing.iter().filter(|run| run.last() <= kept).cloned().collect();
    let provider = RunProvider { existing: &current, ..provider };
    let first = manifest.first.or(blocks.first().map(|block| block.height));

    let (sealed, open) = cut_into_groups(&blocks, context);
    let mut layout = Layout::new(manifest.seals, base, provider);
    let (mut intervals, mut log_start) = (Vec::<SealInterval>::new(), manifest.log_start);
    if manifest.seals == 0 {
        intervals.push(SealInterval {
            layout: Arc::new(layout.clone()),
            waiting: None,
            blocks: 0,
            log_start,
            log_seal: log_start,
        });
    }
    for (index, group) in sealed.iter().enumerate() {
        if let Some(previous) = intervals.last_mut() {
            layout = previous.layout.next(provider)?;
            // Its run exists now, and a long window's groups would not all fit in memory.
            previous.waiting = None;
        }
        let logged_digest = records(group, context, digest).last().map_or(digest, |record| record.digest);
        let (flush, waiting) = match provider.flushed(layout.seals, logged_digest) {
            Some(flush) if index + 1 < sealed.len() => (flush, None),
            _ => {
                let waiting = Arc::new(reader.group(digest, group, layout.chain())?);
                (provider.flush(layout.seals, &waiting), Some(waiting))
            }
        };
        digest = flush.key.digest;
        let (seal, blocks) = (&group[group.len() - 1], group.iter().filter(|block| block.count > 0).count() as u64);
        layout.sealed = Some((seal.height, flush));
        let layout = Arc::new(layout.clone());
        if waiting.is_some() {
            State::new(context, layout.clone(), waiting.clone(), Group::new(digest), None, 0).verified()?;
        }
        intervals.push(SealInterval { layout, waiting, blocks, log_start, log_seal: seal.record });
        log_start = seal.record;
    }

    let interval =
        intervals.last().ok_or_else(|| context.inconsistent("the log lacks the blocks that follow the runs"))?;
    let sealed_chain = chain_over(context, interval.waiting.as_deref(), interval.layout.chain());
    let dynamic = reader.group(digest, open, &sealed_chain)?;
    let state =
        State::new(context, interval.layout.clone(), interval.waiting.clone(), dynamic, first.zip(newest), floor)
            .verified()?;
    let unlogged =
        state.last_change().map(|(_, record)| record).filter(|_| blocks.last().is_some_and(Logged::lacks_summary));
    let mut tip = Tip::trimmed(state, Arc::new(intervals), manifest.settings, reader.log.end());
    tip.evict_groups();
    let lowest_entry =
        tip.state.layout.runs.first().map(|run| run.spec().first).or(blocks.first().map(|block| block.height));
    if tip.state.lowest_read() > tip.state.height() || lowest_entry.is_some_and(|lowest| first > Some(lowest)) {
        return Err(context.inconsistent("the first height or the pruning floor does not fit the blocks"));
    }
    Ok(Recovered { tip, unlogged })
}

/// The runs of the oldest seal interval, checked to be the ones that the schedule lists, of one chain.
fn base_runs(manifest: &Manifest, provider: RunProvider<'_>) -> Result<Vec<Arc<Run>>> {
    let find = |id| provider.existing.iter().find(|run| run.id() == id).cloned();
    let runs: Vec<_> = manifest.base.iter().copied().filter_map(find).collect();
    let mut parent = empty_digest(&manifest.params);
    let follows = |run: &Arc<Run>| {
        let before = std::mem::replace(&mut parent, run.spec().key.digest);
        run.spec().floor > 0 || run.body.meta.table.parent == before
    };
    let scheduled = runs.iter().map(|run| run.position()).eq(positions(manifest.seals, &manifest.params));
    // A block table may start with empty blocks, below the run's first entry.
    let lowest = |run: &Run| run.body.meta.table.first_height().min(Some(run.spec().first));
    let ordered = runs.windows(2).all(|pair| Some(pair[0].last()) < lowest(&pair[1]));
    match scheduled && ordered && runs.iter().all(follows) {
        true => Ok(runs),
        false => Err(provider.context.inconsistent("the runs do not form the layout that the manifest states")),
    }
}

/// The sealed groups, and the blocks after the last seal.
fn cut_into_groups<'a>(blocks: &'a [Logged], context: &StoreContext) -> (Vec<&'a [Logged]>, &'a [Logged]) {
    let (mut sealed, mut start, mut fill) = (Vec::new(), 0, Fill::default());
    for (index, block) in blocks.iter().enumerate().filter(|(_, block)| block.count > 0) {
        let seals;
        (fill, seals) = fill.after(block.height, block.count, block.bytes, &context.params);
        if seals {
            sealed.push(&blocks[start..=index]);
            (start, fill) = (index + 1, Fill::default());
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
    /// The body of record `loaded`.
    body: Vec<u8>,
    loaded: Option<u64>,
}

impl LogReader<'_> {
    fn load(&mut self, record: u64) -> Result<()> {
        if self.loaded.take() != Some(record) {
            self.log.body(record, self.queue, &mut self.body)?;
        }
        self.loaded = Some(record);
        Ok(())
    }

    /// Leaves out the blocks up to `covered`.
    fn blocks(&mut self, manifest: &Manifest, covered: Option<Height>) -> Result<Replayed> {
        let (mut blocks, mut newest, mut kept) = (Vec::<Logged>::new(), None, Height::MAX);
        for record in manifest.log_start..self.log.end().next {
            self.load(record)?;
            let mut input = Reader(&self.body);
            while !input.0.is_empty() {
                match Event::decode(&mut input) {
                    Some(Event::Block { height, metadata, count, bytes, data }) if Some(height) > newest => {
                        newest = Some(height);
                        if newest > covered {
                            let end = self.body.len() - input.0.len();
                            let (metadata, data) = (Bytes::copy_from_slice(metadata), end - data.len()..end);
                            blocks.push(Logged { height, count, bytes, metadata, summary: None, record, data });
                        }
                    }
                    Some(Event::Summary(height, summary)) => {
                        if let Some(block) = blocks.last_mut().filter(|block| block.height == height) {
                            block.summary = Some(summary);
                        }
                    }
                    Some(Event::Rewind(height)) => {
                        blocks.truncate(blocks.partition_point(|block| block.height <= height));
                        newest = Some(height);
                        if record >= manifest.log_end.next {
                            kept = kept.min(height);
                        }
                    }
                    _ => return Err(self.log.damaged(record, MISFIT)),
                }
            }
        }
        Ok(Replayed { blocks, newest, kept })
    }

    fn writes(&mut self, block: &Logged) -> Result<Writes> {
        self.load(block.record)?;
        let writes = Writes::parse(block.height, Bytes::copy_from_slice(&self.body[block.data.clone()]));
        let writes = writes.filter(|writes| (writes.count, writes.bytes) == (block.count, block.bytes));
        writes.ok_or_else(|| self.log.damaged(block.record, MISFIT))
    }

    /// `older` is the hash of the chain beneath the group.
    fn group(&mut self, parent: Digest, blocks: &[Logged], older: &Hash) -> Result<Group> {
        let context = self.context;
        let (known, unhashed) =
            blocks.split_at(blocks.len() - usize::from(blocks.last().is_some_and(Logged::lacks_summary)));
        let writes = known.iter().map(|block| self.writes(block)).collect::<Result<Vec<_>>>()?;
        let group = Group::assemble(context, parent, records(known, context, parent).into_iter().zip(writes));
        let mut group =
            group.ok_or_else(|| context.inconsistent("a logged block's writes do not match its fingerprint"))?;
        for block in unhashed {
            add_block(
                &mut group,
                context,
                self.writes(block)?,
                block.metadata.clone(),
                older,
                &mut BatchHasher::new(context.params.hash),
            );
            group.update_lookup(&context.params);
        }
        Ok(group)
    }
}
