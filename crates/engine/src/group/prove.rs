//! The part of a proof that covers one group.
//!
//! For each key it shows the entries that answer the question, and the entry on each side of them, which proves that
//! there are no more. For a key range it also shows the two entries at each change of key, which prove that no key lies
//! between. Every subtree outside those stretches appears as its hash.

use colestore_proof::internal::{Encoder, Page, Question, Shown};

use super::Group;
use super::entries::Entry;
use super::tree::Child;
use crate::Height;

/// The first and the last entry to show for one key. `None` stands for that end of the tree.
struct Stretch<'a> {
    low: Option<Entry<'a>>,
    high: Option<Entry<'a>>,
}

impl Group {
    /// Shows the entries that answer the question, and their neighbours.
    pub(crate) fn prove(&self, question: &Question<'_>, out: &mut Encoder<'_>) {
        let stretches: Vec<_> = match out.pending.page {
            None => question.keys.iter().map(|key| self.around_answer(key, question)).collect(),
            Some(page) => {
                let for_key = |key| [self.around_bound(Some(key)), self.around_answer(key, question)];
                self.keys_in(page).flat_map(for_key).chain([self.around_bound(page.end())]).collect()
            }
        };
        if let Some(top) = self.layers.last() {
            self.open(top.root, top.depth, &stretches, question, out);
        }
    }

    /// The group's keys in the page, each once.
    pub(crate) fn keys_in<'a>(&'a self, page: Page<'a>) -> impl Iterator<Item = &'a [u8]> {
        let first = self.seek(page.range.start(), 0).entry(self);
        let entries = std::iter::successors(first, |entry| self.seek_after(entry.key(), Height::MAX).entry(self));
        entries.map(Entry::key).take_while(move |key| page.contains(key))
    }

    fn around_answer(&self, key: &[u8], question: &Question<'_>) -> Stretch<'_> {
        let low = match question.from() {
            Some(from) => self.predecessor(key, from),
            None => self.floor(key, question.to()),
        };
        Stretch { low, high: self.seek_after(key, question.to()).entry(self) }
    }

    /// The last entry below a key, and the one after it. `None` stands for a key above all others.
    fn around_bound(&self, key: Option<&[u8]>) -> Stretch<'_> {
        match key {
            Some(key) => Stretch { low: self.predecessor(key, 0), high: self.seek(key, 0).entry(self) },
            None => Stretch { low: self.seek_last(None).entry(self), high: None },
        }
    }

    /// Writes a node that each of `stretches` reaches into. They are in the order of their keys.
    fn open(&self, node: Child, row: u8, stretches: &[Stretch<'_>], question: &Question<'_>, out: &mut Encoder<'_>) {
        if row == 0 {
            let entry = self.entry(node);
            return out.entry(question, entry.key(), entry.height(), Shown::Whole(entry.value()));
        }
        let children = self.children(node);
        if children.len() > 1 {
            out.node(row, children.len());
        }
        let child_holding = |bound: Entry<'_>| {
            children.partition_point(|&child| self.last_entry(child, row - 1).position() < bound.position())
        };
        let first_and_last_child = |stretch: &Stretch<'_>| {
            (stretch.low.map_or(0, child_holding), stretch.high.map_or(children.len(), child_holding))
        };
        let reaches: Vec<_> = stretches.iter().map(first_and_last_child).collect();
        for (index, &child) in children.iter().enumerate() {
            let reaching = reaches.partition_point(|&(_, last)| last < index)
                ..reaches.partition_point(|&(first, _)| first <= index);
            if reaching.is_empty() {
                out.hidden(&self.subtree(child, row - 1));
            } else {
                self.open(child, row - 1, &stretches[reaching], question, out);
            }
        }
    }
}
