//! Adds a batch of entries to the RS-tree, on several threads if the batch is large.
//!
//! An entry of rank `r` ends a node in each of the lowest `r` rows, whatever comes before it. So up to row `r`, the tree on
//! its left does not depend on the tree on its right. A large batch is split at such entries, and each part becomes a layer
//! on its own. One last layer then builds the few rows above.
//!
//! Invariant: the tree is the same however the batch is split.

use std::ops::Range;

use super::Group;
use super::cutter::{Cutter, sorts_before};
use super::tree::{Child, Layer};
use crate::Params;
use crate::hash::batch::BatchHasher;

/// A batch is split in the highest row that has this many nodes for each part, so that the parts come out about even.
const NODES_PER_PART: usize = 16;
/// A group's first batch has no old nodes, and is split in this row.
const FIRST_SPLIT_ROW: u8 = 3;

/// A node of the old tree, if there is a tree, with the new entries that sort inside or before it.
struct Stretch {
    old: Option<Child>,
    new: Range<usize>,
    /// Whether its last entry has a rank that ends all the rows below the split.
    ends_in_cut: bool,
}

/// Adds the layers for the blocks of `group` that its last layer does not cover. This thread also runs `beside`, while
/// the others begin.
pub(super) fn grow<R>(group: &mut Group, params: &Params, hasher: &mut BatchHasher, beside: impl FnOnce() -> R) -> R {
    let batch = sorted_batch(group);
    let shared = hasher.share(batch.len()).map(|(workers, parts)| (workers, split(group, &batch, parts)));
    let (layer, result) = match shared.filter(|(_, (_, parts))| parts.len() > 1) {
        Some((workers, (row, parts))) => {
            let make_layer = |(part, layer): (&Vec<Stretch>, usize)| {
                let mut cutter = Cutter::new(group, params, layer, Some(row));
                push_part(&mut cutter, part, row, &batch);
                cutter.finish_part(&mut BatchHasher::new(params.hash))
            };
            let (made, result) = workers.map_beside(parts.iter().zip(group.layers.len()..), make_layer, beside);
            let (layers, tops): (Vec<_>, Vec<_>) = made.into_iter().unzip();
            layers.into_iter().for_each(|layer| group.push_layer(layer));
            let mut cutter = Cutter::new(group, params, group.layers.len(), None);
            tops.into_iter().flatten().for_each(|node| cutter.push(node, row));
            (cutter.finish(hasher), result)
        }
        None => {
            let mut cutter = Cutter::new(group, params, group.layers.len(), None);
            match group.layers.last() {
                Some(top) => cutter.push_merged(&[(top.root, &batch)], top.depth),
                None => batch.iter().for_each(|&entry| cutter.push(entry, 0)),
            }
            (cutter.finish(hasher), beside())
        }
    };
    group.push_layer(layer);
    result
}

impl Group {
    fn push_layer(&mut self, layer: Layer) {
        self.layers.push(Layer { total_bytes: self.tree_bytes() + layer.total_bytes, ..layer });
    }
}

/// The entries that the tree lacks, in its order.
fn sorted_batch(group: &Group) -> Vec<Child> {
    let covered = group.layers.last().map_or(0, |top| top.blocks);
    let mut batch = Vec::new();
    for owner in covered..group.blocks.len() {
        let block = &group.blocks[owner];
        let child = |index| Child::new(group.heads.of(block.entry(index).key()), block.slots[index].rank, owner, index);
        batch.extend((0..block.slots.len()).map(child));
    }
    if group.blocks.len() - covered > 1 {
        let position = |child: &Child| group.entry(*child).position();
        batch.sort_unstable_by(|a, b| a.head.cmp(&b.head).then_with(|| position(a).cmp(&position(b))));
    }
    batch
}

/// Splits the work into about `wanted` parts. Returns them with the row up to which they are independent.
fn split(group: &Group, batch: &[Child], wanted: usize) -> (u8, Vec<Vec<Stretch>>) {
    let (row, stretches) = match group.layers.last() {
        Some(top) => old_stretches(group, top, batch, wanted * NODES_PER_PART),
        None => (FIRST_SPLIT_ROW, new_stretches(batch)),
    };
    let mut parts = Vec::new();
    let mut part = Vec::new();
    for stretch in stretches {
        let is_full = stretch.ends_in_cut && stretch.new.end * wanted >= batch.len() * (parts.len() + 1);
        part.push(stretch);
        if is_full && parts.len() + 1 < wanted {
            parts.push(std::mem::take(&mut part));
        }
    }
    parts.extend((!part.is_empty()).then_some(part));
    (row, parts)
}

fn new_stretches(batch: &[Child]) -> Vec<Stretch> {
    let mut end = 0;
    let pieces = batch.split_inclusive(|entry| entry.rank() >= FIRST_SPLIT_ROW).map(|entries| {
        end += entries.len();
        Stretch { old: None, new: end - entries.len()..end, ends_in_cut: true }
    });
    pieces.collect()
}

