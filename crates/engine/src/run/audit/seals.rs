//! Checks the heights at which an unpruned run says that its groups were sealed, by applying the seal rule to its
//! entries.
//!
//! The `classic` digest does not cover those heights, so a snapshot file could state false ones. A deep rewind would
//! then cut the run at the wrong blocks.

use crate::group::Fill;
use crate::run::format::item::{ItemValue, PlacedValue};
use crate::{Height, Params};

/// Adds up the entries of each group, in any order.
pub(crate) struct SealCheck<'a> {
    seals: &'a [Height],
    groups: Vec<Tally>,
}

#[derive(Clone, Copy, Default)]
struct Tally {
    /// The group's fill before the block that seals it, and the highest height among those entries.
    before: Fill,
    highest: Height,
    /// The entries and bytes of that block.
    entries: u64,
    bytes: u64,
}

impl<'a> SealCheck<'a> {
    pub(crate) fn new(seals: &'a [Height]) -> Self {
        Self { seals, groups: vec![Tally::default(); seals.len()] }
    }

    pub(crate) fn add_item(&mut self, key: &[u8], height: Height, value: &ItemValue) {
        let len = match *value {
            ItemValue::Deleted => 0,
            ItemValue::Here { len, .. } => len,
            ItemValue::Apart(apart) => apart.len,
        };
        self.add(height, key.len() as u64 + u64::from(len));
    }

    pub(crate) fn add_leaf(&mut self, key: &[u8], height: Height, value: &PlacedValue<'_>) {
        self.add(height, key.len() as u64 + value.len());
    }

    fn add(&mut self, height: Height, bytes: u64) {
        let index = self.seals.partition_point(|&seal| seal < height).min(self.seals.len() - 1);
        let group = &mut self.groups[index];
        if height >= self.seals[index] {
            group.entries += 1;
            group.bytes += bytes;
        } else {
            let Fill { entries, bytes: earlier, first } = group.before;
            let first = Some(first.map_or(height, |first| first.min(height)));
            group.before = Fill { entries: entries + 1, bytes: earlier + bytes, first };
            group.highest = group.highest.max(height);
        }
    }

    /// Whether each group is full after its seal's block, and not before.
    pub(crate) fn holds(&self, params: &Params) -> bool {
        self.groups.iter().zip(self.seals).all(|(group, &seal)| {
            let full_before = group.before.after(group.highest, 0, 0, params).1;
            !full_before && group.entries > 0 && group.before.after(seal, group.entries, group.bytes, params).1
        })
    }
}
