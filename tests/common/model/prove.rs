//! The prover of docs/proofs.md. Only one proof is valid, so the engine's must equal this one byte for byte.
//!
//! It can also lie. A lie keeps every hash right wherever it can, so that only the verifier's logic can catch it.

use std::cmp::Ordering;

use colestore::{Height, Query};

use super::hash::{Domain, Entry, ZERO, encode_params, hash};
use super::tree::{Tree, entry_tree, run_leaf, run_rows};
use super::{Model, Part};

/// Links are numbered from the newest, which is 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lie {
    None,
    /// Hides the asked key's version of this height, and shows what would be shown if it did not exist.
    Omit(Height),
    /// Also shows the entry this far from the first one that is not before the question.
    ShowMore(isize),
    /// Leaves this link out.
    DropLink(usize),
    /// Gives only this link's root.
    CloseLink(usize),
    /// Puts the hash of this link and all older ones in their place.
    StopAt(usize),
    /// Shows these leaves of a run: one if the two positions are equal.
    Leaves {
        link: usize,
        first: usize,
        second: usize,
    },
}

impl Model {
    /// The proof against the digest of block `against`.
    pub fn prove(&self, key: &[u8], query: Query, against: Height) -> Vec<u8> {
        self.forge(key, query, against, Lie::None)
    }

    /// Where the lie makes no difference, this is the true proof.
    pub fn forge(&self, key: &[u8], query: Query, against: Height, lie: Lie) -> Vec<u8> {
        let (kind, from, to) = match query {
            Query::Latest => (0, None, Height::MAX),
            Query::At(height) => (1, None, height),
            Query::Range { from, to } => (2, Some(from), to),
            _ => panic!("the model does not know {query:?}"),
        };
        let numbers = [from.unwrap_or(0), if kind == 0 { 0 } else { to }].map(u64::to_le_bytes).concat();
        let tag = hash(&self.params, Domain::Question, &[&[kind], &numbers, &(key.len() as u16).to_le_bytes(), key]);
        let layout = self.layout_at(against);
        let out = [&b"CSP\x01"[..], &encode_params(&self.params), &tag[..8], &layout.lineage].concat();
        let mut prover = Prover { model: self, key, from, to, lie, out, answered: false };
        prover.links(layout.parts());
        prover.out
    }
}

struct Prover<'a> {
    model: &'a Model,
    key: &'a [u8],
    from: Option<Height>,
    to: Height,
    lie: Lie,
    out: Vec<u8>,
    answered: bool,
}

