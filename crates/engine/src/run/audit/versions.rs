//! Checks a run's version file: its block table, and the version trees and long values that the leaves point to.

use colestore_proof::internal::{Domain, MAX_LEVEL, Subtree, hash};
use colestore_runtime::PAYLOAD;

use super::Pause;
use super::heights::HeightAudit;
use super::seals::SealCheck;
use crate::block::record::BlockRecord;
use crate::run::RunMetadata;
use crate::run::build::input::Inputs;
use crate::run::format::height_index::LeafAddress;
use crate::run::format::item::{Apart, Item, ItemValue, Items, MAX_INLINE_VALUE, Place, PlacedValue, VersionFiles};
use crate::run::format::state::Leaf;
use crate::run::format::version_tree::{CHAIN_START, Purpose, TreeSpec, VersionTrees};
use crate::{Error, Height, Params, Result};

pub(super) struct VersionAudit<'a> {
    meta: &'a RunMetadata,
    params: &'a Params,
    pub(super) inputs: Inputs<'a>,
    trees: VersionTrees,
    pub(super) seals: SealCheck<'a>,
    pub(super) heights: Option<HeightAudit<'a>>,
    /// The most versions and stored subtrees that one key can have.
    max_items: usize,
    /// How many more of them the current key may have, in all of its records together.
    items_left: usize,
    /// Where the bytes end that the leaves so far point to.
    used_until: u64,
}

impl<'a> VersionAudit<'a> {
    /// Checks the block table.
    pub(super) fn new(meta: &'a RunMetadata, params: &'a Params, mut inputs: Inputs<'a>) -> Result<Self> {
        let blocks = if meta.spec.key.position.holds_blocks() { check_table(meta, params, &mut inputs)? } else { 0 };
        Ok(Self {
            meta,
            params,
            inputs,
            trees: VersionTrees::new(params),
            seals: SealCheck::new(&meta.spec.seals),
            heights: None,
            // A key has at most one version in each block of the table, and one below the floor. Its stored subtrees
            // are fewer, but for those above its oldest version: each level may have one whose other children are pruned.
            max_items: 2 * (blocks + 1) + usize::from(MAX_LEVEL),
            items_left: 0,
            used_until: PAYLOAD as u64,
        })
    }

    /// Checks all that a leaf points to. Call it for each leaf in order.
    pub(super) fn check_leaf(
        &mut self,
        key: &[u8],
        leaf: &Leaf<'_>,
        address: LeafAddress,
        pause: &Pause<'_>,
    ) -> Result<()> {
        self.seals.add_leaf(key, leaf.height, &leaf.value);
        if let Some(heights) = &mut self.heights {
            heights.leaf = address;
            heights.add_version(leaf.height);
        }
        if let Some((root, extent)) = leaf.history {
            self.use_bytes(extent.place, extent.len)?;
            let mut items = Items::limited(self.max_items);
            items.load(&mut self.inputs, extent)?;
            self.items_left = items.allowance();
            let anchor = if self.meta.spec.key.position.index == 0 { CHAIN_START } else { 0 };
            if self.check_tree(key, &mut items, leaf.height, anchor, pause)?.0 != root {
                return Err(self.inputs.damaged(extent.place, "a key's versions do not hash to their root"));
            }
        }
        match leaf.value {
            PlacedValue::Inline(bytes) if bytes.len() > MAX_INLINE_VALUE => Err(self.value_too_long()),
            PlacedValue::Apart(apart) => {
                self.use_bytes(apart.place, apart.len.into())?;
                self.check_value(&apart)
            }
            _ => Ok(()),
        }
    }

    /// No two leaves may point to the same bytes: a rebuilt run would hold them once for each.
    fn use_bytes(&mut self, place: Place, len: u64) -> Result<()> {
        if place.offset < self.used_until {
            return Err(self.inputs.damaged(place, "the keys' values and versions overlap or are out of order"));
        }
        self.used_until = place.offset.saturating_add(len);
        Ok(())
    }

