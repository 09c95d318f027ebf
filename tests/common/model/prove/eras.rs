//! The eras of a proof under `compact`: which are shown, and their buckets, runs and bottom runs.

use std::collections::BTreeMap;

use super::super::directory::Slot;
use super::super::era::{Era, EraRun};
use super::super::tree::Merkle;
use super::{Lie, Prover};

/// For each key that an era may have, the newest group that can have written it. `u64::MAX` stands for no limit.
type Bounds<'a> = BTreeMap<&'a [u8], u64>;

impl<'a> Prover<'a> {
    pub(super) fn eras(&mut self) {
        let layout = self.layout;
        let (open, ended) = layout.eras.split_last().unwrap();
        self.era(open);
        let Some((closed, retired)) = ended.split_last() else { return };
        let settled = self.from.map_or(self.pending.is_empty(), |from| open.start <= from);
        if settled || self.lie == Lie::StopAfterEra(open.index) {
            return self.out.extend(open.older);
        }

        self.ended_era(closed);
        let mut settled = self.settles(closed);
        let mut shown = Vec::new();
        for era in retired.iter().rev() {
            let needed = !settled && era.start <= self.to && self.lie != Lie::DropEra(era.index);
            if needed || self.lie == Lie::ShowEra(era.index) {
                self.ended_era(era);
                settled |= self.settles(era);
                shown.push(era.index as usize);
            }
        }
        self.path(&Merkle::binary(&self.model.params, retired.iter().map(|era| era.hash)), shown);
    }

    fn settles(&self, ended: &Era) -> bool {
        ended.start <= self.from.unwrap_or(self.to) || self.lie == Lie::StopAfterEra(ended.index)
    }

    /// An era that has ended, and the bottom run beneath it.
    fn ended_era(&mut self, era: &Era) {
        if self.lie == Lie::DropEra(era.index) {
            return;
        }
        self.era(era);
        let opened = match self.lie {
            Lie::CloseBottom => false,
            Lie::OpenBottom => true,
            _ => self.from.is_none() && era.start <= self.to && !self.pending.is_empty(),
        };
        if !opened {
            return self.out.extend(era.older);
        }
        let model = self.model;
        let bottom = era.bottom.unwrap();
        self.varints(&[bottom.count, bottom.bytes]);
        if bottom.count > 0 {
            self.leaves(&self.pending.clone(), &model.live_before(era.start), None);
        }
    }

    fn era(&mut self, era: &Era) {
        if self.lie == Lie::DropEra(era.index) {
            return;
        }
        let runs = era.runs.len() as u64;
        self.varints(&[era.index, era.first_group, era.length, era.buckets, runs, era.start, era.end() - era.start]);
        let overlaps = era.start <= self.to && self.from.is_none_or(|from| from < era.end());
        let opened = runs > 0 && overlaps && self.lie != Lie::CloseEra(era.index);
        let covers_era = self.from.is_none_or(|from| from <= era.start);
        let uses_directory = opened && runs >= 2 && covers_era && self.page.is_none();

        let mut bounds: Bounds = self.pending.iter().map(|&key| (key, u64::MAX)).collect();
        if uses_directory {
            let listed = self.buckets(era);
            if self.lie != Lie::IgnoreBounds {
                bounds = listed;
            }
        } else if runs > 0 {
            self.out.extend(era.directory_root);
        }
        if !opened || self.lie == Lie::SkipRuns(era.index) {
            bounds.clear();
        }
        self.runs(era, &bounds);
    }

    /// Shows the pending keys' buckets and their path, and gives the bounds that they state.
    fn buckets(&mut self, era: &Era) -> Bounds<'a> {
        let model = self.model;
        let params = &model.params;
        let source = match self.lie {
            Lie::BucketsOf { era: index, other } if index == era.index => &self.layout.eras[other as usize],
            _ => era,
        };
        let directory = model.directory(source);
        let shift = usize::from(self.lie == Lie::NextBucket(era.index));

        let mut shown = BTreeMap::new();
        for &key in &self.pending {
            let position = (Slot::of(params, era.buckets, key).bucket + shift) % era.buckets as usize;
            let slot = Slot::of(params, source.buckets, key);
            let bucket = &directory.buckets[(slot.bucket + shift) % directory.buckets.len()];
            let (_, keys) = shown.entry(position).or_insert((bucket, Vec::new()));
            keys.push((key, slot.fingerprint));
        }
        if self.lie == Lie::DropBucket(era.index) {
            shown.pop_first();
        }

        let mut bounds = Bounds::new();
        for (bucket, keys) in shown.values() {
            self.out.extend(bucket.encode());
            bounds.extend(keys.iter().filter_map(|&(key, fingerprint)| Some((key, bucket.bound(fingerprint)?))));
        }
        self.path(&model.directory(era).tree(params), shown.into_keys().collect());
        bounds
    }

    /// Shows each run that may have something for a pending key, newest first, and then their path.
    fn runs(&mut self, era: &Era, bounds: &Bounds) {
        let mut shown = Vec::new();
        for (position, run) in era.runs.iter().enumerate().rev() {
            let may_have = |key: &&[u8]| bounds.get(key).is_some_and(|&bound| bound >= run.first_group);
            let keys: Vec<&[u8]> = self.pending.iter().copied().filter(may_have).collect();
            let overlaps = run.start <= self.to && self.from.is_none_or(|from| from < run.end);
            if overlaps && !keys.is_empty() && self.lie != (Lie::SkipRun { era: era.index, run: position }) {
                self.run(position, run, &keys);
                shown.push(position);
            }
        }
        self.path(&era.runs_tree(&self.model.params), shown);
    }

    fn run(&mut self, position: usize, run: &EraRun, keys: &[&[u8]]) {
        let model = self.model;
        self.varints(&[position as u64, run.part.count, run.first_group, run.groups, run.start, run.end - run.start]);
        self.out.extend(run.details);
        self.leaves(keys, &model.entries(run.part.first, run.part.last), None);
    }
}