impl Prover<'_> {
    fn links(&mut self, mut parts: Vec<Part>) {
        let model = self.model;
        let chain = |parts: &[Part]| parts.iter().fold(ZERO, |older, part| part.link(&model.params, &older));
        for link in 0..parts.len() {
            if self.lie == Lie::StopAt(link) {
                return self.out.extend(chain(&parts));
            }
            let part = parts.pop().unwrap();
            if self.lie == Lie::DropLink(link) {
                continue;
            }
            self.out.push(part.level);
            [part.count, part.first, part.last - part.first].into_iter().for_each(|number| self.varint(number));
            if part.first > self.to || part.last < self.from.unwrap_or(0) || self.lie == Lie::CloseLink(link) {
                self.out.extend(part.root);
            } else if part.level == 0 {
                self.tree(&model.entries(part.first, part.last));
            } else {
                self.leaves(link, &model.entries(part.first, part.last));
            }
            if self.from.map_or(self.answered, |from| part.first <= from) {
                return self.out.extend(chain(&parts));
            }
        }
        self.out.push(255);
    }

    fn place(&self, entry: &Entry) -> Ordering {
        match entry.key[..].cmp(self.key) {
            Ordering::Equal if entry.height > self.to => Ordering::Greater,
            Ordering::Equal if self.from.is_none_or(|from| entry.height < from) => Ordering::Less,
            order => order,
        }
    }

    fn omits(&self, entry: &Entry) -> bool {
        entry.key == self.key && self.lie == Lie::Omit(entry.height)
    }

    fn tree(&mut self, entries: &[&Entry]) {
        let places: &[Ordering] = &entries.iter().map(|entry| self.place(entry)).collect::<Vec<_>>();
        let placed = |place| (0..entries.len()).filter(move |&at| places[at] == place);
        let kept = |place| placed(place).filter(|&at| !self.omits(entries[at]));
        let mut shown: Vec<usize> = kept(Ordering::Equal).collect();
        shown.extend(kept(Ordering::Less).next_back());
        shown.extend(kept(Ordering::Greater).next());
        if let Lie::ShowMore(distance) = self.lie {
            shown.extend(placed(Ordering::Less).count().checked_add_signed(distance));
        }
        shown.sort_unstable();
        self.subtree(&entry_tree(&self.model.params, entries), 0, entries, &shown);
    }

    /// Writes `tree`, which starts at entry `start`.
    fn subtree(&mut self, tree: &Tree, mut start: usize, entries: &[&Entry], shown: &[usize]) {
        let next_shown = shown.get(shown.partition_point(|&at| at < start));
        if next_shown.is_none_or(|&at| at >= start + tree.width()) {
            self.hidden(tree);
        } else if tree.children.is_empty() {
            self.out.push(0);
            self.item(entries[start]);
        } else {
            self.out.extend([tree.level, tree.children.len() as u8]);
            for child in &tree.children {
                self.subtree(child, start, entries, shown);
                start += child.width();
            }
        }
    }

    fn hidden(&mut self, tree: &Tree) {
        self.out.extend([128 + tree.level, tree.rank]);
        self.out.extend(tree.hash);
    }

    fn leaves(&mut self, link: usize, entries: &[&Entry]) {
        let params = &self.model.params;
        let keys: Vec<&[&Entry]> = entries.chunk_by(|a, b| a.key == b.key).collect();
        let next = keys.iter().position(|versions| versions[0].key >= self.key).unwrap_or(keys.len());
        let mut shown = match (self.lie, keys.get(next)) {
            (Lie::Leaves { link: at, first, second }, _) if at == link => vec![first, second],
            (_, Some(versions)) if versions[0].key != self.key => vec![next.saturating_sub(1), next],
            (_, Some(versions)) if self.omits(versions.last().unwrap()) => {
                if keys.len() == 1 {
                    // There is no neighbour to show instead.
                    return self.out.extend([0, 0]);
                }
                [next.wrapping_sub(1), next + 1].into_iter().filter(|&at| at < keys.len()).collect()
            }
            _ => vec![next.min(keys.len() - 1)],
        };
        shown.dedup();
        self.varint(shown[0] as u64);
        self.out.push(shown.len() as u8);
        for &position in &shown {
            let (newest, older) = keys[position].split_last().unwrap();
            self.item(newest);
            self.out.push(u8::from(!older.is_empty()));
            if !older.is_empty() && newest.key == self.key && newest.height > self.from.unwrap_or(self.to) {
                self.tree(older);
            } else if !older.is_empty() {
                self.hidden(&entry_tree(params, older));
            }
        }
        let rows = run_rows(params, keys.iter().map(|versions| run_leaf(params, versions)).collect());
        let fanout = params.fanout as usize;
        for row in rows {
            let chunks: Vec<usize> = shown.iter().map(|position| position / fanout).collect();
            let beside = (0..row.len()).filter(|at| chunks.contains(&(at / fanout)) && !shown.contains(at));
            self.out.extend(beside.flat_map(|at| row[at]));
            shown = chunks;
        }
    }

    fn item(&mut self, entry: &Entry) {
        let shared = entry.key.iter().zip(self.key).take_while(|(a, b)| a == b).count();
        self.varint(shared as u64);
        self.varint((entry.key.len() - shared) as u64);
        self.out.extend(&entry.key[shared..]);
        self.varint(entry.height);
        self.varint(entry.value.as_ref().map_or(0, |value| value.len() as u64 + 1));
        if entry.key == self.key && (self.from.unwrap_or(0)..=self.to).contains(&entry.height) {
            self.answered = true;
            self.out.extend(entry.value.as_deref().unwrap_or_default());
        } else {
            self.out.extend(&entry.version[14 + entry.key.len()..]);
        }
    }

    fn varint(&mut self, number: u64) {
        match number {
            0..128 => self.out.push(number as u8),
            _ => {
                self.out.push(128 + (number % 128) as u8);
                self.varint(number / 128);
            }
        }
    }
}
