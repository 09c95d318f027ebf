//! The part of a proof that opens a run: each key's leaf or its neighbours, its version tree, and the path to the root.

use std::ops::{ControlFlow, Range};

use colestore_proof::internal::{Domain, Encoder, Hash, Page, Question, Shown};
use colestore_runtime::Pages;

use super::{Cached, LeafPlace, RunCursor};
use crate::hash::batch::BatchHasher;
use crate::run::Run;
use crate::run::format::item::{Extent, Item, Items, PlacedValue, VersionFiles};
use crate::run::format::merkle::{HASHES_PER_PAGE, lowest_stored_row, row_above};
use crate::run::format::state::{Leaf, PageCursor};
use crate::run::format::stream::damaged;
use crate::run::format::version_tree::{Kind, Purpose, TreeSpec, VersionTrees};
use crate::{Height, Params, Result};

/// Neighbouring leaves whose hashes a proof computes, because the lowest rows of the Merkle tree are not stored.
struct Recomputed {
    /// Starts and ends at the edge of a stored node.
    leaves: Range<u64>,
    /// The rows below the stored ones, from the leaves up.
    rows: Vec<Vec<Hash>>,
}

impl Run {
    /// Shows each key's leaf or its neighbours, or the leaves of a key range with theirs, and the path from them to the root.
    pub(crate) fn prove(&self, pages: &mut Pages<'_>, question: &Question<'_>, out: &mut Encoder<'_>) -> Result<()> {
        let params = &self.files_guard.context.params;
        let count = self.body.meta.leaves;
        let (lowest_stored, span) = lowest_stored_row(params);
        let mut stretches: Vec<Range<u64>> = Vec::new();
        // The leaves to hash, each range with a place at or after its start.
        let mut to_hash: Vec<(Range<u64>, LeafPlace)> = Vec::new();
        let wanted = match out.pending.page {
            Some(page) => vec![self.leaves_of_page(pages, &page)?],
            None => question.keys.iter().map(|key| self.leaves_to_show(pages, key)).collect::<Result<_>>()?,
        };
        for (shown, leaf_place) in wanted {
            let around = shown.start / span * span..count.min(shown.end.next_multiple_of(span));
            match stretches.last_mut() {
                Some(last) if shown.start < last.start || shown.end < last.end => {
                    return Err(self.malformed(leaf_place.number));
                }
                Some(last) if shown.start <= last.end => last.end = shown.end,
                _ => stretches.push(shown),
            }
            match to_hash.last_mut() {
                Some((last, _)) if around.start <= last.end => last.end = around.end,
                _ => to_hash.push((around, leaf_place)),
            }
        }

        let mut hasher = BatchHasher::new(params.hash);
        let mut prover = Prover { files: Cached { run: self, pages }, params, question, out };
        let mut recomputed = Vec::with_capacity(to_hash.len());
        for (leaves, leaf_place) in to_hash {
            prover.leaves(leaves.clone(), leaf_place, &stretches, &mut hasher)?;
            if prover.out.is_too_long() {
                return Ok(());
            }
            let mut rows = vec![hasher.finish().to_vec()];
            while rows.len() < lowest_stored {
                rows.push(row_above(&rows[rows.len() - 1], params, &mut hasher));
            }
            recomputed.push(Recomputed { leaves, rows });
        }

        let fanout = u64::from(params.fanout);
        out.path(stretches.into_iter().flatten().collect(), count, fanout, |row, position| {
            if let Some(stored_row) = row.checked_sub(lowest_stored) {
                return self.stored_hash(pages, stored_row, position as usize);
            }
            let leaves_beneath = fanout.pow(row as u32);
            let part = &recomputed[recomputed.partition_point(|part| part.leaves.end <= position * leaves_beneath)];
            Ok(part.rows[row][(position - part.leaves.start / leaves_beneath) as usize])
        })
    }

    /// The position of a key's leaf, or those of its neighbours, and the place where the key is or would be.
    fn leaves_to_show(&self, pages: &mut Pages<'_>, key: &[u8]) -> Result<(Range<u64>, LeafPlace)> {
        let count = self.body.meta.leaves;
        let leaf_place = self.find(pages, key)?;
        if leaf_place.page.first + leaf_place.page.count as u64 > count {
            return Err(self.malformed(leaf_place.number));
        }
        let position = leaf_place.page.first + leaf_place.slot as u64;
        let first = if leaf_place.body.is_some() { position } else { position.saturating_sub(1) };
        Ok((first..count.min(position + 1), leaf_place))
    }

    /// The positions from the last leaf below the page to the first above it, and the place of the page's start.
    fn leaves_of_page(&self, pages: &mut Pages<'_>, page: &Page<'_>) -> Result<(Range<u64>, LeafPlace)> {
        let count = self.body.meta.leaves;
        let position = |place: &LeafPlace| place.page.first + place.slot as u64;
        let start = self.find(pages, page.range.start())?;
        let above = page.end().map(|end| self.find(pages, end)).transpose()?.map_or(count, |end| position(&end));
        if position(&start) > above || above > count {
            return Err(self.malformed(start.number));
        }
        Ok((position(&start).saturating_sub(1)..count.min(above + 1), start))
    }

