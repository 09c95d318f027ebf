//! The newest state, and the layouts of the reorg window behind it.
//!
//! A *seal interval* is the blocks from one seal to the next. They share a layout and a waiting group, and each adds to
//! the dynamic group, which becomes the next interval's waiting group.
//!
//! ```text
//! interval    0              1              2 (newest)
//! layout      L0             L1             L2
//! waiting     W0             W1             W2
//! dynamic     part of W1     part of W2     the state's own
//! ```
//!
//! So the state at any height in the window can be put together without rebuilding a run.
//!
//! Invariant: the log reaches back to the oldest interval's waiting group. So a rewind within the window is durable
//! with one log record.

use std::sync::Arc;

use super::read_back::ReadBack;
use crate::era::Archive;
use crate::group::Group;
use crate::hash::batch::BatchHasher;
use crate::log::{Events, LogEnd};
use crate::run::Run;
use crate::settings::{Retention, Settings};
use crate::state::{Layout, State};
use crate::{Error, Height, Result};

/// Groups older than the waiting one stay in memory up to this many bytes. Others are read back from their runs.
const OLD_GROUPS_BUDGET: u64 = 28 << 20;

#[derive(Clone)]
pub(crate) struct SealInterval {
    pub(crate) layout: Arc<Layout>,
    /// Its waiting group, while that is in memory.
    pub(crate) waiting: Option<Arc<Group>>,
    pub(super) read_back: Arc<ReadBack>,
    /// About the length of its waiting group in one log record.
    log_bytes: u64,
    /// A log record at or before the first block of its waiting group.
    pub(crate) log_start: u64,
    /// The log record with the block that began it.
    pub(crate) log_seal: u64,
}

/// The newest state with its reorg window and settings. Readers see one `Tip` or the next, never a mix.
#[derive(Clone)]
pub(crate) struct Tip {
    pub(crate) state: Arc<State>,
    /// Oldest first. The last is the state's own.
    pub(crate) intervals: Arc<Vec<SealInterval>>,
    pub(crate) settings: Settings,
    pub(crate) log: LogEnd,
}

impl SealInterval {
    pub(crate) fn new(
        layout: Arc<Layout>,
        waiting: Option<Arc<Group>>,
        log_bytes: u64,
        log_start: u64,
        log_seal: u64,
    ) -> Self {
        Self { layout, waiting, read_back: Arc::default(), log_bytes, log_start, log_seal }
    }

    /// The seal interval of `state`, whose waiting group is in memory.
    pub(crate) fn of(state: &State, log_start: u64, log_seal: u64) -> Self {
        let log_bytes = state.waiting.as_ref().map_or(0, |waiting| waiting.log_bytes());
        Self::new(state.layout.clone(), state.waiting.clone(), log_bytes, log_start, log_seal)
    }
}

impl Tip {
    /// The tip after one more block. `state` is a child of this tip's state, and its block is in log record number
    /// `record`.
    pub(crate) fn extended(&self, state: State, record: u64) -> Self {
        let newest = &self.intervals[self.intervals.len() - 1];
        let mut intervals = self.intervals.clone();
        if state.layout.seals > newest.layout.seals {
            Arc::make_mut(&mut intervals).push(SealInterval::of(&state, newest.log_seal, record));
        }
        let sealed = intervals.len() > self.intervals.len();
        let mut tip = Self::trimmed(state, intervals, self.settings, self.log);
        if sealed {
            tip.evict_groups();
        }
        tip
    }

    /// Raises the floor as far as the retention allows, and drops the seal intervals that have left the window.
    pub(crate) fn trimmed(
        mut state: State,
        mut intervals: Arc<Vec<SealInterval>>,
        settings: Settings,
        log: LogEnd,
    ) -> Self {
        let height = state.height().unwrap_or(0);
        if let Retention::Blocks(keep) = settings.retention {
            state.floor = state.floor.max(height.saturating_sub(keep - 1));
        }
        state.drop_pruned_metadata();
        let lowest = height.saturating_sub(settings.window).max(state.floor);
        let left = intervals[1..].partition_point(|interval| interval.layout.sealed_at() <= Some(lowest));
        if left > 0 {
            Arc::make_mut(&mut intervals).drain(..left);
        }
        debug_assert!(
            intervals.is_sorted_by(|a, b| a.layout.seals + 1 == b.layout.seals),
            "one interval for each seal"
        );
        debug_assert!(
            intervals.is_sorted_by_key(|interval| interval.log_start),
            "the oldest interval needs the most log"
        );
        Self { state: Arc::new(state), intervals, settings, log }
    }

    pub(crate) fn evict_groups(&mut self) {
        let mut bytes = 0;
        for interval in Arc::make_mut(&mut self.intervals).iter_mut().rev().skip(1) {
            bytes += interval.waiting.as_ref().map_or(0, |group| group.memory());
            interval.waiting.take_if(|_| bytes > OLD_GROUPS_BUDGET);
        }
    }

    /// The same tip, ready to be published after a rewind. The dynamic group's lookup table still has the abandoned
    /// blocks, and gets would be slow until the next commit had made a new one.
    pub(crate) fn with_own_lookup(&self) -> Self {
        let mut state = State::clone(&self.state);
        Arc::make_mut(&mut state.dynamic).update_lookup(&state.context.params);
        Self { state: Arc::new(state), ..self.clone() }
    }

