//! Rewinds below the reorg window. It keeps the runs that the earlier layout shares with the present one, and rebuilds
//! the rest.
//!
//! A merge only joins neighbouring runs within an era. So each run or group of the earlier layout lies within one
//! present run, and can be split out of it by height. Only the era that was open at that time is taken apart.
//!
//! Nothing here changes the store. The caller makes the result durable and publishes it.

use std::sync::Arc;

use colestore_runtime::{Pages, Queue};

use super::era::EarlierEra;
use super::split::{Blocks, Part, Sink, builder, split};
use super::{SealInterval, Tip};
use crate::context::StoreContext;
use crate::group::Group;
use crate::hash::batch::BatchHasher;
use crate::run::{GroupSize, Position, Run, RunKey, RunSpec};
use crate::state::schedule::positions;
use crate::state::{Layout, RunProvider, State, Waiting};
use crate::{Digest, Height, Result};

impl Tip {
    /// The lowest height that a rewind can reach. A pruned run cannot be taken apart, so below the window no rewind goes
    /// back past the seal at which it arrived. Nor does one go back to a time when a deleted era had not retired.
    pub(crate) fn lowest_rewind(&self) -> Option<Height> {
        let layout = &self.state.layout;
        let above_pruned = layout.above_pruned(layout.runs.with_blocks(), &self.state.context.params);
        let above_archived = layout.archive().map(|archive| archive.spec.lowest_rewind);
        above_pruned.max(above_archived).max(self.state.lowest_read()).min(self.window_start())
    }

    /// The tip at a reachable height below the window. It has no log yet.
    pub(crate) fn rebuilt_at(&self, height: Height, provider: RunProvider<'_>, queue: &mut Queue) -> Result<Self> {
        let now = &self.state;
        let context = provider.context;
        let era = EarlierEra::open_at(&now.layout, height, &context.params)?;
        let rebuild = Rebuild::new(now, &era, height);
        let seals = rebuild.seals();
        let (runs, mut groups) = rebuild.take_apart(context, queue)?;
        if now.layout.seals == seals + 1
            && let Some(waiting) = &now.with_waiting_group()?.waiting
        {
            groups.push(waiting.at(height, &context.params, &mut BatchHasher::new(context.params.hash)));
        }

        let dynamic = groups.pop().ok_or_else(|| context.inconsistent("no run holds the block to rewind to"))?;
        let waiting = groups.pop().map(Arc::new);
        if waiting.as_ref().is_some_and(|group| group.link().is_none()) || waiting.is_some() != (seals > 0) {
            return Err(context.inconsistent("a run lacks the blocks of one of its groups"));
        }
        let existing: Vec<_> = now.layout.runs.stored().cloned().collect();
        let provider = RunProvider { existing: &existing, ..provider };
        let mut layout = Layout::new(seals, era.reopen(runs, provider, queue)?, provider);
        if let Some((group, &sealed_at)) = waiting.as_ref().zip(rebuild.seal_heights.last()) {
            layout.set_waiting(sealed_at, Waiting::InMemory(group), provider);
        }
        let heights = now.heights.map(|(first, _)| (first, height));
        let state =
            State::new(context, Arc::new(layout), waiting, dynamic, heights, now.floor).before(now).verified()?;
        let intervals = Arc::new(vec![SealInterval::of(&state, 0, 0)]);
        Ok(Self { state: Arc::new(state), intervals, ..*self })
    }
}

/// Works out the runs and groups that one era had at `height`.
struct Rebuild<'a> {
    now: &'a State,
    era: &'a EarlierEra<'a>,
    height: Height,
    /// For each of the era's groups that was sealed by then, the height of its seal.
    seal_heights: Vec<Height>,
    /// The sizes of the era's groups. Empty under `classic`.
    sizes: Vec<GroupSize>,
}

impl<'a> Rebuild<'a> {
    fn new(now: &'a State, era: &'a EarlierEra<'a>, height: Height) -> Self {
        let mut seal_heights: Vec<Height> = era.sources.iter().flat_map(|run| &run.spec().seals).copied().collect();
        if era.first_group + seal_heights.len() as u64 + 1 == now.layout.seals {
            seal_heights.extend(now.layout.sealed_at());
        }
        seal_heights.retain(|&seal| seal <= height);
        let sizes = era.sources.iter().flat_map(|run| &run.spec().sizes).copied().collect();
        Self { now, era, height, seal_heights, sizes }
    }

    /// The number of seals up to `height`.
    fn seals(&self) -> u64 {
        self.era.first_group + self.seal_heights.len() as u64
    }

    /// Returns the era's runs, and those of the waiting and the dynamic group that lie in runs now. Both are oldest first.
    fn take_apart(&self, context: &Arc<StoreContext>, queue: &mut Queue) -> Result<(Vec<Arc<Run>>, Vec<Group>)> {
        let params = &context.params;
        let seals = self.seals();
        let wanted = positions(self.era.first_group, seals, params);
        let mut runs = Vec::new();
        let mut groups = Vec::new();
        for source in &self.era.sources {
            if wanted.contains(&source.position()) {
                runs.push(source.clone());
                continue;
            }
            let held = source.position().groups(params);
            let mut parts = Vec::new();
            for &position in wanted.iter().filter(|position| held.contains(&position.groups(params).start)) {
                let spec = self.spec_of(position)?;
                let from = self.start_of(position.groups(params).start);
                parts.push(Part { from, to: spec.last(), sink: builder(context, source, spec, from)? });
            }
            for group in (seals.saturating_sub(1)..=seals).filter(|group| held.contains(group)) {
                let to = self.seal_heights.get((group - self.era.first_group) as usize).copied().unwrap_or(self.height);
                parts.push(Part { from: self.start_of(group), to, sink: Sink::Group(Blocks::default()) });
            }
            if !parts.is_empty() {
                split(context, source, &mut parts, queue)?;
            }
            for Part { to, sink, .. } in parts {
                match sink {
                    Sink::Run(builder) => runs.push(Arc::new(builder.finish(queue)?)),
                    Sink::Group(blocks) => groups.push(blocks.into_group(context, self.digest_at(to)?)?),
                }
            }
        }
        Ok((runs, groups))
    }

    fn spec_of(&self, position: Position) -> Result<RunSpec> {
        let groups = position.groups(&self.now.context.params);
        let within_era = (groups.start - self.era.first_group) as usize..(groups.end - self.era.first_group) as usize;
        let seals = self.seal_heights[within_era.clone()].to_vec();
        let sizes = self.sizes.get(within_era).unwrap_or_default().to_vec();
        let last = seals[seals.len() - 1];
        // The builder lowers `first` to the first non-empty block that it is given.
        Ok(RunSpec { key: RunKey { position, digest: self.digest_at(last)? }, first: last, seals, sizes, floor: 0 })
    }

    /// The lowest height that one of the era's groups covers.
    fn start_of(&self, group: u64) -> Height {
        let before = (group - self.era.first_group).checked_sub(1);
        before.map_or(self.era.start, |before| self.seal_heights[before as usize].saturating_add(1))
    }

    fn digest_at(&self, height: Height) -> Result<Digest> {
        Ok(self.now.record(&mut Pages::blocking(&self.now.context.pool), height)?.digest)
    }
}
