//! The part of a proof that opens an RS-tree.

use colestore_proof::internal::{Encoder, Question, Shown};

use super::Group;
use super::entries::Entry;
use super::tree::Child;

impl Group {
    /// Shows the entries that answer the question and their neighbours. Returns how many answer it.
    pub(crate) fn prove(&self, question: &Question<'_>, out: &mut Encoder<'_>) -> usize {
        let low = match question.from() {
            Some(from) => self.predecessor(question.key, from),
            None => self.floor(question.key, question.to()),
        };
        let high = self.seek_after(question.key, question.to()).entry(self);
        let mut opener = Opener { group: self, question, low, high, found: 0 };
        if let Some(top) = self.layers.last() {
            opener.open(top.root, top.depth, out);
        }
        opener.found
    }
}

struct Opener<'a> {
    group: &'a Group,
    question: &'a Question<'a>,
    /// The first and last entry to show; `None` is the tree's end.
    low: Option<Entry<'a>>,
    high: Option<Entry<'a>>,
    found: usize,
}

impl Opener<'_> {
    fn open(&mut self, node: Child, row: u8, out: &mut Encoder<'_>) {
        let group = self.group;
        if row == 0 {
            let entry = group.entry(node);
            self.found += usize::from(self.question.is_answered_by(entry.key(), entry.height()));
            return out.entry(entry.key(), entry.height(), Shown::Whole(entry.value()));
        }
        let children = group.children(node);
        if children.len() > 1 {
            out.node(row, children.len());
        }
        let holding = |bound: Entry<'_>| {
            children.partition_point(|&child| group.last_entry(child, row - 1).position() < bound.position())
        };
        let shown = self.low.map_or(0, holding)..=self.high.map_or(children.len(), holding);
        for (index, &child) in children.iter().enumerate() {
            if shown.contains(&index) {
                self.open(child, row - 1, out);
            } else {
                out.hidden(&group.subtree(child, row - 1));
            }
        }
    }
}
