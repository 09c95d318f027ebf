//! The eras of docs/digest.md.
//!
//! The model has no compaction: it finds each bottom run anew from all the blocks before its era.

use std::sync::Arc;

use colestore::{Height, Params};

use super::Model;
use super::hash::{Domain, Hash, ZERO, hash, u64s};
use super::layout::{Layout, Part};
use super::tree::Merkle;

/// An era, with the fields that its hash covers.
#[derive(Clone, Default)]
pub struct Era {
    pub index: u64,
    pub first_group: u64,
    pub length: u64,
    pub buckets: u64,
    pub start: Height,
    /// The groups that have arrived, oldest first.
    pub groups: Vec<Part>,
    /// Oldest first.
    pub runs: Vec<EraRun>,
    pub directory_root: Hash,
    /// The bottom run beneath it, once it has ended.
    pub bottom: Option<Bottom>,
    pub older: Hash,
    pub hash: Hash,
}

/// A run, with its place in its era.
#[derive(Clone, Copy)]
pub struct EraRun {
    pub part: Part,
    pub first_group: u64,
    pub groups: u64,
    pub start: Height,
    pub end: Height,
    pub details: Hash,
}

#[derive(Clone, Copy)]
pub struct Bottom {
    pub count: u64,
    pub bytes: u64,
    pub root: Hash,
}

impl EraRun {
    /// `part` as a run of `era`, which has all its groups.
    fn new(params: &Params, era: &Era, part: Part) -> Self {
        let first_group = era.groups.iter().filter(|group| group.last < part.first).count();
        let last_group = era.groups.iter().position(|group| group.last == part.last).unwrap();
        let groups = &era.groups[first_group..=last_group];
        let mut details = vec![part.first, part.bytes, groups.len() as u64];
        details.extend(groups.iter().flat_map(|group| [group.last, group.count, group.bytes]));
        Self {
            part,
            first_group: first_group as u64,
            groups: groups.len() as u64,
            start: era.groups[..first_group].last().map_or(era.start, |before| before.last + 1),
            end: part.last + 1,
            details: hash(params, Domain::Details, &[&u64s(&details)]),
        }
    }

    fn hash(&self, params: &Params) -> Hash {
        let numbers = u64s(&[self.part.count, self.first_group, self.groups, self.start, self.end]);
        hash(params, Domain::Run, &[&numbers, &self.details, &self.part.root])
    }
}

impl Era {
    /// Era 0, before any group has arrived.
    pub(super) fn first(params: &Params) -> Self {
        Self::sized_for(params, 0, 0).hashed(params)
    }

    /// An empty era, during which a compaction reads this many leaves and bytes.
    fn sized_for(params: &Params, leaves: u64, bytes: u64) -> Self {
        let eras = params.eras.unwrap();
        let ratio = u64::from(eras.ratio);
        let minimum = u64::from(eras.min_length);
        let group_size = u64::from(params.group_size);
        let for_leaves = leaves.div_ceil(ratio * group_size);
        let for_bytes = bytes.div_ceil(ratio * u64::from(params.group_bytes));
        let length = minimum.max(for_leaves).max(for_bytes).min(65_535);
        let buckets = leaves.div_ceil(ratio).max(minimum * group_size).div_ceil(eras.bucket_size.into()).min(1 << 26);
        Self { length, buckets, ..Self::default() }
    }

    pub fn end(&self) -> Height {
        self.runs.last().map_or(self.start, |run| run.end)
    }

    pub fn runs_tree(&self, params: &Params) -> Merkle {
        Merkle::binary(params, self.runs.iter().map(|run| run.hash(params)))
    }

    fn is_over(&self, params: &Params) -> bool {
        let entries: u64 = self.groups.iter().map(|group| group.count).sum();
        let bytes: u64 = self.groups.iter().map(|group| group.bytes).sum();
        self.groups.len() as u64 >= self.length
            || entries >= self.length * u64::from(params.group_size)
            || bytes >= self.length * u64::from(params.group_bytes)
    }

    /// The same era, with `hash` computed from its other fields.
    fn hashed(self, params: &Params) -> Self {
        let runs = self.runs.len() as u64;
        let numbers = u64s(&[self.index, self.first_group, self.length, self.buckets, runs, self.start, self.end()]);
        let runs_root = self.runs_tree(params).root();
        Self { hash: hash(params, Domain::Era, &[&numbers, &self.directory_root, &runs_root, &self.older]), ..self }
    }
}

impl Model {
    /// The part of a seal that concerns eras. The run of the group `arrived` is in `layout.runs`, merges included.
    pub(super) fn advance_eras(&self, layout: &mut Layout, arrived: Part) {
        let params = &self.params;
        let mut era = Arc::unwrap_or_clone(layout.eras.pop().unwrap());
        era.groups.push(arrived);
        era.runs = layout.runs.iter().map(|&part| EraRun::new(params, &era, part)).collect();
        era.directory_root = self.directory(&era).tree(params).root();
        if era.is_over(params) {
            let closed = self.close(era);
            era = self.era_after(&closed, &layout.eras);
            layout.eras.push(Arc::new(closed));
            layout.runs.clear();
        }
        layout.eras.push(Arc::new(era.hashed(params)));
    }

    fn close(&self, era: Era) -> Era {
        let params = &self.params;
        let live = self.live_before(era.start);
        let bytes = live.iter().map(|entry| entry.bytes()).sum();
        let bottom = Bottom { count: live.len() as u64, bytes, root: Merkle::of_run(params, &live).root() };
        let older = hash(params, Domain::Bottom, &[&u64s(&[bottom.count, bottom.bytes]), &bottom.root]);
        Era { bottom: Some(bottom), older, ..era }.hashed(params)
    }

    fn era_after(&self, closed: &Era, retired: &[Arc<Era>]) -> Era {
        let params = &self.params;
        let bottom = closed.bottom.unwrap();
        let leaves = bottom.count + closed.runs.iter().map(|run| run.part.count).sum::<u64>();
        let bytes = bottom.bytes + closed.runs.iter().map(|run| run.part.bytes).sum::<u64>();
        let retired_root = Merkle::binary(params, retired.iter().map(|era| era.hash)).root();
        Era {
            index: closed.index + 1,
            first_group: closed.first_group + closed.groups.len() as u64,
            start: closed.end(),
            directory_root: ZERO,
            older: hash(params, Domain::Past, &[&u64s(&[retired.len() as u64]), &retired_root, &closed.hash]),
            ..Era::sized_for(params, leaves, bytes)
        }
    }
}