    /// Checks all that a record's items point to. Returns their root, and whether it ends by the cut rule.
    fn check_tree(
        &mut self,
        key: &[u8],
        items: &mut Items,
        next: Height,
        anchor: u8,
        pause: &Pause<'_>,
    ) -> Result<(Subtree, bool)> {
        for item in &items.list {
            if matches!(item, Item::Stored(_) | Item::Version(_, ItemValue::Apart(_))) {
                pause(0)?;
            }
            match item {
                Item::Version(height, value) => {
                    self.seals.add_item(key, *height, value);
                    self.heights.iter_mut().for_each(|heights| heights.add_version(*height));
                    match value {
                        ItemValue::Here { len, .. } if *len as usize > MAX_INLINE_VALUE => Err(self.value_too_long())?,
                        ItemValue::Apart(apart) => self.check_value(apart)?,
                        _ => {}
                    }
                }
                Item::Stored(stored) => {
                    let mut inner = Items::limited(self.items_left);
                    inner.load_stored(&mut self.inputs, stored)?;
                    self.items_left = inner.allowance();
                    // Whether its pruned parts are settled depends on what precedes it. The outermost call checks that.
                    if self.check_tree(key, &mut inner, Height::MAX, CHAIN_START, pause)? != (stored.subtree, true) {
                        return Err(self.inputs.damaged(stored.extent.place, "a subtree does not match its hash"));
                    }
                }
                Item::Pruned(_) => {}
            }
        }
        let purpose = Purpose::Prune { floor: self.meta.spec.floor };
        self.trees.clear();
        let tree = TreeSpec { key, items: 0..items.list.len(), next, anchor, purpose };
        let root = self.trees.build(&tree, items, &mut self.inputs)?;
        let root = &self.trees.nodes[root as usize];
        Ok((root.subtree, root.complete))
    }

    fn check_value(&mut self, apart: &Apart) -> Result<()> {
        let value = self.inputs.read(apart.place, apart.len as usize)?;
        match hash(self.params.hash, Domain::Value, &value) == apart.hash {
            true => Ok(()),
            false => Err(self.inputs.damaged(apart.place, "a value does not match its hash")),
        }
    }

    fn value_too_long(&self) -> Error {
        self.inputs.damaged(Place { input: 0, offset: self.used_until }, "a value is too long")
    }
}

/// Checks that each record follows from the one before, and that the last has the run's height and digest. Returns the
/// number of non-empty blocks.
fn check_table(meta: &RunMetadata, params: &Params, inputs: &mut Inputs<'_>) -> Result<usize> {
    let RunMetadata { spec, table, .. } = meta;
    let mut digest = table.parent;
    let mut previous_height = None;
    let mut blocks = 0;
    let mut sound = true;
    for piece in 0..table.piece_count() {
        for record in table.piece(piece, 0, inputs)? {
            let wrote = record.summary.is_some();
            sound &= match previous_height {
                Some(previous) => previous < record.height,
                // A pruned table starts with a block below the floor, which shows that none above it is missing.
                None => spec.floor == 0 || wrote && record.height < spec.floor,
            };
            // A whole run's table lacks no block at its start. After deleted eras, no earlier run's digest would show that.
            sound &= !wrote || blocks > 0 || spec.floor > 0 || record.height == spec.first;
            // An empty block has a record only for its metadata, and never seals a group.
            sound &= if wrote { record.height >= spec.first } else { !record.metadata.is_empty() };
            sound &= wrote || record.height != spec.last();
            digest = BlockRecord::new(params, &digest, record.height, record.summary, Default::default()).digest;
            sound &= record.digest == digest;
            previous_height = Some(record.height);
            blocks += usize::from(wrote);
        }
        if !sound {
            break;
        }
    }
    match sound && previous_height == Some(spec.last()) && digest == spec.key.digest {
        true => Ok(blocks),
        false => Err(inputs.damaged(Place { input: 0, offset: 0 }, "the blocks' digests do not form a chain")),
    }
}
