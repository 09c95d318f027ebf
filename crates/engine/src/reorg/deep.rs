//! Rewinds below the window: keeps the runs that the earlier layout shares with the present one, and rebuilds the rest.
//!
//! Merges only ever join neighbours, so each earlier run or group lies within one present run. Nothing is changed here:
//! the caller makes the result current.

use std::sync::Arc;

use colestore_runtime::{Pages, Queue};

use super::split::{Blocks, Part, Sink, builder, split};
use super::{SealInterval, Tip};
use crate::block::hasher::BatchHasher;
use crate::group::Group;
use crate::run::{RunKey, RunSpec};
use crate::state::schedule::{arrival, positions};
use crate::state::{Layout, RunProvider, State};
use crate::{Height, Result};

impl Tip {
    /// The lowest height that a rewind can reach. A pruned run cannot be taken apart, so below the window no rewind goes
    /// back past the seal at which it arrived.
    pub(crate) fn lowest_rewind(&self) -> Option<Height> {
        let (state, layout) = (&self.state, &self.state.layout);
        let pruned = layout.runs.iter().filter(|run| run.spec().floor > 0);
        let seal = pruned.map(|run| arrival(run.position(), &state.context.params)).max();
        let rebuilt = seal.and_then(|seal| layout.seal_heights().nth(seal as usize - 1)).max(state.lowest_read());
        rebuilt.min(self.window_start())
    }

    /// The tip at a reachable height below the window. It has no log yet.
    pub(crate) fn rebuilt_at(&self, height: Height, provider: RunProvider<'_>, queue: &mut Queue) -> Result<Self> {
        let (now, context) = (&self.state, provider.context);
        let seal_heights: Vec<Height> = now.layout.seal_heights().take_while(|&seal| seal <= height).collect();
        let seals = seal_heights.len() as u64;
        let start_of =
            |group: u64| group.checked_sub(1).map_or(0, |before| seal_heights[before as usize].saturating_add(1));
        let digest_at = |height| now.record(&mut Pages::blocking(&context.pool), height).map(|record| record.digest);
        let wanted = positions(seals, &context.params);

        let (mut runs, mut groups) = (Vec::new(), Vec::new());
        for source in &now.layout.runs {
            if wanted.contains(&source.position()) {
                runs.push(source.clone());
                continue;
            }
            let (held, mut parts) = (source.position().groups(&context.params), Vec::new());
            for &position in wanted.iter().filter(|position| held.contains(&position.groups(&context.params).start)) {
                let range = position.groups(&context.params);
                let seals = seal_heights[range.start as usize..range.end as usize].to_vec();
                let to = seals[seals.len() - 1];
                // The builder lowers `first` to the first non-empty block that it is given.
                let spec = RunSpec { key: RunKey { position, digest: digest_at(to)? }, first: to, seals, floor: 0 };
                parts.push(Part { from: start_of(range.start), to, sink: builder(context, source, spec)? });
            }
            for group in (seals.saturating_sub(1)..=seals).filter(|group| held.contains(group)) {
                let to = seal_heights.get(group as usize).copied().unwrap_or(height);
                parts.push(Part { from: start_of(group), to, sink: Sink::Group(Blocks::default()) });
            }
            if !parts.is_empty() {
                split(context, source, &mut parts, queue)?;
            }
            for Part { to, sink, .. } in parts {
                match sink {
                    Sink::Run(builder) => runs.push(Arc::new(builder.finish(queue)?)),
                    Sink::Group(blocks) => groups.push(blocks.into_group(context, digest_at(to)?)?),
                }
            }
        }
        if now.layout.seals == seals + 1
            && let Some(waiting) = &now.with_waiting_group()?.waiting
        {
            groups.push(waiting.at(height, &context.params, &mut BatchHasher::new(context.params.hash)));
        }

        let dynamic: Group = groups.pop().ok_or_else(|| context.inconsistent("no run holds the block to rewind to"))?;
        let waiting = groups.pop().map(Arc::new);
        if waiting.as_ref().is_some_and(|group| group.link().is_none()) {
            return Err(context.inconsistent("a run lacks the blocks of one of its groups"));
        }
        let provider = RunProvider { existing: &now.layout.runs, ..provider };
        let mut layout = Layout::new(seals, runs, provider);
        layout.sealed =
            waiting.as_ref().zip(seal_heights.last()).map(|(group, &at)| (at, provider.flush(seals, group)));
        let heights = now.heights.map(|(first, _)| (first, height));
        let state = State::new(context, Arc::new(layout), waiting, dynamic, heights, now.floor)
            .with_metadata(now.metadata.up_to(height))
            .verified()?;
        let intervals = Arc::new(vec![SealInterval::of(&state, 0, 0)]);
        Ok(Self { state: Arc::new(state), intervals, ..*self })
    }
}
