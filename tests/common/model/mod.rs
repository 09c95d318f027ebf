//! The executable specification: every digest and answer, computed from the list of blocks.
//!
//! It follows docs/digest.md and shares no hashing or tree code with the engine or the verifier. Nothing is
//! incremental, except that a sealed group, a run or an ended era keeps the hash it was given. It never prunes, and it
//! panics when asked about a block that it does not have.

pub mod directory;
pub mod era;
pub mod hash;
pub mod layout;
pub mod prove;
pub mod tree;

use std::collections::BTreeMap;
use std::sync::Arc;

use colestore::{Block, Bytes, Digest, Height, Params, Query, Version};

use hash::Entry;
use layout::Layout;

#[derive(Clone)]
struct Step {
    block: Arc<Block>,
    entries: Vec<Arc<Entry>>,
    layout: Arc<Layout>,
}

/// A chain of blocks. Clone it to follow a fork or a proposal.
#[derive(Clone)]
pub struct Model {
    params: Params,
    steps: Vec<Step>,
    /// The same entries by key, oldest first.
    by_key: BTreeMap<Bytes, Vec<Arc<Entry>>>,
}

impl Model {
    pub fn new(params: Params) -> Self {
        Self { params, steps: Vec::new(), by_key: BTreeMap::new() }
    }

    pub fn with_blocks(params: Params, blocks: &[Block]) -> Self {
        let mut model = Self::new(params);
        for block in blocks {
            model.commit(block);
        }
        model
    }

    /// Appends the next block and gives its digest.
    pub fn commit(&mut self, block: &Block) -> Digest {
        let height = block.height();
        assert!(self.height().is_none_or(|tip| tip + 1 == height), "block {height} does not follow the model's tip");
        let writes: BTreeMap<_, _> = block.writes().fold(BTreeMap::new(), |mut writes, (key, value)| {
            writes.insert(key, value);
            writes
        });
        let entries: Vec<_> =
            writes.into_iter().map(|(key, value)| Arc::new(Entry::new(&self.params, key, height, value))).collect();
        for entry in &entries {
            self.by_key.entry(entry.key.clone()).or_default().push(entry.clone());
        }
        let before = self.steps.last().map_or_else(|| Arc::new(Layout::new(&self.params)), |step| step.layout.clone());
        self.steps.push(Step { block: Arc::new(block.clone()), entries, layout: before.clone() });
        if !block.is_empty() {
            self.steps.last_mut().unwrap().layout = Arc::new(self.next_layout(&before, height));
        }
        self.digest()
    }

    /// Drops every block above `height`.
    pub fn rewind(&mut self, height: Height) {
        self.truncate(self.index(height) + 1);
    }

    /// Keeps the first `blocks` blocks, which may be none.
    pub fn truncate(&mut self, blocks: usize) {
        for entry in self.steps.drain(blocks..).flat_map(|step| step.entries) {
            let versions = self.by_key.get_mut(&entry.key).unwrap();
            versions.pop();
            if versions.is_empty() {
                self.by_key.remove(&entry.key);
            }
        }
    }

    pub fn params(&self) -> Params {
        self.params
    }

    pub fn first_height(&self) -> Option<Height> {
        self.steps.first().map(|step| step.block.height())
    }

    pub fn height(&self) -> Option<Height> {
        self.steps.last().map(|step| step.block.height())
    }

    /// The newest digest. A model without blocks has one too.
    pub fn digest(&self) -> Digest {
        self.height().map_or_else(|| Layout::new(&self.params).digest(&self.params), |tip| self.digest_at(tip))
    }

    pub fn digest_at(&self, height: Height) -> Digest {
        self.layout_at(height).digest(&self.params)
    }

    pub fn layout_at(&self, height: Height) -> &Layout {
        &self.step(height).layout
    }

    pub fn block(&self, height: Height) -> &Block {
        &self.step(height).block
    }

