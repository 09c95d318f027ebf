//! One writer's term: each step reads what is new in the source, and publishes it when it is time.
//!
//! Invariants:
//! - An object is durable before an index leads to it.
//! - The blocks that the writer has read, published or not, end at `tail`. Each is the child of the one before.
//! - Blocks go on being published while a snapshot is uploaded. If that mends a gap, they count only once it is there.
//! - After any error but [`Error::Moved`], the writer is dropped.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use colestore_engine::Height;

use super::blocks::{BlockFiles, Writes, out_of_order};
use super::lease::Lease;
use super::relation::{Relation, has_block, relate};
use super::snapshot::{PendingSnapshot, SnapshotTask};
use super::uploader::{Uploader, Uploads};
use super::{Created, Settings};
use crate::error::{Error, Result};
use crate::inspect::Listing;
use crate::layout::{BlockId, ChainHash, Index, SPANS_PER_LIST, Snapshot, Span};
use crate::objects::{millis, time_of};
use crate::source::{Part, Source, SourceStatus};
use crate::target::Target;

pub(super) struct Writer {
    source: Arc<dyn Source>,
    target: Target,
    settings: Settings,
    uploader: Arc<Uploader>,
    files: BlockFiles,
    pending: Option<PendingSnapshot>,
    /// The newest block that has been read, unless the writer has yet to find where to go on.
    tail: Option<BlockId>,
    /// The source's newest height when it was last found to be behind the target, and when that was.
    behind: Option<(Height, Instant)>,
    /// The source's newest height when the writer last had all of it, and when that was.
    caught_up: Option<(Height, SystemTime)>,
    /// When blocks were last published at the end of a step.
    published: Instant,
    /// When the current step began, or last published on its way.
    reading_since: Instant,
    snapshots_added: u64,
    blocks_added: u64,
    /// Last, so that the uploads have ended when the target is given up.
    lease: Lease,
}

fn newest_of(status: &SourceStatus) -> Result<BlockId> {
    status.newest.as_ref().map(BlockId::of).ok_or_else(|| Error::invalid("the store has no block to back up"))
}

impl Writer {
    pub(super) fn open(source: Arc<dyn Source>, target: &Target, settings: &Settings) -> Result<Self> {
        let status = source.status()?;
        newest_of(&status)?;
        let lease = Lease::acquire(target, status.params, settings, |index| {
            let mut index = index.clone();
            index.drop_unreachable_blocks();
            match relate(&*source, newest_of(&source.status()?)?.height, target, &index, settings) {
                // The first step looks again.
                Err(Error::Moved(_)) => Ok(()),
                relation => relation.map(drop),
            }
        })?;
        let uploader = Uploader::new(lease.index()?.settled.0);
        Ok(Self {
            source,
            target: target.clone(),
            settings: settings.clone(),
            files: BlockFiles::new(Uploads::new(&uploader, target), settings.piece_bytes),
            uploader,
            pending: None,
            tail: None,
            behind: None,
            caught_up: None,
            published: Instant::now(),
            reading_since: Instant::now(),
            snapshots_added: 0,
            blocks_added: 0,
            lease,
        })
    }

    pub(super) fn step(&mut self) -> Result<()> {
        if let Some(mut pending) = self.pending.take_if(|pending| pending.job.is_oldest_done()) {
            let snapshot = pending.job.finish_oldest().transpose().inspect_err(|_| self.tail = None)?;
            self.add_snapshot(snapshot)?;
        }
        self.reading_since = Instant::now();
        let seen_at = SystemTime::now();
        let status = self.source.status()?;
        let newest = newest_of(&status)?;
        if !self.can_go_on(newest)? {
            self.align(newest, &status)?;
        }
        while let Some(tail) = self.tail.filter(|tail| tail.height < newest.height) {
            self.read_blocks(tail, newest.height)?;
        }
        if self.tail == Some(newest) || self.behind.is_some_and(|(height, _)| height == newest.height) {
            self.caught_up = Some((newest.height, seen_at));
        }
        if self.tail == Some(newest) && self.pending.is_none() && self.is_snapshot_due(newest)? {
            self.start_snapshot(newest, &status)?;
        }
        if !self.files.is_empty() && self.published.elapsed() >= self.settings.publish_interval() {
            self.published = Instant::now();
            self.publish(|_| Ok(()))?;
        }
        Ok(())
    }

    /// Whether `close` would leave the target with all that the last step has seen.
    pub(super) fn is_done(&self) -> bool {
        self.pending.is_none() && (self.tail.is_some() || self.behind.is_some())
    }

    /// Waits until the next step is due, or the snapshot is stored.
    pub(super) fn rest(&self) -> Result<()> {
        const LOOKS: u32 = 20;
        let is_stored = || self.pending.as_ref().is_some_and(|pending| pending.job.is_oldest_done());
        (0..LOOKS)
            .take_while(|_| !is_stored())
            .try_for_each(|_| self.target.sleep(self.settings.poll_interval() / LOOKS))
    }

