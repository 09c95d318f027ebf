//! The part of a proof that opens a run: the key's leaf or its neighbours, its version tree, and the path to the root.

use std::ops::{ControlFlow, Range};

use colestore_proof::internal::{Domain, Encoder, Hash, Question, Shown};
use colestore_runtime::Pages;

use super::Run;
use super::item::{Extent, Item, Items, PlacedValue};
use super::merkle::{HASHES_PER_PAGE, lowest_stored_row, row_above};
use super::read::{Cached, RunCursor, Spot};
use super::state::{Leaf, PageCursor};
use super::stream::damaged;
use super::version_tree::{Kind, Purpose, TreeSpec, VersionTrees};
use crate::block::hasher::BatchHasher;
use crate::{Height, Params, Result};

impl Run {
    /// Returns how many versions answer the question.
    pub(crate) fn prove(&self, pages: &mut Pages<'_>, question: &Question<'_>, out: &mut Encoder<'_>) -> Result<usize> {
        let params = &self.files_guard.context.params;
        let leaves = self.body.meta.leaves;
        let spot = self.find(pages, question.key)?;
        if spot.page.first + spot.page.count as u64 > leaves {
            return Err(self.malformed(spot.number));
        }
        let position = spot.page.first + spot.slot as u64;
        let shown = if spot.body.is_some() {
            position..position + 1
        } else {
            position.saturating_sub(1)..leaves.min(position + 1)
        };
        out.leaves(shown.start, shown.clone().count());

        // The rows that are not stored are recomputed for the stretch of leaves under the stored nodes on the path.
        let span = lowest_stored_row(params).1;
        let around = shown.start / span * span..leaves.min(shown.end.next_multiple_of(span));
        let mut cursor = self.seek_position(pages, spot, around.start)?;
        let mut hasher = BatchHasher::new(params.hash);
        let mut prover = Prover { files: Cached { run: self, pages }, params, question, out, found: 0 };
        for position in around.clone() {
            if position > around.start {
                cursor.advance(self, prover.files.pages)?;
            }
            let leaf = cursor.leaves.as_ref().and_then(|at| Some((&at.key, Leaf::decode(at.body(), 0)?)));
            let (key, leaf) = leaf.ok_or_else(|| self.malformed(cursor.number))?;
            hasher.push(Domain::Leaf, |message| leaf.message(params.hash, key, message));
            if shown.contains(&position) {
                prover.leaf(key, &leaf)?;
            }
        }
        let found = prover.found;
        self.prove_path(pages, shown, around.start, &mut hasher, out)?;
        Ok(found)
    }

    /// A cursor at a leaf that is not after `spot`.
    fn seek_position(&self, pages: &mut Pages<'_>, spot: Spot, position: u64) -> Result<RunCursor> {
        let Spot { mut page, mut number, .. } = spot;
        while page.first > position && number > 1 {
            number -= 1;
            page = self.page(pages, number)?;
        }
        let slot = position.checked_sub(page.first).filter(|&slot| slot < page.count as u64);
        let leaves =
            slot.and_then(|slot| PageCursor::new(page, slot as usize)).ok_or_else(|| self.malformed(number))?;
        Ok(RunCursor { number, leaves: Some(leaves), read_ahead: 1 })
    }

    /// Writes the siblings of `known`, row by row. `lanes` holds the leaves from position `start`.
    fn prove_path(
        &self,
        pages: &mut Pages<'_>,
        mut known: Range<u64>,
        mut start: u64,
        hasher: &mut BatchHasher,
        out: &mut Encoder<'_>,
    ) -> Result<()> {
        let params = &self.files_guard.context.params;
        let (fanout, lowest_stored) = (u64::from(params.fanout), lowest_stored_row(params).0);
        let (mut computed, mut width, mut row) = (hasher.finish().to_vec(), self.body.meta.leaves, 0usize);
        while width > 1 {
            let before = known.start / fanout * fanout..known.start;
            for sibling in before.chain(known.end..width.min(known.end.next_multiple_of(fanout))) {
                match row.checked_sub(lowest_stored) {
                    None => out.hash(&computed[(sibling - start) as usize]),
                    Some(stored) => out.hash(&self.stored_hash(pages, stored, sibling as usize)?),
                }
            }
            row += 1;
            if row < lowest_stored {
                computed = row_above(&computed, params, hasher);
            }
            (known, start, width) =
                (known.start / fanout..known.end.div_ceil(fanout), start / fanout, width.div_ceil(fanout));
        }
        Ok(())
    }

