//! Visits each state once, by its shortest sequence.
//!
//! The steps within one process form a tree, which is walked depth first. A step that ends the process leads to the start of
//! another. Starts are taken in the order of their depth, so one that was seen before has had at least as many steps after it.

use std::collections::{BTreeSet, HashSet};
use std::fmt;
use std::hash::Hash;

use colestore::Status;
use xxhash_rust::xxh3::Xxh3Default;

use super::process::{Fingerprint, Process, Start, hash_files};
use super::step::{Promised, ReportOnPanic, Step};
use super::{Case, answers};

#[derive(Default)]
pub struct Tally {
    pub states: u64,
    /// The steps that led to a state which had been seen.
    pub merged: u64,
    pub restores: u64,
    pub deep_rewinds: u64,
    /// The states whose process has had an answer from the value cache.
    pub with_cache_hits: u64,
    /// The most in one sequence, after the case's first blocks.
    pub most_eras_ended: u64,
    pub deepest_level: usize,
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Tally { states, merged, restores, deep_rewinds, with_cache_hits, most_eras_ended, deepest_level } = self;
        write!(
            f,
            "{states} states, {merged} merged, {restores} restores, {deep_rewinds} deep rewinds, \
             {with_cache_hits} with cache hits, up to {most_eras_ended} eras ended and level {deepest_level}"
        )
    }
}

pub struct Search {
    case: Case,
    depth: usize,
    merges: bool,
    /// For each depth, the sequences that end in the start of a process. Keeping their disks would take too much memory.
    waiting: Vec<Vec<(Vec<Step>, Fingerprint)>>,
    first_era: Option<u64>,
    pub tally: Tally,
    /// If it is asked for, a hash of each state's files, status and model.
    pub observed: Option<BTreeSet<Fingerprint>>,
}

/// The steps that one process has taken, each with what holds after it.
type Trail = Vec<(Step, Promised)>;

impl Search {
    pub fn new(case: Case, depth: usize) -> Search {
        let waiting = vec![Vec::new(); depth + 1];
        Search { case, depth, merges: true, waiting, first_era: None, tally: Tally::default(), observed: None }
    }

    pub fn observing(case: Case, depth: usize, merges: bool) -> Search {
        Search { merges, observed: Some(BTreeSet::new()), ..Search::new(case, depth) }
    }

    pub fn run(mut self) -> Search {
        let mut sequence: Vec<_> = self.case.first_blocks.iter().copied().map(Step::Commit).collect();
        let (start, mut trail) = self.follow(&sequence);
        self.visit(&start, &mut trail, &mut sequence);
        let mut seen = HashSet::new();
        for depth in 1..=self.depth {
            for (mut sequence, fingerprint) in std::mem::take(&mut self.waiting[depth]) {
                if self.merges && !seen.insert(fingerprint) {
                    self.tally.merged += 1;
                    continue;
                }
                let (start, mut trail) = self.follow(&sequence);
                assert_eq!(start.fingerprint, fingerprint, "{sequence:?} does not repeat exactly");
                self.tally.restores += u64::from(matches!(sequence.last(), Some(Step::Restore)));
                self.visit(&start, &mut trail, &mut sequence);
            }
        }
        self
    }

    /// The start of a sequence's last process, and that process's steps.
    fn follow(&self, sequence: &[Step]) -> (Start, Trail) {
        let _report = ReportOnPanic(&sequence);
        let (mut start, mut trail) = (Start::first(&self.case), Trail::new());
        for &step in sequence {
            let promised = newest(&start, &trail).after(step);
            match step {
                Step::Restart => start = self.replay(&start, &std::mem::take(&mut trail)).close(promised),
                Step::Kill | Step::Restore => {
                    start = self.replay(&start, &std::mem::take(&mut trail)).leave(step, promised);
                }
                _ => trail.push((step, promised)),
            }
        }
        start.check_files();
        (start, trail)
    }

    fn replay(&self, start: &Start, trail: &Trail) -> Process {
        let mut process = Process::start(&self.case, start);
        trail.iter().for_each(|(step, promised)| process.take(*step, promised));
        process
    }

    /// Visits a state, and all that follow it in the same process.
    fn visit(&mut self, start: &Start, trail: &mut Trail, sequence: &mut Vec<Step>) {
        for step in self.examine(start, trail, sequence) {
            trail.push((step, newest(start, trail).after(step)));
            sequence.push(step);
            self.visit(start, trail, sequence);
            trail.pop();
            sequence.pop();
        }
    }

    /// Compares one state with the model, and queues the starts that it leads to. Returns its other next steps.
    fn examine(&mut self, start: &Start, trail: &Trail, sequence: &[Step]) -> Vec<Step> {
        let _report = ReportOnPanic(&sequence);
        let promised = newest(start, trail);
        let process = self.replay(start, trail);
        let status = process.store.status();
        self.count(&process, promised, &status);
        answers::compare_everything(&self.case, &process, promised, &status).unwrap();

        let depth = sequence.len() - self.case.first_blocks.len();
        if depth == self.depth {
            return Vec::new();
        }
        let mut steps = promised.next_steps(&self.case, &status);
        let mut queue = |step: Step, next: Start| {
            self.waiting[depth + 1].push(([sequence, &[step]].concat(), next.fingerprint));
        };
        for &step in steps.iter().filter(|step| matches!(step, Step::Kill | Step::Restore)) {
            queue(step, process.leave(step, promised.after(step)));
        }
        queue(Step::Restart, process.close(promised.after(Step::Restart)));
        steps.retain(|step| !step.ends_the_process());
        let is_deep = |step: &&Step| matches!(step, Step::Rewind(height) if Some(*height) < status.lowest_proof);
        self.tally.deep_rewinds += steps.iter().filter(is_deep).count() as u64;
        steps
    }

    fn count(&mut self, process: &Process, promised: &Promised, status: &Status) {
        let tally = &mut self.tally;
        let era = status.eras.map_or(0, |eras| eras.open_index);
        tally.states += 1;
        tally.with_cache_hits += u64::from(status.cache.value_hits > 0);
        tally.most_eras_ended = tally.most_eras_ended.max(era.saturating_sub(*self.first_era.get_or_insert(era)));
        tally.deepest_level = tally.deepest_level.max(status.levels.len());
        if let Some(observed) = &mut self.observed {
            let mut hasher = Xxh3Default::new();
            (promised, format!("{status:?}")).hash(&mut hasher);
            hash_files(&process.sim, &mut hasher);
            observed.insert(hasher.digest128());
        }
    }
}

fn newest<'a>(start: &'a Start, trail: &'a Trail) -> &'a Promised {
    trail.last().map_or(&start.promised, |(_, promised)| promised)
}