    /// The index, and when the backups last covered the source's newest block.
    pub(super) fn standing(&self) -> Result<(Index, Option<SystemTime>)> {
        let index = self.lease.index()?;
        let complete_at = self.complete_at(&index).or(index.complete_at.map(time_of));
        Ok((index, complete_at))
    }

    /// Publishes the blocks that have been read, and gives the target up.
    pub(super) fn close(mut self) -> Result<Created> {
        self.pending = None;
        self.publish(|_| Ok(()))?;
        let listing = Listing { writer: None, ..Listing::of(&self.lease.index()?) };
        let bytes = self.uploader.stored_bytes();
        Ok(Created { listing, snapshots: self.snapshots_added, blocks: self.blocks_added, bytes })
    }

    fn complete_at(&self, index: &Index) -> Option<SystemTime> {
        self.caught_up.filter(|(height, _)| index.covers(*height)).map(|(_, seen_at)| seen_at)
    }

    /// Whether the writer knows where it stands without a look at the target.
    fn can_go_on(&self, newest: BlockId) -> Result<bool> {
        if let Some((_, since)) = self.behind {
            let is_still_behind = self.lease.index()?.newest().is_some_and(|last| newest.height < last.height);
            return Ok(is_still_behind && since.elapsed() < self.settings.publish_interval());
        }
        match self.tail {
            Some(tail) => Ok(tail == newest || has_block(&*self.source, &tail)? == Some(true)),
            None => Ok(false),
        }
    }

    /// Finds where to go on, drops what a fork has replaced, and starts a snapshot if there is no way on without one.
    fn align(&mut self, newest: BlockId, status: &SourceStatus) -> Result<()> {
        self.tail = None;
        self.behind = None;
        self.caught_up = None;
        if !self.files.is_empty() {
            self.publish(|_| Ok(()))?;
        }
        if let Some(block) = self.pending.as_ref().map(|pending| pending.block) {
            match has_block(&*self.source, &block)? {
                Some(true) if self.lease.index()?.reach(block.height) == block.height => {
                    self.tail = Some(block);
                    return Ok(());
                }
                Some(true) => {}
                // The source has pruned it. The snapshot is still worth having, and may yet lead to the newest block.
                None if block.height <= newest.height => {}
                _ => self.pending = None,
            }
        }
        let mut index = self.lease.index()?;
        if self.pending.is_none() {
            index.drop_unreachable_blocks();
            if index.blocks != self.lease.index()?.blocks {
                self.publish(|index| {
                    index.drop_unreachable_blocks();
                    Ok(())
                })?;
            }
        }
        if self.pending.is_some() {
            // This source was accepted when its snapshot began.
            index.source.clone_from(&self.settings.name);
        }
        match relate(&*self.source, newest.height, &self.target, &index, &self.settings) {
            Ok(Relation::Continues(block)) => self.tail = Some(block),
            Ok(Relation::Behind) => self.behind = Some((newest.height, Instant::now())),
            Ok(Relation::Forks(shared)) => self.drop_fork(shared)?,
            Ok(Relation::Empty | Relation::Gap) => {}
            // The source has rewound to where only the pending snapshot will reach.
            Err(Error::NotCovered(_)) if self.pending.is_some() => {}
            Err(error) => return Err(error),
        }
        if self.tail.is_none() && self.behind.is_none() && self.pending.is_none() {
            self.start_snapshot(newest, status)?;
            self.tail = Some(newest);
        }
        Ok(())
    }

    fn drop_fork(&mut self, shared: BlockId) -> Result<()> {
        self.target
            .note(format_args!("the chain has forked, so the backups above block {} are dropped", shared.height));
        self.pending.take_if(|pending| pending.block.height > shared.height);
        let snapshots = self.lease.index()?.snapshots;
        let target = self.target.clone();
        self.publish(|index| {
            index.snapshots.retain(|snapshot| snapshot.block.height <= shared.height);
            target.drop_blocks_after(&mut index.blocks, shared)
        })?;
        let index = self.lease.index()?;
        if index.snapshots != snapshots {
            target.copy_index(&index)?;
        }
        let leads_there = |pending: &PendingSnapshot| index.reach(pending.block.height) == shared.height;
        self.tail = (index.covers(shared.height) || self.pending.as_ref().is_some_and(leads_there)).then_some(shared);
        Ok(())
    }