    pub fn blocks(&self) -> impl ExactSizeIterator<Item = &Block> {
        self.steps.iter().map(|step| &*step.block)
    }

    /// The blocks after which a group was sealed.
    pub fn seal_heights(&self) -> Vec<Height> {
        let sealed = |step: &Step| step.layout.waiting.map(|group| group.last).filter(|&at| at == step.block.height());
        self.steps.iter().filter_map(sealed).collect()
    }

    /// The blocks after which an era ended.
    pub fn era_end_heights(&self) -> Vec<Height> {
        let ends = self.steps.windows(2).filter(|pair| pair[1].layout.eras.len() > pair[0].layout.eras.len());
        ends.map(|pair| pair[1].block.height()).collect()
    }

    /// The entries of the blocks `first..=last`, by key and then height.
    pub fn entries(&self, first: Height, last: Height) -> Vec<&Entry> {
        let steps = &self.steps[self.index(first)..=self.index(last)];
        let mut entries: Vec<&Entry> = steps.iter().flat_map(|step| &step.entries).map(|entry| &**entry).collect();
        entries.sort_by(|a, b| (&a.key, a.height).cmp(&(&b.key, b.height)));
        entries
    }

    /// The entries of the bottom run beneath the era that starts at `start`, by key.
    pub fn live_before(&self, start: Height) -> Vec<&Entry> {
        let newest = self.by_key.values().filter_map(|versions| versions.iter().rfind(|entry| entry.height < start));
        newest.filter(|entry| entry.value.is_some()).map(|entry| &**entry).collect()
    }

    /// Every key ever written or deleted, in order.
    pub fn keys(&self) -> impl ExactSizeIterator<Item = &Bytes> {
        self.by_key.keys()
    }

    pub fn get(&self, key: &[u8]) -> Option<Bytes> {
        self.get_at(key, Height::MAX)
    }

    pub fn get_at(&self, key: &[u8], height: Height) -> Option<Bytes> {
        self.by_key.get(key)?.iter().rfind(|entry| entry.height <= height)?.value.clone()
    }

    /// The live keys that start with `prefix` at the end of block `height`, in order.
    pub fn scan_at(&self, prefix: &[u8], height: Height) -> Vec<(Bytes, Bytes)> {
        let keys = self.keys().filter(|key| key.starts_with(prefix));
        keys.filter_map(|key| Some((key.clone(), self.get_at(key, height)?))).collect()
    }

    /// The versions written in the blocks `from..=to`, oldest first.
    pub fn history(&self, key: &[u8], from: Height, to: Height) -> Vec<Version<Bytes>> {
        let entries = self.by_key.get(key).into_iter().flatten().filter(|entry| (from..=to).contains(&entry.height));
        entries.map(|entry| Version { height: entry.height, value: entry.value.clone() }).collect()
    }

    /// What a proof against the digest of block `against` must show: compare it with `Answer::versions`.
    pub fn answer(&self, key: &[u8], query: Query, against: Height) -> Vec<Version> {
        let reported = |version: &Version<Bytes>| version.value.is_some() || self.params.eras.is_none();
        let in_force =
            |height: Height| self.history(key, 0, height.min(against)).pop().filter(reported).into_iter().collect();
        let versions = match query {
            Query::Latest => in_force(against),
            Query::At(height) => in_force(height),
            Query::Range { from, to } => self.history(key, from, to.min(against)),
            _ => panic!("the model does not know {query:?}"),
        };
        versions.into_iter().map(|Version { height, value }| Version { height, value: value.map(Vec::from) }).collect()
    }

    fn index(&self, height: Height) -> usize {
        let index = self.first_height().and_then(|first| height.checked_sub(first));
        index.filter(|&index| index < self.steps.len() as u64).expect("the model has no block at this height") as usize
    }

    fn step(&self, height: Height) -> &Step {
        &self.steps[self.index(height)]
    }
}
