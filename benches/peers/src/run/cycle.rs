//! Times colestore over whole cycles of its background work, since a part of one can flatter it or wrong it.
//!
//! A cycle runs from the start of one large job to the start of the next. Under `compact` it is an era, with its
//! compaction. Under `classic` it is the groups that one merge of level 2 takes in, which are 100 by default.

use std::time::{Duration, Instant};

use anyhow::Result;
use colestore::Store;

use super::{Progress, Run};
use crate::settings::Settings;

/// The engine spreads a job over this share of its time.
const SPREAD_OVER: f64 = 0.75;

/// Where a store is in its cycles.
#[derive(Clone, Copy, PartialEq)]
pub struct Position {
    cycle: u64,
    /// The groups that have arrived in this cycle, of `length`.
    groups: u64,
    length: u64,
    /// The share of a cycle that its large job is given.
    job_share: f64,
}

impl Position {
    pub fn of(store: &Store, settings: &Settings) -> Self {
        let status = store.status();
        if let Some(eras) = status.eras {
            let length = eras.expected_groups.max(1);
            return Self { cycle: eras.open_index, groups: eras.open_groups, length, job_share: 1.0 };
        }
        let ratio = u64::from(status.params.size_ratio);
        let delay = u64::from(status.params.merge_delay);
        let arrived: u64 = status.levels.iter().map(|level| level.runs * ratio.pow(u32::from(level.level) - 1)).sum();
        // A run reaches level 2 `delay` groups after its inputs are complete. Small scales count merges of level 1.
        let (length, groups) =
            settings.pick((ratio, arrived), (ratio, arrived), (ratio * ratio, arrived.saturating_sub(delay)));
        Self { cycle: groups / length, groups: groups % length, length, job_share: delay as f64 / ratio as f64 }
    }

    /// The cycles since the chain began.
    pub fn cycles(self) -> f64 {
        self.cycle as f64 + self.groups as f64 / self.length as f64
    }

    /// The same, one group later.
    pub fn cycles_at_next_seal(self) -> f64 {
        Self { groups: self.groups + 1, ..self }.cycles()
    }

    pub fn is_before_large_job(self) -> bool {
        self.groups + 1 >= self.length
    }

    fn is_after_large_job(self) -> bool {
        self.groups as f64 >= SPREAD_OVER * self.job_share * self.length as f64 || self.is_before_large_job()
    }
}

impl Run {
    /// A peer has no cycles.
    pub fn position(&self, settings: &Settings) -> Option<Position> {
        self.subject.as_colestore().map(|store| Position::of(store, settings))
    }

    /// Runs blocks until colestore is at a position that `is_wanted`.
    pub fn run_to(
        &mut self,
        settings: &Settings,
        interval: Option<Duration>,
        is_wanted: impl Fn(Position) -> bool,
    ) -> Result<()> {
        // A status costs a share of a small block, so it is taken a few times for each group.
        let stride = (u64::from(settings.params().group_size) / self.workload.block_size / 8).max(1);
        self.run_until(interval, |run| run.height % stride == 0 && run.position(settings).is_none_or(&is_wanted))
    }

    /// Runs untimed blocks for `span`, and finishes the work that they leave.
    ///
    /// colestore goes on to a seal at which its large job has ended. Whole cycles from there also end at such a seal,
    /// so each large job runs beside the blocks, as it does on a chain.
    pub fn warm_up(&mut self, settings: &Settings, span: Duration) -> Result<()> {
        self.progress = Progress::default();
        self.run_for(span)?;
        if let Some(before) = self.position(settings) {
            self.run_to(settings, None, |now| now != before && now.is_after_large_job())?;
        }
        self.settle()
    }

    /// Times blocks for at least `span`, colestore's for whole cycles, and then the background work that is owed.
    pub fn time_cycles(&mut self, settings: &Settings, span: Duration) -> Result<()> {
        self.progress = Progress::default();
        let start = self.position(settings);
        self.run_for(span)?;
        if let Some((start, now)) = start.zip(self.position(settings)) {
            let end = start.cycles() + (now.cycles() - start.cycles()).ceil().max(1.0);
            self.run_to(settings, None, |now| now.cycles() >= end)?;
        }
        self.settle()
    }

    fn run_for(&mut self, span: Duration) -> Result<()> {
        let start = Instant::now();
        self.run_until(None, |run| run.progress.blocks > 0 && start.elapsed() >= span)
    }
}