    /// The same tip with the most pruned copy of each run.
    pub(crate) fn refreshed(&self) -> Self {
        self.with_layouts(Layout::refreshed)
    }

    /// The same tip with a newer archive. All eras which that takes over are retired in the window's oldest layout.
    pub(crate) fn with_archive(&self, archive: &Arc<Archive>) -> Self {
        self.with_layouts(|layout| layout.clone().with_archive(Some(archive)))
    }

    fn with_layouts(&self, change: impl Fn(&Layout) -> Layout) -> Self {
        let refresh =
            |interval: &SealInterval| SealInterval { layout: Arc::new(change(&interval.layout)), ..interval.clone() };
        let intervals: Vec<_> = self.intervals.iter().map(refresh).collect();
        let state = State { layout: intervals[intervals.len() - 1].layout.clone(), ..State::clone(&self.state) };
        Self { state: Arc::new(state), intervals: Arc::new(intervals), ..*self }
    }

    /// Every run that the window holds or has finished, once each, by number.
    pub(crate) fn runs(&self) -> Vec<Arc<Run>> {
        let layouts = self.intervals.iter().map(|interval| &interval.layout);
        let mut runs = std::collections::BTreeMap::new();
        for run in layouts
            .flat_map(|layout| layout.runs.stored().cloned().chain(layout.jobs().filter_map(|job| job.stored_run())))
        {
            runs.insert(run.id(), run);
        }
        runs.into_values().collect()
    }

    /// The lowest block whose state can be put together without rebuilding runs.
    pub(crate) fn window_start(&self) -> Option<Height> {
        self.state.lowest_read().max(self.intervals[0].layout.sealed_at())
    }

    /// Fails unless the chain can be rewound to `height`.
    pub(crate) fn check_reachable(&self, height: Height) -> Result<()> {
        match self.lowest_rewind().filter(|_| Some(height) <= self.state.height()) {
            None => Err(Error::NotCommitted { height, tip: self.state.height() }),
            Some(lowest) if height < lowest => Err(Error::RewindTooDeep { height, lowest }),
            Some(_) => Ok(()),
        }
    }

    /// The tip as it was at a height in the window.
    pub(crate) fn at(&self, height: Height, hasher: &mut BatchHasher) -> Result<Self> {
        let now = &self.state;
        let index = self.interval_of(height);
        let mut intervals = self.intervals[..=index].to_vec();
        let state = if intervals.len() == self.intervals.len() {
            now.earlier_in_group(height, hasher)
        } else {
            let interval = &mut intervals[index];
            interval.waiting = self.kept_waiting_group(interval)?;
            let dynamic = self.group_after(index)?.at(height, &now.context.params, hasher);
            let heights = now.heights.map(|(first, _)| (first, height));
            State::new(&now.context, interval.layout.clone(), interval.waiting.clone(), dynamic, heights, now.floor)
                .before(now)
        };
        Ok(Self { state: Arc::new(state.verified()?), intervals: Arc::new(intervals), ..*self })
    }

    /// The group that holds a height in the window.
    pub(crate) fn group_of(&self, height: Height) -> Result<Arc<Group>> {
        let interval = &self.intervals[self.interval_of(height)];
        let sealed_by_it =
            if interval.layout.sealed_at() == Some(height) { self.kept_waiting_group(interval)? } else { None };
        sealed_by_it.map_or_else(|| self.group_after(self.interval_of(height)), Ok)
    }

    fn interval_of(&self, height: Height) -> usize {
        self.intervals[1..].partition_point(|interval| interval.layout.sealed_at() <= Some(height))
    }

    /// The last state of a seal interval's dynamic group.
    fn group_after(&self, index: usize) -> Result<Arc<Group>> {
        let sealed = self.intervals.get(index + 1).map(|next| self.kept_waiting_group(next)).transpose()?;
        Ok(sealed.flatten().unwrap_or_else(|| self.state.dynamic.clone()))
    }

    /// What a log must hold for this window: one record for each waiting group, then one for the dynamic group.
    pub(crate) fn log_records(&self) -> impl Iterator<Item = Result<Events>> {
        let sealed = self.intervals.iter().filter_map(|interval| {
            let group = interval.waiting_group(&self.state).transpose()?;
            interval.layout.sealed_at().map(|last| group.map(|group| Events::group(&group, last)))
        });
        let newest = self.state.height().filter(|&height| Some(height) > self.state.layout.sealed_at());
        sealed.chain(newest.into_iter().map(|last| Ok(Events::group(&self.state.dynamic, last))))
    }

    /// The same tip on a new log that holds `log_records`.
    pub(crate) fn relogged(&self, log: LogEnd) -> Self {
        let mut intervals = Vec::clone(&self.intervals);
        let oldest = intervals[0].layout.seals.max(1);
        for interval in &mut intervals {
            interval.log_start = interval.layout.seals.saturating_sub(oldest);
            interval.log_seal = interval.log_start;
        }
        Self { intervals: Arc::new(intervals), log, ..self.clone() }
    }

    /// About the length of `log_records`.
    pub(crate) fn needed_log_bytes(&self) -> u64 {
        self.intervals.iter().map(|interval| interval.log_bytes).sum::<u64>() + self.state.dynamic.log_bytes()
    }
}