    /// A cursor at a leaf that is not after `leaf_place`.
    fn seek_position(&self, pages: &mut Pages<'_>, leaf_place: LeafPlace, position: u64) -> Result<RunCursor> {
        let LeafPlace { mut page, mut number, .. } = leaf_place;
        while page.first > position && number > 1 {
            number -= 1;
            page = self.page(pages, number)?;
        }
        let slot = position.checked_sub(page.first).filter(|&slot| slot < page.count as u64);
        let leaves =
            slot.and_then(|slot| PageCursor::new(page, slot as usize)).ok_or_else(|| self.malformed(number))?;
        Ok(RunCursor { number, leaves: Some(leaves), read_ahead: 1 })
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
}

impl Prover<'_, '_, '_> {
    /// Gives each of the leaves at `positions` to `hasher`, and shows those that lie in `stretches`.
    fn leaves(
        &mut self,
        positions: Range<u64>,
        leaf_place: LeafPlace,
        stretches: &[Range<u64>],
        hasher: &mut BatchHasher,
    ) -> Result<()> {
        let run = self.files.run;
        let mut cursor = run.seek_position(self.files.pages, leaf_place, positions.start)?;
        for position in positions.clone() {
            // The proof will be refused, so nothing more is read for it.
            if self.out.is_too_long() {
                break;
            }
            if position > positions.start {
                cursor.advance(run, self.files.pages)?;
            }
            let leaf = cursor.leaves.as_ref().and_then(|at| Some((&at.key, Leaf::decode(at.body(), 0)?)));
            let (key, leaf) = leaf.ok_or_else(|| run.malformed(cursor.number))?;
            hasher.push(Domain::Leaf, |message| leaf.message(self.params.hash, key, message));
            let next_stretch = stretches.get(stretches.partition_point(|stretch| stretch.end <= position));
            if let Some(stretch) = next_stretch.filter(|stretch| stretch.start <= position) {
                if position == stretch.start {
                    self.out.stretch(stretch.start, stretch.end - stretch.start);
                }
                self.leaf(key, &leaf)?;
            }
        }
        Ok(())
    }

    fn leaf(&mut self, key: &[u8], leaf: &Leaf<'_>) -> Result<()> {
        let answers = self.out.pending.is_answer(self.question, key, leaf.height);
        let read;
        let value = match leaf.value {
            PlacedValue::Inline(bytes) => Shown::Whole(Some(bytes)),
            PlacedValue::Apart(_) if answers => {
                read = self.files.latest_value(&leaf.value)?;
                Shown::Whole(read.as_deref())
            }
            other => Shown::Hashed(other.hashed(self.params.hash)),
        };
        self.out.leaf(self.question, key, leaf.height, value, leaf.history.is_some());
        match leaf.history {
            Some((_, extent)) if self.out.pending.opens_version_tree(self.question, key, leaf.height) => {
                return self.history(key, extent, leaf.height);
            }
            Some((root, _)) => self.out.hidden(&root),
            None => {}
        }
        Ok(())
    }

    fn history(&mut self, key: &[u8], extent: Extent, next: Height) -> Result<()> {
        let to = self.question.to();
        let before = self.question.from().map_or(Some(to), |from| from.checked_sub(1));
        let low = before.map(|before| self.files.floor(extent, before)).transpose()?.flatten();
        let low = low.map_or(0, |(height, ..)| height);
        let mut high = Height::MAX;
        if to < next {
            let _ = self.files.visit(extent, to + 1, &mut |_, _, height, _| {
                high = height;
                Ok(ControlFlow::Break(()))
            })?;
        }
        let mut items = Items::default();
        let mut trees = VersionTrees::new(self.params);
        let purpose = Purpose::Show { low, high };
        let tree = TreeSpec { key, items: items.load(&mut self.files, extent)?, next, anchor: 0, purpose };
        let root = trees.build(&tree, &mut items, &mut self.files)?;
        self.subtree(key, &trees, &items, root, (low, high))
    }

    fn subtree(
        &mut self,
        key: &[u8],
        trees: &VersionTrees,
        items: &Items,
        index: u32,
        (low, high): (Height, Height),
    ) -> Result<()> {
        let node = &trees.nodes[index as usize];
        let is_shown = node.heights.is_some_and(|(first, last)| first <= high && low <= last);
        match node.kind {
            _ if self.out.is_too_long() => {}
            Kind::Inner(start, len) if is_shown => {
                self.out.node(node.subtree.level, len.into());
                trees
                    .children(start, len)
                    .iter()
                    .try_for_each(|&child| self.subtree(key, trees, items, child, (low, high)))?;
            }
            Kind::Item(item) if is_shown && let Item::Version(height, value) = &items.list[item as usize] => {
                if self.out.pending.is_answer(self.question, key, *height) {
                    self.out.entry(
                        self.question,
                        key,
                        *height,
                        Shown::Whole(items.value(&mut self.files, value)?.as_deref()),
                    );
                } else {
                    self.out.entry(self.question, key, *height, Shown::Hashed(items.hashed(self.params.hash, value)));
                }
            }
            _ => self.out.hidden(&node.subtree),
        }
        Ok(())
    }
}
