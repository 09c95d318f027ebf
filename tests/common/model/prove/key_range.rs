//! Proofs of a key range: where a page ends, what its groups and runs show, and what it must answer.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};

use colestore::{Bytes, Height, Query, Version};
use colestore_proof::KeyRange;

use super::super::Model;
use super::super::hash::Entry;
use super::{Lie, Prover};

/// Links and eras are chosen as for one key that is always pending. No entry has this key, so none answers it.
const ALWAYS_PENDING: &[u8] = b"";

/// The keys that a proof covers, and what it has shown of them.
pub(super) struct Page<'a> {
    low: &'a [u8],
    /// `next`, or else `high`.
    end: Option<&'a [u8]>,
    /// The key of the item before.
    pub(super) reference: Vec<u8>,
    /// Under a point query, the highest height that has answered for each key.
    pub(super) answered: BTreeMap<Bytes, Height>,
    stored_keys: BTreeSet<Bytes>,
    /// How many groups and runs have been opened.
    opened: usize,
}

impl<'a> Page<'a> {
    fn new(range: &'a KeyRange, next: Option<&'a [u8]>) -> Self {
        Self {
            low: range.start(),
            end: next.or(range.end()),
            reference: range.start().to_vec(),
            answered: BTreeMap::new(),
            stored_keys: BTreeSet::new(),
            opened: 0,
        }
    }

    /// `Less` is below the page, `Equal` in it, and `Greater` above it.
    fn side(&self, key: &[u8]) -> Ordering {
        match self.end {
            _ if key < self.low => Ordering::Less,
            Some(end) if key >= end => Ordering::Greater,
            _ => Ordering::Equal,
        }
    }
}

impl Model {
    /// The proof of `range` that ends at `next`, or that has all of it. It is valid only if `next` is one of
    /// [`Model::stored_keys`], but not the first.
    pub fn prove_key_range(&self, range: &KeyRange, next: Option<&[u8]>, query: Query, against: Height) -> Vec<u8> {
        self.forge_key_range(range, next, query, against, Lie::None)
    }

    pub fn forge_key_range(
        &self,
        range: &KeyRange,
        next: Option<&[u8]>,
        query: Query,
        against: Height,
        lie: Lie,
    ) -> Vec<u8> {
        self.walk_page(range, next, query, against, lie).out
    }

    /// The proof that a store gives under limits on stored keys and on bytes.
    pub fn prove_key_page(
        &self,
        range: &KeyRange,
        query: Query,
        against: Height,
        max_keys: usize,
        max_bytes: usize,
    ) -> Vec<u8> {
        let stored = self.stored_keys(range, query, against);
        let page_of = |keys: usize| self.prove_key_range(range, stored.get(keys).map(|key| &key[..]), query, against);
        let fits = |keys: usize| page_of(keys).len() <= max_bytes;
        let most = max_keys.min(stored.len()).max(1);
        let mut keys = (max_bytes / 256).clamp(1, most);
        if fits(keys) {
            while keys < most && page_of(keys).len() <= max_bytes / 2 && fits(most.min(2 * keys)) {
                keys = most.min(2 * keys);
            }
        }
        while keys > 1 && !fits(keys) {
            keys /= 2;
        }
        page_of(keys)
    }

    /// The keys of `range` in the groups and runs that its proof opens, in order.
    pub fn stored_keys(&self, range: &KeyRange, query: Query, against: Height) -> Vec<Bytes> {
        self.walk_page(range, None, query, against, Lie::None).page.unwrap().stored_keys.into_iter().collect()
    }

    /// What the proof of `range` that ends at `next` must show: compare it with `KeyPage::answers`.
    pub fn key_range_answers(
        &self,
        range: &KeyRange,
        next: Option<&[u8]>,
        query: Query,
        against: Height,
    ) -> Vec<(Vec<u8>, Vec<Version>)> {
        let is_reported = |version: &Version| version.value.is_some() || matches!(query, Query::Range { .. });
        let keys = self.keys_of(&Page::new(range, next)).into_iter();
        let answers = keys.map(|key| (key.to_vec(), self.answer(key, query, against)));
        answers.filter(|(_, versions)| versions.iter().any(is_reported)).collect()
    }

    fn keys_of(&self, page: &Page<'_>) -> Vec<&[u8]> {
        self.keys().map(|key| &key[..]).filter(|key| page.side(key).is_eq()).collect()
    }

