//! The prover of docs/proofs.md. Only one proof is valid, so the engine's must equal this one byte for byte.
//!
//! This file has the question and the links, `contents` has what a group or run shows, `eras` has the eras, and
//! `key_range` has what differs for a range of keys.

mod contents;
mod eras;
mod key_range;
mod lie;

use colestore::{Height, Query};

use super::Model;
use super::hash::{Domain, ZERO, encode_params, hash, u64s};
use super::layout::Layout;
use super::tree::Merkle;

use key_range::Page;
pub use lie::Lie;

impl Model {
    /// The proof against the digest of block `against`.
    pub fn prove(&self, key: &[u8], query: Query, against: Height) -> Vec<u8> {
        self.forge(key, query, against, Lie::None)
    }

    /// The proof for a list of keys, which may be in any order and have repeats.
    pub fn prove_many(&self, keys: &[impl AsRef<[u8]>], query: Query, against: Height) -> Vec<u8> {
        self.forge_many(keys, query, against, Lie::None)
    }

    /// Where the lie makes no difference, this is the true proof.
    pub fn forge(&self, key: &[u8], query: Query, against: Height, lie: Lie) -> Vec<u8> {
        self.proof(vec![key], false, query, against, lie)
    }

    pub fn forge_many(&self, keys: &[impl AsRef<[u8]>], query: Query, against: Height, lie: Lie) -> Vec<u8> {
        self.proof(keys.iter().map(AsRef::as_ref).collect(), true, query, against, lie)
    }

    fn proof(&self, mut asked: Vec<&[u8]>, is_list: bool, query: Query, against: Height, lie: Lie) -> Vec<u8> {
        asked.sort_unstable();
        asked.dedup();
        let keys: Vec<Option<&[u8]>> = asked.iter().copied().map(Some).collect();
        let mut prover = Prover::new(self, asked, query, against, lie);
        prover.start(if is_list { 3 } else { 1 });
        prover.tag_and_links(0, &keys);
        prover.out
    }
}

struct Prover<'a> {
    model: &'a Model,
    layout: &'a Layout,
    /// Sorted, without repeats. For a key range, all keys of the page that the model knows.
    asked: Vec<&'a [u8]>,
    /// The asked keys that a point query has no answer for yet. Under a range, all of them.
    pending: Vec<&'a [u8]>,
    page: Option<Page<'a>>,
    /// 0 for Latest, 1 for At and 2 for a history.
    kind: u8,
    /// `None` for a point query.
    from: Option<Height>,
    to: Height,
    lie: Lie,
    out: Vec<u8>,
}

impl<'a> Prover<'a> {
    fn new(model: &'a Model, asked: Vec<&'a [u8]>, query: Query, against: Height, lie: Lie) -> Self {
        let (kind, from, to) = match query {
            Query::Latest => (0, None, Height::MAX),
            Query::At(height) => (1, None, height),
            Query::Range { from, to } => (2, Some(from), to),
            _ => panic!("the model does not know {query:?}"),
        };
        let layout = model.layout_at(against);
        Self { model, layout, pending: asked.clone(), asked, page: None, kind, from, to, lie, out: Vec::new() }
    }

    /// Writes all up to the parameters. The version under `compact` is the one after that under `classic`.
    fn start(&mut self, classic_version: u8) {
        let params = &self.model.params;
        let version = classic_version + u8::from(params.eras.is_some());
        self.out = [&b"CSP"[..], &[version], &encode_params(params)].concat();
    }

    /// Writes all from the tag on. `keys` are the asked keys, or the bounds of a page.
    fn tag_and_links(&mut self, first_kind: u8, keys: &[Option<&[u8]>]) {
        let heights = u64s(&[self.from.unwrap_or(0), if self.kind == 0 { 0 } else { self.to }]);
        let with_length = |key: &[u8]| [&(key.len() as u16).to_le_bytes(), key].concat();
        let keys: Vec<u8> = keys.iter().flat_map(|key| key.map_or(vec![255, 255], with_length)).collect();
        let tag = hash(&self.model.params, Domain::Question, &[&[first_kind + self.kind], &heights, &keys]);
        self.out.extend(&tag[..8]);
        self.out.extend(self.layout.lineage);
        self.links();
    }

    fn links(&mut self) {
        let model = self.model;
        let params = &model.params;
        let parts = self.layout.parts();
        for (link, part) in parts.iter().rev().enumerate() {
            let older_links = parts.len() - link - 1;
            if self.lie == Lie::StopAt(link) {
                return self.out.extend(self.layout.chain(params, older_links + 1));
            }
            if self.lie == Lie::DropLink(link) {
                continue;
            }
            self.out.push(part.level);
            self.varints(&[part.count, part.first, part.last - part.first]);
            let keys = self.pending.clone();
            if part.first > self.to || part.last < self.from.unwrap_or(0) || self.lie == Lie::CloseLink(link) {
                self.out.extend(part.root);
            } else if part.level == 0 {
                self.group(&keys, &model.entries(part.first, part.last));
            } else {
                self.leaves(&keys, &model.entries(part.first, part.last), Some(link));
            }
            if self.from.map_or(self.pending.is_empty(), |from| part.first <= from) {
                return self.out.extend(self.layout.chain(params, older_links));
            }
        }
        match self.layout.chain(params, 0) {
            ZERO => self.out.push(255),
            eras if self.lie == Lie::StopAt(parts.len()) => self.out.extend(eras),
            _ => {
                self.out.push(254);
                self.eras();
            }
        }
    }

    /// Completes `tree` for a verifier that knows the hashes at these positions of its lowest row.
    fn path(&mut self, tree: &Merkle, mut known: Vec<usize>) {
        if known.is_empty() {
            return self.out.extend(tree.rows.last().unwrap().as_flattened());
        }
        for row in &tree.rows {
            let chunks: Vec<usize> = known.iter().map(|position| position / tree.fanout).collect();
            let beside = (0..row.len()).filter(|at| chunks.contains(&(at / tree.fanout)) && !known.contains(at));
            self.out.extend(beside.flat_map(|at| row[at]));
            known = chunks;
        }
    }

    fn varints(&mut self, numbers: &[u64]) {
        for mut number in numbers.iter().copied() {
            while number >= 128 {
                self.out.push(128 + (number % 128) as u8);
                number /= 128;
            }
            self.out.push(number as u8);
        }
    }
}
