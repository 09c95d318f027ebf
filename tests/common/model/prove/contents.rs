//! What an opened group or run shows: trees, leaves and versions.
//!
//! Throughout, `keys` are the keys that the group or run is opened for. A key range goes by its page instead.

use std::cmp::Ordering;

use super::super::hash::Entry;
use super::super::tree::{Merkle, Tree, entry_tree};
use super::{Lie, Prover};

impl Prover<'_> {
    /// `Less` is before the key, `Equal` inside it, and `Greater` after it.
    pub(super) fn place(&self, entry: &Entry, key: &[u8]) -> Ordering {
        match entry.key[..].cmp(key) {
            Ordering::Equal if entry.height > self.to => Ordering::Greater,
            Ordering::Equal if self.from.is_none_or(|from| entry.height < from) => Ordering::Less,
            order => order,
        }
    }

    pub(super) fn omits(&self, entry: &Entry) -> bool {
        self.lie == Lie::Omit(entry.height) && self.asked.contains(&&entry.key[..])
    }

    pub(super) fn overlooks(&self, key: &[u8]) -> bool {
        matches!(self.lie, Lie::Overlook(at) if self.asked.get(at) == Some(&key))
    }

    pub(super) fn group(&mut self, keys: &[&[u8]], entries: &[&Entry]) {
        if self.page.is_none() {
            return self.tree(keys, entries);
        }
        let mut shown = self.entries_of_page(entries);
        shown.sort_unstable();
        self.subtree(keys, &entry_tree(&self.model.params, entries), 0, entries, &shown);
    }

    /// A group's tree, or a version tree.
    fn tree(&mut self, keys: &[&[u8]], entries: &[&Entry]) {
        let mut shown = Vec::new();
        for key in keys.iter().filter(|key| !self.overlooks(key)) {
            let places: &[Ordering] = &entries.iter().map(|entry| self.place(entry, key)).collect::<Vec<_>>();
            let placed = |place| (0..entries.len()).filter(move |&at| places[at] == place);
            let kept = |place| placed(place).filter(|&at| !self.omits(entries[at]));
            shown.extend(kept(Ordering::Less).next_back());
            shown.extend(kept(Ordering::Equal));
            shown.extend(kept(Ordering::Greater).next());
            if let Lie::ShowMore(distance) = self.lie {
                shown.extend(placed(Ordering::Less).count().checked_add_signed(distance));
            }
        }
        shown.sort_unstable();
        self.subtree(keys, &entry_tree(&self.model.params, entries), 0, entries, &shown);
    }

    /// Writes `tree`, which starts at entry `start`.
    fn subtree(&mut self, keys: &[&[u8]], tree: &Tree, mut start: usize, entries: &[&Entry], shown: &[usize]) {
        let next_shown = shown.get(shown.partition_point(|&at| at < start));
        if next_shown.is_none_or(|&at| at >= start + tree.width()) {
            self.hidden(tree);
        } else if tree.children.is_empty() {
            self.out.push(0);
            self.item(keys, entries[start]);
        } else {
            self.out.extend([tree.level, tree.children.len() as u8]);
            for child in &tree.children {
                self.subtree(keys, child, start, entries, shown);
                start += child.width();
            }
        }
    }

    fn hidden(&mut self, tree: &Tree) {
        if self.model.params.eras.is_none() {
            self.out.extend([128 + tree.level, tree.rank]);
        } else if tree.level < 11 && tree.rank < 11 && self.lie != Lie::LongHidden {
            self.out.push(128 + 11 * tree.level + tree.rank);
        } else {
            self.out.extend([255, tree.level, tree.rank]);
        }
        self.out.extend(tree.hash);
    }

    /// The leaves of the run with these entries. `link` is its number, if it is a link.
    pub(super) fn leaves(&mut self, keys: &[&[u8]], entries: &[&Entry], link: Option<usize>) {
        let leaves: Vec<&[&Entry]> = entries.chunk_by(|a, b| a.key == b.key).collect();
        let mut shown = match self.lie {
            Lie::Leaves { link: at, first, second } if Some(at) == link => vec![first, second],
            _ if self.page.is_some() => {
                self.leaves_of_page(&leaves.iter().map(|versions| *versions.last().unwrap()).collect::<Vec<_>>())
            }
            _ => self.leaves_to_show(keys, &leaves),
        };
        shown.dedup();
        let split = self.lie == Lie::SplitStretches;
        for stretch in shown.chunk_by(|a, b| a + 1 == *b && !split) {
            self.varints(&[stretch[0] as u64, stretch.len() as u64]);
            stretch.iter().for_each(|&position| self.leaf(keys, leaves[position]));
        }
        self.path(&Merkle::of_run(&self.model.params, entries), shown);
    }

    /// The sorted positions of each key's leaf, or of the two leaves around the place where it would be.
    fn leaves_to_show(&self, keys: &[&[u8]], leaves: &[&[&Entry]]) -> Vec<usize> {
        let kept = (0..leaves.len()).filter(|&at| !self.omits(leaves[at].last().unwrap()));
        let mut shown = Vec::new();
        for &key in keys.iter().filter(|key| !self.overlooks(key)) {
            let next = kept.clone().find(|&at| leaves[at][0].key >= key);
            shown.extend(next);
            if next.is_none_or(|at| leaves[at][0].key != key) {
                shown.extend(kept.clone().rfind(|&at| leaves[at][0].key < key));
            }
        }
        if let Lie::ShowMoreLeaves(distance) = self.lie {
            let extra = shown.iter().min().and_then(|first| first.checked_add_signed(distance));
            shown.extend(extra.filter(|&at| at < leaves.len()));
        }
        shown.sort_unstable();
        shown
    }

    /// The leaf of one key, from its versions, oldest first.
    fn leaf(&mut self, keys: &[&[u8]], versions: &[&Entry]) {
        let (newest, older) = versions.split_last().unwrap();
        let is_wanted = self.wants(keys, &newest.key) && self.answered_height(&newest.key).is_none();
        self.item(keys, newest);
        self.out.push(u8::from(!older.is_empty()));
        if older.is_empty() {
            return;
        }
        if is_wanted && self.lie != Lie::CloseVersionTrees && newest.height > self.from.unwrap_or(self.to) {
            self.tree(&[&newest.key], older);
        } else {
            self.hidden(&entry_tree(&self.model.params, older));
        }
    }

    fn wants(&self, keys: &[&[u8]], key: &[u8]) -> bool {
        if self.page.is_some() { self.asked.contains(&key) } else { keys.contains(&key) }
    }

    /// The reference key of an item with this key. Writes its position, if a proof has that.
    fn reference(&mut self, key: &[u8]) -> Vec<u8> {
        if let Some(page) = &mut self.page {
            return std::mem::replace(&mut page.reference, key.to_vec());
        }
        let reference = self.asked.iter().rposition(|&asked| asked <= key);
        let reference = reference.filter(|_| self.lie != Lie::FirstReference).unwrap_or(0);
        if self.asked.len() > 1 {
            self.varints(&[reference as u64]);
        }
        self.asked[reference].to_vec()
    }

    fn item(&mut self, keys: &[&[u8]], entry: &Entry) {
        let key = &entry.key[..];
        let shared = key.iter().zip(&self.reference(key)).take_while(|(a, b)| a == b).count();
        let shared = if self.lie == Lie::ShareNothing { 0 } else { shared };
        self.varints(&[shared as u64, (key.len() - shared) as u64]);
        self.out.extend(&key[shared..]);
        self.varints(&[entry.height, entry.value.as_ref().map_or(0, |value| value.len() as u64 + 1)]);

        let matches = self.wants(keys, key) && (self.from.unwrap_or(0)..=self.to).contains(&entry.height);
        if !matches || self.answered_height(key) > Some(entry.height) {
            return self.out.extend(&entry.version[14 + key.len()..]);
        }
        self.out.extend(entry.value.as_deref().unwrap_or_default());
        let passed = self.lie == Lie::PassDeletes && entry.value.is_none();
        if self.from.is_none() && !passed {
            self.pending.retain(|&pending| pending != key);
            if let Some(page) = &mut self.page {
                page.answered.insert(entry.key.clone(), entry.height);
            }
        }
    }
}
