//! Groups, runs and the digest over them, as docs/digest.md defines them for both presets.

use std::sync::Arc;

use colestore::{Digest, Height, Params};

use super::Model;
use super::era::Era;
use super::hash::{Domain, Hash, ZERO, encode_params, hash, u64s};
use super::tree::{Merkle, entry_tree};

/// A group (level 0) or a run. It holds every entry of the blocks `first..=last`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Part {
    pub level: u8,
    /// A group's entries, or a run's leaves.
    pub count: u64,
    /// The lengths of their keys and values.
    pub bytes: u64,
    pub first: Height,
    pub last: Height,
    pub root: Hash,
}

impl Part {
    /// The chain once this part is linked onto `older`.
    pub fn link(&self, params: &Params, older: &Hash) -> Hash {
        hash(params, Domain::Link, &[&[self.level], &u64s(&[self.count, self.first, self.last]), &self.root, older])
    }
}

/// What the digest commits to after some block.
#[derive(Clone)]
pub struct Layout {
    /// Oldest first. Under `compact`, these are the runs of the open era.
    pub runs: Vec<Part>,
    pub waiting: Option<Part>,
    pub dynamic: Option<Part>,
    pub lineage: Hash,
    /// Every era there has been, so the last is the open one. There are none under `classic`.
    pub eras: Vec<Arc<Era>>,
}

impl Layout {
    /// The layout of a store with no entries.
    pub fn new(params: &Params) -> Self {
        let eras = params.eras.map(|_| Arc::new(Era::first(params))).into_iter().collect();
        Self { runs: Vec::new(), waiting: None, dynamic: None, lineage: ZERO, eras }
    }

    /// The parts that are links of the chain, oldest first. Under `compact`, only groups are.
    pub fn parts(&self) -> Vec<Part> {
        let runs = if self.eras.is_empty() { &self.runs[..] } else { &[] };
        runs.iter().chain(&self.waiting).chain(&self.dynamic).copied().collect()
    }

    /// Oldest first.
    pub fn retired_eras(&self) -> &[Arc<Era>] {
        &self.eras[..self.eras.len().saturating_sub(2)]
    }

    /// The chain that ends with the first `links` links.
    pub fn chain(&self, params: &Params, links: usize) -> Hash {
        let open_era = self.eras.last().filter(|era| era.index > 0 || !era.groups.is_empty());
        let start = open_era.map_or(ZERO, |era| era.hash);
        self.parts()[..links].iter().fold(start, |older, part| part.link(params, &older))
    }

    pub(super) fn digest(&self, params: &Params) -> Digest {
        let domain = if params.eras.is_some() { Domain::Compact } else { Domain::Digest };
        let chain = self.chain(params, self.parts().len());
        Digest(hash(params, domain, &[&encode_params(params), &self.lineage, &chain]))
    }
}

impl Model {
    /// The layout after the non-empty block `height`, whose entries the model already has.
    pub(super) fn next_layout(&self, before: &Layout, height: Height) -> Layout {
        let params = &self.params;
        let mut layout = before.clone();

        let hashes: Vec<u8> = self.step(height).entries.iter().flat_map(|entry| entry.hash).collect();
        let fingerprint = hash(params, Domain::Writes, &[&u64s(&[hashes.len() as u64 / 32]), &hashes]);
        layout.lineage = hash(params, Domain::Lineage, &[&before.digest(params).0, &u64s(&[height]), &fingerprint]);

        let first = layout.dynamic.take().map_or(height, |group| group.first);
        let group = self.group(first, height);
        if group.count < params.group_size.into() && group.bytes < params.group_bytes.into() && height - first < 65_536
        {
            layout.dynamic = Some(group);
        } else if let Some(arriving) = layout.waiting.replace(group) {
            layout.runs.push(self.run(1, arriving.first, arriving.last));
            self.merge_full_levels(&mut layout.runs);
            if params.eras.is_some() {
                self.advance_eras(&mut layout, arriving);
            }
        }
        layout
    }

    fn merge_full_levels(&self, runs: &mut Vec<Part>) {
        let ratio = self.params.size_ratio as usize;
        let delay = self.params.merge_delay as usize;
        let mut level = 1;
        while runs.iter().filter(|run| run.level == level).count() == ratio + delay {
            let oldest = runs.iter().position(|run| run.level == level).unwrap();
            level += 1;
            let merged = self.run(level, runs[oldest].first, runs[oldest + ratio - 1].last);
            runs.splice(oldest..oldest + ratio, [merged]);
        }
    }

    fn group(&self, first: Height, last: Height) -> Part {
        let entries = self.entries(first, last);
        let bytes = entries.iter().map(|entry| entry.bytes()).sum();
        Part {
            level: 0,
            count: entries.len() as u64,
            bytes,
            first,
            last,
            root: entry_tree(&self.params, &entries).hash,
        }
    }

    fn run(&self, level: u8, first: Height, last: Height) -> Part {
        let entries = self.entries(first, last);
        let newest = entries.chunk_by(|a, b| a.key == b.key).map(|versions| versions.last().unwrap());
        let count = newest.clone().count() as u64;
        let bytes = newest.map(|entry| entry.bytes()).sum();
        Part { level, count, bytes, first, last, root: Merkle::of_run(&self.params, &entries).root() }
    }
}