    fn stored_hash(&self, pages: &mut Pages<'_>, row: usize, index: usize) -> Result<Hash> {
        let missing = || damaged(&self.hash, 0, "the index lists too few hashes");
        let row = self.rows.get(row).ok_or_else(missing)?;
        let hash = match row.pages.get(index / HASHES_PER_PAGE) {
            Some(&page) => pages.page(&self.hash, page)?.as_chunks().0.get(index % HASHES_PER_PAGE).copied(),
            None => row.rest.get(index - row.pages.len() * HASHES_PER_PAGE).copied(),
        };
        hash.ok_or_else(missing)
    }
}

struct Prover<'a, 'p, 'e> {
    files: Cached<'a, 'p>,
    params: &'a Params,
    question: &'a Question<'a>,
    out: &'a mut Encoder<'e>,
    found: usize,
}

impl Prover<'_, '_, '_> {
    fn leaf(&mut self, key: &[u8], leaf: &Leaf<'_>) -> Result<()> {
        let answers = self.question.is_answered_by(key, leaf.height);
        self.found += usize::from(answers);
        let read;
        let value = match leaf.value {
            PlacedValue::Inline(bytes) => Shown::Whole(Some(bytes)),
            PlacedValue::Apart(_) if answers => {
                read = self.files.latest_value(leaf)?;
                Shown::Whole(read.as_deref())
            }
            other => Shown::Hashed(other.hashed(self.params.hash)),
        };
        self.out.leaf(key, leaf.height, value, leaf.history.is_some());
        match leaf.history {
            Some((_, extent)) if key == self.question.key && self.question.opens_history(leaf.height) => {
                return self.history(extent, leaf.height);
            }
            Some((root, _)) => self.out.hidden(&root),
            None => {}
        }
        Ok(())
    }

    fn history(&mut self, extent: Extent, next: Height) -> Result<()> {
        let to = self.question.to();
        let before = self.question.from().map_or(Some(to), |from| from.checked_sub(1));
        let low = before.map(|before| self.files.floor(extent, before)).transpose()?.flatten();
        let (low, mut high) = (low.map_or(0, |(height, ..)| height), Height::MAX);
        if to < next {
            let _ = self.files.visit(extent, to + 1, &mut |_, _, height, _| {
                high = height;
                Ok(ControlFlow::Break(()))
            })?;
        }
        let (mut items, mut trees) = (Items::default(), VersionTrees::new(self.params));
        let purpose = Purpose::Show { low, high };
        let tree =
            TreeSpec { key: self.question.key, items: items.load(&mut self.files, extent)?, next, anchor: 0, purpose };
        let root = trees.grow(&tree, &mut items, &mut self.files)?;
        self.subtree(&trees, &items, root, (low, high))
    }

    fn subtree(
        &mut self,
        trees: &VersionTrees,
        items: &Items,
        index: u32,
        (low, high): (Height, Height),
    ) -> Result<()> {
        let node = &trees.nodes[index as usize];
        let is_shown = node.heights.is_some_and(|(first, last)| first <= high && low <= last);
        match node.kind {
            Kind::Inner(start, len) if is_shown => {
                self.out.node(node.subtree.level, len.into());
                trees
                    .children(start, len)
                    .iter()
                    .try_for_each(|&child| self.subtree(trees, items, child, (low, high)))?;
            }
            Kind::Item(item) if is_shown && let Item::Version(height, value) = &items.list[item as usize] => {
                let key = self.question.key;
                if self.question.is_answered_by(key, *height) {
                    self.found += 1;
                    self.out.entry(key, *height, Shown::Whole(items.value(&mut self.files, value)?.as_deref()));
                } else {
                    self.out.entry(key, *height, Shown::Hashed(items.hashed(self.params.hash, value)));
                }
            }
            _ => self.out.hidden(&node.subtree),
        }
        Ok(())
    }
}