    fn is_snapshot_due(&self, newest: BlockId) -> Result<bool> {
        let index = self.lease.index()?;
        let Some(last) = index.snapshots.last().filter(|_| !self.settings.full) else { return Ok(true) };
        let age = time_of(last.taken_at).elapsed().unwrap_or_default();
        let is_outweighed = age >= self.settings.min_snapshot_interval && index.bytes_since_snapshot >= last.bytes;
        Ok(newest.height > last.block.height && (is_outweighed || age >= self.settings.snapshot_interval))
    }

    fn start_snapshot(&mut self, block: BlockId, status: &SourceStatus) -> Result<()> {
        let task = SnapshotTask {
            source: self.source.clone(),
            uploader: self.uploader.clone(),
            block,
            lowest_read: status.lowest_read.unwrap_or(block.height),
            piece_bytes: self.settings.piece_bytes,
            index: self.lease.index()?,
        };
        self.pending = Some(task.start(&self.target)?);
        Ok(())
    }

    fn add_snapshot(&mut self, snapshot: Option<Snapshot>) -> Result<()> {
        let Some(snapshot) = snapshot else { return Ok(()) };
        let name = self.settings.name.clone();
        self.publish(|index| {
            index.snapshots.retain(|older| older.block.height < snapshot.block.height);
            index.snapshots.push(snapshot);
            index.bytes_since_snapshot = 0;
            index.source.clone_from(&name);
            Ok(())
        })?;
        self.settings.full = false;
        self.snapshots_added += 1;
        self.target.copy_index(&self.lease.index()?)
    }

    /// Reads the blocks above `tail`, up to `last` or as many of them as can be sorted at once.
    fn read_blocks(&mut self, tail: BlockId, mut last: Height) -> Result<()> {
        loop {
            // One block is sorted whatever its size.
            let limit = if last == tail.height + 1 { u64::MAX } else { self.settings.sort_bytes };
            let mut is_too_much = false;
            let mut is_parent_seen = false;
            let mut writes = Writes::default();
            let streamed = self.source.clone().export_blocks(tail.height, last, &mut |part, chain_hash| match part {
                Part::Write { height, .. } if height == tail.height => self.target.check_running(),
                Part::Write { height, key, value } => {
                    is_too_much = writes.push(height, key, value)? > limit;
                    if is_too_much { Err(Error::Cancelled) } else { self.target.check_running() }
                }
                Part::End { height, digest, metadata } if is_parent_seen => {
                    self.add_block(BlockId::new(height, digest, metadata), chain_hash, metadata, &mut writes)
                }
                Part::End { height, digest, metadata } => {
                    is_parent_seen = BlockId::new(height, digest, metadata) == tail;
                    is_parent_seen.then_some(()).ok_or_else(|| Error::Moved(format!("block {height} was replaced")))
                }
            });
            if !is_too_much {
                streamed.and_then(|()| writes.check_empty())?;
                return self.tail.filter(|tail| tail.height == last).map(drop).ok_or_else(out_of_order);
            }
            if self.tail != Some(tail) {
                return Ok(());
            }
            last = tail.height + (last - tail.height) / 2;
        }
    }

    fn add_block(&mut self, block: BlockId, chain_hash: ChainHash, metadata: &[u8], writes: &mut Writes) -> Result<()> {
        let parent = self.tail.filter(|tail| tail.height + 1 == block.height).ok_or_else(out_of_order)?;
        self.files.add(parent, block, chain_hash, metadata, writes)?;
        self.tail = Some(block);
        self.blocks_added += 1;
        if self.reading_since.elapsed() >= self.settings.publish_interval() {
            self.publish(|_| Ok(()))?;
            self.reading_since = Instant::now();
        }
        self.target.check_running()
    }

    /// Adds the blocks that have been read to the index, and makes `change` in the same swap.
    fn publish(&mut self, mut change: impl FnMut(&mut Index) -> Result<()>) -> Result<()> {
        let files = self.files.finish()?;
        self.lease.update(|index| {
            files.iter().try_for_each(|file| self.append(index, *file))?;
            change(index)?;
            index.complete_at = self.complete_at(index).map(millis).or(index.complete_at);
            index.settled = self.pending.as_ref().map_or(self.uploader.next_serial(), |pending| pending.first_serial);
            Ok(())
        })
    }

    fn append(&self, index: &mut Index, file: Span) -> Result<()> {
        // Blocks that wait for a snapshot do not yet make the backups this source's.
        if index.covers(file.parent.height) {
            index.source.clone_from(&self.settings.name);
        }
        index.bytes_since_snapshot = index.bytes_since_snapshot.saturating_add(file.object.bytes);
        index.blocks.push(file);
        while let Some(start) = index.blocks.len().checked_sub(SPANS_PER_LIST)
            && Span::can_share_list(&index.blocks[start..])
        {
            let spans = index.blocks.split_off(start);
            let object = self.uploader.put_list(&self.target, &spans)?;
            index.blocks.extend(Span::over(&spans, object));
        }
        Ok(())
    }
}