/// Goes down the old tree to a row that has `wanted` nodes, or to row 1. Returns that row, and a stretch for each node.
fn old_stretches(group: &Group, top: &Layer, batch: &[Child], wanted: usize) -> (u8, Vec<Stretch>) {
    let mut row = top.depth;
    let mut nodes = vec![top.root];
    while nodes.len() < wanted && row > 1 {
        nodes = nodes.iter().flat_map(|&node| group.children(node)).copied().collect();
        row -= 1;
    }
    let mut end = 0;
    let stretches = nodes.iter().enumerate().map(|(index, &node)| {
        let start = end;
        end = match index + 1 == nodes.len() {
            true => batch.len(),
            false => start + batch[start..].partition_point(|&new| sorts_before(group, new, node, row)),
        };
        Stretch { old: Some(node), new: start..end, ends_in_cut: node.rank() >= row }
    });
    (row, stretches.collect())
}

fn push_part(cutter: &mut Cutter<'_>, part: &[Stretch], row: u8, batch: &[Child]) {
    let mut nodes = Vec::new();
    for Stretch { old, new, .. } in part {
        match old {
            Some(node) => nodes.push((*node, &batch[new.clone()])),
            None => batch[new.clone()].iter().for_each(|&entry| cutter.push(entry, 0)),
        }
    }
    cutter.push_merged(&nodes, row);
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use colestore_proof::internal::{Domain, Value, entry_message, hash, rank};
    use colestore_runtime::Workers;

    use super::*;
    use crate::block::writes::Writes;
    use crate::group::MAX_TREE_BYTES_PER_ENTRY;
    use crate::{Block, Digest};

    /// Fills a default group with entries whose ranks pass `wanted`, and counts the children that are hashed on the way.
    fn work(block_size: u64, wanted: fn(u8) -> bool) -> f64 {
        let params = Params::default();
        let mut random = fastrand::Rng::with_seed(4);
        let mut group = Group::new(Digest([0; 32]));
        let mut hasher = BatchHasher::new(params.hash);
        let mut hashed = 0;
        for height in 0..u64::from(params.group_size).div_ceil(block_size) {
            let mut block = Block::new(height);
            while (block.len() as u64) < block_size {
                let key = random.u64(..).to_le_bytes();
                let mut message = Vec::new();
                entry_message(&mut message, &key, height, &Value::Short(b"value"));
                if wanted(rank(&hash(params.hash, Domain::Entry, &message), params.chunk_fanout)) {
                    block.put(key, "value");
                }
            }
            group.apply(Writes::of(&block), &params, &mut hasher);
            let layer = group.layers.last().unwrap();
            assert!(layer.children.len() as u64 <= 2 * group.fill().entries, "no block hashes more than the group");
            assert!(group.tree_bytes() <= group.fill().entries * (MAX_TREE_BYTES_PER_ENTRY + 64) + (1 << 20));
            hashed += layer.children.len();
        }
        hashed as f64
    }

    #[test]
    fn ranks_ground_to_zero_cost_the_stated_factor_in_hashing() {
        for (block_size, bound) in [(100, 9.0), (1_000, 2.0), (5_000, 1.0)] {
            let factor = work(block_size, |rank| rank == 0) / work(block_size, |_| true);
            println!("blocks of {block_size}: {factor:.2} times the work");
            assert!(factor <= bound, "{factor} times the work with blocks of {block_size}");
        }
    }

    #[test]
    fn a_tree_grown_in_parts_equals_one_grown_whole() {
        let mut random = fastrand::Rng::with_seed(7);
        let workers = Arc::new(Workers::new("test", 2));
        let shapes: [fn(&mut fastrand::Rng, u64) -> Vec<u8>; 4] = [
            |random, _| random.u64(..).to_be_bytes().to_vec(),
            |random, _| random.u16(..3_000).to_be_bytes().to_vec(),
            |random, height| [height.to_be_bytes(), random.u64(..).to_be_bytes()].concat(),
            |random, _| [&[random.u8(..3); 20][..], &random.u32(..).to_be_bytes()].concat(),
        ];
        let mut split_blocks = 0;
        for (shape, fanouts) in shapes.iter().flat_map(|shape| [(2, 3), (4, 16), (16, 16)].map(|pair| (shape, pair))) {
            let mut params = Params::default();
            (params.chunk_fanout, params.max_chunk_fanout) = fanouts;
            let mut alone = BatchHasher::new(params.hash);
            let mut shared = BatchHasher::new(params.hash).with_workers(&workers);
            let mut whole = Group::new(Digest([0; 32]));
            let mut in_parts = whole.clone();
            let mut roots = Vec::new();
            for height in 0..5 {
                let mut block = Block::new(height);
                for _ in 0..[1, 40, 1_500, 4_000][random.usize(..4)] {
                    block.put(shape(&mut random, height), height.to_le_bytes());
                }
                let layers = in_parts.layers.len();
                roots.push(whole.apply(Writes::of(&block), &params, &mut alone));
                assert_eq!(in_parts.apply(Writes::of(&block), &params, &mut shared), roots[height as usize]);
                split_blocks += u32::from(in_parts.layers.len() > layers + 1);
            }
            for (height, root) in (0..).zip(roots) {
                assert_eq!(in_parts.at(height, &params, &mut alone).link().map(|link| link.root), root);
            }
            let [whole, in_parts] = [&whole, &in_parts].map(|group| {
                let mut entries = Vec::new();
                group.seek(&[], 0).take(group, usize::MAX, &mut entries);
                entries.into_iter().map(|entry| entry.position()).collect::<Vec<_>>()
            });
            assert_eq!(whole, in_parts);
        }
        assert!(split_blocks >= 15, "{split_blocks}");
    }
}