    fn walk_page<'a>(
        &'a self,
        range: &'a KeyRange,
        next: Option<&'a [u8]>,
        query: Query,
        against: Height,
        lie: Lie,
    ) -> Prover<'a> {
        let page = Page::new(range, next);
        let mut prover = Prover::new(self, self.keys_of(&page), query, against, lie);
        prover.pending = vec![ALWAYS_PENDING];
        prover.page = Some(page);

        let named = next.filter(|_| lie != Lie::HideNext);
        prover.start(7);
        prover.varints(&[named.unwrap_or_default().len() as u64]);
        prover.out.extend(named.unwrap_or_default());
        prover.tag_and_links(3, &[Some(range.start()), range.end(), named]);
        prover
    }
}

impl Prover<'_> {
    /// The positions of the entries that a group shows for the page.
    pub(super) fn entries_of_page(&mut self, entries: &[&Entry]) -> Vec<usize> {
        let kept = self.open_for_page(entries);
        let page = self.page.as_ref().unwrap();
        // Two entries have the same cell if they have the same of these.
        let cell = |at: usize| {
            let Entry { key, .. } = entries[at];
            (page.side(key), page.side(key).is_eq().then(|| (key, self.place(entries[at], key))))
        };
        let start = (Ordering::Less, None);
        let end = (Ordering::Greater, None);
        let cells: Vec<_> = [start].into_iter().chain(kept.iter().map(|&at| cell(at))).chain([end]).collect();
        let is_needed = |around: &[(_, Option<(_, Ordering)>)]| {
            around[1].1.is_some_and(|(_, place)| place.is_eq()) || around[0] != around[1] || around[1] != around[2]
        };
        let shown = kept.iter().zip(cells.windows(3)).filter(|(_, around)| is_needed(around)).map(|(&at, _)| at);
        match self.lie {
            Lie::MoveGroupEnds { first, last } => with_moved_ends(shown.collect(), first, last, entries.len()),
            Lie::ShowOnly { part, positions } if part + 1 == page.opened => set_bits(positions, entries.len()),
            Lie::ShowEveryVersion => shown.chain((0..entries.len()).filter(|&at| cell(at).0.is_eq())).collect(),
            _ => shown.collect(),
        }
    }

    /// The positions of the leaves that a run shows for the page, from each leaf's newest entry.
    pub(super) fn leaves_of_page(&mut self, leaves: &[&Entry]) -> Vec<usize> {
        let kept = self.open_for_page(leaves);
        let page = self.page.as_ref().unwrap();
        let on = |side: Ordering| kept.iter().copied().filter(move |&at| page.side(&leaves[at].key) == side);
        let below = on(Ordering::Less).next_back();
        let shown = below.into_iter().chain(on(Ordering::Equal)).chain(on(Ordering::Greater).next()).collect();
        match self.lie {
            Lie::MoveRunEnds { first, last } => with_moved_ends(shown, first, last, leaves.len()),
            Lie::ShowOnly { part, positions } if part + 1 == page.opened => set_bits(positions, leaves.len()),
            _ => shown,
        }
    }

    /// Notes the stored keys among `entries`, and returns the positions of those that the lie does not hide.
    fn open_for_page(&mut self, entries: &[&Entry]) -> Vec<usize> {
        let page = self.page.as_mut().unwrap();
        page.opened += 1;
        for entry in entries {
            if page.side(&entry.key).is_eq() {
                page.stored_keys.insert(entry.key.clone());
            }
        }
        (0..entries.len()).filter(|&at| !self.omits(entries[at]) && !self.overlooks(&entries[at].key)).collect()
    }

    /// The highest height that has answered a point query for this key of the page.
    pub(super) fn answered_height(&self, key: &[u8]) -> Option<Height> {
        self.page.as_ref()?.answered.get(key).copied().filter(|_| self.lie != Lie::AnswerAgain)
    }
}

fn set_bits(bits: u64, len: usize) -> Vec<usize> {
    (0..len.min(64)).filter(|at| bits >> at & 1 == 1).collect()
}

/// Moves the first and the last of the rising positions `shown`, within `0..len`, and keeps at least one position.
fn with_moved_ends(shown: Vec<usize>, first_by: isize, last_by: isize, len: usize) -> Vec<usize> {
    let (first, last) = (shown[0], shown[shown.len() - 1]);
    let new_first = first.saturating_add_signed(first_by).min(last);
    let new_last = last.saturating_add_signed(last_by).clamp(new_first, len - 1);
    let is_shown = |at: &usize| *at <= first.max(new_first) || *at >= last.min(new_last) || shown.contains(at);
    (new_first..=new_last).filter(is_shown).collect()
}
