//! A run's place in the store, which follows from the sequence of blocks alone.

use std::ops::Range;

use crate::{Digest, Params};

/// Under `compact`, two more things are stored as runs. These numbers stand in place of their levels.
const BOTTOM: u8 = 0;
const CHECKPOINT: u8 = u8::MAX;

/// The `index`-th run, from 0, that arrives in `level` during one era. A `classic` store has a single era.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Position {
    /// Names the era, by the number of groups before it.
    pub(crate) first_group: u64,
    pub(crate) level: u8,
    pub(crate) index: u64,
}

impl Position {
    /// The bottom run beneath an era.
    pub(crate) fn bottom(first_group: u64) -> Self {
        Self { first_group, level: BOTTOM, index: 0 }
    }

    /// The checkpoint of an era's directory after its first `groups` groups. That number is the `index`.
    pub(crate) fn checkpoint(first_group: u64, groups: u64) -> Self {
        Self { first_group, level: CHECKPOINT, index: groups }
    }

    pub(crate) fn is_bottom(self) -> bool {
        self.level == BOTTOM
    }

    pub(crate) fn is_checkpoint(self) -> bool {
        self.level == CHECKPOINT
    }

    /// Whether it is an ordinary run, with all the entries and records of some groups.
    pub(crate) fn holds_blocks(self) -> bool {
        !self.is_bottom() && !self.is_checkpoint()
    }

    /// How many groups an ordinary run of this level holds.
    pub(crate) fn width(self, params: &Params) -> u64 {
        debug_assert!(self.holds_blocks());
        u64::from(params.size_ratio).saturating_pow(u32::from(self.level) - 1)
    }

    /// The groups that an ordinary run holds. The store's groups are numbered from 0 in the order they were sealed.
    pub(crate) fn groups(self, params: &Params) -> Range<u64> {
        let start = self.index.saturating_mul(self.width(params)).saturating_add(self.first_group);
        start..start.saturating_add(self.width(params))
    }
}

/// Identifies a run's contents. Two forks have different runs at one position, and the digest tells them apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RunKey {
    pub(crate) position: Position,
    /// The digest of the last block that it covers.
    pub(crate) digest: Digest,
}
